"""Matplotlib figures as data URIs. Legends are left to the page, where names stay text."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedecg.report.page import class_colour
from fedecg.run.scores.ranking import Ranking
from fedecg.run.scores.types import CalibrationBin
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S

INK, MUTED, RULE = "#1c2430", "#5f6b7a", "#dde2e8"
FAINT = "#c3cad3"
PAGE_WIDTH_IN = 10.0

_LEAST_SPAN = 0.02
_UNIT_SQUARE = {"xlim": (-0.01, 1.01), "ylim": (-0.01, 1.01)}
_STYLE = {
    "font.size": 9.5,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "fedecg",  # the same figure gives the same bytes
    "text.color": INK,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.labelcolor": MUTED,
    "axes.edgecolor": RULE,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#edf0f3",
    **{f"{axis}tick.color": RULE for axis in "xy"},
    **{f"{axis}tick.labelcolor": MUTED for axis in "xy"},
}


@dataclass(frozen=True)
class Illustration:
    """One window at each stage. Every array spans the same 10 s, at any rate.

    `scalogram` holds magnitudes, a row for each of `frequencies_hz`. `augmented` is None in a
    run that makes no copies.
    """

    label: str
    raw: Floats
    filtered: Floats
    augmented: Floats | None
    scalogram: Floats
    frequencies_hz: Floats


@dataclass(frozen=True)
class Curve:
    """Values by round, and how to draw them."""

    values: dict[int, float]
    colour: str
    width: float = 1.2
    dashed: bool = False


@contextmanager
def house_style() -> Iterator[None]:
    """Make figures look like the rest of the page, whatever the user's Matplotlib settings."""
    with matplotlib.style.context(_STYLE, after_reset=True):
        yield


def data_uri(figure: Figure) -> str:
    """Return the figure as the `src` of an image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _panel() -> tuple[Figure, Axes]:
    """Return a figure of which three fit across a page, and one across a phone."""
    figure = Figure((3.25, 2.8))
    return figure, figure.add_axes((0.17, 0.16, 0.79, 0.81))


@house_style()
def draw_rounds(curves: Sequence[Curve], kept_round: int | None) -> str:
    """Return one score by round, with a line at the round that was kept."""
    figure, axes = _panel()
    for curve in curves:
        axes.plot(
            list(curve.values),
            list(curve.values.values()),
            color=curve.colour,
            linewidth=curve.width,
            linestyle="--" if curve.dashed else "-",
            marker="o" if len(curve.values) == 1 or 0 in curve.values else "",
            markevery=[0] if curve.values else None,
            markersize=2 + 1.5 * curve.width,
        )
    if kept_round is not None:
        axes.axvline(kept_round, color=MUTED, linewidth=1, linestyle=":")
    values = [value for curve in curves for value in curve.values.values()]
    if values and max(values) - min(values) < _LEAST_SPAN and max(values) <= 1:
        # Filling the panel would make a change in the fourth digit look like a steep climb.
        top = min(max(values) + _LEAST_SPAN / 2, 1.001)
        axes.set_ylim(min(top - _LEAST_SPAN, min(values) - _LEAST_SPAN / 10), top)
    axes.set(xlabel="Round")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5]))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5]))
    return data_uri(figure)


@house_style()
def draw_rankings(rankings: Sequence[Ranking], colours: Mapping[int, str]) -> tuple[str, str]:
    """Return ROC and precision-recall curves. A class that is not in `colours` is drawn faintly."""
    (roc_figure, roc), (precision_figure, precise) = _panel(), _panel()
    roc.plot([0, 1], [0, 1], color=RULE, linewidth=1, linestyle="--")
    for index, ranking in sorted(enumerate(rankings), key=lambda pair: pair[0] in colours):
        if ranking.two_sided:
            hits, alarms, precision = ranking.curves()
            colour, width, points = (
                (colours[index], 1.5, 200) if index in colours else (FAINT, 0.5, 40)
            )
            roc.plot(*_thinned(alarms, hits, 0, points), color=colour, linewidth=width)
            steps = _thinned(hits, precision, precision[0], points)
            precise.step(*steps, color=colour, linewidth=width)
    roc.set(xlabel="1 − specificity", ylabel="Sensitivity", **_UNIT_SQUARE)
    precise.set(xlabel="Sensitivity", ylabel="Precision", **_UNIT_SQUARE)
    return data_uri(roc_figure), data_uri(precision_figure)


def _thinned(x: Floats, y: Floats, first_y: float, points: int) -> tuple[Floats, Floats]:
    """Return a curve from x = 0 with at most so many points, spread evenly along it."""
    x, y = np.append(0, x), np.append(first_y, y)
    along = np.append(0, np.hypot(np.diff(x), np.diff(y)).cumsum())
    kept = np.unique(np.searchsorted(along, np.linspace(0, along[-1], points)))
    return x[kept], y[kept]


@house_style()
def draw_calibration(bins: Sequence[CalibrationBin]) -> str:
    """Return how often each band of probability came true."""
    figure, axes = _panel()
    axes.plot([0, 1], [0, 1], color=RULE, linewidth=1, linestyle="--")
    predicted, observed = [part["predicted"] for part in bins], [part["observed"] for part in bins]
    axes.plot(
        predicted, observed, color=INK, linewidth=1.5, marker="o", markersize=4, clip_on=False
    )
    axes.set(xlabel="Probability given", ylabel="Share that had the class", **_UNIT_SQUARE)
    return data_uri(figure)


@house_style()
def draw_example(example: Illustration) -> str:
    """Return the stages of one window, one above the other."""
    traces = {"Raw": example.raw, "Filtered": example.filtered}
    if example.augmented is not None:
        traces["Augmented, over the filtered window in grey"] = example.augmented
    figure = Figure((PAGE_WIDTH_IN, 1.35 * len(traces) + 2))
    margins = {"left": 0.05, "right": 0.99, "bottom": 0.08, "top": 0.95, "hspace": 0.42}
    *above, below = figure.subplots(
        len(traces) + 1, sharex=True, height_ratios=[1] * len(traces) + [1.4], gridspec_kw=margins
    )
    if example.augmented is not None:
        above[-1].plot(_times_s(example.filtered), example.filtered, color="#b4bcc6", linewidth=1)
    colours = (INK, INK, class_colour(0))
    for axes, (title, trace), colour in zip(above, traces.items(), colours, strict=False):
        axes.plot(_times_s(trace), trace, color=colour, linewidth=0.8)
        axes.set_title(title, y=1)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5]))

    order = np.argsort(example.frequencies_hz)
    # The square root keeps P and T waves visible beside the QRS complex.
    below.imshow(
        np.sqrt(np.abs(example.scalogram[order])),
        cmap="magma",
        aspect="auto",
        origin="lower",
        interpolation="bilinear",
        extent=(0, WINDOW_S, -0.5, len(order) - 0.5),
    )
    rows = np.unique(np.linspace(0, len(order) - 1, 4).round().astype(int))
    below.set_yticks(rows, [f"{round(hz, 1):g}" for hz in example.frequencies_hz[order][rows]])
    below.set_title("Scalogram, by frequency in Hz", y=1)
    below.set(xlabel="Seconds", xticks=range(int(WINDOW_S) + 1))
    below.grid(False)
    return data_uri(figure)


def _times_s(trace: Floats) -> Floats:
    return np.linspace(0, WINDOW_S, len(trace), endpoint=False)
