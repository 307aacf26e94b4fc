"""The live page: the last seconds of the trace, with its labels. It only reads.

It blanks the rate and the label when the signal is unreadable, has had no beat for 5 s, has stalled
for 3 s or has ended. It has been run in Chromium at tablet sizes, and not on a tablet.
"""

import hmac
import secrets
import socket
import threading
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypedDict

import numpy as np
from scipy import signal as filters
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from fedecg.inference.classification import UNCERTAIN, UNREADABLE
from fedecg.monitor.events import BeatEvent, Event, Fields, as_dict
from fedecg.monitor.stream import Stream
from fedecg.report import page, wording
from fedecg.signal.gaps import bridge
from fedecg.web import listen, serving

_SHOWN_S = 12
_SETTLING_S = 4  # of the filter, before what is shown
_DRAWN_FS_HZ = 180  # at least, where the signal has as many
_MOST_BEATS = 80  # more than fit on the page at any heart rate
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Frame-Options": "DENY",
}


class Snapshot(TypedDict):
    """What the page asks for. `trace` begins at `start` seconds, and has a value each `step`."""

    now: float
    start: float
    step: float
    trace: list[float | None]
    beats: list[Fields]
    changes: list[Fields]
    counts: dict[str, int]


class Board:
    """What the page shows. The monitor adds to it, and the server's threads read it."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._lock = stream, threading.Lock()
        self._beats: deque[Event] = deque(maxlen=_MOST_BEATS)
        self._changes: deque[Event] = deque(maxlen=_MOST_BEATS)
        self._counts: Counter[str] = Counter()
        fs_hz = stream.fs_hz
        # Causal, so that the trace does not move once it has been drawn.
        sections = [filters.butter(1, 0.5, "highpass", fs=fs_hz, output="sos")]
        sections += [filters.butter(2, min(45, 0.45 * fs_hz), fs=fs_hz, output="sos")]
        notches = (filters.iirnotch(hz, Q=15, fs=fs_hz) for hz in (50, 60) if hz < fs_hz / 2)
        self._sections = np.vstack([*sections, *(np.concatenate(notch) for notch in notches)])

    def add(self, events: Sequence[Event]) -> None:
        with self._lock:
            for event in events:
                if isinstance(event, BeatEvent):
                    self._beats.append(event)
                    self._counts[event.label] += 1
                else:
                    self._changes.append(event)

    def snapshot(self) -> Snapshot:
        """Return the trace and the events of the last seconds, and the counts of all beats."""
        with self._lock:
            beats, changes, counts = list(self._beats), list(self._changes), dict(self._counts)
        count, signal = self._stream.latest
        fs_hz = self._stream.fs_hz
        step = max(1, int(fs_hz / _DRAWN_FS_HZ))
        first = max(0, count - round(_SHOWN_S * fs_hz)) // step * step
        trace: list[float | None] = []
        if count:
            raw = signal[-round((_SHOWN_S + _SETTLING_S) * fs_hz) :]
            whole = bridge(raw)
            drawn = np.where(np.isnan(raw), raw, filters.sosfilt(self._sections, whole - whole[0]))
            trace = [None if v != v else float(f"{v:.3g}") for v in drawn[first - count :: step]]
        return {
            "now": count / fs_hz,
            "start": first / fs_hz,
            "step": step / fs_hz,
            "trace": trace,
            "beats": [as_dict(beat) for beat in beats if beat.time >= first / fs_hz],
            "changes": list(map(as_dict, changes)),
            "counts": counts,
        }


def render_page(
    source: str, classes: Sequence[str], *, by_beat: bool, cautions: Sequence[str]
) -> str:
    """Return the page, whose script asks for snapshots."""
    colours = {label: page.class_colour(index) for index, label in enumerate(classes)}
    colours |= {UNCERTAIN: "#8a7a55", UNREADABLE: "#4a525e"}
    labels = [[label, colour, wording.meaning(label)] for label, colour in colours.items()]
    return page.render(
        "monitor.html",
        source="".join(c if c.isprintable() else "?" for c in source),
        settings={"labels": labels, "byBeat": by_beat},
        cautions=cautions,
        no_reassurance=wording.NO_REASSURANCE,
        nonce=secrets.token_urlsafe(),
    )


def name_in_address(host: str) -> str:
    """Return what another device must type to reach a server that listens on `host`."""
    if host in ("", "0.0.0.0", "::"):
        return socket.gethostname()
    return f"[{host}]" if ":" in host else host


@contextmanager
def showing(board: Board, html: str, host: str, port: int) -> Iterator[str]:
    """Serve the page until the block ends, and yield its address, which is a secret."""
    token = secrets.token_hex(8)  # short enough to type on a tablet

    def answer(request: Request) -> Response:
        given, _, part = request.path_params["path"].partition("/")
        if not hmac.compare_digest(given.encode(), token.encode()):
            return PlainTextResponse("Use the address that fedecg monitor printed.", 403)
        if part == "now":
            return JSONResponse(board.snapshot(), headers=_HEADERS)
        return HTMLResponse(html, headers=_HEADERS)

    app = Starlette(routes=[Route("/{path:path}", answer)])
    with listen(host, port, "--port") as listener, serving(app, listener):
        yield f"http://{name_in_address(host)}:{listener.getsockname()[1]}/{token}"
