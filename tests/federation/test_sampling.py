import numpy as np
import pytest
from flwr.app import Error, Message

from fedecg.config import Settings
from fedecg.federation.fleet import Node
from fedecg.federation.messages import values_of
from fedecg.federation.sampling import Sampling
from tests.federation.rig import BIAS, Rig


def nodes(count, members=("ann-v1",), first=0):
    return [Node(i, f"n{i:02}", b"", members) for i in range(first, first + count)]


@pytest.mark.parametrize(("group_size", "rank"), [(1, 12), (3, 4)])
def test_rounds_tell_apart_groups_and_no_more(group_size, rank):
    sampling = Sampling(Settings(clients=12, clients_per_round=6, group_size=group_size))
    everyone = nodes(12)
    rounds = [sampling.choose(everyone, number) for number in range(1, 60)]
    assert {len(chosen) for chosen in rounds} == {6}
    assert np.linalg.matrix_rank([[n in chosen for n in everyone] for chosen in rounds]) == rank


def test_groups_last_and_newcomers_wait_for_their_own():
    sampling = Sampling(Settings(group_size=3))
    assert len(sampling.choose(nodes(7), 1)) == 7
    first = list(sampling.groups)
    assert len(sampling.choose(nodes(9) + nodes(1, ("ann-v2",), 9), 2)) == 7
    assert len(sampling.choose(nodes(10), 3)) == 10
    assert sampling.groups == [*first, ["n07", "n08", "n09"]]
    assert [node.name for node in sampling.choose(nodes(7)[1:], 4)] == first[1]


@pytest.mark.parametrize("step", [0, 1, 2])
def test_a_client_that_drops_out_takes_its_group_with_it(tmp_path, step):
    rig = Rig(tmp_path, clients=6, group_size=3)

    def tamper(message, reply):
        here = message.metadata.dst_node_id, values_of(message.content, "header")["step"]
        return Message(Error(0, "gone"), reply_to=message) if here == (0, step) else reply

    rig.tamper = tamper
    report = rig.play(1)
    assert (report.included, report.abandoned) == ({BIAS: ["site-1", "site-3", "site-5"]}, {})
