"""Who can be asked this round: the coordinator's dealings with sites that come and go."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from pydantic import ValidationError

from fedecg.config import SMALLEST_COHORT
from fedecg.deployment.records import BRIEFING, MODEL, SYNTHETIC, release
from fedecg.deployment.terms import Briefing, Introduction, Terms
from fedecg.errors import listed
from fedecg.federation.fleet import Node
from fedecg.federation.queries import Queries
from fedecg.progress import Progress
from fedecg.secagg.graph import Policy

_ASK_AGAIN_S = 10.0
_STRAGGLER_S = 2.0
_LIMITS = {"min_cohort", "colluding", "security_bits", "exclusive"}

Vouch = Callable[[int, Introduction], bool]


@dataclass
class Guest:
    """A connected node. It is `ready` once it has accepted `roster`, until it misses a step."""

    introduction: Introduction | None = None
    roster: dict[str, str] = field(default_factory=dict)
    ready: bool = False
    missed: bool = False
    shown_synthetic: bool = False
    asked: str = ""
    asked_at: float = float("-inf")


class Reception:
    """`vouch` tells whether a node is, and still may be, the site that it says it is."""

    def __init__(
        self, queries: Queries, terms: Terms, vouch: Vouch, deadline_s: float, progress: Progress
    ) -> None:
        self._queries, self._terms, self._vouch = queries, terms, vouch
        self._deadline_s, self._progress = deadline_s, progress
        self._guests: dict[int, Guest] = {}
        self._wanted, self._wanted_until = 0, 0.0
        self._given: set[str] = set()
        self._present: set[str] = set()
        self.waiting = ""

    def expect(self, count: int, seconds: float) -> None:
        """Make the next call of `gather` wait this long for this many sites, not just enough."""
        self._wanted, self._wanted_until = count, time.monotonic() + seconds

    def sites(self) -> dict[str, tuple[int, Introduction, Guest]]:
        """Return the connected sites by name. Of two that claim one name, the first counts."""
        guests = reversed(list(self._guests.items()))
        return {g.introduction.name: (n, g.introduction, g) for n, g in guests if g.introduction}

    def note_miss(self, name: str) -> None:
        """Ask a site for nothing more until it shows that it is back."""
        if site := self.sites().get(name):
            guest = site[2]
            guest.ready, guest.missed, guest.asked_at = False, True, float("-inf")

    def gather(self) -> list[Node]:
        """Return the sites for a round, once there are enough and all of them know each other."""
        began = time.monotonic()
        while True:
            self._greet()
            nodes = self.ready()
            hurried = time.monotonic() - began > self._deadline_s
            if hurried or not self._awaits_answer():
                if not (lack := self._lack(nodes)):
                    self._wanted, self.waiting = 0, ""
                    return nodes
                if lack != self.waiting:
                    self._progress.say(lack)
                self.waiting, began = lack, time.monotonic()
            self._pause()

    def await_group(self, absent: Sequence[str]) -> None:
        """Pause for sites without whom too few fixed groups are whole."""
        self.waiting = f"Waiting for {listed(absent)}, or for a new group of sites."
        self._progress.warn(self.waiting)
        self._pause()

    def hand_out(
        self, model: bytes, owed: Collection[str], linger_s: float, on_kept: Callable[[str], None]
    ) -> list[str]:
        """Send the model to every site that comes, and return those owed it that did not."""
        ends = time.monotonic() + linger_s
        while True:
            before = set(self._given)
            self._greet(model)
            for name in self._given - before:
                on_kept(name)
            missing = sorted(set(owed) - self._given)
            if not self._awaits_answer() and (not missing or time.monotonic() > ends):
                return missing
            self._pause()

    def _pause(self) -> None:
        time.sleep(0.05 if self._awaits_answer() else 0.5)

    def _greet(self, model: bytes | None = None) -> None:
        """Take in answers, and put a question to each node that is due one."""
        for node_id, answer in self._queries.answers():
            if node_id in self._guests:
                self._hear(node_id, answer)
        online = self._queries.online()
        self._guests = {n: g for n, g in self._guests.items() if n in online}
        self._guests |= {node_id: Guest() for node_id in online - self._guests.keys()}
        for node_id, guest in self._guests.items():
            if guest.introduction and not self._vouch(node_id, guest.introduction):
                guest.introduction, guest.ready = None, False
        self._announce()

        roster = {name: own.public_key for name, (_, own, _) in self.sites().items()}
        phones = any(own.takes_synthetic for _, own, _ in self.sites().values())
        for node_id, guest in self._guests.items():
            own, due = guest.introduction, time.monotonic() - guest.asked_at > _ASK_AGAIN_S
            if guest.asked or (own and own.name in self._given):
                continue
            if model and own:
                if guest.ready or due:
                    self._ask(node_id, MODEL, model)
            elif roster != guest.roster if guest.ready else due:  # so all show one roster code
                guest.roster = roster
                briefing = Briefing(release=release(), terms=self._terms, roster=roster)
                self._ask(node_id, BRIEFING, briefing.to_bytes())
            elif (
                phones
                and own
                and guest.ready
                and not (own.takes_synthetic or guest.shown_synthetic)
            ):
                self._ask(node_id, SYNTHETIC, self._terms.synthetic_pack())

    def _ask(self, node_id: int, subject: str, body: bytes) -> None:
        guest = self._guests[node_id]
        self._queries.ask(node_id, subject, body)
        guest.ready, guest.asked, guest.asked_at = False, subject, time.monotonic()

    def _hear(self, node_id: int, answer: bytes) -> None:
        guest = self._guests[node_id]
        subject, guest.asked = guest.asked, ""
        if subject == MODEL:
            if answer and guest.introduction:
                self._given.add(guest.introduction.name)
            return
        if subject == SYNTHETIC:
            guest.ready = guest.shown_synthetic = bool(answer and guest.introduction)
            return
        try:
            own = Introduction.model_validate_json(answer)
        except ValidationError:
            guest.missed = True
            return
        own.refusal = own.obstacle or own.refusal
        if self._vouch(node_id, own):
            guest.introduction, guest.ready, guest.missed = own, not own.refusal, False
            if own.refusal:
                self._progress.warn(f"{own.name} stands by: {own.refusal}.")

    def _announce(self) -> None:
        present = set(self.sites())
        for name in sorted((present ^ self._present) - self._given):
            self._progress.say(f"{name} has {'joined' if name in present else 'gone'}.")
        self._present = present

    def _awaits_answer(self) -> bool:
        return any(
            guest.asked
            and time.monotonic() - guest.asked_at
            < (_STRAGGLER_S if guest.missed else self._deadline_s)
            for guest in self._guests.values()
        )

    def ready(self) -> list[Node]:
        """Return the sites that could take part now, less those that insist on a larger cohort."""
        ready = [(node_id, own) for node_id, own, guest in self.sites().values() if guest.ready]
        ready.sort(key=lambda site: site[1].min_cohort)
        while (
            self._terms.masked
            and ready
            and ready[-1][1].min_cohort > max(len(ready), SMALLEST_COHORT)
        ):
            _, own = ready.pop()
            self._progress.warn(
                f"{own.name} stands by whenever under {own.min_cohort} sites are here."
            )
        return [self._as_node(node_id, own) for node_id, own in ready]

    def _as_node(self, node_id: int, own: Introduction) -> Node:
        limits = Policy(**own.model_dump(include=_LIMITS))
        synthetic = self._terms.synthetic_hash() if own.takes_synthetic else ""
        return Node(
            node_id, own.name, bytes.fromhex(own.public_key), own.members, limits, synthetic
        )

    def _lack(self, nodes: list[Node]) -> str:
        """Return what is missing for a round, in words, or nothing."""
        fewest = SMALLEST_COHORT if self._terms.masked else 1
        fewest = max(fewest, self._terms.group_size)
        wanted = max(fewest, self._wanted if time.monotonic() < self._wanted_until else 0)
        if len(nodes) < wanted:
            return f"Waiting for sites: {len(nodes)} ready, {wanted} needed."
        if all(sum(m in node.members for node in nodes) < fewest for m in self._terms.models):
            return f"Waiting for {fewest} sites that train the same member."
        return ""
