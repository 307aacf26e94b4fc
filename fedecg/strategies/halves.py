"""A strategy as the engine uses it: each half is a copy, and what it returns is checked."""

from copy import deepcopy
from numbers import Real

import numpy as np

from fedecg.config import Settings
from fedecg.errors import InputError
from fedecg.models.layout import Layout
from fedecg.pieces import STRATEGY, blame
from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import ClientRound, ServerRound, Strategy, overrides


def fresh_strategy(name: str) -> Strategy:
    """Return a copy that nothing else uses."""
    with blame("strategy", name):
        strategy = STRATEGY.load(name)
        if not isinstance(strategy, Strategy):
            raise InputError("is not a subclass of fedecg.Strategy. Make it one.")
        return deepcopy(strategy)


def as_vector(values: object, length: int | None, source: str) -> Floats:
    """Return what a piece gave as a vector, or say how it differs from the one expected."""
    vector = np.asarray(values)
    if vector.dtype.kind in "fiub" and vector.ndim <= 1 and length in (None, vector.size):
        return np.atleast_1d(vector)
    got = "None" if values is None else f"shape {vector.shape}"
    wanted = "a vector" if length is None else f"a vector of {length:,} values"
    raise InputError(f"gave {got} for {source}, which must be {wanted}.")


class ClientHalf:
    """One client's round on one member."""

    def __init__(self, client: ClientRound) -> None:
        self.client, self._name = client, client.settings.strategy
        # The change is counted from them, so `start` must not write its own weights into these.
        self._global, client.weights = client.weights, client.weights.copy()
        client.shared = client.shared.copy()
        self._strategy = fresh_strategy(self._name)
        self.corrects = overrides(self._strategy, "correct")

    def start(self) -> Floats:
        with blame("strategy", self._name):
            weights = as_vector(self._strategy.start(self.client), self.client.layout.size, "start")
            self.client.weights = self._global
            if not (isinstance(self.client.steps, int | np.integer) and self.client.steps > 0):
                raise InputError(f"set client.steps to {self.client.steps!r}. Give it 1 or more.")
            return weights

    def correct(self, parameters: Floats, gradient: Floats) -> Floats:
        with blame("strategy", self._name):
            corrected = self._strategy.correct(self.client, parameters, gradient)
            return as_vector(corrected, len(gradient), "correct")

    def finish(self, trained: Floats, loss: float) -> Floats:
        """Return the update, and leave what the client is to keep in its `memory`."""
        client, layout, count = self.client, self.client.layout, self.client.layout.parameters
        client.trained = trained
        with blame("strategy", self._name):
            change = self._strategy.finish(client, trained[:count] - client.weights[:count])
            change = as_vector(change, count, "finish")
            size = self._strategy.extra_size(layout)
            extra = as_vector(client.extra, size, "client.extra (see extra_size)")
            if client.memory is not None:
                client.memory = as_vector(client.memory, None, "client.memory")
            if client.settings.epsilon and (size or client.memory is not None):
                raise InputError(
                    "cannot go with epsilon, which covers one clipped change a round: no "
                    "client.extra and no client.memory. Choose another strategy."
                )
        update = layout.pack_update(change, extra, client.weights, trained, loss)
        update[layout.frozen] = 0
        return update


class ServerHalf:
    """The server's rule for one member."""

    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._name = settings.strategy
        self._strategy = strategy = fresh_strategy(self._name)
        self.needs_updates = strategy.needs_updates or overrides(strategy, "aggregate")
        with blame("strategy", self._name):
            if self.needs_updates and settings.masked:
                raise InputError(
                    "needs each client's update, and under masks the server sees only their sum. "
                    "To study it without that protection, pass --aggregation plain "
                    "(aggregation='plain')."
                )
            if self.needs_updates and settings.defence:
                raise InputError("aggregates in its own way, so it cannot go with a defence.")
            strategy.prepare(settings, layout)
            self.update_size = layout.update_size(strategy.extra_size(layout))

    @property
    def state(self) -> dict[str, np.ndarray]:
        """The arrays and numbers that the strategy keeps on itself."""
        kept = vars(self._strategy).items()
        return {name: np.array(value) for name, value in kept if _is_state(value)}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Undo `state`."""
        for name in self.state.keys() - state.keys():
            setattr(self._strategy, name, None)
        vars(self._strategy).update({k: v.copy() if v.ndim else v.item() for k, v in state.items()})

    def unsaved(self) -> dict[str, object]:
        """Return the rest of what the strategy keeps, which no checkpoint holds."""
        return {name: value for name, value in vars(self._strategy).items() if not _is_state(value)}

    def share(self) -> Floats:
        with blame("strategy", self._name):
            return as_vector(self._strategy.share(), None, "share")

    def aggregate(self, updates: Floats, examples: Floats) -> Floats:
        with blame("strategy", self._name):
            found = self._strategy.aggregate(updates, examples)
            return as_vector(found, updates.shape[1], "aggregate").astype(float)

    def step(self, server: ServerRound) -> Floats:
        with blame("strategy", self._name):
            return as_vector(self._strategy.step(server), server.layout.parameters, "step")


def _is_state(value: object) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiub")
