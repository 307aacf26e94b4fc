"""Server optimisers: FedAvgM (Hsu et al. 2019), FedAdam and FedYogi (Reddi et al. 2021)."""

import numpy as np

from fedecg.config import Settings
from fedecg.models.layout import Layout
from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import ServerRound, Strategy

_BETA_2 = 0.99
_TAU = 1e-3


class Momentum(Strategy):
    def prepare(self, settings: Settings, layout: Layout) -> None:
        self.velocity = np.zeros(layout.parameters)

    def step(self, server: ServerRound) -> Floats:
        self.velocity = server.settings.server_momentum * self.velocity + server.change
        return (server.settings.server_learning_rate or 0.3) * self.velocity


class Adam(Strategy):
    """As in the paper, the moments have no bias correction."""

    def prepare(self, settings: Settings, layout: Layout) -> None:
        self.first: Floats = np.zeros(layout.parameters)
        self.second: Floats = np.full(layout.parameters, _TAU**2)

    def _second_moment(self, squared: Floats) -> Floats:
        return _BETA_2 * self.second + (1 - _BETA_2) * squared

    def step(self, server: ServerRound) -> Floats:
        momentum = server.settings.server_momentum
        self.first = momentum * self.first + (1 - momentum) * server.change
        self.second = self._second_moment(server.change**2)
        rate = server.settings.server_learning_rate or 0.005
        return rate * self.first / (np.sqrt(self.second) + _TAU)


class Yogi(Adam):
    def _second_moment(self, squared: Floats) -> Floats:
        return self.second - (1 - _BETA_2) * squared * np.sign(self.second - squared)
