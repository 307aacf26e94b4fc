"""Sending a step to many nodes through any Flower Grid."""

import time
from collections.abc import Iterable, Iterator

from flwr.app import Message
from flwr.serverapp import Grid


def stream_replies(
    grid: Grid, messages: Iterable[Message], *, deadline_s: float | None, poll_s: float
) -> Iterator[Message]:
    """Yield replies as they come, so that each can be summed and let go.

    `Grid.send_and_receive` would hold them all, and sleeps three seconds between polls. Here they
    are `poll_s` apart, and up to ten times that as a step drags on, which delays it by a twentieth.
    """
    waiting = set(grid.push_messages(messages))
    started = time.monotonic()
    while waiting and (deadline_s is None or time.monotonic() - started < deadline_s):
        before = len(waiting)
        for reply in grid.pull_messages(waiting):
            if reply.metadata.reply_to_message_id in waiting:
                waiting.remove(reply.metadata.reply_to_message_id)
                yield reply
        if len(waiting) == before:
            time.sleep(min(max(poll_s, (time.monotonic() - started) / 20), 10 * poll_s))
