"""Which memory each client trains from, under strategies such as FedBN and SCAFFOLD."""

from collections.abc import Iterable, Mapping, Sequence

from fedecg.federation.assignment import Assignment
from fedecg.federation.fleet import Fleet, Node

Since = dict[str, int | str]
"""The label of a member's memory at each client that a mean has held. Rounds serve as labels in a
simulation, and an earlier release kept them as numbers."""


def label_of(since: Since, name: str) -> str:
    """Return the label of a client's memory, which is empty if it has none."""
    return str(since.get(name) or "")


def all_start_alike(since: Mapping[str, int | str], cohort: Sequence[Node], fleet: Fleet) -> bool:
    """Tell whether real sites would each find `Assignment.starts_alike` to hold."""

    def alike(names: Iterable[str]) -> bool:
        labels = {since.get(name, "") for name in names}
        return len(labels) <= 1 and all(isinstance(label, str) for label in labels)

    names, policy = {node.name for node in cohort}, fleet.policy_for(cohort)
    enough = policy.min_honest + policy.colluders(len(names))
    groups = [group for group in fleet.groups if names.issuperset(group)]
    return alike(names) or (bool(groups) and all(len(g) >= enough and alike(g) for g in groups))


def labels_after(assignment: Assignment, member: str, remembering: Iterable[str]) -> dict[str, str]:
    """Return the label that each of `remembering` has once the round's mean has held it."""
    labels: dict[str, str] = {}
    for row in assignment.table:
        if member in row.since:
            labels |= dict.fromkeys(row.names, assignment.label_after(member, row.since[member]))
    return {name: labels[name] for name in remembering}
