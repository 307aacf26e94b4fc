"""`fedecg monitor`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fedecg.cli.classify import ModelPath, Plugins
from fedecg.errors import InputError
from fedecg.progress import show_progress


def _page(*names: str, **details: Any) -> Any:
    return typer.Option(*names, **details, rich_help_panel="Live page")


def _influx(*names: str, **details: Any) -> Any:
    return typer.Option(*names, **details, rich_help_panel="InfluxDB")


def monitor(
    model: ModelPath,
    file: Annotated[
        Path | None,
        typer.Argument(readable=False, help="A recording to replay; standard input by default."),
    ] = None,
    fs: Annotated[
        float | None, typer.Option(metavar="HZ", help="The sampling rate; standard input needs it.")
    ] = None,
    lead: Annotated[
        str | None, typer.Option(metavar="NAME", help="A lead's name, or a column's number.")
    ] = None,
    speed: Annotated[
        float, typer.Option(metavar="X", help="Replay this many times faster; inf does not wait.")
    ] = 1,
    min_confidence: Annotated[
        float, typer.Option(metavar="P", help="Call a less confident label uncertain.")
    ] = 0,
    page: Annotated[bool, _page(help="Serve the live trace.")] = True,
    host: Annotated[str, _page(metavar="H", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, _page(metavar="N", help="0 takes a free one.")] = 0,
    influx: Annotated[
        str | None,
        _influx(
            metavar="URL",
            help="Write to this database, e.g. http://127.0.0.1:8086/ecg, "
            "with FEDECG_INFLUX_TOKEN, or FEDECG_INFLUX_USER and FEDECG_INFLUX_PASSWORD.",
        ),
    ] = None,
    influx_samples: Annotated[
        bool, _influx("--influx-samples", help="Write the ECG too, and not only its beats.")
    ] = False,
    name: Annotated[str, _influx(metavar="TEXT", help="A tag for this stream.")] = "monitor",
    plugins: Plugins = None,
) -> None:
    """Label each beat of a live ECG, and print a JSON object for it."""
    from fedecg.monitor.sources import replay, standard_input

    live = file is None or str(file) == "-"
    if live and speed != 1:
        raise InputError("--speed is for replaying. Name a FILE, or leave it out.")
    if influx_samples and influx is None:
        raise InputError("--influx-samples needs a database. Pass --influx too.")
    with show_progress() as progress:
        if live or file is None:
            source = standard_input(fs, lead, progress.warn)
        else:
            source = replay(file, fs, lead, speed)
        from fedecg.models.file import load_ensemble
        from fedecg.monitor.run import Outputs, run_monitor

        outputs = Outputs(
            page=page, host=host, port=port, influx=influx, influx_samples=influx_samples, name=name
        )
        ensemble = load_ensemble(model, plugins or ())
        raise typer.Exit(
            0 if run_monitor(ensemble, source, outputs, progress, min_confidence) else 1
        )
