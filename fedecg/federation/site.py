"""What a client has and decides for itself. No message from the server can change it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from fedecg.federation.checks import Check
from fedecg.federation.messages import unpack_model
from fedecg.federation.screening import largest_step, size_of
from fedecg.pieces import Piece
from fedecg.secagg.client import Identity
from fedecg.secagg.commons import Commons
from fedecg.secagg.context import Context
from fedecg.secagg.encoding import add_residual
from fedecg.secagg.errors import Refusal, require
from fedecg.secagg.graph import Policy
from fedecg.secagg.ledger import Ledger
from fedecg.signal.arrays import Floats
from fedecg.storage import write_atomically, writing

if TYPE_CHECKING:
    from fedecg.config import Recipe
    from fedecg.data.windows import Windows
    from fedecg.federation.assignment import Assignment, Lesson
    from fedecg.training.gradients import PatientGradients
    from fedecg.training.local import LocalTrainer, Outcome, Start

_LARGEST_VALUE = 1e6  # far beyond any sound weight, loss or statistic
_RESIDUAL = "residual-"


@dataclass(kw_only=True)
class Site(ABC):
    """`folder` keeps what a strategy remembers between rounds.

    `plugins` is all the code that the site will run besides what is built in and its `members`.
    `diverged` holds the last round in which a member did, which the site will not try again.
    """

    commons: ClassVar[Commons | None] = None
    identity: Identity
    roster: Mapping[str, bytes]
    policy: Policy
    ledger: Ledger
    members: tuple[str, ...]
    folder: Path
    plugins: tuple[Piece, ...] = ()
    allows_plain: bool = False
    diverged: dict[str, int] = field(default_factory=dict)
    _trainers: "list[LocalTrainer]" = field(default_factory=list)
    _gradients: "PatientGradients | None" = None

    @abstractmethod
    def windows(self) -> "Windows":
        """Return what the site trains on."""

    def vet(self, assignment: "Assignment", exchanges: Mapping[str, Context]) -> None:  # noqa: B027
        """Raise `Refusal` for an assignment that the site will not do in these exchanges."""

    def spend(self) -> None:  # noqa: B027
        """Pay for one noised release, or raise `Refusal`."""

    def prepare(self, recipe: "Recipe", classes: int) -> "list[LocalTrainer]":
        """Return a trainer for each protected unit. They take seconds to make, and are kept."""
        from fedecg.training.local import LocalTrainer  # masking steps go without torch

        if not self._trainers or self._trainers[0].recipe != recipe:
            recipe = recipe.trusting(self.plugins)
            self._trainers = [
                LocalTrainer(name, own.signals, own.labels, classes, self.members, recipe)
                for name, own in self._units(recipe)
            ]
        return self._trainers

    def prepare_gradients(self, recipe: "Recipe", classes: int) -> "PatientGradients":
        """Do as `prepare`, for a recipe that `sends_gradients`."""
        from fedecg.training.gradients import PatientGradients

        if not self._gradients or self._gradients.recipe != recipe:
            recipe = recipe.trusting(self.plugins)
            self._gradients = PatientGradients(self.windows(), classes, self.members, recipe)
        return self._gradients

    def _units(self, recipe: "Recipe") -> Iterator[tuple[str, "Windows"]]:
        name, windows = self.identity.name, self.windows()
        if not recipe.epsilon or recipe.privacy_unit == "client":
            yield name, windows
            return
        for patient in np.unique(windows.patients):
            yield f"{name}/{patient}", windows[windows.patients == patient]

    def train(self, lesson: "Lesson") -> tuple[dict[str, Floats], int]:
        """Return the update of each member that this site trains, and the weight of them all."""
        assignment, starts = lesson.assignment, self.starts(lesson)
        if assignment.recipe.epsilon:
            return self._release(assignment, starts), 1
        (trainer,) = self.prepare(assignment.recipe, len(assignment.classes))
        outcomes = self._learn(lesson, trainer, starts)
        most = largest_step(assignment.recipe, assignment.round) or np.inf
        for member, outcome in outcomes.items():
            if not np.abs(outcome.update).max() < _LARGEST_VALUE or size_of(outcome.change) > most:
                self.diverged[member] = assignment.round
            if outcome.memory is not None:
                self._remember(member, lesson, outcome.memory)
        updates = {member: outcome.update for member, outcome in outcomes.items()}
        return updates, trainer.window_count

    def starts(self, lesson: "Lesson") -> "dict[str, Start]":
        """Return what each member's round starts from."""
        from fedecg.training.local import Start

        return {
            member: Start(*unpack_model(model), self._recall(member, lesson))
            for member, model in lesson.models.items()
        }

    def _learn(
        self, lesson: "Lesson", trainer: "LocalTrainer", starts: "Mapping[str, Start]"
    ) -> "dict[str, Outcome]":
        return trainer.train(lesson.assignment.round, starts)

    def _release(
        self, assignment: "Assignment", starts: "Mapping[str, Start]"
    ) -> dict[str, Floats]:
        """Return noised changes of the parameters. No statistic, loss or count goes with them."""
        from fedecg.privacy.mechanism import mechanism_of

        mechanism = mechanism_of(assignment.recipe)
        if not mechanism or self.policy.min_honest < mechanism.honest:
            raise Refusal("the noise is shared among more clients than this site insists on")
        if assignment.recipe.sends_gradients:
            gradients = self.prepare_gradients(assignment.recipe, len(assignment.classes))
            weights = {member: start.weights for member, start in starts.items()}
            self.spend()
            return mechanism.release_gradients(gradients.batches(assignment.round, weights))
        trainers = self.prepare(assignment.recipe, len(assignment.classes))
        self.spend()
        return mechanism.release(trainer.changes(assignment.round, starts) for trainer in trainers)

    def score(self, lesson: "Lesson") -> tuple[Floats, int]:
        """Return the values and weight that `fedecg.federation.scoring` sums."""
        raise Refusal("it does not score that model")

    def remembered(self, lesson: "Lesson") -> tuple[str, ...]:
        """Return the members of which training has left a memory."""
        return tuple(m for m in lesson.models if self._memory_files(m, lesson)[1].exists())

    def with_residual(self, member: str, assignment: "Assignment", update: Floats) -> Floats:
        """Return the update, plus what 16-bit lanes left out of the last one that a mean held."""
        narrow = assignment.recipe.lane_bits == 16
        if not (narrow or self.folder.exists()):  # else there may be stale ones to remove
            return update
        label = assignment.past_of(self.identity.name, member)[1] if narrow else ""
        path = self._memory_file(member, label, _RESIDUAL)
        self._forget(member, _RESIDUAL, but={path})
        if not (label and path.exists()):
            require(not (label and assignment.terms), Check.MEMORY)
            return update
        residual = np.fromfile(path, "<f4")
        require(len(residual) <= len(update), Check.MEMORY)
        return add_residual(update, residual)

    def keep_residual(self, member: str, label: str, residual: Floats) -> None:
        """Keep what an upload left out, until an assignment tells whether its sum counted."""
        self._write(self._memory_file(member, label, _RESIDUAL), residual)

    def _memory_files(self, member: str, lesson: "Lesson") -> tuple[Path, Path]:
        """Return the file that training starts from, and the one that it leaves."""
        since = lesson.since[member]
        after = lesson.assignment.label_after(member, since)
        return self._memory_file(member, since), self._memory_file(member, after)

    def _memory_file(self, member: str, label: str, kind: str = "") -> Path:
        return self.folder / f"{kind}{sha256(member.encode()).hexdigest()[:12]}-{label}.f32"

    def _recall(self, member: str, lesson: "Lesson") -> Floats | None:
        """Return the memory of the last round that counted: a drop-out or a crash undoes one."""
        path, _ = self._memory_files(member, lesson)
        if path.exists():
            return np.fromfile(path, "<f4")
        # To start afresh unnoticed would set a real site apart from the rest.
        require(not (lesson.since[member] and lesson.assignment.terms), Check.MEMORY)
        return None

    def _remember(self, member: str, lesson: "Lesson", memory: Floats) -> None:
        before, after = self._memory_files(member, lesson)
        self._write(after, memory)
        self._forget(member, but={before, after})

    def _write(self, path: Path, values: Floats) -> None:
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(path, values.astype("<f4").tobytes(), mode=0o600)

    def _forget(self, member: str, kind: str = "", *, but: set[Path]) -> None:
        for stale in set(self.folder.glob(self._memory_file(member, "*", kind).name)) - but:
            stale.unlink()
