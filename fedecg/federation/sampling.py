"""Who is asked in a round: any clients, or fixed groups (So et al., arXiv 2106.03328).

If every sum covers whole groups, no combination of rounds can tell a group's clients apart.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fedecg.config import Settings
from fedecg.federation.fleet import Node


class Sampling:
    """`groups` lasts for the run. Clients that join late wait until they make up a new one."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.groups: list[list[str]] = []

    def choose(self, nodes: Sequence[Node], round_number: int) -> list[Node]:
        """Return those of `nodes` who take part, in the same order."""
        settings, size = self._settings, self._settings.group_size
        rng = np.random.default_rng([settings.seed, round_number])
        count = (settings.clients_per_round or len(nodes)) // size
        if size == 1:
            return [nodes[index] for index in np.sort(rng.permutation(len(nodes))[:count])]
        self._group_newcomers(nodes)
        present = {node.name for node in nodes}
        ready = [group for group in self.groups if present.issuperset(group)]
        chosen = {name for index in rng.permutation(len(ready))[:count] for name in ready[index]}
        return [node for node in nodes if node.name in chosen]

    def _group_newcomers(self, nodes: Sequence[Node]) -> None:
        """A group's clients train the same members, so that it is whole in each one's cohort."""
        grouped = {name for group in self.groups for name in group}
        alike = defaultdict(list)
        for node in nodes:
            if node.name not in grouped:
                alike[node.members].append(node.name)
        for names in alike.values():
            count = len(names) // self._settings.group_size
            self.groups += [names[first::count] for first in range(count)]
