"""The two apps for `flwr run`, on a SuperLink and SuperNodes that are run by hand.

Each step is a new process, which sets its data up again if it trains. In a private run, that takes
a `reply-time` of its own before each briefing and each round's training.
"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from fedecg.deployment.records import check_name
from fedecg.deployment.site.choices import parse_choices
from fedecg.deployment.site.home import Home
from fedecg.deployment.site.participant import Participant
from fedecg.errors import InputError
from fedecg.federation.queries import build_node_app, build_server_app
from fedecg.progress import show_progress

if TYPE_CHECKING:
    from flwr.app import Context
    from flwr.serverapp import Grid

    from fedecg.config import Table

_held = ExitStack()  # Flower ends the process when the app returns, and that lets go of these


def _participant(context: "Context") -> Participant:
    """Only the node's own `--node-config` is read here, and never the run's."""
    table: Table = dict(context.node_config)
    if missing := {"name", "home", "data"} - table.keys():
        raise InputError(f"The SuperNode's --node-config lacks {', '.join(sorted(missing))}.")
    home, name = Home(Path(table.pop("home")).expanduser()), check_name(table.pop("name"))
    choices = parse_choices(table)
    choices.limit_threads()
    home.settle(name, None)
    return Participant(home, choices, _held.enter_context(show_progress()))


def _coordinate(grid: "Grid", context: "Context") -> None:
    """The imports wait until here, since a node loads this file for every step."""
    from fedecg.deployment.coordinator.registry import Registry
    from fedecg.deployment.coordinator.rounds import Coordinator
    from fedecg.deployment.coordinator.setup import read_setup
    from fedecg.deployment.coordinator.status import Status
    from fedecg.run.folder import claim

    given: Table = {k.replace("-", "_"): v for k, v in context.run_config.items() if v != ""}
    if "out" not in given:
        raise InputError("""Name the run folder: --run-config "out='/srv/runs/first'".""")
    out, config = Path(given.pop("out")), given.pop("config", None)
    flags: Table = {key: given.pop(key) for key in ("clients", "rounds") if key in given}
    with show_progress() as progress:
        setup = read_setup(out, config and Path(config), flags, progress, **given)
        setup = replace(setup, poll_s=0.5)
        with claim(out, setup.settings, resume=True, progress=progress) as folder:
            with Registry(out).changing(create=True) as federation:
                terms = setup.terms(federation.run)
            progress.summarise(setup.summary())
            Coordinator(setup, terms, folder, Status(setup.settings.rounds), progress).run(grid)


client_app = build_node_app(_participant)
server_app = build_server_app(_coordinate)
