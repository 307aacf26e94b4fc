"""The phones that are connected, and the one message that each has open. Threads share it."""

import secrets
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import count

from fedecg.deployment.records import MODEL
from fedecg.federation.relay import Parcel

SILENCE_S = 20.0


@dataclass
class Seat:
    """One connection of one phone. A message stays until it is answered, so none is lost."""

    node_id: int
    key: str
    heard_at: float = field(default_factory=time.monotonic)
    number: int = 0
    parcel: Parcel | None = None


class Switchboard:
    """A phone that comes back is a new node, so the run briefs it before it asks for anything.

    `on_send` is called when there is something for a phone, and `on_answer` when there is something
    from one. Both only save waiting.
    """

    def __init__(self, silence_s: float = SILENCE_S) -> None:
        self.on_send: Callable[[], None] = lambda: None
        self.on_answer: Callable[[], None] = lambda: None
        self._silence_s = silence_s
        self._seats: dict[int, Seat] = {}
        self._numbers = count(1)
        self._lock = threading.RLock()
        self._answers: dict[str, tuple[int, Parcel]] = {}
        # Flower draws its IDs from 64 bits, so one in 2**32 of its nodes would fall among these.
        self._first_id = secrets.randbits(20) << 32 | 1 << 52
        self._ids = count(self._first_id)

    def attend(self, key: str) -> Seat:
        """Seat the phone with this key, in place of any earlier connection of its own."""
        with self._lock:
            self.dismiss(key)
            seat = Seat(next(self._ids), key)
            self._seats[seat.node_id] = seat
            return seat

    def dismiss(self, key: str) -> None:
        """Drop a phone, so that no step waits for it."""
        with self._lock:
            self._seats = {n: seat for n, seat in self._seats.items() if seat.key != key}
        self.on_answer()

    def hear(self, key: str, node_id: int) -> Seat | None:
        """Note a sign of life, and return the seat if the phone still has it."""
        with self._lock:
            seat = self._present().get(node_id)
            if seat is None or seat.key != key:
                return None
            seat.heard_at = time.monotonic()
            return seat

    def take(self, seat: Seat, number: int) -> Parcel | None:
        """Return a message, if it is still the open one."""
        with self._lock:
            return seat.parcel if seat.number == number else None

    def answer(self, seat: Seat, number: int, parcel: Parcel) -> None:
        """Keep a phone's answer, unless it is late or repeated."""
        with self._lock:
            if self.take(seat, number):
                seat.parcel, self._answers[seat.key] = None, (number, parcel)
        self.on_answer()

    def key_of(self, node_id: int) -> str | None:
        """Return the key with which a node has authenticated."""
        seat = self._seats.get(node_id)
        return seat.key if seat else None

    def online(self) -> list[int]:
        with self._lock:
            return list(self._present())

    def carries(self, node_id: int) -> bool:
        return 0 <= node_id - self._first_id < 1 << 32

    def send(self, node_id: int, parcel: Parcel) -> int:
        if parcel.fields["kind"] == MODEL:
            parcel = Parcel(parcel.fields)  # a phone fetches the model in a form of its own
        with self._lock:
            number = next(self._numbers)
            if seat := self._seats.get(node_id):
                seat.number, seat.parcel = number, parcel
        self.on_send()
        return number

    def collect(self, numbers: Collection[int]) -> dict[int, Parcel | None]:
        """Return the answers that have come, and None for each that never will."""
        with self._lock:
            coming = {seat.number for seat in self._present().values() if seat.parcel}
            answers = dict(self._answers.values())  # an answer counts even if its phone has left
            self._answers = {k: each for k, each in self._answers.items() if each[0] not in numbers}
            return {number: answers.get(number) for number in numbers if number not in coming}

    def _present(self) -> dict[int, Seat]:
        since = time.monotonic() - self._silence_s
        self._seats = {n: seat for n, seat in self._seats.items() if seat.heard_at > since}
        return self._seats
