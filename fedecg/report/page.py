"""What every HTML page shares: the templates, the colours and the way numbers are written.

A page is one file that loads nothing and runs no script. A new one extends `base.html`.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

from fedecg.run.scores.types import SCORE_NAMES, Result, Scores, without_patients

if TYPE_CHECKING:
    import jinja2

MISSING = "–"
MOST_ROWS = 25  # of a table of patients or clients; the rest are summed up

# Okabe and Ito's colours and Tol's muted ones, which colour-blind readers can tell apart.
CLASS_COLOURS = (
    *("#0072b2", "#e69f00", "#cc79a7", "#009e73", "#56b4e9", "#d55e00", "#7a7a7a"),
    *("#999933", "#b2182b", "#882255", "#6a3d9a", "#44aa99", "#8c510a", "#6699cc"),
    *("#117733", "#332288", "#ee8866", "#444444", "#aa4499"),
)
_MEMBER_COLOURS = ("#44aa99", "#aa4499", "#c9a227", "#6699cc", "#cc6677", "#117733", "#332288")


def render(template: str, **values: object) -> str:
    """Return a page from the templates folder, with every value escaped."""
    return _environment().get_template(template).render(values)


def class_colour(index: int) -> str:
    return CLASS_COLOURS[index % len(CLASS_COLOURS)]


def member_colour(index: int) -> str:
    return _MEMBER_COLOURS[index % len(_MEMBER_COLOURS)]


def decimal(value: float | None) -> str:
    """Return a score to three places, or a dash for one that does not exist."""
    return MISSING if value is None else f"{value:.3f}".replace("-", "−")


def signed(value: float | None) -> str:
    """Return a difference of scores, with its sign."""
    return MISSING if value is None else f"{value:+z.3f}".replace("-", "−")


def counted(count: int, noun: str) -> str:
    """Return '1 window' or '1,200 windows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def flatten(settings: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield nested settings as dotted names, with each value as one printable line."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", as_text(value)


def as_text(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_text, value))}]"
    if value is None:
        return "none"
    return value if isinstance(value, str) and value.isprintable() else json.dumps(value)


def cautions(conditions: Mapping[str, object]) -> list[tuple[str, str]]:
    """Return a title and a sentence for each reason not to take scores at face value."""
    known = {
        "Synthetic data": (
            conditions["data"] == "synthetic",
            "These ECGs were generated. The scores say nothing about real patients.",
        ),
        "Partly synthetic data": (
            conditions["data"] == "partly synthetic",
            "Some of these ECGs were generated, so the scores do not describe real patients.",
        ),
        "Split by window": (
            conditions["split"] == "window",
            "Test patients were also trained on, so expect lower scores on new patients.",
        ),
        "Leaking": (
            conditions.get("leaking"),
            "Copies were made before splitting, so test windows have near twins in training.",
        ),
        "Validation scores": (
            conditions.get("scored_on") == "validation",
            "These are for choosing settings. The test set was not scored.",
        ),
    }
    return [(title, sentence) for title, (applies, sentence) in known.items() if applies]


def run_cautions(result: Result) -> list[tuple[str, str]]:
    """Return the cautions of a run: those of its conditions, its test set and its privacy."""
    found, test = cautions(result), result["test"]
    for patient in without_patients(test):
        twin = result.get("same_person", {}).get(patient)
        twin = f"record {twin}" if twin else "another record"
        sentence = (
            f"It is of the same person as {twin}, which trained. Scores are also given without it."
        )
        found.append((f"Record {patient}", sentence))
    if test and (unscored := unscored_classes(test)):
        sentence = (
            f"Macro scores cover {coverage(test)}. The test set cannot score {listing(unscored)}."
        )
        found.append(("Classes left out", sentence))
    if (screening := result.get("screening")) and screening["refused"]:
        sentence = f"The server refused {counted(len(screening['refused']), 'round')} as absurd"
        if screening["left_out"]:
            sentence += f", and left out the group of {listing(screening['left_out'])}"
        found.append(("Refused rounds", f"{sentence}."))
    for after, restored in screening["rewinds"] if screening else ():
        found.append(("Rewound", f"After round {after}, the model went back to round {restored}."))
    if privacy := result.get("privacy"):
        sentence = (
            f"Training spent ε = {privacy['epsilon']:.3g} at δ = {privacy['delta']:g} for each "
            f"{privacy['unit']}. That covers the model, not the test set or the lists of patients."
        )
        if "baselines" in result:
            sentence += " The baselines trained with no noise, so it does not cover them either."
        if "clean" in result.get("attack", {}):
            sentence += " The run with no attack spent as much again."
        found.append(("Differential privacy", sentence))
    return found


def unscored_classes(test: Scores) -> list[str]:
    """Return the classes that are in no macro score."""
    return [
        name
        for name, own in test["per_class"].items()
        if own["sensitivity"] is None or (test.get("multilabel") and own["auc"] is None)
    ]


def coverage(test: Scores) -> str:
    """Return e.g. '2 of 4 classes'."""
    total = len(test["classes"])
    classes = "class" if total == 1 else "classes"
    return f"{total - len(unscored_classes(test))} of {total} {classes}"


def listing(names: Sequence[str], most: int = 8) -> str:
    """Return e.g. 'a, b and 3 more'."""
    *first, last = [*names[:most], f"{len(names) - most} more"] if names[most + 1 :] else names
    return f"{', '.join(first)} and {last}" if first else last


@cache
def _environment() -> "jinja2.Environment":
    import jinja2  # a command that prints only text starts without it

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fedecg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        decimal=decimal,
        signed=signed,
        coverage=coverage,
        listing=listing,
        counted=counted,
        duration=duration,
        thousands="{:,}".format,
        percent="{:.1%}".format,
    )
    environment.globals.update(
        class_colour=class_colour, member_colour=member_colour, score_names=SCORE_NAMES
    )
    return environment
