"""FedProx (Li et al. 2020): a pull towards the global weights during local steps."""

from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import ClientRound, Strategy


class FedProx(Strategy):
    def correct(self, client: ClientRound, parameters: Floats, gradient: Floats) -> Floats:
        drift = parameters - client.weights[: len(parameters)]
        return gradient + client.settings.proximal_mu * drift
