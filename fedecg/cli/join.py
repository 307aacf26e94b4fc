"""`fedecg join`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fedecg.cli.options import Vocabulary, given
from fedecg.cli.stopping import stoppable
from fedecg.progress import show_progress

Number = int | None
_PANEL = "What this site accepts"


def _limit(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=_PANEL)


def _switch(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel=_PANEL)


def join(
    invitation: Annotated[str, typer.Argument(help="The invitation, or a file that holds it.")],
    data: Annotated[
        list[str], typer.Option(metavar="DIR", help="This site's labelled recordings.")
    ],
    vocabulary: Vocabulary = None,
    home: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="For keys, ledger and model; by default in the user's data folder."
        ),
    ] = None,
    threads: Annotated[
        Number,
        typer.Option(metavar="N", help="More than 1 is faster, but does not repeat bit for bit."),
    ] = None,
    alone: Annotated[
        bool, typer.Option(help="Afterwards train alone too, for this site's own page.")
    ] = True,
    roster: Annotated[
        Path | None, _limit("FILE", "Pin the peers listed here, as `fedecg roster` prints them.")
    ] = None,
    pin: Annotated[bool, _switch("--pin", "Wait until you accept the roster's code.")] = False,
    trust_peers: Annotated[
        Number, _limit("H", "How many other sites are honest (all but one in ten).")
    ] = None,
    models: Annotated[str | None, _limit("A,B", "Only these members (all built-in ones).")] = None,
    plugin: Annotated[
        list[str] | None, _limit("FILE.py:NAME", "A strategy, loss or optimiser that may run here.")
    ] = None,
    min_cohort: Annotated[Number, _limit("N", "The fewest sites in a sum (3).")] = None,
    min_group: Annotated[Number, _limit("N", "Only runs with fixed groups this large.")] = None,
    min_examples: Annotated[
        Number, _limit("N", "The fewest different windows to train on, as a few can show (64).")
    ] = None,
    max_examples: Annotated[
        Number, _limit("N", "The most windows drawn in a round (100000).")
    ] = None,
    max_batch: Annotated[Number, _limit("N", "The largest batch (64).")] = None,
    allow_plain: Annotated[bool, _switch("--allow-plain", "Accept a run with no masks.")] = False,
    allow_large: Annotated[
        bool, _switch("--allow-large", "Accept networks of size thesis.")
    ] = False,
    allow_residuals: Annotated[
        bool, _switch("--allow-residuals", "Accept 16-bit lanes, which link one round to the next.")
    ] = False,
    epsilon: Annotated[float | None, _limit("E", "Only private runs, within this budget.")] = None,
    delta: Annotated[float | None, _limit("D", "The δ of that budget (1e-5).")] = None,
    privacy_unit: Annotated[
        str | None, _limit("UNIT", "Whom that budget protects: client or patient.")
    ] = None,
    budget: Annotated[str | None, _limit("FILE", "An account that several runs share.")] = None,
    reply_time: Annotated[
        float | None, _limit("SECONDS", "What a private round takes, whatever the data (15).")
    ] = None,
) -> None:
    """Train with a coordinator's other sites, and keep the model. The same command resumes."""
    with stoppable(), show_progress() as progress:
        from fedecg.deployment.invitation import read_invitation
        from fedecg.deployment.site.choices import parse_choices

        accepted = read_invitation(invitation)
        choices = parse_choices(
            given(data=data, models=models, threads=threads, min_cohort=min_cohort)
            | given(
                alone=alone, trust_peers=trust_peers, min_group=min_group, reply_time=reply_time
            )
            | given(min_examples=min_examples, max_examples=max_examples, max_batch=max_batch)
            | given(vocabulary=vocabulary and str(vocabulary))
            | given(plugin=plugin, allow_plain=allow_plain, allow_large=allow_large)
            | given(allow_residuals=allow_residuals)
            | given(epsilon=epsilon, delta=delta, privacy_unit=privacy_unit, budget=budget)
        )
        choices.limit_threads()
        from fedecg.deployment.site import join as deployment

        model = deployment.join(accepted, choices, home, roster, progress, pin=pin)
    print(f"Model: {model}")
