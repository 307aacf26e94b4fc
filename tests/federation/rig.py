"""A federation of tiny clients in one process, on the real strategy and ClientApp."""

from dataclasses import dataclass

import numpy as np
import torch

from fedecg.config import Settings
from fedecg.data.windows import Windows
from fedecg.federation.client_app import build_client_app
from fedecg.federation.fleet import Fleet, Node, policy_of
from fedecg.federation.local_grid import LocalGrid
from fedecg.federation.site import Site
from fedecg.federation.strategy import SecureAggregation
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network, get_weights, layout_of
from fedecg.secagg.client import Identity
from fedecg.secagg.ledger import MemoryLedger

# isort: split
from flwr.app import Array, ArrayRecord

BIAS = f"{__file__}:Bias"
CNN = "examples/own_model.py:TinyCnn"
CLASSES = ("a", "b", "c")


class Bias(torch.nn.Module):
    """Logits that ignore the input, so that gradients can be worked out by hand."""

    view = "signal"

    def __init__(self, classes):
        super().__init__()
        self.logits = torch.nn.Parameter(torch.zeros(classes))

    def forward(self, signals):
        return self.logits.expand(len(signals), -1)


@dataclass(kw_only=True)
class RigSite(Site):
    signals: list
    number: int

    def windows(self):
        signals = self.signals[self.number]
        rows = np.arange(len(signals))
        patients = (rows // 10).astype(str)
        return Windows(signals, np.full(len(rows), self.number % 3), patients, patients, rows)


class Rig(LocalGrid):
    """Client i holds 10 × (i + 1) windows of class i mod 3, ten to a patient.

    `tamper` may change any reply.
    """

    def __init__(self, folder, members=(BIAS,), **keys):
        super().__init__()
        defaults = {"clients": 3, "local_steps": 2, "batch_size": 4, "balance": "none"}
        self.settings = Settings(models=members, classes=CLASSES, disguise=False, **defaults | keys)
        identities = [Identity.generate(f"site-{i}") for i in range(self.settings.clients)]
        roster = {each.name: each.public_key for each in identities}
        rng = np.random.default_rng(0)
        self.signals = [
            rng.normal(size=(10 * (i + 1), 1280)).astype("f") for i in range(len(roster))
        ]
        self.sites = [
            RigSite(
                identity=identity,
                roster=roster,
                policy=policy_of(self.settings),
                ledger=MemoryLedger(),
                members=self.settings.members_of(i),
                folder=folder / identity.name,
                plugins=tuple(self.settings.recipe().own_pieces().values()),
                allows_plain=not self.settings.masked,
                signals=self.signals,
                number=i,
            )
            for i, identity in enumerate(identities)
        ]
        app = build_client_app(lambda context: self.sites[context.node_id])
        self.add_nodes(dict.fromkeys(range(len(roster)), app))
        self.heard, self.tamper = [], lambda message, reply: reply

        networks = {member: build_network(member, Blueprint(3)) for member in self.settings.models}
        self.layouts = {member: layout_of(network) for member, network in networks.items()}
        self.weights = {m: self.layouts[m].flatten(get_weights(n)) for m, n in networks.items()}
        nodes = [
            Node(i, site.identity.name, site.identity.public_key, site.members)
            for i, site in enumerate(self.sites)
        ]
        self.fleet = Fleet(self, nodes, policy_of(self.settings))
        self.strategy = SecureAggregation(self.settings, CLASSES, self.layouts, self.fleet)

    def answer(self, message):
        self.heard.append(self.tamper(message, super().answer(message)))
        return self.heard[-1]

    def arrays(self):
        return ArrayRecord({member: Array(vector) for member, vector in self.weights.items()})

    def play(self, number):
        """Run a round, and return its report."""
        self.weights = self.strategy.play(number, self.weights)
        return self.strategy.report
