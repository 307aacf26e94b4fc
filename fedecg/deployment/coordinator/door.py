"""Who may take part in a served run, and who is owed its model."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fedecg.deployment.coordinator.registry import Registry
from fedecg.deployment.phones.shelf import Shelf
from fedecg.deployment.phones.switchboard import Switchboard
from fedecg.deployment.terms import Introduction
from fedecg.federation.superlink import SuperLink

if TYPE_CHECKING:
    from fedecg.models.ensemble import Ensemble


class Door:
    """Open to every node. Under `flwr run`, the SuperLink has already decided."""

    def vouches(self, node_id: int, own: Introduction) -> bool:
        """Tell whether a node is, and still may be, the site that it says it is."""
        return True

    def owed(self, contributors: Collection[str]) -> Collection[str]:
        """Return the sites that the final model should reach."""
        return contributors

    def note_kept(self, name: str) -> None:
        """A site has the final model."""

    def offer(self, round_number: int, make: Callable[[], "Ensemble"]) -> None:
        """A round's model is there, for whoever cares to `make` it."""


@dataclass(frozen=True)
class Phones:
    """What the run and the phones' gateway share."""

    switchboard: Switchboard = field(default_factory=Switchboard)
    shelf: Shelf = field(default_factory=Shelf)


@dataclass(frozen=True)
class ByInvitation(Door):
    """Open to the sites and phones in the registry."""

    registry: Registry
    link: SuperLink
    phones: Phones

    def vouches(self, node_id: int, own: Introduction) -> bool:
        key = self.link.key_of(node_id) or self.phones.switchboard.key_of(node_id)
        name, entry = self.registry.holder(key) or (None, None)
        return bool(
            entry and entry.enrolled and (name, entry.public_key) == (own.name, own.public_key)
        )

    def owed(self, contributors: Collection[str]) -> Collection[str]:
        return without_model(self.registry)

    def note_kept(self, name: str) -> None:
        with self.registry.changing() as federation:
            federation.sites[name].has_model = True

    def offer(self, round_number: int, make: Callable[[], "Ensemble"]) -> None:
        self.phones.shelf.put(round_number, make)


def owe_again(registry: Registry) -> list[str]:
    """Note that the model which sites were handed is no longer final, and return those sites."""
    if not registry.path.exists():
        return []
    with registry.changing() as federation:
        served = [name for name, e in federation.sites.items() if e.enrolled and e.has_model]
        for name in served:
            federation.sites[name].has_model = False
    return served


def without_model(registry: Registry) -> list[str]:
    """Return the enrolled sites that do not have the final model."""
    sites = registry.read().sites if registry.path.exists() else {}
    return [name for name, entry in sites.items() if entry.enrolled and not entry.has_model]
