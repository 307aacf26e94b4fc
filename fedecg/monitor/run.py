"""A monitor from start to end: one source, and every output."""

import gc
import json
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from fedecg.data.synthetic import synthesize
from fedecg.errors import InputError
from fedecg.inference.model import model_cautions
from fedecg.models.ensemble import Ensemble
from fedecg.monitor.events import Event, as_dict
from fedecg.monitor.influx import Influx, is_local
from fedecg.monitor.labels import labels_beats, make_labeller
from fedecg.monitor.live import Board, render_page, showing
from fedecg.monitor.points import Points
from fedecg.monitor.sources import Source
from fedecg.monitor.stream import Stream
from fedecg.progress import Progress


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """Where events go besides standard output, as the flags of the same names say."""

    page: bool
    host: str
    port: int
    influx: str | None
    influx_samples: bool
    name: str


@contextmanager
def _asked_to_stop() -> Iterator[Callable[[], bool]]:
    """Make Ctrl-C and SIGTERM end the input, so that no event reaches only some outputs."""
    asked: list[int] = []

    def note(number: int, _: object) -> None:
        if asked:
            raise KeyboardInterrupt
        asked.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(asked)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _warmed_up(ensemble: Ensemble, fs_hz: float, lead: str | None) -> Iterator[None]:
    """Keep two pauses from delaying a label: a model's first call, and collecting torch's heap."""
    Stream(fs_hz, make_labeller(ensemble, lead=lead)).push(
        synthesize("NSR", 12, fs_hz, 0).signal_mv
    )
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def run_monitor(
    ensemble: Ensemble, source: Source, outputs: Outputs, progress: Progress, min_confidence: float
) -> bool:
    """Label the source until it ends or is stopped. Return whether every output got everything."""
    classes, cautions = ensemble.description.classes, list(model_cautions(ensemble.description))
    stream = Stream(source.fs_hz, make_labeller(ensemble, min_confidence, source.lead))
    board = Board(stream)
    points = Points(outputs.name, source.fs_hz, with_samples=outputs.influx_samples)
    with ExitStack() as stack:
        stack.enter_context(_warmed_up(ensemble, source.fs_hz, source.lead))
        influx = None
        if outputs.influx is not None:
            influx = stack.enter_context(Influx(outputs.influx, progress.say))
        if outputs.page:
            html = render_page(
                source.name, classes, by_beat=labels_beats(ensemble), cautions=cautions
            )
            address = stack.enter_context(showing(board, html, outputs.host, outputs.port))
            progress.say(f"Live page: {address}")
            if not is_local(outputs.host):
                progress.warn("The page is not encrypted, so the network can read the ECG.")
        for caution in cautions:
            progress.warn(caution)
        stopped = stack.enter_context(_asked_to_stop())

        def publish(events: list[Event]) -> None:
            if influx and events:
                influx.write(points.of_events(events))
            board.add(events)
            for event in events:
                print(json.dumps(as_dict(event), allow_nan=False), flush=True)

        try:
            for samples in source.pieces:
                if influx and (lines := points.of_samples(samples)):
                    influx.write(lines)
                publish(stream.push(samples))
                if stopped():
                    break
        except InputError:
            publish(stream.finish())  # the beats before a device was unplugged still count
            raise
        publish(stream.finish())
    return influx is None or influx.complete
