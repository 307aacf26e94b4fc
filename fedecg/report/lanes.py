"""Scores with their intervals on a shared axis: each site's gain, and scores by sex and age."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from fedecg.report import page
from fedecg.run.scores.metrics import main_score
from fedecg.run.scores.types import Gain, Interval, Result, Scores

MOST_SITES = 12
COLOURS = {
    "Initial": "#9aa4b1",
    "Alone": "#d55e00",
    "Federated": "#0072b2",
    "Pooled": "#5f6b7a",
}
_TICK_STEPS = (0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.15, 0.2, 0.25)


@dataclass(frozen=True)
class Lane:
    label: str
    value: float | None
    interval: Interval
    colour: str


@dataclass(frozen=True)
class Row:
    """Some models on the same patients. `gain` is the federated model's over training alone."""

    name: str
    note: str
    coverage: str
    lanes: list[Lane]
    gain: Gain | None = None


@dataclass(frozen=True)
class Chart:
    """Panels of rows by their titles. `hidden` rows of each are left to result.json."""

    panels: dict[str, list[Row]]
    hidden: int = 0

    @property
    def ticks(self) -> list[float]:
        """Five round values that take in every score and interval."""
        lanes = [lane for rows in self.panels.values() for row in rows for lane in row.lanes]
        return round_ticks(end for lane in lanes for end in [lane.value, *(lane.interval or [])])


def round_ticks(scores: Iterable[float | None]) -> list[float]:
    """Return five evenly spaced round values within 0 to 1 that take in all the scores."""
    values = [score for score in scores if score is not None] or [0, 1]
    for step in _TICK_STEPS:
        grain = 0.01 if step < 0.05 else 0.05
        low = min(math.floor(min(values) / grain) * grain, 1 - 4 * step)
        if low + 4 * step >= max(values) - 1e-9:
            break
    return [round(low + tick * step, 2) for tick in range(5)]


def row_of(name: str, models: Mapping[str, Scores | None]) -> Row:
    """Return a lane for each model that is given. The keys are those of `COLOURS`, or one blank."""
    given = {label: scores for label, scores in models.items() if scores}
    first, alone = next(iter(given.values())), given.get("Alone")
    key = main_score(first.get("multilabel", False))
    lanes = [
        Lane(label, own[key], own["intervals"][key], COLOURS[label or "Federated"])
        for label, own in given.items()
    ]
    notes = (
        [page.counted(first["patients_scored"], "patient")] if "patients_scored" in first else []
    )
    notes += [page.coverage(first)] if page.unscored_classes(first) else []
    return Row(
        name, ", ".join(notes), page.coverage(first), lanes, alone.get("gain") if alone else None
    )


def chart_sites(result: Result) -> Chart | None:
    """Return each site's models on its own patients and, given baselines, on everyone's."""
    test, baselines, sites = result["test"], result.get("baselines"), result.get("by_site", {})
    names = list(sites)
    alone_in_it = sum(site.get("patients_scored") == 1 for site in sites.values())
    if not baselines and names[MOST_SITES:] and alone_in_it > len(names) / 2:
        return None  # where clients are patients, a site's score says nothing
    if baselines:
        alone = baselines["alone"]
        names = list(alone)
        if names[MOST_SITES:]:
            names.sort(key=lambda name: -(alone[name]["gain"]["value"] or 0))
    half = MOST_SITES // 2
    shown = names[:half] + names[-half:] if names[MOST_SITES:] else names
    own = [
        row_of(name, {"Alone": site.get("alone"), "Federated": site, "Pooled": site.get("pooled")})
        for name in shown
        if (site := sites.get(name))
    ]
    everyone = [
        row_of(name, {"Alone": alone[name], "Federated": test, "Pooled": baselines["pooled"]})
        for name in shown
        if baselines
    ]
    panels = {"On its own patients": own, "On everyone’s patients": everyone}
    panels = {title: rows for title, rows in panels.items() if rows}
    return Chart(panels, len(names) - len(shown)) if panels else None


def chart_groups(test: Scores) -> Chart | None:
    """Return the scores of each sex and each band of age."""
    panels = {
        trait.capitalize(): [row_of(name.capitalize(), {"": own}) for name, own in groups.items()]
        for trait, groups in test.get("groups", {}).items()
    }
    return Chart(panels) if panels else None
