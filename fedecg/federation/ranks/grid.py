"""The workers of all ranks as one Grid. Rank 0 holds it, and each other rank relays for its own."""

import queue
import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from itertools import cycle
from typing import cast

from flwr.app import Message, UserConfig

from fedecg.federation.local_grid import App
from fedecg.federation.ranks.link import Ended, Kind, Link
from fedecg.federation.ranks.parcels import receive_sites, send_sites
from fedecg.federation.simulated import SimulatedSite
from fedecg.federation.workers import WorkerGrid, decode, encode, start_workers

_AHEAD = 4  # unanswered messages for each of a rank's workers; more would pile up at either end


def seat(workers: Sequence[int], clients: int) -> list[int]:
    """Return the rank of each worker that gets a client. Few clients still reach every rank."""
    turns = range(max(workers))
    return [rank for turn in turns for rank, own in enumerate(workers) if turn < own][:clients]


class _Remote:
    """Another rank, as rank 0 deals with it."""

    def __init__(self, link: Link, workers: int) -> None:
        self.link, self.workers = link, workers
        self.inbox: queue.SimpleQueue = queue.SimpleQueue()
        self.room = threading.Semaphore(_AHEAD * workers)


class _RankGrid(WorkerGrid):
    """Its nodes are simulated sites, since no other app can be sent without pickling it."""

    def __init__(self, links: Sequence[Link], seats: Sequence[int], preload: Sequence[str]) -> None:
        super().__init__()
        self._seats, self._closing = seats, False
        self._remotes = {
            link.peer: _Remote(link, seats.count(link.peer)) for link in links if link.peer in seats
        }
        for remote in self._remotes.values():
            remote.link.tell(Kind.START, workers=remote.workers, preload=preload)
            for carry in (self._send_remote, self._collect_remote):
                self._couriers.append(threading.Thread(target=carry, args=[remote], daemon=True))
                self._couriers[-1].start()

    def add_nodes(self, apps: Mapping[int, App], configs: Mapping[int, UserConfig] = {}) -> None:
        shares: dict[int, dict[int, App]] = {}
        for node, rank in zip(apps, cycle(self._seats)):
            shares.setdefault(rank, {})[node] = apps[node]
        for rank in shares.keys() - {0}:
            inbox = self._remotes[rank].inbox
            self._routes |= dict.fromkeys(shares[rank], inbox)
            inbox.put(shares[rank])
        super().add_nodes(shares.get(0, {}), configs)

    def _send_remote(self, remote: _Remote) -> None:
        try:
            while (item := remote.inbox.get()) is not None and not self._closing:
                if isinstance(item, Message):
                    remote.room.acquire()
                    remote.link.send(Kind.MESSAGE, encode(item))
                else:
                    send_sites(remote.link, cast(dict[int, SimulatedSite], item))
            remote.link.send(Kind.STOP)
        except Exception as error:
            remote.link.interrupt(error)

    def _collect_remote(self, remote: _Remote) -> None:
        try:
            while (frame := remote.link.receive(Kind.MESSAGE, Kind.DONE)).kind is Kind.MESSAGE:
                self._deliver(decode(frame.payload))
                remote.room.release()
        except Exception as error:
            self._deliver(error)

    def close(self) -> None:
        self._closing = True
        for remote in self._remotes.values():
            remote.inbox.put(None)
            remote.room.release()
        super().close()


def start_on_ranks(
    links: Sequence[Link], seats: Sequence[int], *preload: str
) -> AbstractContextManager[WorkerGrid]:
    """On rank 0: do as `start_workers`, with a worker on the rank of each of `seats`."""
    return start_workers(seats.count(0), *preload, grid=_RankGrid(links, seats, preload))


class _Relay(WorkerGrid):
    """Workers get only what this process has decoded and encoded again, never a peer's bytes."""

    def __init__(self, link: Link) -> None:
        super().__init__()
        self._link, self._serving = link, True

    def serve(self) -> None:
        with ExitStack() as stack:
            try:
                while True:
                    frame = self._link.receive(Kind.MESSAGE, Kind.SITES, Kind.STOP)
                    if frame.kind is Kind.STOP:
                        return
                    if frame.kind is Kind.MESSAGE:
                        self._post(decode(frame.payload))
                    else:
                        self.add_nodes(stack.enter_context(receive_sites(self._link, frame.values)))
            finally:
                self._serving = False  # the workers' end, which follows, is no fault

    def _deliver(self, reply: Message | Exception) -> None:
        if self._serving and isinstance(reply, Exception):
            self._link.interrupt(reply)
        elif self._serving and isinstance(reply, Message):
            with suppress(Ended):  # `serve` hears of it too
                self._link.send(Kind.MESSAGE, encode(reply))


def relay(link: Link, workers: int, preload: Sequence[str]) -> None:
    """On another rank: hold its share of one federation's clients, until rank 0 says stop."""
    grid = _Relay(link)
    with start_workers(workers, *preload, grid=grid):
        grid.serve()
