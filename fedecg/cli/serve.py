"""`fedecg serve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fedecg.cli.options import Defence, LaneBits, Rewind, given, setting
from fedecg.cli.printing import print_run
from fedecg.cli.stopping import stoppable
from fedecg.progress import show_progress


def _network(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Network")


def serve(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder.")],
    config: Annotated[Path | None, typer.Argument(help="A TOML file; flags override it.")] = None,
    rewind: Rewind = None,
    clients: Annotated[int | None, setting("N", "Sites to wait for at the start (3).")] = None,
    rounds: Annotated[int | None, setting("N", "20 by default.")] = None,
    task: Annotated[str | None, setting("NAME", "rhythm by default.")] = None,
    classes: Annotated[str | None, setting("A,B", "Other classes than the task's.")] = None,
    leads: Annotated[str | None, setting("I,II", "Other leads than the task's.")] = None,
    models: Annotated[str | None, setting("A,B", "Members of the ensemble.")] = None,
    init: Annotated[str | None, setting("MODEL", "Start from this model.")] = None,
    epsilon: Annotated[
        float | None, setting("E", "Train with differential privacy, within this budget.")
    ] = None,
    group_size: Annotated[
        int | None, setting("N", "Sum sites only in fixed groups of this many, which they enforce.")
    ] = None,
    defence: Defence = None,
    lane_bits: LaneBits = None,
    test_data: Annotated[
        str | None, setting("SOURCE", "Score on all of this, and have sites hold nothing out.")
    ] = None,
    held_out: Annotated[
        float | None, setting("SHARE", "The share of its patients that a site scores on (0.2).")
    ] = None,
    deadline: Annotated[
        float | None, setting("SECONDS", "How long a step, training included, waits (300).")
    ] = None,
    linger: Annotated[
        float | None, setting("SECONDS", "How long the final model waits for absent sites (30).")
    ] = None,
    host: Annotated[str | None, _network("H", "Where to listen: 127.0.0.1 by default.")] = None,
    port: Annotated[int | None, _network("N", "8470 by default; 0 takes a free one.")] = None,
    address: Annotated[
        str | None, _network("HOST[:PORT]", "What sites call, if not --host and --port.")
    ] = None,
    certificate: Annotated[Path | None, _network("FILE", "Your own certificate chain.")] = None,
    key: Annotated[Path | None, _network("FILE", "That certificate's private key.")] = None,
    trust: Annotated[
        str | None, _network("FILE|public", "Who signed your certificate, or your proxy's.")
    ] = None,
    status_port: Annotated[
        int | None, _network("N", "The port of the status page, on loopback.")
    ] = None,
) -> None:
    """Coordinate real sites, and write a model and a report. The same command resumes."""
    with stoppable(), show_progress() as progress:
        from fedecg.deployment.coordinator import serve as deployment
        from fedecg.deployment.coordinator.endpoint import Endpoint
        from fedecg.deployment.coordinator.setup import read_setup

        settings = given(clients=clients, rounds=rounds, task=task, models=models, epsilon=epsilon)
        settings |= given(
            defence=defence, init=init, classes=classes, leads=leads, group_size=group_size
        )
        settings |= given(lane_bits=lane_bits)
        options = given(test_data=test_data, held_out=held_out, deadline=deadline, linger=linger)
        place = given(host=host, port=port, address=address, status_port=status_port)
        endpoint = Endpoint(certificate=certificate, key=key, trust=trust, **place)
        setup = read_setup(out, config, settings, progress, **options)
        run = deployment.serve(setup, endpoint, out, progress, rewind)
    print_run(run.folder, run.result)
