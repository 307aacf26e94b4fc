"""Dividing a recording into the parts that each get a label.

Parts are cut every 10 s from the start, and at the edges of each unreadable span. A short part is
judged by the nearest 10 s of readable signal, so one ectopic beat can mark it and its neighbour.
With a gap from 12 to 17 s, the part 10-12 is judged by 2-12, and 17-20 by 17-27.

A remnant under 0.5 s joins the part beside it. A readable stretch under 10 s is uncertain, though
its beats count towards the heart rate. One that is short by 50 ms or less is stretched to fit.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from fedecg.inference.classification import TOO_SHORT, UNCERTAIN, UNREADABLE, Window
from fedecg.signal.filters import WINDOW_S
from fedecg.signal.quality import Span

# A recorder that promises 10 s may stop a few samples early. Those are stretched to a window.
SHORTEST_S = WINDOW_S - 0.05
_SLIVER_S = 0.5  # too short to hold a whole beat, so it joins the tile beside it
_BATCH_SAMPLES = 1 << 21  # keeps a batch small at 20 kHz too
_MOST_ROWS = {"compact": 64, "thesis": 4}  # a full-size image takes a VGG some 50 MB of activations


class Tile(NamedTuple):
    """Samples that get one label, and the window around them that the model sees, if one fits."""

    start: int
    end: int
    readable: bool
    window: slice | None = None


def _tile_stretch(start: int, end: int, fs_hz: float) -> Iterator[Tile]:
    if end - start < SHORTEST_S * fs_hz:
        yield Tile(start, end, readable=True)
        return
    step, sliver = WINDOW_S * fs_hz, _SLIVER_S * fs_hz
    first, last = math.ceil((start + sliver) / step), math.floor((end - sliver) / step)
    size = min(round(step), end - start)
    # Each edge is rounded by itself, so that a rate such as 512.508 Hz does not drift.
    edges = [start, *(round(line * step) for line in range(first, last + 1)), end]
    for line, (left, right) in enumerate(pairwise(edges), first - 1):
        begin = min(max(round(line * step), start), end - size)
        yield Tile(left, right, readable=True, window=slice(begin, begin + size))


def lay_tiles(samples: int, fs_hz: float, unreadable: Sequence[Span]) -> list[Tile]:
    """Return tiles that cover a recording, cut at every 10 s and at each unreadable span's edges.

    A tile that an edge leaves short is judged by a whole window, which overlaps its neighbour.
    """
    tiles: list[Tile] = []
    done = 0
    for start_s, end_s in unreadable:
        start, end = round(start_s * fs_hz), round(end_s * fs_hz)
        if start > done:
            tiles += _tile_stretch(done, start, fs_hz)
        tiles.append(Tile(start, end, readable=False))
        done = end
    if samples > done:
        tiles += _tile_stretch(done, samples, fs_hz)
    return tiles


def whole_windows(samples: int, fs_hz: float) -> list[slice]:
    """Return each whole 10 s of a recording."""
    size = min(round(WINDOW_S * fs_hz), samples)
    count = 1 + int((samples / fs_hz - SHORTEST_S) // WINDOW_S)
    starts = (min(round(row * WINDOW_S * fs_hz), samples - size) for row in range(count))
    return [slice(start, start + size) for start in starts]


def rows_a_batch(model_size: str, samples: int) -> int:
    """Return how many windows of so many raw samples to classify at once."""
    return max(min(_MOST_ROWS[model_size], _BATCH_SAMPLES // samples), 1)


def unjudged(tile: Tile, fs_hz: float) -> Window:
    """Return a tile as it is labelled if no model sees it."""
    start_s, end_s = (round(edge / fs_hz, 3) for edge in (tile.start, tile.end))
    if tile.readable:
        return Window(start_s, end_s, UNCERTAIN, reason=TOO_SHORT)
    return Window(start_s, end_s, UNREADABLE)
