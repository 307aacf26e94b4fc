"""The whole audit, and the views that it records."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from safetensors.numpy import save_file

from fedecg import InputError, load_view

MEMBER = "rhythm-net"


def test_a_plain_update_gives_the_trace_away_and_a_masked_one_does_not(found):
    scores, details = found["reconstruction"], found["reconstruction_cases"]["one_step"]["attacks"]
    assert found["format"] == 1
    assert scores.keys() == {"plain", "masked", "sum"}
    assert scores["plain"] > 0.99
    assert scores["sum"] > 0.8
    assert scores["masked"] == pytest.approx(details["dense"]["masked"]["chance"], abs=0.05)
    assert details["dense"]["dp_sum"]["value"] < 0.2
    assert details["features"]["plain"]["value"] > 0.99


def test_colluders_isolate_a_client_unless_it_added_noise(found):
    alone = {r["mode"]: r["value"] for r in found["sums"]["collusion"] if r["honest"] == 1}
    assert min(alone["plain"], alone["masked"]) > 0.99
    assert alone["dp"] < 0.2


def test_the_attacks_on_conditions_and_membership_work_without_protection(found):
    assert found["conditions"]["rows"][0]["auc"]["plain"]["value"] > 0.7
    assert found["membership"]["overfitted"]["plain"]["window"]["auc"]["value"] > 0.8


def test_the_page_stands_alone_and_says_what_it_is_of(audited):
    page = (audited / "report.html").read_text()
    assert all(src.startswith("data:") for src in re.findall(r'src="([^"]*)', page))
    assert page.count("<img") == 9
    assert "Synthetic data" in page
    assert "failed on ann-v1 even in the unprotected case" in page  # it was given two steps
    assert "The audit used fold = 0" in page


def test_a_repeat_redoes_only_what_is_missing(command, audited, found):
    (audited / "stages" / "sums.json").write_text("{cut sho")
    (audited / "report.html").unlink()
    done = command(audited.with_name("run"), "--out", audited)
    again = json.loads((audited / "audit.json").read_text())
    assert "Unmasked sum" in done.stdout
    assert (audited / "report.html").exists()
    assert again["sums"] != found["sums"]  # noise never repeats
    assert again | {"sums": None} == found | {"sums": None}


def test_another_audit_may_not_share_the_folder(command, audited):
    with pytest.raises(InputError, match="differs in epsilon"):
        command(audited.with_name("run"), "--out", audited, "--epsilon", 2)
    with pytest.raises(InputError, match="holds other files"):
        command("--out", audited.parent)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ('format = 1\ndata = "sites"', "real sites"),
        ('format = 1\nbaseline = "pooled"', "aggregates nothing"),
        ('format = 1\nsize = "thesis"', "compact"),
        ('format = 1\nclients = 2\naggregation = "plain"', "3 to 200 clients"),
        ("format = 1\nepsilom = 3", "Did you mean 'epsilon'"),
        ("clients = 4", "not a run folder"),
    ],
)
def test_what_cannot_be_audited_is_refused_before_any_work(command, tmp_path, config, message):
    (tmp_path / "config.toml").write_text(config)
    with pytest.raises(InputError, match=message):
        command(tmp_path, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_views_hold_the_bytes_sent_and_the_same_mean_with_masks_or_without(audited):
    plain, masked = (load_view(audited / f"views/{m}.safetensors") for m in ("plain", "masked"))
    uploads, weights = plain.uploads[MEMBER], plain.weights[MEMBER]
    mean = np.average(list(uploads.values()), axis=0, weights=[weights[c] for c in uploads])
    np.testing.assert_allclose(plain.means[MEMBER], mean, atol=1e-7)
    np.testing.assert_allclose(masked.means[MEMBER], mean, atol=1e-6)
    assert masked.included[MEMBER] == ["client-0", "client-1", "client-2"]
    assert not masked.weights
    assert plain.by_layer(MEMBER, mean)["head.0.weight"].shape == (64, 71)

    reply = next(message for message in plain.messages if message["kind"] == "reply")
    assert reply["steps"][MEMBER].endswith(uploads[reply["client"]].tobytes())
    assert masked.messages[0]["steps"][MEMBER].startswith(b"fedecg")
    # Signs, since the few values of the block with the coarsest scale would decide a correlation.
    signs = np.sign([masked.uploads[MEMBER]["client-0"], uploads["client-0"]])
    assert abs(np.corrcoef(signs)[0, 1]) < 0.1


def test_loading_a_view_is_light(audited):
    code = "import sys, fedecg; print(fedecg.load_view(sys.argv[1]), *sys.modules)"
    line = [sys.executable, "-c", code, audited / "views/dp.safetensors"]
    words = subprocess.run(line, capture_output=True, text=True, check=True).stdout.split()
    assert "dp:" in words
    assert not {"torch", "flwr", "scipy"}.intersection(words)


def test_a_file_that_is_no_view_is_refused(audited, tmp_path):
    (tmp_path / "cut").write_bytes((audited / "views/plain.safetensors").read_bytes()[:-9])
    save_file({}, tmp_path / "other", {"some": "model"})
    save_file({}, tmp_path / "newer", {"fedecg-view": '{"format": 2}'})
    faults = {"cut": "damaged", "other": "not a recorded", "newer": "Upgrade", "no": "not a file"}
    for name, message in faults.items():
        with pytest.raises(InputError, match=message):
            load_view(tmp_path / name)
