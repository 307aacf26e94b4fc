"""Whether a site has enough different examples for its update to hide each of them.

An update from a few windows can reveal them. Where synthetic ones are mixed in, the site's own must
make up half of `--min-examples`.
"""

import numpy as np

from fedecg.config import Recipe
from fedecg.data.windows import Windows
from fedecg.training.examples import MOST_COPIES

_ROWS_AT_ONCE = 256


def count_distinct(windows: Windows, at_most: int) -> int:
    """Return how many of the windows differ, as a copied file adds none. It stops at `at_most`."""
    seen: set[int] = set()
    for start in range(0, len(windows), _ROWS_AT_ONCE):
        seen.update(hash(row.tobytes()) for row in windows.signals[start : start + _ROWS_AT_ONCE])
        if len(seen) >= at_most:
            return at_most
    return len(seen)


def own_share(labels: np.ndarray, classes: int, recipe: Recipe) -> float:
    """Return the share of a batch that is the site's own. Synthetic ECG fills absent classes."""
    if not recipe.synthetic_share or labels.ndim > 1:
        return 1.0
    counts = np.bincount(labels, minlength=classes)
    if recipe.balance != "none":
        counts = np.clip(recipe.class_size or counts.max(), counts, (1 + MOST_COPIES) * counts)
    return float(counts.mean() / counts.max() * (1 - recipe.synthetic_share))


def lack_of_cover(windows: Windows, classes: int, recipe: Recipe, fewest: int) -> str:
    """Return why an update could reveal the windows, for the site's operator alone, or nothing."""
    if (distinct := count_distinct(windows, fewest)) < fewest:
        return f"It has {distinct} different ones to train on, and needs {fewest - distinct} more."
    drawn = recipe.local_steps * recipe.batch_size * own_share(windows.labels, classes, recipe)
    if drawn < fewest / 2:
        return (
            f"Synthetic ones stand in for its missing classes, so a round draws only {drawn:.0f} "
            f"of its own, and needs {fewest / 2:.0f}."
        )
    return ""
