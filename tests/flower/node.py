"""A real node whose ClientApp gets a new process for each message, as a stock SuperNode's does.

The processes are forked, which spares them the seconds of importing Flower.
"""

import json
import multiprocessing
import os
import sys
from pathlib import Path

from fedecg.federation.supernode import Route, answer_messages
from fedecg.flower import masking_mod
from tests.flower.app import failing, make_client


def afresh(message, context):
    def work():
        context.node_config = config
        reply = make_client(failing, masking_mod)(message, context)
        theirs.send((reply, context.state))

    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    theirs.close()
    try:
        reply, context.state = ours.recv()
    except EOFError:
        os._exit(1)  # the whole node goes, without a word
    process.join()
    return reply


if __name__ == "__main__":
    address, authority, folder, node_id, config = json.loads(sys.argv[1])
    route = Route(address, Path(authority), Path(folder, "link.key"), node_id)
    answer_messages(afresh, route, until=lambda: False, on_contact=lambda _: None, on_fault=print)
