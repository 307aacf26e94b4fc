"""A coordinator that a test can make lie, to the participants that `join` runs."""

from itertools import count

import numpy as np
from flwr.app import Message

from fedecg.deployment.records import fingerprint
from fedecg.federation.messages import Reply, Request, pack_model
from fedecg.federation.task import Task
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network, get_weights
from fedecg.secagg.encoding import fixed_scale
from fedecg.secagg.server import Exchange
from fedecg.training.local import layout_of
from tests.deployment.test_rounds import RUN, Ward

MEMBER = "ann-v1"


def number_of(name):
    return int(name.removeprefix("site-"))


class Liar(Ward):
    """`refusals` holds the last that each site gave."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.attempts, self.refusals, self.layouts, self.models = count(), {}, {}, {}
        for member in self.terms.models:
            network = build_network(member, Blueprint(len(self.terms.classes)))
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

    def task(self, number=1):
        return Task(recipe=self.terms.recipe, classes=self.terms.classes, round=number, masked=True)

    def open(self, task, cohort=None, **changes):
        layout = self.layouts[MEMBER]
        usual = {
            "run": RUN,
            "round": task.round,
            "member": MEMBER,
            "attempt": next(self.attempts),
            "cohort": cohort or self.keys,
            "roster": self.keys,
            "length": layout.update_size(layout.parameters * (task.recipe.strategy == "scaffold")),
            "digest": task.digest(MEMBER, self.models[MEMBER]),
            "scale": fixed_scale(-16),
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

    def carry(self, exchange, task, silent=lambda name, step: False, lie=lambda _, told: told):
        """Return the exchange's result. `lie` may change each request that holds a task."""
        while not exchange.done:
            for name in exchange.requests():
                if not silent(name, exchange.step):
                    request = self.request(exchange, name, task)
                    reply = self.send(name, lie(name, request) if request.task else request)
                    exchange.receive(name, reply)
            exchange.close_step()
        return exchange.result()
