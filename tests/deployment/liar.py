"""A coordinator that a test can make lie, to the participants that `join` runs."""

from dataclasses import replace
from itertools import count

import numpy as np
from flwr.app import Message

from fedecg.deployment.records import fingerprint
from fedecg.deployment.site import real
from fedecg.federation import assignment, client_app, site
from fedecg.federation.assignment import Assignment, hash_of, tabulate
from fedecg.federation.messages import Reply, Request, pack_model
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network, get_weights, layout_of
from fedecg.secagg import client, ledger, turn
from fedecg.secagg.encoding import fixed_scale
from fedecg.secagg.errors import require
from fedecg.secagg.server import Exchange
from tests.deployment.test_rounds import RUN, Ward

MEMBER = "ann-v1"
VICTIM = "site-1"


def remove(guard, monkeypatch):
    """Take a `Guard` or a `Check` out of every site."""

    def require_the_rest(condition, which):
        require(condition or which is guard, which)

    for module in (client, turn, ledger, client_app, assignment, site, real):
        monkeypatch.setattr(module, "require", require_the_rest)


def number_of(name):
    return int(name.removeprefix("site-"))


class Liar(Ward):
    """`refusals` holds the last that each site gave."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.attempts, self.refusals, self.layouts, self.models = count(), {}, {}, {}
        for member in self.terms.models:
            network = build_network(
                member, Blueprint(len(self.terms.classes), norm=self.terms.recipe.norm)
            )
            layout = self.layouts[member] = layout_of(network)
            shared = np.zeros(layout.parameters * (self.terms.recipe.strategy == "scaffold"))
            self.models[member] = pack_model(layout.flatten(get_weights(network)), shared)

    @property
    def keys(self):
        return {home.owner.name: home.identity.public_key for home in self.homes.values()}

    def introduce(self, name=None, keys=None):
        """Brief one site or all, and return what the last said."""
        roster = {peer: key.hex() for peer, key in (keys or self.keys).items()}
        return [self.brief(number_of(n), roster=roster) for n in ([name] if name else roster)][-1]

    def pin(self, name):
        self.homes[number_of(name)].pin({n: fingerprint(k.hex()) for n, k in self.keys.items()})

    def assign(self, number=1, since=None, **changes):
        """Return an honest assignment. `since` gives the sites that have a memory its label."""
        rows = {n: dict.fromkeys(self.models, (since or {}).get(n, "")) for n in self.keys}
        usual = {
            "recipe": self.terms.recipe,
            "classes": self.terms.classes,
            "round": number,
            "masked": True,
            "terms": self.terms.model_dump_json(),
            "models": {member: hash_of(model) for member, model in self.models.items()},
            "table": tabulate(rows),
        }
        return Assignment(**usual | changes)

    def open(self, task, cohort=None, **changes):
        layout, private = self.layouts[MEMBER], task.recipe.epsilon
        size = layout.update_size(layout.parameters * (task.recipe.strategy == "scaffold"))
        usual = {
            "run": RUN,
            "round": task.round,
            "member": MEMBER,
            "attempt": next(self.attempts),
            "cohort": cohort or self.keys,
            "roster": self.keys,
            "length": layout.parameters if private else size,
            "digest": task.digest(MEMBER),
            "scale": fixed_scale(0 if private else -16),
        }
        return Exchange(**usual | changes)

    def send(self, name, request):
        """Return a site's answer to a step, if it gives one."""
        (key,) = self.push_messages([Message(request.to_records(), number_of(name), "train")])
        (message,) = self.pull_messages([key])
        assert not message.has_error(), self.said[-1]
        reply = Reply.from_records(message.content)
        self.refusals.update((name, reason) for reason in reply.refusals.values())
        return reply.steps.get(MEMBER)

    def request(self, exchange, name, task):
        steps = {MEMBER: exchange.requests()[name]}
        if exchange.needs_update:
            return Request(task.round, 0, steps, task, self.models)
        return Request(task.round, 0, steps)

    def ask_alone(self, name, exchange, request):
        """Return one site's answer to `request`, sent in place of the one that needs its update."""
        while not exchange.needs_update:
            for each, step in exchange.requests().items():
                exchange.receive(each, self.send(each, Request(0, 0, {MEMBER: step})))
            exchange.close_step()
            assert not exchange.done, self.refusals
        return self.send(name, replace(request, steps={MEMBER: exchange.requests()[name]}))

    def trainings(self):
        return sum("trained in" in line for line in self.said)

    def carry(self, exchange, task, silent=lambda name, step: False, lie=lambda _, told: told):
        """Return the exchange's result. `lie` may change each request that holds `task`."""
        while not exchange.done:
            for name in exchange.requests():
                if not silent(name, exchange.step):
                    request = self.request(exchange, name, task)
                    reply = self.send(name, lie(name, request) if request.assignment else request)
                    exchange.receive(name, reply)
            exchange.close_step()
        return exchange.result()
