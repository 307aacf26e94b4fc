import json
from unittest import mock

import numpy as np
import pytest

from fedecg.secagg import crypto, shamir
from fedecg.secagg.client import Identity, Update, respond
from fedecg.secagg.graph import Policy
from fedecg.secagg.ledger import MemoryLedger
from tests.secagg.make_vectors import PATH, parts

VECTORS = json.loads(PATH.read_text())


def test_the_building_blocks_give_the_published_outputs():
    assert parts() == VECTORS["parts"]


@pytest.mark.parametrize("case", VECTORS["transcripts"], ids=lambda case: case["title"])
def test_a_client_gives_the_published_replies(case):
    identity = Identity(case["name"], bytes.fromhex(case["identity"]))
    roster = {name: bytes.fromhex(key) for name, key in case["roster"].items()}
    party = (identity, roster, Policy(**case["policy"] | {"beacon": b""}), MemoryLedger())
    values = np.array(case["values"].split(), float)
    update, state = Update(values, case["weight"], bytes.fromhex(case["digest"])), b""
    for step in case["steps"]:
        drawn = [bytes.fromhex(draw) for draw in step["random"]]
        coefficients = [np.frombuffer(draw, "<u2") for draw in drawn]
        with (
            mock.patch("os.urandom", side_effect=drawn),
            mock.patch.object(shamir, "_random_elements", side_effect=coefficients),
        ):
            reply, state = respond(bytes.fromhex(step["request"]), state, *party, update)
        assert reply.hex() == step["reply"]
    assert state == b""


@pytest.mark.parametrize("length", [5, 8192, 8193, 100_001])
def test_a_mask_of_any_length_is_the_one_counter_stream(length):
    keys = [bytes([byte]) * 32 for byte in (1, 2)]
    arrays = [np.zeros(12, "<u8"), np.zeros(2 * length, "<u2"), np.zeros(length, "<u4")]
    crypto.apply_masks(arrays, [(keys[0], True), (keys[1], False)])
    added, taken = map(crypto.key_stream, keys)
    for array in arrays:
        own = (np.frombuffer(s.update(bytes(array.nbytes)), array.dtype) for s in (added, taken))
        assert np.array_equal(array, np.subtract(*own))
