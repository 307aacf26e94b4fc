"""Keeping a node, or a claimed task, alive on its SuperLink."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import httpx

_INTERVAL_S = 10


@contextmanager
def beating(send: Callable[[], object]) -> Iterator[None]:
    """Send heartbeats until the block ends. Flower's sender would interrupt this process."""
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(_INTERVAL_S):
            with suppress(httpx.HTTPError, RuntimeError, ValueError):  # the next call reports it
                send()

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
