"""Simulated clients on the local Grid: their keys, their windows and their drop-outs."""

import gc
import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from fedecg.config import Settings
from fedecg.data.windows import Windows
from fedecg.federation.client_app import build_client_app
from fedecg.federation.local_grid import RUN_ID, SERVER_ID, LocalGrid
from fedecg.federation.messages import values_of
from fedecg.federation.network import Network, Node, policy_of
from fedecg.federation.site import Site
from fedecg.run.engine import Job, build_server_app
from fedecg.secagg.client import Identity
from fedecg.secagg.graph import Policy
from fedecg.secagg.ledger import MemoryLedger

APP_FACTORY = f"{__name__}:make_client_app"
_STEPS_TO_UPLOAD = 3


@dataclass(frozen=True)
class Client:
    """What one simulated client holds and trains."""

    name: str
    windows: Windows
    members: tuple[str, ...]


def enrol(grid: LocalGrid, clients: Sequence[Client], settings: Settings, folder: Path) -> Network:
    """Put the clients on the grid with new keys. They keep their strategy's memory in `folder`."""
    identities = [Identity.generate(client.name) for client in clients]
    grid.configure(
        {"roster": json.dumps({each.name: each.public_key.hex() for each in identities})}
    )
    policy = replace(policy_of(settings), dropout=max(Policy().dropout, settings.dropout))
    nodes = []
    for node_id, (client, identity) in enumerate(zip(clients, identities, strict=True), 2):
        own = ConfigRecord(
            {
                "name": client.name,
                "key": identity.private_key,
                "members": list(client.members),
                "folder": str(folder / client.name),
                "dropout": settings.dropout,
                "seed": settings.seed,
                "plain": not settings.masked,
                "honest": policy.min_honest,
            }
        )
        columns = ("signals", "labels", "patients")
        windows = {column: Array(getattr(client.windows, column)) for column in columns}
        grid.add_node(node_id, RecordDict({"site": own, "windows": ArrayRecord(windows)}))
        nodes.append(Node(node_id, client.name, identity.public_key, client.members))
    return Network(lambda: nodes, policy)


def run_server(grid: LocalGrid, job: Job) -> None:
    """Run the ServerApp on the grid, in this process."""
    build_server_app(lambda *_: job)(grid, Context(RUN_ID, SERVER_ID, {}, RecordDict(), {}))


def drop_out(message: Message, context: Context, call: Callable[..., Message]) -> Message:
    """Fall silent at some step up to the upload, in rounds that the seed chooses."""
    own, header = values_of(context.state, "site"), values_of(message.content, "header")
    if own["dropout"]:
        rng = np.random.default_rng(
            [own["seed"], header["round"], zlib.crc32(own["name"].encode())]
        )
        drops, step = rng.random() < own["dropout"], rng.integers(_STEPS_TO_UPLOAD)
        if drops and (header["step"] == step or "task" in header):
            return Message(Error(0, "dropped out"), reply_to=message)
    return call(message, context)


def make_client_app() -> ClientApp:
    """Return the app of one worker, which keeps its nodes' sites warm."""
    import fedecg.training.local  # noqa: F401 (load torch while the server prepares the data)

    gc.freeze()
    sites: dict[int, Site] = {}
    roster: dict[str, bytes] = {}

    def site_of(context: Context) -> Site:
        if context.node_id not in sites:
            own, windows = values_of(context.state, "site"), context.state.array_records["windows"]
            if not roster:
                keys = json.loads(str(context.run_config["roster"]))
                roster.update({name: bytes.fromhex(key) for name, key in keys.items()})
            sites[context.node_id] = Site(
                Identity(own["name"], own["key"]),
                roster,
                Policy(min_honest=own["honest"]),
                MemoryLedger(),
                tuple(own["members"]),
                lambda _: (windows["signals"].numpy(), windows["labels"].numpy()),
                Path(own["folder"]),
                allows_plain=own["plain"],
                load_patients=windows["patients"].numpy,
            )
        return sites[context.node_id]

    return build_client_app(site_of, mods=[drop_out])
