"""FedBN (Li et al. 2021): each client goes on from its own normalisation layers.

The paper has no global model for a new site. Here the layers still go into the masked mean, which
serves unseen patients; clients just never take that mean back.
"""

from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import ClientRound, Strategy


class FedBN(Strategy):
    def start(self, client: ClientRound) -> Floats:
        weights = client.weights.copy()
        if client.memory is not None:
            weights[client.layout.in_norm_layer] = client.memory
        return weights

    def finish(self, client: ClientRound, change: Floats) -> Floats:
        client.memory = client.trained[client.layout.in_norm_layer]
        return change
