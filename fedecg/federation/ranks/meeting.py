"""How ranks find each other. Each has its own gloo group with rank 0, so one can fail alone."""

import queue
import secrets
import time
from datetime import timedelta

import torch.distributed as dist

from fedecg.federation.ranks import link
from fedecg.federation.ranks.link import Ended, Link

_PATIENCE_S = 300  # a first import from a cluster's file system can take minutes


def meet(alarms: queue.SimpleQueue[Exception]) -> list[Link]:
    """Return rank 0's links to all the others, or another's link to rank 0."""
    try:
        shared, rank, size = next(dist.rendezvous("env://", timeout=timedelta(seconds=_PATIENCE_S)))
        store = dist.PrefixStore("fedecg", shared)
        if rank:
            return [Link(_group(store, _call(store, rank), 1), 0, alarms)]
        return [Link(_group(store, _answer(store, n), 0), n, alarms) for n in range(1, size)]
    except (RuntimeError, TimeoutError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise Ended(
            f"The ranks cannot reach each other: {cause}. Run the same command on every machine, "
            "and set GLOO_SOCKET_IFNAME to the network interface that joins them."
        ) from None


# torchrun's store outlives a restart, with the addresses of dead ranks in it, and machines count
# restarts differently. So each pair agrees on a new prefix, by a word that neither has used before.


def _call(store: dist.Store, rank: int) -> str:
    word = secrets.token_hex(8)
    store.set(f"call/{rank}", word)
    prefix = store.get(f"answer/{word}").decode()
    store.set(f"heard/{prefix}", "yes")
    return prefix


def _answer(store: dist.Store, rank: int) -> str:
    prefix, ends = secrets.token_hex(8), time.monotonic() + _PATIENCE_S
    while not store.check([f"heard/{prefix}"]):
        if time.monotonic() > ends:
            raise TimeoutError(f"rank {rank} has not come")
        store.set(f"answer/{store.get(f'call/{rank}').decode()}", prefix)
        time.sleep(0.01)
    return prefix


def _group(store: dist.Store, prefix: str, place: int) -> dist.ProcessGroupGloo:
    silence = timedelta(seconds=link.SILENCE_S)
    return dist.ProcessGroupGloo(dist.PrefixStore(prefix, store), place, 2, silence)
