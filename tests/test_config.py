import re
import tomllib

import pytest

from fedecg.config import Options, Settings, parse_settings, read_table
from fedecg.errors import InputError


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"round": 3}, "Unknown setting 'round'. Did you mean 'rounds'?"),
        ({"filters": {"highpas_hz": 1}}, "Did you mean 'highpass_hz'?"),
        ({"rounds": 0}, "rounds cannot be 0: it should be greater than or equal to 1."),
        ({"learning_rate": float("nan")}, "finite"),
        ({"models": "ann-v3"}, "Unknown model 'ann-v3'. Did you mean"),
        ({"models": "ann-v1,ann-v1"}, "twice"),
        ({"fold": "first"}, "'all' or 'none'"),
        ({"fold": "4"}, "Choose from 0 to 3"),
        ({"clients": 2}, "fewer than 3 exposes them"),
        ({"clients": 3, "client_models": {"0": ["ann-v1"]}}, "only 2 of the clients"),
        ({"client_models": {"6": ["ann-v1"]}}, "from 0 to 5"),
        ({"clients_per_round": 7}, "more than the 6 clients"),
        ({"validation_fold": 0}, "another fold"),
        ({"copy_before_split": True}, "split = 'window'"),
        ({"task": "ami"}, "Unknown task 'ami'. Did you mean 'aami'?"),
        ({"task": "aami", "models": "ann-v1"}, "ann-v1 does not fit the task aami. Choose from"),
        ({"models": "beat-cnn"}, "beat-cnn does not fit the task rhythm"),
        ({"task": "beats4", "balance": "pursuit"}, "copies only windows"),
        ({"format": 2}, "upgrade fedecg"),
    ],
)
def test_faults_are_named(table, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_settings(table)


def test_a_task_brings_defaults_that_the_user_can_override():
    settings = parse_settings({"task": "beats19", "batch_size": 8})
    assert (settings.models, settings.balance, settings.batch_size) == (("beat-mlp",), "none", 8)
    assert parse_settings(tomllib.loads(settings.as_toml())) == settings
    assert parse_settings({"task": "rhythm"}) == Settings()


def test_settings_survive_their_file():
    settings = parse_settings({"fold": "all", "client_models": {"1": ["ann-v1"]}, "patience": 2})
    assert parse_settings(tomllib.loads(settings.as_toml())) == settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_editors_save_it_and_its_paths_start_beside_it(tmp_path, encoding):
    (tmp_path / "wärd").mkdir()
    (tmp_path / "run.toml").write_text('data = "wärd"\r\nrounds = 3\r\n', encoding, newline="")
    assert read_table(tmp_path / "run.toml") == {"data": str(tmp_path / "wärd"), "rounds": 3}


def test_a_broken_or_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path / "run.toml")
    (tmp_path / "run.toml").write_text("rounds = 3\nfold = all\n")
    with pytest.raises(InputError, match="line 2"):
        read_table(tmp_path / "run.toml")


def test_every_key_is_an_argument_that_editors_know():
    assert Options.__annotations__.keys() == Settings.model_fields.keys()


def test_a_tasks_server_settings_stay_with_its_own_strategy():
    assert parse_settings({"task": "beats4"}).server_learning_rate == 1
    assert parse_settings({"task": "beats4", "strategy": "fedadam"}).server_learning_rate is None
