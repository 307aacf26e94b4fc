"""Matplotlib figures as data URIs. Legends are left to the page, where names stay text."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from sklearn.metrics import roc_curve

from fedecg.report.page import class_colour
from fedecg.run.scores.predictions import Predictions
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S

INK, MUTED, RULE = "#1c2430", "#5f6b7a", "#dde2e8"
PAGE_WIDTH_IN = 10.0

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
class Example:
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


@house_style()
def draw_rounds(panels: dict[str, Sequence[Curve]], kept_round: int | None) -> str:
    """Return a panel for each title, side by side, with a line at the round that was kept."""
    figure = Figure((PAGE_WIDTH_IN, 3))
    margins = {"left": 0.05, "right": 0.99, "bottom": 0.15, "top": 0.9, "wspace": 0.2}
    (row,) = figure.subplots(1, len(panels), squeeze=False, gridspec_kw=margins)
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for curve in curves:
            axes.plot(
                list(curve.values),
                list(curve.values.values()),
                color=curve.colour,
                linewidth=curve.width,
                linestyle="--" if curve.dashed else "-",
                marker="o" if len(curve.values) == 1 else "",
            )
        if kept_round is not None:
            axes.axvline(kept_round, color=MUTED, linewidth=1, linestyle=":")
        axes.set(title=title, xlabel="Round")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5]))
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5]))
    return data_uri(figure)


@house_style()
def draw_roc(predictions: Predictions) -> str:
    """Return a ROC curve for each class against the rest."""
    figure = Figure((4.6, 3.7))
    axes = figure.add_axes((0.13, 0.13, 0.85, 0.85))
    axes.plot([0, 1], [0, 1], color=RULE, linewidth=1, linestyle="--")
    for index, scores in enumerate(predictions.probabilities.T):
        positive = predictions.truth == index
        if positive.any() and not positive.all():
            false_alarms, hits, _ = roc_curve(positive, scores)
            axes.plot(false_alarms, hits, color=class_colour(index), linewidth=1.6)
    axes.set(xlabel="1 − specificity", ylabel="Sensitivity", xlim=(-0.01, 1), ylim=(0, 1.01))
    return data_uri(figure)


@house_style()
def draw_example(example: Example) -> str:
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
