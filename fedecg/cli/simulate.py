"""`fedecg simulate`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from fedecg.cli.options import Data, Defence, LaneBits, Rewind, Vocabulary, Workers, given, setting
from fedecg.cli.printing import print_run
from fedecg.progress import printable

Text = str | None
Number = int | None
_NOT_SETTINGS = ("context", "config", "out", "resume", "rewind", "workers")


def simulate(
    context: typer.Context,
    config: Annotated[Path | None, typer.Argument(help="A TOML file; flags override it.")] = None,
    data: Data = None,
    vocabulary: Vocabulary = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with an unfinished run.")] = False,
    rewind: Rewind = None,
    workers: Workers = None,
    task: Annotated[
        Text,
        setting(
            "NAME",
            "rhythm (the default), diagnosis, statements, findings, "
            "watch, aami, beats4, beats19 or rr-frames.",
        ),
    ] = None,
    classes: Annotated[Text, setting("A,B", "Other classes than the task's.")] = None,
    leads: Annotated[Text, setting("I,II", "Other leads than the task's.")] = None,
    models: Annotated[Text, setting("A,B", "Members of the ensemble, or import paths.")] = None,
    size: Annotated[Text, setting("SIZE", "compact (the default) or thesis.")] = None,
    clients: Annotated[Number, setting("N", "6 by default.")] = None,
    clients_per_round: Annotated[Number, setting("N", "Sample this many each round.")] = None,
    rounds: Annotated[Number, setting("N", "20 by default.")] = None,
    split: Annotated[Text, setting("UNIT", "patient (the default) or window.")] = None,
    fold: Annotated[Text, setting("K", "The test fold (0; PTB-XL: 10), all or none.")] = None,
    partition: Annotated[
        Text,
        setting("SCHEME", "patient (the default), site, device, source, iid or dirichlet:ALPHA."),
    ] = None,
    dropout: Annotated[
        float | None, setting("P", "The chance that a client drops out of a round.")
    ] = None,
    aggregation: Annotated[Text, setting("KIND", "secure (the default) or plain.")] = None,
    lane_bits: LaneBits = None,
    strategy: Annotated[
        Text,
        setting(
            "NAME", "fedavg (the default), fedprox, fedavgm, fedadam, fedyogi, scaffold or fedbn."
        ),
    ] = None,
    epsilon: Annotated[
        float | None, setting("E", "Train with differential privacy, within this budget.")
    ] = None,
    privacy_unit: Annotated[Text, setting("UNIT", "client (the default) or patient.")] = None,
    baseline: Annotated[
        Text, setting("KIND", "Do not federate: pooled, or each client alone.")
    ] = None,
    compare: Annotated[
        bool | None,
        typer.Option("--compare", help="Also train each client alone, and all data pooled."),
    ] = None,
    patience: Annotated[
        Number, setting("N", "Stop after N rounds with no gain on validation data.")
    ] = None,
    init: Annotated[Text, setting("MODEL", "Start from this model, not from nothing.")] = None,
    loss: Annotated[
        Text, setting("NAME", "balanced (the default), cross-entropy or your own.")
    ] = None,
    optimiser: Annotated[Text, setting("NAME", "adamw (the default), sgd or your own.")] = None,
    metrics: Annotated[Text, setting("A,B", "Your own, each as file.py:name.")] = None,
    callbacks: Annotated[Text, setting("A,B", "tensorboard, mlflow or your own.")] = None,
    attack: Annotated[
        Text,
        setting("NAME", "flip-labels, flip-sign, scale[:FACTOR], noise, backdoor or your own."),
    ] = None,
    attackers: Annotated[Number, setting("N", "How many clients attack; 1 by default.")] = None,
    defence: Defence = None,
    seed: Annotated[Number, setting("N", "0 by default.")] = None,
) -> None:
    """Train a federation on this machine, and write a model and a report.

    Wherever a piece is named, your own goes as file.py:Name.
    For many machines: torchrun ... -m fedecg simulate ...
    """
    flags = dict(locals())
    settings = given(**{k: v for k, v in flags.items() if k not in _NOT_SETTINGS})
    if rank := context.obj:
        workers = rank.take_part("simulate", workers)
    from fedecg.data.given import is_ptbxl

    # A database takes a while, and so do the imports before it can say so itself.
    if slow := [name for name in data or () if is_ptbxl(name) or (task and os.path.isdir(name))]:  # noqa: PTH112
        print(printable(f"Reading {', '.join(slow)}"), file=sys.stderr)
    from fedecg.simulation.launch import launch

    try:
        run = launch(
            config,
            settings,
            out=out,
            resume=resume,
            rewind=rewind,
            workers=workers,
            progress=True,
            leader=rank,
        )
    except KeyboardInterrupt:
        print("Stopped. Repeat the command with --resume to go on.", file=sys.stderr)
        raise typer.Exit(1) from None
    print_run(run.folder, run.result)
