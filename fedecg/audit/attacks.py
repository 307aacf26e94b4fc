"""The door for attacks that reconstruct inputs, built-in or a user's."""

from collections.abc import Callable, Mapping
from copy import deepcopy

import numpy as np
from torch import nn

from fedecg.audit.study import AUDIT_ATTACK
from fedecg.audit.view import Update, View
from fedecg.errors import InputError
from fedecg.pieces import blame, is_own, offering
from fedecg.signal.arrays import Floats

_NOUN = AUDIT_ATTACK.noun


class Adversary:
    """An attack under its name: any callable from an update and a view to guesses.

    One whose attribute `slow` is true is tried on only a few clients.
    """

    def __init__(self, name: str, attack: Callable[..., object]) -> None:
        self.name, self._attack = name, attack
        self.slow = bool(getattr(attack, "slow", False))

    @classmethod
    def of_user(cls, name: str) -> "Adversary":
        """Return a copy of a user's attack, so that its digest stays as it was."""
        attack = AUDIT_ATTACK.load(name)
        with blame(_NOUN, name):
            if not callable(attack):
                raise InputError("is not a function of an update and a view.")
            return cls(name, deepcopy(attack))

    def guess(
        self,
        update: Update,
        view: View,
        networks: Mapping[str, nn.Module],
        count: int,
        shape: tuple[int, ...],
    ) -> Floats:
        """Return a row for each guess at one of the `count` inputs of this `shape`."""
        if is_own(self.name):  # or what it overwrites would be scored against the next client
            update, view, networks = deepcopy((update, view, networks))
        with blame(_NOUN, self.name), np.errstate(all="ignore"):
            attack = offering(self._attack, networks=networks, count=count, shape=shape)
            return _as_rows(attack(update, view), shape)


def _as_rows(given: object, shape: tuple[int, ...]) -> Floats:
    """A guess that is not finite, as after a division by zero, counts as a flat line."""
    if hasattr(given, "detach"):
        given = given.detach().cpu()
    try:
        guesses = np.asarray(given, float)
    except (TypeError, ValueError, RuntimeError):
        guesses = np.zeros(())
    size = int(np.prod(shape))
    if not guesses.size or size not in (np.prod(guesses.shape[1:]), guesses.size):
        got = f"the shape {guesses.shape}" if guesses.ndim else f"a {type(given).__name__}"
        wanted = ", ".join(map(str, shape))
        raise InputError(f"must return an array of the shape (guesses, {wanted}), not {got}.")
    rows = guesses.reshape(-1, size)
    return np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows, 0)
