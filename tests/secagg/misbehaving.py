"""A misbehaving server for each guard. Each returns its last move, which the victim must refuse."""

from dataclasses import replace

import numpy as np
import pytest

from fedecg.secagg.context import hash_keys
from fedecg.secagg.encoding import Scale
from fedecg.secagg.errors import Guard
from fedecg.secagg.graph import Policy
from fedecg.secagg.wire import Step, bitmap, pack_scale
from tests.secagg.helpers import Federation, flip

MOVES = []


def trips(guard):
    def register(server):
        MOVES.append(pytest.param(guard, server, id=server.__name__))
        return server

    return register


def everyone_but(*missing, clients=5):
    return bitmap([position not in missing for position in range(clients)])


def honest_request(federation):
    return federation.exchange.requests()[federation.ring[0]]


def upload_request(federation, *missing, scale=None):
    scale = pack_scale(scale or federation.context.scale)
    return federation.request(Step.UPLOAD, b"\1", everyone_but(*missing), scale)


def announcing(federation, **changes):
    return federation, federation.announcement(graph=replace(federation.context.graph, **changes))


@trips(Guard.RUN)
def names_another_run():
    federation = Federation(policy=Policy(run="joined")).start(run="other")
    return federation, honest_request(federation)


@trips(Guard.BEACON)
def draws_its_own_graph():
    federation = Federation(policy=Policy(beacon=b"agreed")).start(policy=Policy(beacon=b"mine"))
    return federation, honest_request(federation)


@trips(Guard.ROSTER)
def invents_a_client():
    federation = Federation().start()
    cohort = (*sorted(federation.ring[:4]), "sock-puppet")
    keys = hash_keys(cohort, federation.roster)
    return federation, federation.announcement(cohort=cohort, keys=keys)


@trips(Guard.KEYS)
def gives_the_peers_another_key_for_one_of_them():
    federation = Federation()
    federation.start(roster=federation.roster | {"site-0003": bytes(range(32))})
    return federation, honest_request(federation)


@trips(Guard.KEYS)
def swaps_a_key_once_the_exchange_has_begun():
    federation = Federation().start().until("unmask")
    federation.roster = federation.roster | {federation.ring[4]: bytes(range(32))}
    return federation, honest_request(federation)


@trips(Guard.LIMITS)
def tells_the_peers_that_a_smaller_sum_will_do():
    federation = Federation(policy=Policy(min_cohort=5)).start(policy=Policy())
    return federation, honest_request(federation)


def announcing_on_a_sparse_ring(**looser):
    federation = Federation(60).start()
    assert not federation.context.graph.complete
    return federation, federation.announcement(limits=replace(federation.context.limits, **looser))


@trips(Guard.LIMITS)
def tells_the_peers_that_nobody_colludes():
    return announcing_on_a_sparse_ring(colluders=0)


@trips(Guard.LIMITS)
def tells_the_peers_to_take_more_chances():
    return announcing_on_a_sparse_ring(security_bits=20)


@trips(Guard.LIMITS)
def lets_unpinned_peers_upload_elsewhere():
    federation = Federation(policy=Policy(exclusive=True)).start(policy=Policy())
    return federation, honest_request(federation)


def has_an_unpinned_client_upload_twice(*exclusive):
    federation = Federation(policy=Policy(pinned=False)).start()
    ring = federation.ring
    for attempt, flag in enumerate(exclusive):
        if attempt:
            federation.until("confirm")
        federation.start(attempt=attempt, cohort=ring[: 5 - attempt], policy=Policy(exclusive=flag))
    federation.ring = ring
    return federation, honest_request(federation)


@trips(Guard.EXPOSED)
def reads_an_unpinned_client_before_summing_it_with_a_pinned_one():
    return has_an_unpinned_client_upload_twice(False, False, True)


@trips(Guard.EXPOSED)
def reads_an_unpinned_client_after_summing_it_with_a_pinned_one():
    return has_an_unpinned_client_upload_twice(True, False)


WARY = Policy(colluding=2, exclusive=True)


def seats_a_pinned_client(*seatings, **claimed):
    """Each seating is a cohort's size and policy. `claimed` changes the limits of the last."""
    federation = Federation().start()
    ring = federation.ring
    for attempt, (size, policy) in enumerate(seatings):
        if attempt:
            federation.until("confirm")
        federation.start(attempt=attempt, cohort=ring[:size], policy=policy)
    federation.ring = ring
    return federation, federation.announcement(limits=replace(federation.context.limits, **claimed))


@trips(Guard.EXPOSED)
def reads_a_pinned_client_among_colluders_before_summing_it_with_a_warier_one():
    return seats_a_pinned_client((3, Policy(exclusive=True)), (5, WARY))


@trips(Guard.EXPOSED)
def reads_a_pinned_client_among_colluders_after_summing_it_with_a_warier_one():
    return seats_a_pinned_client((5, WARY), (3, Policy(exclusive=True)))


@trips(Guard.EXPOSED)
def claims_to_allow_for_colluders_whom_the_threshold_does_not_stop():
    return seats_a_pinned_client((5, WARY), (5, Policy(min_cohort=5)), colluders=2)


@trips(Guard.LIMITS)
def hides_from_the_peers_how_many_colluders_a_client_fears():
    federation = Federation(policy=WARY).start()
    return federation, federation.announcement(
        limits=replace(federation.context.limits, colluders=0)
    )


@trips(Guard.SMALL_GROUP)
def forms_no_groups():
    federation = Federation(policy=Policy(group_size=2)).start()
    return federation, honest_request(federation)


def in_two_groups():
    federation = Federation(6).start()
    return federation.start(groups=[federation.ring[:3], federation.ring[3:]])


@trips(Guard.REGROUPED)
def moves_a_client_to_another_group_for_another_member():
    federation = in_two_groups().until("shares")
    federation.start(member="ann-v2", groups=[federation.ring[::2], federation.ring[1::2]])
    return federation, honest_request(federation)


@trips(Guard.REGROUPED)
def groups_a_client_that_has_been_summed_alone():
    federation = Federation().start().until("shares")
    return federation, honest_request(federation.start(round=2, groups=[federation.ring]))


@trips(Guard.BROKEN_GROUP)
def calls_one_of_another_group_dropped():
    federation = in_two_groups().until("confirm")
    return federation, federation.request(Step.CONFIRM, everyone_but(5, clients=6))


@trips(Guard.SURVIVORS)
def sums_fewer_than_it_announced_for_a_stricter_peer():
    federation = Federation().start(policy=Policy(min_cohort=5)).until("confirm")
    return federation, federation.request(Step.CONFIRM, everyone_but(4))


@trips(Guard.COHORT)
def shrinks_the_cohort():
    federation = Federation(policy=Policy(min_cohort=6)).start(policy=Policy())
    return federation, honest_request(federation)


@trips(Guard.THRESHOLD)
def lowers_the_threshold():
    return announcing(Federation().start(), threshold=2)


@trips(Guard.THRESHOLD)
def ignores_the_clients_own_threshold():
    federation = Federation(policy=Policy(min_threshold=4)).start(policy=Policy())
    return federation, honest_request(federation)


@trips(Guard.THRESHOLD)
def thins_the_graph_until_colluders_reach_the_threshold():
    return announcing(Federation(30).start(), neighbours=2, threshold=3)


@trips(Guard.QUORUM)
def lowers_the_quorum():
    return announcing(Federation().start(), quorum=2)


@trips(Guard.QUORUM)
def seats_a_committee_that_colluders_could_fill():
    return announcing(Federation(20).start(), committee=2, quorum=2)


@trips(Guard.PEER_KEY)
def puts_its_own_key_in_a_peers_place():
    federation = Federation().start().until("shares")
    request = honest_request(federation)
    return federation, request[:41] + federation.context.server_key + request[73:]


def tells_the_victim(**otherwise):
    federation = Federation().start()
    victim = federation.ring[0]
    told = federation.announcement(**otherwise)
    federation.ask(victim, told)
    offers = [federation.ask(name, honest_request(federation))[8:] for name in federation.ring[1:]]
    federation.context = replace(federation.context, **otherwise)
    return federation, federation.request(Step.SHARES, everyone_but(0), *offers)


@trips(Guard.PEER_KEY)
def announces_another_model_to_one_client():
    return tells_the_victim(digest=bytes(32))


@trips(Guard.PEER_KEY)
def relays_keys_from_another_run():
    return tells_the_victim(run="other")


@trips(Guard.PEER_KEY)
def relays_keys_from_another_round():
    return tells_the_victim(round=2)


@trips(Guard.PEER_KEY)
def relays_keys_from_another_member():
    return tells_the_victim(member="ann-v2")


@trips(Guard.EXCHANGE)
def mixes_up_exchanges():
    federation = Federation().start().until("upload")
    return federation, flip(honest_request(federation), 8)


@trips(Guard.ORDER)
def asks_for_a_second_upload_with_fewer_masks():
    federation = Federation().start().until("confirm")
    return federation, upload_request(federation, 3, 4)


@trips(Guard.ORDER)
def asks_to_confirm_twice():
    federation = Federation().start().until("unmask")
    return federation, federation.request(Step.CONFIRM, everyone_but())


@trips(Guard.REPLAY)
def replays_the_first_request():
    federation = Federation().start()
    request = honest_request(federation)
    federation.finish()
    return federation, request


@trips(Guard.REPLAY)
def goes_back_a_round():
    federation = Federation().start(round=2).until("shares").start(round=1, attempt=9)
    return federation, honest_request(federation)


@trips(Guard.REPEAT)
def asks_again_after_the_state_is_rolled_back():
    federation = Federation().start().until("upload")
    before = dict(federation.states)
    federation.play_step().states = before
    return federation, upload_request(federation, 3, 4)


@trips(Guard.REPEAT)
def returns_to_an_abandoned_attempt():
    federation = Federation().start().until("shares")
    request, before = honest_request(federation), dict(federation.states)
    federation.start(attempt=1).play_step().states = before
    return federation, request


@trips(Guard.MODEL)
def sends_one_client_another_model_than_it_announced():
    federation = Federation().start().until("upload")
    victim = federation.ring[0]
    federation.updates[victim] = replace(federation.updates[victim], digest=bytes(32))
    return federation, honest_request(federation)


@trips(Guard.FINITE)
def sends_a_model_that_diverges():
    federation = Federation().start().until("upload")
    federation.updates[federation.ring[0]].values[3] = np.nan
    return federation, honest_request(federation)


@trips(Guard.SCALE)
def gives_one_client_a_finer_scale():
    federation = Federation().start().until("upload")
    return federation, upload_request(federation, scale=Scale.of(8, np.array([-40])))


@trips(Guard.UNKNOWN_PEER)
def withholds_an_active_peers_key():
    federation = Federation().start()
    federation.play_step(silent=federation.ring[4:]).until("upload")
    return federation, upload_request(federation)


@trips(Guard.SUBSET)
def pads_the_survivors_with_an_absent_client():
    federation = Federation().start()
    federation.play_step(silent=federation.ring[4:]).until("confirm")
    return federation, federation.request(Step.CONFIRM, everyone_but(2, 3))


@trips(Guard.SUBSET)
def tells_a_client_that_it_has_dropped_out():
    federation = Federation().start().until("confirm")
    return federation, federation.request(Step.CONFIRM, everyone_but(0))


@trips(Guard.SURVIVORS)
def leaves_two_survivors():
    federation = Federation(3).start().until("confirm")
    return federation, federation.request(Step.CONFIRM, everyone_but(2, clients=3))


@trips(Guard.CONNECTED)
def cuts_the_ring_around_the_victim():
    federation = Federation(12, policy=Policy(corrupt=0)).start(neighbours=4).until("confirm")
    return federation, federation.request(Step.CONFIRM, everyone_but(1, 2, 10, 11, clients=12))


def unmask_request(federation, survivors, signers, signatures):
    boxes = honest_request(federation)[42 + 3 * 64 :]
    return federation.request(Step.UNMASK, survivors, signers, *signatures, boxes)


@trips(Guard.SIGNERS)
def shows_too_few_signatures():
    federation = Federation().start().until("unmask")
    two = honest_request(federation)[42 : 42 + 2 * 64]
    return federation, unmask_request(federation, everyone_but(), everyone_but(2, 3, 4), [two])


@trips(Guard.SIGNATURE)
def shows_signatures_on_another_list_of_survivors():
    federation = Federation().start().until("confirm")
    other = federation.request(Step.CONFIRM, everyone_but(4))
    signatures = [federation.ask(name, other)[8:72] for name in federation.ring[1:3]]
    signatures.append(federation.ask(federation.ring[3], honest_request(federation))[8:72])
    boxes = federation.exchange._sum.boxes_for(0)
    parts = (everyone_but(), everyone_but(0, 4), *signatures, boxes)
    return federation, federation.request(Step.UNMASK, *parts)


@trips(Guard.SHARE)
def asks_for_the_recovery_share_of_a_survivor():
    federation = Federation().start().until("unmask")
    recovery_box = federation.exchange._escrows[0][4].boxes[0]
    return federation, honest_request(federation)[:-48] + recovery_box


@trips(Guard.SHARE)
def asks_for_the_self_share_of_a_client_that_it_called_dropped():
    federation = Federation().start().until("upload")
    late = federation.ring[4]
    upload = federation.ask(late, federation.exchange.requests()[late])
    federation.play_step(silent=[late]).until("unmask")
    return federation, honest_request(federation)[:-48] + upload[40:88]


@trips(Guard.SHARE)
def tells_one_client_that_few_are_active():
    federation = Federation().start().until("upload")
    deceived = federation.ring[4]
    upload = federation.ask(deceived, upload_request(federation, 2, 3))
    for name in federation.ring[:4]:
        federation.exchange.receive(name, federation.ask(name, honest_request(federation)))
    confirm = federation.request(Step.CONFIRM, everyone_but())
    signatures = [federation.ask(name, confirm)[8:72] for name in federation.ring[:3]]
    boxes = federation.exchange._sum.boxes_for(0)[:-48] + upload[40:88]
    parts = (everyone_but(), everyone_but(3, 4), *signatures, boxes)
    return federation, federation.request(Step.UNMASK, *parts)


@trips(Guard.SECOND_SUM)
def runs_the_round_again_without_one_client():
    federation = Federation().start()
    federation.finish()
    federation.start(attempt=1).play_step(silent=federation.ring[4:]).until("confirm")
    return federation, honest_request(federation)


def after_a_sum_that_two_did_not_see():
    federation = Federation().start()
    unaware = federation.ring[3:]
    federation.run(federation.exchange, federation.updates, dict.fromkeys(unaware, 3))
    return federation, unaware


@trips(Guard.LINE_UP)
def runs_the_round_again_with_those_that_saw_no_sum():
    federation, unaware = after_a_sum_that_two_did_not_see()
    ring = federation.ring
    federation.start(attempt=1, cohort=[ring[0], *unaware]).ring = ring
    return federation, honest_request(federation)


@trips(Guard.LINE_UP)
def runs_the_round_again_with_another_model():
    federation, _ = after_a_sum_that_two_did_not_see()
    return federation, honest_request(federation.start(attempt=1, digest=bytes(32)))


@trips(Guard.LINE_UP)
def runs_the_round_again_with_another_committee():
    federation, _ = after_a_sum_that_two_did_not_see()
    return announcing(federation.start(attempt=1), committee=1, quorum=1)
