"""Starting from an earlier model, with a new head where the classes differ.

A class of the same name keeps its row. Where the members are the same, a finding that under 20
validation windows have keeps its calibration and threshold. A user's member is matched by its name,
or else by its layers, so a subclass can freeze some.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedecg.errors import InputError
from fedecg.models.ensemble import Description
from fedecg.models.file import read_model
from fedecg.models.members import MEMBERS
from fedecg.models.network import Weights, build_network, get_weights
from fedecg.progress import Progress


def taking_after(path: Path, description: Description) -> Description:
    """Return the description with what the model at `path` learnt besides its weights."""
    try:
        earlier, _ = read_model(path)
    except InputError:  # a resumed run does without it, and a new one is told by `warm_weights`
        return description
    alike = set(earlier.votes) == set(description.votes) and description.the_task.multilabel
    if not (alike and earlier.calibration and earlier.thresholds):
        return description
    lines = dict(zip(earlier.classes, earlier.calibration, strict=True))
    thresholds = dict(zip(earlier.classes, earlier.thresholds, strict=True))
    kept = {
        "calibration": tuple(lines.get(name, (1.0, 0.0)) for name in description.classes),
        "thresholds": tuple(thresholds.get(name, 0.5) for name in description.classes),
    }
    return description.model_copy(update=kept)


def taught_before(path: str | None) -> set[str]:
    """Return the classes that a run's starting model has learnt."""
    with suppress(InputError):
        earlier = read_model(Path(path))[0] if path else None
        return set(earlier.classes) - set(earlier.untaught or ()) if earlier else set()
    return set()


def warm_weights(
    path: Path, description: Description, fresh: Mapping[str, Weights], progress: Progress
) -> dict[str, Weights]:
    """Return weights for those members of `fresh` that the model at `path` has."""
    earlier, stored = read_model(path)
    found = {}
    for member, own in fresh.items():
        floats = {key for key, values in own.items() if values.dtype.kind == "f"}
        # A user's member may have moved or been renamed, as a subclass that freezes layers is.
        alike = [m for m in stored if m not in MEMBERS and floats <= stored[m].keys() <= own.keys()]
        if source := member if member in stored else alike[0] if len(alike) == 1 else None:
            head = _head(member, own, description)
            try:
                found[member] = _adapt(own, stored[source], head, description.classes, earlier)
            except ValueError as error:
                raise InputError(
                    f"{path}: its {source} does not fit this run's: {error}. Use the same layers, "
                    f"leads, size ({earlier.size}) and norm ({earlier.norm}) as it did."
                ) from None
    if not found:
        raise InputError(
            f"{path}: has none of this run's members. Pass --models {','.join(stored)}."
        )
    for member in fresh.keys() - found.keys():
        progress.warn(f"{path} has no {member}, so that member starts as usual.")
    return found


def _head(member: str, weights: Weights, description: Description) -> set[str]:
    """Return the weights whose shape depends on the number of classes."""
    wider = replace(description.blueprint, classes=len(description.classes) + 1)
    others = get_weights(build_network(member, wider))
    return {key for key in weights if key in others and others[key].shape != weights[key].shape}


def _adapt(
    own: Weights, stored: Weights, head: set[str], classes: tuple[str, ...], earlier: Description
) -> Weights:
    """In the head, a class that both models have keeps its row."""
    shared = [name for name in classes if name in earlier.classes]
    rows, earlier_rows = ([each.index(n) for n in shared] for each in (classes, earlier.classes))
    weights = {}
    for key, initial in own.items():
        values = stored.get(key, None if initial.dtype.kind == "f" else initial)
        if values is None:
            raise ValueError(f"it has no {key}")
        if key in head and classes != earlier.classes:
            weights[key] = np.array(initial)
            by_class = (len(initial), len(values)) == (len(classes), len(earlier.classes))
            if by_class and initial.shape[1:] == values.shape[1:]:
                weights[key][rows] = values[earlier_rows]
        elif values.shape != initial.shape:
            raise ValueError(f"{key} has the shape {values.shape}, not {initial.shape}")
        else:
            weights[key] = values
    return weights
