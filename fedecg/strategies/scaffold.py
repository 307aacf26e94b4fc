"""SCAFFOLD (Karimireddy et al. 2020): control variates cancel each client's drift.

A client's variate is the mean of its raw gradients in the round. Under SGD that equals the paper's
option II, and unlike that formula it holds under Adam too.

The server's variate is exact when all clients take part, and is otherwise scaled by their share.
"""

import numpy as np

from fedecg.config import Settings
from fedecg.models.layout import Layout
from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import ClientRound, ServerRound, Strategy


class Scaffold(Strategy):
    def start(self, client: ClientRound) -> Floats:
        self._own = np.zeros_like(client.shared) if client.memory is None else client.memory
        self._total = np.zeros_like(client.shared)
        return client.weights

    def correct(self, client: ClientRound, parameters: Floats, gradient: Floats) -> Floats:
        self._total += gradient
        return gradient + client.shared - self._own

    def finish(self, client: ClientRound, change: Floats) -> Floats:
        client.memory = self._total / client.steps
        client.extra = client.memory - self._own
        return change

    def extra_size(self, layout: Layout) -> int:
        return layout.parameters

    def prepare(self, settings: Settings, layout: Layout) -> None:
        self.variate = np.zeros(layout.parameters)

    def share(self) -> Floats:
        return self.variate.astype(np.float32)

    def step(self, server: ServerRound) -> Floats:
        self.variate = self.variate + server.participation * server.extra
        return super().step(server)
