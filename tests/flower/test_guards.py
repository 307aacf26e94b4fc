"""What stays on a node, and what either side refuses."""

import stat
import struct
from copy import deepcopy

import numpy as np
import pytest
from flwr.app import Array, ConfigRecord, Error, Message, RecordDict
from flwr.serverapp import strategy as stock
from flwr.serverapp.strategy import FedAvg

from fedecg import InputError
from fedecg.federation.masking import letters, summing
from fedecg.flower import Masked, masking_mod, public_key
from tests.flower.app import UPLOAD, initial, make_client, train
from tests.flower.helpers import PLAIN, assert_same_result, federate, serve


def only_training(**options):
    return FedAvg(fraction_evaluate=0, **options)


def listener(heard):
    def mod(message, context, call_next):
        reply = call_next(message, context)
        heard.append(deepcopy(reply))
        return reply

    return mod


def test_no_array_count_metric_or_note_leaves_in_the_clear():
    def noting(message, context):
        reply = train(message, context)
        reply.content["notes"] = ConfigRecord({"customer": "Secret Ltd"})
        return reply

    outer, inner = [], []
    federate(
        Masked(FedAvg()), make_client(listener(outer), masking_mod, listener(inner), train=noting)
    )
    assert (len(inner), len(outer)) == (8, 48)
    assert {key for reply in outer for key in reply.content} == {letters.RECORD}
    sent = b"".join(reply.content[letters.RECORD].deflate() for reply in outer)
    assert b"Secret" not in sent
    for reply in inner:
        count, loss = (reply.content["metrics"][key] for key in ("num-examples", "loss"))
        for secret in (struct.pack("<q", count), struct.pack("<d", loss), str(loss).encode()):
            assert secret not in sent
    uploads = [letters.step_in(reply.content) for reply in outer[4 * UPLOAD - 4 : 4 * UPLOAD]]
    bits = np.unpackbits(np.frombuffer(b"".join(uploads), np.uint8))
    assert bits.mean() == pytest.approx(0.5, abs=0.02)


def test_a_node_refuses_plain_requests_without_running_its_app():
    outer, inner = [], []
    result = federate(FedAvg(), make_client(listener(outer), masking_mod, listener(inner)))
    assert (inner, len(outer), len(result.arrays)) == ([], 8, 0)
    assert all("only under masks" in reply.error.reason for reply in outer)


def test_a_node_without_the_mod_sends_no_update():
    heard = []
    assert not federate(Masked(only_training()), make_client(listener(heard))).arrays
    assert heard == []


def changed(record, key, value):
    def change(reply):
        reply.content[record][key] = value
        return reply

    return change


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (changed("arrays", "bias", Array(np.full(5, np.nan))), "'bias' is not finite"),
        (changed("arrays", "bias", Array(np.zeros(6))), "differ from the others'"),
        (changed("arrays", "bias", Array(np.zeros(5, complex))), "only real numbers"),
        (changed("metrics", "num-examples", 0), "not a number from 1"),
        (changed("metrics", "extra", 1), "differ from the others'"),
        (lambda reply: Message(RecordDict(), reply_to=reply), "needs one MetricRecord"),
        (lambda reply: Message(Error(1, "Secret Ltd"), reply_to=reply), "its own log says why"),
        (lambda reply: {}["Secret Ltd"], "its own log says why"),
    ],
)
def test_an_odd_node_is_left_out_with_the_reason(caplog, spoil, reason):
    def odd(message, context):
        reply = train(message, context)
        return spoil(reply) if context.node_config["partition-id"] == 3 else reply

    result = federate(Masked(only_training()), make_client(masking_mod, train=odd))
    (told,) = (line for line in caplog.messages if line.startswith("Masking lost 1 of 4"))
    assert reason in told
    assert "Secret" not in told
    assert_same_result(result, federate(only_training(), PLAIN, 3))


@pytest.fixture
def pinned(tmp_path):
    """Three nodes that have pinned each other, in a file as Notepad saves it."""
    homes, roster = [tmp_path / name for name in "abc"], tmp_path / "roster.txt"
    lines = ["# shops", *(f"{public_key(home).upper()}, {home.name}" for home in homes), ""]
    roster.write_bytes("\r\n".join(lines).encode("utf-16"))
    return [{"masking-home": str(home), "masking-roster": str(roster)} for home in homes]


def test_pinned_nodes_are_never_summed_with_a_stranger(pinned, caplog):
    assert not federate(Masked(only_training()), nodes=[*pinned, {}]).arrays
    assert "not on the pinned roster" in caplog.text
    for _ in range(2):  # the homes serve a second run
        strategy = Masked(only_training(), roster=pinned[0]["masking-roster"])
        result = federate(strategy, nodes=[*pinned, {}])
        assert_same_result(result, federate(only_training(), PLAIN, 3))


def test_a_key_lasts_and_is_private(tmp_path):
    assert public_key(tmp_path / "a") == public_key(tmp_path / "a") != public_key(tmp_path / "b")
    assert stat.S_IMODE((tmp_path / "a/masking.key").stat().st_mode) == 0o600
    (tmp_path / "a/masking.key").write_text("cut")
    with pytest.raises(InputError, match="damaged"):
        public_key(tmp_path / "a")
    with pytest.raises(InputError, match="line 1: does not start with a key"):
        Masked(FedAvg(), roster=tmp_path / "a/masking.key")


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        ({"masking-min-cohort": 5}, "under its masking-min-cohort"),
        ({"masking-min-cohort": 2}, "Give a number from 3"),
        ({"masking_roster": "peers.txt"}, "Did you mean 'masking-roster'"),
        ({"masking-roster": "peers.txt"}, "needs masking-home"),
    ],
)
def test_a_node_sits_out_when_its_terms_are_unmet_or_unsound(caplog, config, reason):
    result = federate(Masked(only_training()), nodes=[{}, {}, {}, config])
    assert reason in caplog.text
    assert_same_result(result, federate(only_training(), PLAIN, 3))


def test_one_node_s_min_cohort_holds_after_a_drop_out():
    nodes = [{"masking-min-cohort": 4}, {}, {}, {}]
    assert federate(Masked(only_training()), nodes=nodes).arrays
    nodes[3] = {"fails-at": UPLOAD}
    assert not federate(Masked(only_training()), nodes=nodes).arrays


def test_nodes_that_share_a_home_are_told_so(tmp_path, caplog):
    federate(Masked(only_training()), nodes=[{"masking-home": str(tmp_path)}] * 3)
    assert "Give each its own masking-home" in caplog.text


def test_a_node_that_was_sent_another_model_is_not_summed(caplog):
    def tampering(message, context, call_next):
        if context.node_config["partition-id"] == 3 and message.content.array_records:
            next(iter(message.content.array_records.values()))["bias"] = Array(np.zeros(5))
        return call_next(message, context)

    result = federate(Masked(only_training()), make_client(tampering, masking_mod))
    assert "differ from those announced" in caplog.text
    assert_same_result(result, federate(only_training(), PLAIN, 3))


@pytest.mark.parametrize(
    ("second", "reason"),
    [
        ({"attempt": 1}, "already summed"),
        ({"round": 2}, "another exchange"),
        ({"member": "other"}, "another exchange"),
        ({"run": "other"}, "another exchange"),
    ],
)
def test_a_result_goes_into_no_second_sum_with_fewer_peers(monkeypatch, caplog, second, reason):
    first, exchange = summing.MaskedSum._sum, summing.Exchange

    def twice(self, offers, form, scales):
        first(self, offers, form, scales)
        monkeypatch.setattr(summing, "Exchange", lambda **given: exchange(**given | second))
        return first(self, dict(list(offers.items())[:3]), form, scales)

    monkeypatch.setattr(summing.MaskedSum, "_sum", twice)
    assert not federate(Masked(only_training())).arrays
    assert reason in caplog.text


class Saving(FedAvg):
    def aggregate_train(self, server_round, replies):
        return super().aggregate_train(server_round, replies)


@pytest.mark.parametrize(
    ("strategy", "reason"),
    [
        (stock.Krum(), "Krum picks updates by their distances"),
        (stock.FedMedian(), "takes the median"),
        (stock.FedTrimmedAvg(), "extremes"),
        (stock.DifferentialPrivacyServerSideFixedClipping(FedAvg(), 1, 1, 3), "clips each"),
        (stock.DifferentialPrivacyClientSideFixedClipping(stock.Bulyan(), 1, 1, 3), "Bulyan"),
        (FedAvg, "an instance"),
    ],
)
def test_strategies_that_need_single_updates_are_refused(strategy, reason):
    with pytest.raises(InputError, match=reason):
        Masked(strategy, mean_only=True)


def test_a_strategy_of_ones_own_must_be_vouched_for():
    with pytest.raises(InputError, match=r"Saving has its own aggregate_train.*mean_only=True"):
        Masked(Saving())
    assert_same_result(federate(Masked(Saving(), mean_only=True)), federate(Saving(), PLAIN))


def test_two_nodes_or_a_message_for_each_are_refused():
    class Personal(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            for node in grid.get_node_ids():
                yield Message(RecordDict({"config": ConfigRecord({"rate": node})}), node, "train")

    with pytest.raises(InputError, match="different messages"):
        federate(Masked(Personal()))
    with pytest.raises(InputError, match="min_train_nodes"):
        serve(lambda grid: Masked(FedAvg(fraction_train=0.5)).start(grid, initial()))
