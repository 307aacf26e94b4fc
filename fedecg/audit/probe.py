"""A member that leaks as much as one can. It shows that an attack works."""

from torch import nn

from fedecg.models.layers import Blueprint
from fedecg.pieces import Piece

_WIDTH = 32


class Dense(nn.Sequential):
    """One hidden layer on the input itself."""

    def __init__(self, blueprint: Blueprint) -> None:
        hidden, head = nn.Linear(blueprint.width, _WIDTH), nn.Linear(_WIDTH, blueprint.classes)
        super().__init__(nn.Flatten(), hidden, nn.ReLU(), head)


# Users' attacks find the probe under this name, which should not move with the module.
DENSE = Piece("audit:probe")
DENSE.given, vars(DENSE)["target"] = True, Dense
