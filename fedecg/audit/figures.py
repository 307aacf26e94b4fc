"""The audit's figures, as data URIs."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from fedecg.audit.types import Estimate, Glimpse, Picture, Point, Separation, Sums
from fedecg.models.views import VIEWS
from fedecg.report.figures import INK, MUTED, PAGE_WIDTH_IN, data_uri, house_style
from fedecg.report.page import member_colour
from fedecg.signal.filters import WINDOW_S

MODES = {"plain": "Plain", "masked": "Masked", "dp": "Masked, with DP"}
SOURCES = {
    "plain": "Plain upload",
    "masked": "Masked upload",
    "sum": "Unmasked sum",
    "dp": "Upload with DP",
    "dp_sum": "Sum with DP",
}
COLOURS = {"plain": "#d55e00", "masked": "#0072b2", "dp": "#009e73"}
COLOURS |= {"sum": COLOURS["masked"], "dp_sum": COLOURS["dp"]}


def _figure(height_in: float) -> Figure:
    return Figure((PAGE_WIDTH_IN, height_in), layout="constrained")


@house_style()
def draw_views(glimpses: Mapping[str, Glimpse]) -> str:
    """Return a row for each mode: a client's vector, its upload, and the mean."""
    figure = _figure(3.9)
    titles = {"sent": "At the client", "upload": "Its upload, at the server", "mean": "The mean"}
    for row, mode in zip(figure.subplots(3, 3, sharex=True), MODES, strict=True):
        for axes, (key, title) in zip(row, titles.items(), strict=True):
            colour = MUTED if key == "sent" else COLOURS[mode]
            axes.plot(glimpses[mode].get(key, []), color=colour, linewidth=0.5)
            axes.set(title=title if mode == "plain" else "", xticks=[], yticks=[])
            axes.spines[:].set_visible(False)
        row[0].set_ylabel(MODES[mode], color=INK)
    return data_uri(figure)


@house_style()
def draw_traces(columns: Mapping[str, Mapping[str, Picture]], *, timed: bool) -> str:
    """Return a column for each title, and a row for each source, under the true input in grey.

    An input that is not `timed` is a beat's description, whose values are drawn in their order.
    """
    figure = _figure(6)
    grid = figure.subplots(len(SOURCES), len(columns), sharex=True, sharey=True, squeeze=False)
    for column, (title, pictures) in zip(grid.T, columns.items(), strict=True):
        for axes, (source, name) in zip(column, SOURCES.items(), strict=True):
            if not (picture := pictures.get(source)):  # its round was abandoned
                continue
            times_s = np.linspace(0, WINDOW_S, len(picture["true"]), endpoint=False)
            axes.plot(times_s, np.add(picture["true"], 2.2), color=MUTED, linewidth=0.6)
            axes.plot(times_s, picture["found"], color=COLOURS[source], linewidth=0.6)
            label = f"{name}, r = {picture['r']:.2f}"
            axes.text(0, 1, label, transform=axes.transAxes, va="top", fontsize=8.5)
            axes.set(yticks=[], ylim=(-1.4, 4.3), xlim=(0, WINDOW_S))
            axes.grid(False)
            axes.spines[:].set_visible(False)
        column[0].set_title(title)
        column[-1].set(xlabel="Seconds") if timed else column[-1].set(xticks=[])
    return data_uri(figure)


@house_style()
def draw_scalograms(pictures: Mapping[str, Picture]) -> str:
    """Return the magnitudes that a convolutional member saw, and those of two guesses."""
    traces = {"True scalogram": pictures["plain"]["true"]}
    traces |= {f"From the {SOURCES[s].lower()}": pictures[s]["found"] for s in ("plain", "masked")}
    images = VIEWS["scalogram"].make(np.array(list(traces.values()), np.float32))[:, 0]
    figure = _figure(1.3)
    for axes, title, image in zip(figure.subplots(1, 3), traces, images, strict=True):
        axes.imshow(image, "magma", aspect="auto", interpolation="bilinear")
        axes.set_title(title)
        axes.set_axis_off()
    return data_uri(figure)


@house_style()
def draw_bars(panels: Mapping[str, Mapping[str, tuple[str, Estimate]]], label: str) -> str:
    """Return a panel for each title, and a bar for each name's source and estimate."""
    figure = _figure(2.1)
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, bars) in zip(row, panels.items(), strict=True):
        for place, (source, found) in enumerate(bars.values()):
            axes.barh(place, found["value"] or 0, 0.6, color=COLOURS[source], zorder=2)
            if found["interval"]:
                axes.hlines(place, *found["interval"], color=INK, linewidth=1, zorder=3)
            axes.vlines(found["chance"], place - 0.5, place + 0.5, INK, "dashed", lw=1, zorder=3)
        axes.set_yticks(range(len(bars)), list(bars))
        axes.set(title=title, xlabel=label, xlim=(-0.02, 1.02), ylim=(len(bars) - 0.5, -0.5))
        axes.grid(False, axis="y")
    return data_uri(figure)


@house_style()
def draw_membership(panels: Mapping[str, Mapping[str, Separation | None]]) -> str:
    """Return each mode's ROC curve, on log axes, since the few confident guesses matter most."""
    figure = _figure(2.9)
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, modes) in zip(row, panels.items(), strict=True):
        axes.loglog([0.005, 1], [0.005, 1], color=MUTED, linewidth=1, linestyle="--")
        for mode, found in modes.items():
            if found:
                rates = found["roc"]["fpr"], np.maximum(found["roc"]["tpr"], 1e-3)
                axes.plot(*rates, color=COLOURS[mode], linewidth=3.5 if mode == "plain" else 1.4)
        axes.set(title=title, xlabel="False positives", xlim=(0.005, 1), ylim=(0.005, 1.05))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks([0.01, 0.1, 1], ["1%", "10%", "100%"])
            axis.set_minor_locator(NullLocator())
    row[0].set_ylabel("True positives")
    return data_uri(figure)


@house_style()
def draw_sums(sums: Sums) -> str:
    """Return reconstruction against the cohort's size, and against the honest clients left."""
    figure = _figure(3)
    panels = {
        "As the cohort shrinks": (sums["cohorts"], "Clients in the sum"),
        "As clients collude": (
            sums["collusion"],
            f"Honest clients, of {sums['collusion'][0]['clients']}",
        ),
    }
    row = figure.subplots(1, 2, sharey=True)
    for axes, (title, (rows, label)) in zip(row, panels.items(), strict=True):
        for mode in MODES:
            own = [each for each in rows if each["mode"] == mode]
            sizes = [each.get("honest", each["clients"]) for each in own]
            _plot(axes, sizes, own, COLOURS[mode], 3.5 if mode == "plain" else 1.4)
            chances = [each["chance"] for each in own]
            axes.plot(sizes, chances, color=COLOURS[mode], linewidth=1, linestyle="--")
        axes.set(title=title, xlabel=label, xscale="log", ylim=(0, 1.03))
        axes.set_xticks(sizes, list(map(str, sizes)))
        axes.xaxis.set_minor_locator(NullLocator())
    row[0].set_ylabel("Correlation with the true trace")
    return data_uri(figure)


@house_style()
def draw_utility(panels: Mapping[str, Sequence[Point]], chance: float) -> str:
    """Return accuracy against ε, with a panel for each title and a line for each cohort."""
    figure = _figure(3.4)
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, points) in zip(row, panels.items(), strict=True):
        cohorts = groupby(points, lambda point: (point["clients"], point["unit"]))
        for index, ((size, unit), line) in enumerate(cohorts):
            own = list(line)
            _plot(axes, range(len(own)), own, member_colour(index), 1.6)
            axes.lines[-1].set_label(f"{size:,} clients, ε for each {unit}")
        axes.axhline(chance, color=MUTED, linewidth=1, linestyle="--")
        words: dict[float | None, str] = {0: "Untrained", None: "No noise"}
        names = [words.get(point["epsilon"]) or f"ε = {point['epsilon']:g}" for point in own]
        axes.set_xticks(range(len(own)), names)
        axes.set(title=title, ylim=(0, 1.02))
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(0, -0.1), fontsize=9)
    row[0].set_ylabel("Accuracy on unseen patients")
    return data_uri(figure)


def _plot(
    axes: Axes, x: Sequence[float], rows: Sequence[Estimate], colour: str, width: float
) -> None:
    values = np.array([row["value"] for row in rows], float)
    axes.plot(x, values, "o-", color=colour, linewidth=width, markersize=4)
    lows, highs = np.transpose([r["interval"] or (v, v) for r, v in zip(rows, values, strict=True)])
    axes.fill_between(x, lows, highs, color=colour, alpha=0.12, linewidth=0)
