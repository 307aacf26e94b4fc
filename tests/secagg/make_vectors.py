"""Writes vectors.json, for implementers: `python -m tests.secagg.make_vectors`.

The file fixes version 2 of the protocol. Write it again only for a new version.
"""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from unittest import mock

import numpy as np

from fedecg.secagg import crypto, encoding, shamir
from fedecg.secagg.graph import Policy, ring_order
from tests.secagg.helpers import Federation

PATH = Path(__file__).with_name("vectors.json")


def parts():
    """Return the outputs of the building blocks, for fixed inputs."""
    key, names = bytes(range(32)), ["ward-1", "ward-2", "ward-10", "Zürich", "手机", "😀"]
    values, scale = [0.5, -1.25, 0.375, 1e-4, -1000.0], encoding.Scale.of(4, np.array([-2]))
    lanes, policy = encoding.encode(np.array(values), 3.0, scale, 5, key), Policy()
    shares = {place: bytes([place + 1, 200] * 16) for place in (0, 2, 5)}
    return {
        "derive": {
            "secret": key.hex(),
            "label": "escrow",
            "key": crypto.derive(key, "escrow").hex(),
        },
        "stream": {"key": key.hex(), "bytes": crypto.key_stream(key).update(bytes(48)).hex()},
        "ring": {"cohort": names, "beacon": "00ff", "order": ring_order(names, b"\0\xff")},
        "recover": {
            "shares": {str(place): share.hex() for place, share in shares.items()},
            "secret": shamir.recover(shares).hex(),
        },
        "encode": {
            "values": values,
            "weight": 3,
            "exponent": -2,
            "id": key.hex(),
            "lanes": (lanes.header.tobytes() + lanes.values.tobytes()).hex(),
        },
        "default_policy": [
            {
                "clients": clients,
                "neighbours": neighbours,
                "committee": committee,
                "lowest_threshold": policy.lowest_threshold(clients, neighbours),
                "lowest_quorum": policy.lowest_quorum(clients, committee),
                "thin_arc": policy.thin_arc(clients, neighbours // 2),
            }
            for clients, neighbours, committee in [(10, 9, 10), (100, 48, 49), (1000, 70, 74)]
        ],
    }


def transcript(title, clients, length, leaves_at, grouped=False, **settings):
    """Return all that one client is given, draws and sends while its neighbour drops out."""
    federation = Federation(clients, length, Policy(corrupt=0)).start(**settings)
    federation.start(groups=[federation.ring[::2]] * grouped, **settings)
    name, leaver, exchange = federation.ring[0], federation.ring[1], federation.exchange
    update = replace(federation.updates[name], values=federation.updates[name].values.round(4))
    federation.updates[name] = update
    draw, steps = shamir._random_elements, []

    def noted(drawn):
        steps[-1]["random"].append(bytes(drawn).hex())
        return drawn

    while not exchange.done:
        request = exchange.requests()[name]
        steps.append({"step": exchange.step, "request": request.hex(), "random": []})
        if exchange.step == "keys":
            source = mock.patch("os.urandom", return_value=noted(os.urandom(32)))
        else:
            source = mock.patch.object(shamir, "_random_elements", lambda n: noted(draw(n)))
        with source:
            reply = federation.ask(name, request)
        steps[-1]["reply"] = reply.hex()
        assert exchange.receive(name, reply)
        federation.play_step(silent=[name, leaver] if exchange.step == leaves_at else [name])
    federation.assert_exact(exchange.result())
    return {
        "title": title,
        "name": name,
        "identity": federation.identities[name].private_key.hex(),
        "roster": {member: key.hex() for member, key in federation.roster.items()},
        "policy": asdict(federation.policy) | {"beacon": ""},
        "digest": update.digest.hex(),
        "weight": update.weight,
        "values": " ".join(map(str, update.values.tolist())),
        "steps": steps,
    }


if __name__ == "__main__":
    carried = {"version": 1, "clients": 8, "exponents": [-18, -16]}
    transcripts = [
        transcript("a short vector in 64-bit lanes, and a group", 5, 5, "keys", grouped=True),
        transcript(
            "a sparse graph, a carried scale", 8, 300, "upload", neighbours=4, scale=carried
        ),
        transcript("a probe and a second upload", 4, 1030, "upload"),
    ]
    vectors = {"version": 2, "parts": parts(), "transcripts": transcripts}
    PATH.write_text(json.dumps(vectors, indent=1) + "\n")
