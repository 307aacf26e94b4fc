"""Callbacks: code that watches a run, and may log to it, keep a round's model or stop it."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from fedecg.config import Settings
from fedecg.errors import InputError
from fedecg.models.layout import Layout
from fedecg.pieces import CALLBACK, blame
from fedecg.run.scores.metrics import main_score
from fedecg.run.scores.types import Headline, RoundLine
from fedecg.signal.arrays import Floats

if TYPE_CHECKING:
    from fedecg.run.folder import Run


@dataclass(kw_only=True)
class Round:
    """A run as it stands after a round.

    `history` is the content of `rounds.jsonl`, this round included, and is whole after a resume.
    `clients` are those whose updates counted. `kept` is the round whose model the run would end
    with, if that is not simply the last; it is 0 until `keep` is called.
    """

    settings: Settings
    folder: Path
    history: list[RoundLine]
    clients: list[str]
    kept: int
    stopped: bool = False
    _vectors: Mapping[str, Floats] = field(repr=False)
    _layouts: Mapping[str, Layout] = field(repr=False)
    _score: Callable[[str, bool], Headline] = field(repr=False)

    @property
    def number(self) -> int:
        """The round's number, which is 0 before the first."""
        return len(self.history)

    @property
    def line(self) -> RoundLine:
        """This round's scores, loss and costs."""
        return self.history[-1]

    @property
    def weights(self) -> dict[str, dict[str, Floats]]:
        """A copy of the global model's weights, by member and then by name."""
        return {m: own.unflatten(self._vectors[m].copy()) for m, own in self._layouts.items()}

    def score_client(self, name: str, *, personal: bool = True) -> Headline:
        """Return a simulated client's scores on its part of the test set, None if that is empty.

        Its `personal` model is what `Strategy.start` would now give it. The other is the global.
        """
        return self._score(name, personal)

    def log(self, name: str, value: float | None) -> None:
        """Add a number to this round's `metrics`, for the callbacks after this one too."""
        if value is not None and math.isfinite(value):
            self.line.setdefault("metrics", {})[str(name)] = float(value)

    def keep(self) -> None:
        """Make this round's model the run's, unless a later round is kept."""
        self.kept = self.number

    def stop(self) -> None:
        """End the run after this round."""
        self.stopped = True


class Callback:
    """Override any of these. A plain function serves too, as `on_round`.

    With several folds, or clients that train alone, each is a run of its own.
    """

    def on_start(self, round: Round) -> None:
        """Training is about to begin, or to resume after `round`."""

    def on_round(self, round: Round) -> None:
        """A round has been trained and scored."""

    def on_finish(self, run: "Run") -> None:
        """The run's folder is complete."""


class Patience(Callback):
    """Keeps the round with the best validation score, and stops `rounds` after it."""

    def __init__(self, rounds: int) -> None:
        self._rounds = rounds

    def on_start(self, round: Round) -> None:
        if round.number - round.kept >= self._rounds:
            round.stop()

    def on_round(self, round: Round) -> None:
        score = main_score(round.settings.the_task.multilabel)
        scores = [line["validation"].get(score) or 0 for line in round.history]
        if not round.kept or scores[-1] > scores[round.kept - 1]:
            round.keep()
        self.on_start(round)


class _Named(Callback):
    """A callback from the settings, whose faults bear its name."""

    def __init__(self, name: str) -> None:
        self._name, self._own = name, CALLBACK.load(name)
        if not any(map(self._hook, ("on_start", "on_round", "on_finish"))):
            raise InputError(f"The callback {name} is neither a function nor a fedecg.Callback.")

    def _hook(self, event: str) -> Callable[[object], object] | None:
        plain = self._own if event == "on_round" and callable(self._own) else None
        return getattr(self._own, event, plain)

    def _tell(self, event: str, news: object) -> None:
        if hook := self._hook(event):
            with blame("callback", self._name):
                hook(news)

    def on_start(self, round: Round) -> None:
        self._tell("on_start", round)

    def on_round(self, round: Round) -> None:
        self._tell("on_round", round)

    def on_finish(self, run: "Run") -> None:
        self._tell("on_finish", run)


def callbacks_of(settings: Settings) -> Iterable[Callback]:
    """Return the callbacks that settings ask for."""
    patience = [Patience(settings.patience)] if settings.patience else []
    return [*patience, *map(_Named, settings.callbacks)]
