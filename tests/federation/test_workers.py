import os
import signal

import pytest

from fedecg.federation.workers import start_workers  # first, as it turns telemetry off

# isort: split
from flwr.app import ConfigRecord, Message, RecordDict


def echo(message, context):
    text = message.content["note"]["text"]
    if text == b"kill":
        os.kill(os.getpid(), signal.SIGKILL)
    elif text == b"exit":
        os._exit(3)
    message.content["note"]["ward"] = context.node_config["ward"] // len(text)
    return Message(message.content, reply_to=message)


def note(node, text):
    return Message(RecordDict({"note": ConfigRecord({"text": text})}), node, "train")


@pytest.mark.parametrize(
    ("last", "cause"),
    [(b"kill", "If memory ran out"), (b"exit", "with status 3"), (b"", "ZeroDivisionError")],
)
def test_large_messages_cross_in_both_directions_and_a_fault_gets_its_cause(last, cause):
    texts = {node: bytes([node]) * 1_000_000 for node in range(2, 22)}
    with start_workers(2) as grid:
        grid.add_nodes(dict.fromkeys(texts, echo), {n: {"ward": n * 1_000_000} for n in texts})
        replies = grid.send_and_receive(note(node, text) for node, text in texts.items())
        assert {r.metadata.src_node_id: r.content["note"]["text"] for r in replies} == texts
        assert all(r.content["note"]["ward"] == r.metadata.src_node_id for r in replies)

        with pytest.raises(RuntimeError, match=cause):
            grid.send_and_receive([note(2, last), *(note(*each) for each in texts.items())])
