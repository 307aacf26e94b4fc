"""The error for input that is at fault, and help with wording it."""

import difflib
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """A file, flag or setting cannot be used. The message names the cause and the way out."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest to `word`, or lists them all."""
    choices = list(known)
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."


def listed(names: Sequence[str], most: int = 12) -> str:
    """Return the names with commas between, and the number of any beyond `most`."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")
