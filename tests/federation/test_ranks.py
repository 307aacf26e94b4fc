"""Links between ranks, with both ends in this process, and what crosses them."""

import io
import queue
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from torch.distributed import HashStore

from fedecg.config import Settings
from fedecg.data.store import NO_STRIP, SAMPLE, StoredSignals, StripFile
from fedecg.data.windows import Windows
from fedecg.errors import InputError
from fedecg.federation.ranks import link, meeting
from fedecg.federation.ranks.grid import seat
from fedecg.federation.ranks.link import Ended, Kind, Link
from fedecg.federation.ranks.parcels import receive_sites, send_sites
from fedecg.federation.simulated import Client, make_sites
from fedecg.processes import usable_cores, worker_count
from fedecg.simulation.ranks import follower


def groups(store):
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(lambda: meeting._group(store, meeting._answer(store, 1), 0))
        second = meeting._group(store, meeting._call(store, 1), 1)
        return first.result(), second


@pytest.fixture(autouse=True)
def on_loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


@pytest.fixture
def ends():
    pair = [Link(g, 1 - n, queue.SimpleQueue()) for n, g in enumerate(groups(HashStore()))]
    yield pair
    for end in pair:
        end.say_bye()
    assert all(end.await_bye(10) for end in pair)


def test_frames_of_any_size_cross_both_ways_at_once(ends):
    edge = link._FIRST_BYTES - link._HEADER.size
    sizes = [0, 1, edge, edge + 1, edge + link._BLOCK_BYTES + 1]
    payloads = [np.random.default_rng(0).bytes(size) for size in sizes]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda end: [end.send(Kind.DATA, each) for each in payloads], ends))
    for end in ends:
        assert [end.receive(Kind.DATA).payload for _ in payloads] == payloads


def test_a_silent_rank_is_lost_and_an_idle_one_is_not(monkeypatch):
    monkeypatch.setattr(link, "SILENCE_S", 2)
    store, alarms = HashStore(), queue.SimpleQueue()
    idle = [Link(group, 0, alarms) for group in groups(store)]
    ours, _silent = groups(store)  # on a used store, as after a restart
    with pytest.raises(Ended, match="Rank 1 has stopped, or cannot be reached"):
        Link(ours, 1, alarms).receive(Kind.DATA)
    time.sleep(0.3)
    assert alarms.qsize() == 1
    for end in idle:
        end.say_bye()
    assert all(end.await_bye(10) for end in idle)


def windows_of(signals):
    count = len(signals)
    names, traits = np.array(["p"] * count), {"age": np.arange(count) / 2}
    return Windows(signals, np.arange(count) % 4, names, names, np.zeros(count), traits)


def test_a_rank_gets_its_own_sites_whole_and_no_others(ends, tmp_path):
    strips = np.random.default_rng(0).standard_normal((9, 1280)).astype(SAMPLE)
    strips.tofile(tmp_path / "strips")
    rows = np.random.default_rng(0).integers(NO_STRIP, 9, (300, 2))
    stored = StoredSignals((StripFile(tmp_path / "strips", ""),), np.zeros(300, int), rows)
    held = [stored, stored.select([0]), strips.astype(np.float32) / 3, stored.select([7, 5])]
    clients = [Client(f"c{n}", windows_of(own), ("ann-v1",)) for n, own in enumerate(held)]
    settings = Settings(clients=4, attack="noise", attackers=2, dropout=0.1, loss="own.py:loss")
    sites = make_sites(clients, settings, tmp_path, {"ann-v1": SimpleNamespace(parameters=5)})
    sent = {node: sites[node] for node in (0, 2, 3)}

    send_sites(ends[0], sent)
    with receive_sites(ends[1], ends[1].receive(Kind.SITES).values) as got:
        assert got.keys() == sent.keys()
        for site, twin in zip(sent.values(), got.values(), strict=True):
            assert replace(twin, held=site.held, ledger=site.ledger) == site
            assert type(twin.held.signals) is type(site.held.signals)
            np.testing.assert_array_equal(twin.held.signals[:], site.held.signals[:], strict=True)
            np.testing.assert_equal(*(vars(replace(s.held, signals=None)) for s in (twin, site)))
        copy = got[0].held.signals.files[0].path
        assert copy.stat().st_size == (300 + 2) * 2 * strips[0].nbytes
    assert not copy.exists()


def test_an_array_of_objects_is_not_loaded(ends):
    archive = io.BytesIO()
    np.savez(archive, labels=np.array([Path()], object))
    ends[0].send(Kind.DATA, archive.getvalue())
    told = {"roster": {}, "sites": {"2": {}}}
    with pytest.raises(ValueError, match="allow_pickle=False"), receive_sites(ends[1], told):
        pass


def test_clients_are_dealt_by_workers_and_few_reach_every_rank():
    assert seat([1, 3], 100) == [0, 1, 1, 1]
    assert seat([8, 8, 8], 4) == [0, 1, 2, 0]
    assert seat([8, 8], 1) == [0]


def test_the_ranks_of_a_machine_divide_its_cores(monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(2 * usable_cores()))
    assert worker_count(None) == usable_cores()
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    assert (worker_count(None), worker_count(3)) == (1, 3)


def test_a_rank_needs_the_folder_and_the_code_of_rank_0(tmp_path, monkeypatch):
    monkeypatch.setattr(follower, "_LAG_S", 0)
    with pytest.raises(InputError, match="file system that all machines share"):
        follower._require_shared(str(tmp_path / "sign"), {})
    for place in (__file__, str(tmp_path / "absent.py")):
        with pytest.raises(InputError, match="missing, or differs from rank 0's"):
            follower._require_shared(str(tmp_path), {place: "0" * 64})
