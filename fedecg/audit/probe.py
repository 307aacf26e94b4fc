"""A member that leaks as much as one can. It shows that an attack works."""

import math

from torch import nn

from fedecg.models.layers import Blueprint
from fedecg.pieces import Piece

_WIDTH = 32


class Dense(nn.Sequential):
    """One hidden layer on the input itself."""

    def __init__(self, blueprint: Blueprint) -> None:
        hidden = nn.Linear(math.prod(blueprint.shape), _WIDTH)
        super().__init__(nn.Flatten(), hidden, nn.ReLU(), nn.Linear(_WIDTH, blueprint.classes))


# Users' attacks find the probe under this name, which should not move with the module.
DENSE = Piece("audit:probe")
DENSE.given, vars(DENSE)["target"] = True, Dense
