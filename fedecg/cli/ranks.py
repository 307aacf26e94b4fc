"""A command as one rank of a torchrun job. It finds its `Leader` or `Follower` in its context."""

import os
from collections.abc import Callable
from typing import cast

import typer

from fedecg.errors import InputError
from fedecg.simulation.ranks.notes import read_notes

_USAGE_ERROR = typer.BadParameter.__mro__[1]  # typer exports only this one of its kinds


def run_as_rank(app: Callable[..., int | None]) -> int:
    """Meet the other ranks before even the flags are read, and return the job's exit status."""
    if read_notes().get("refused"):
        return 2  # torchrun restarts whatever fails, and the reason has been given
    from fedecg.federation.ranks.link import Ended
    from fedecg.simulation.ranks.follower import Follower
    from fedecg.simulation.ranks.leader import Leader
    from fedecg.simulation.ranks.rank import complain

    try:
        rank = Follower() if int(os.environ["RANK"]) else Leader()
    except Ended as error:
        complain(error)
        return error.status

    def command() -> int | None:
        try:
            return app(obj=rank, standalone_mode=False)
        except Exception as error:
            if isinstance(error, _USAGE_ERROR):
                raise InputError(cast(typer.BadParameter, error).format_message()) from None
            raise

    return rank.run(command)
