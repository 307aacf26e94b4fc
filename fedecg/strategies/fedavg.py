"""FedAvg (McMahan et al. 2017), which every other strategy adjusts."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from fedecg.models.layout import Layout
from fedecg.signal.arrays import Floats

if TYPE_CHECKING:
    from fedecg.config import Recipe, Settings

NOTHING = np.zeros(0, np.float32)


@dataclass
class ClientRound:
    """One client's round on one member. A strategy may set the last three fields.

    `weights` are the global ones, and `shared` came with them from `Strategy.share`. `examples`
    counts the client's data, and is its weight in every mean. `trained` is set before `finish`.
    `memory` is as this client left it in the last round that counted it, and None at first.
    `extra` is uploaded beside the change.

    Weights are `layout.size` values: the `layout.parameters` that a change has, and then buffers.
    `layout.mask("head")` marks a layer's values by its name in the module, and `layout.shapes`
    lists all names. `steps` is `local_steps` unless `start` sets it.
    """

    name: str
    round: int
    member: str
    settings: "Recipe"
    layout: Layout
    examples: int
    weights: Floats
    shared: Floats
    trained: Floats
    steps: int
    memory: Floats | None = None
    extra: Floats = field(default_factory=lambda: NOTHING)


@dataclass
class ServerRound:
    """The server's round on one member.

    `change` and `extra` are the clients' means, weighted by their examples. `participation` is
    the share of the member's clients in them.
    """

    round: int
    member: str
    settings: "Settings"
    layout: Layout
    weights: Floats
    change: Floats
    extra: Floats
    participation: float


class Strategy:
    """Plain FedAvg. Override what differs in yours; every vector is a NumPy array.

    Each member has its own copy on the server, whose arrays and numbers on `self` are kept in
    checkpoints. A client gets a fresh copy in each round, and keeps things in `client.memory`.

    In a round the server calls `share`; each client calls `start`, then `correct` at every step,
    then `finish`; and the server calls `aggregate` and `step`. One that overrides `aggregate` is
    refused under masks, which show only a sum. Under `epsilon`, `memory` and `extra` are refused.

    >>> class Halved(Strategy):
    ...     def step(self, server):
    ...         return server.change / 2
    """

    needs_updates = False
    """Whether the server must see each client's update, which masks rule out."""

    def start(self, client: ClientRound) -> Floats:
        """On a client: return the weights that training starts from."""
        return client.weights

    def correct(self, client: ClientRound, parameters: Floats, gradient: Floats) -> Floats:
        """On a client: return the gradient to step on."""
        return gradient

    def finish(self, client: ClientRound, change: Floats) -> Floats:
        """On a client: return the change of the parameters to upload."""
        return change

    def extra_size(self, layout: Layout) -> int:
        """Return the length of `client.extra`."""
        return 0

    def prepare(self, settings: "Settings", layout: Layout) -> None:
        """On the server: set up whatever lasts between rounds."""

    def share(self) -> Floats:
        """On the server: return what clients need besides the weights."""
        return NOTHING

    def aggregate(self, updates: Floats, examples: Floats) -> Floats:
        """On the server, with `needs_updates`: return what stands for the rows of `updates`.

        A row is one client's change, then its extra values, its buffers and its loss.
        """
        return np.average(updates, axis=0, weights=examples)

    def step(self, server: ServerRound) -> Floats:
        """On the server: return what to add to the parameters."""
        return (server.settings.server_learning_rate or 1.0) * server.change


def overrides(strategy: Strategy, method: str) -> bool:
    """Tell whether a strategy departs from FedAvg in a method."""
    return getattr(type(strategy), method) is not getattr(Strategy, method)
