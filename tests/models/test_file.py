import numpy as np
import pytest

from fedecg.config import Settings
from fedecg.data.synthetic import synthesize_windows
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.errors import InputError
from fedecg.models.ensemble import Ensemble
from fedecg.models.file import load_ensemble, save_ensemble
from fedecg.signal.filters import Filters
from fedecg.training.initial import describe_model, initial_weights


def save(folder, **keys):
    settings = Settings(seed=5, filters=Filters(highpass_hz=5), **keys)
    description = describe_model(settings, RHYTHM_CLASSES, "synthetic")
    weights = initial_weights(settings, description, 1, None)
    save_ensemble(folder / "model.safetensors", description, weights)
    ensemble = Ensemble(description)
    ensemble.load(weights)
    return ensemble


def test_a_saved_model_answers_as_before(tmp_path):
    saved, loaded = save(tmp_path), load_ensemble(tmp_path)
    views = saved.make_views(synthesize_windows(4, Filters())[0])
    assert loaded.description == saved.description
    before, after = (each.combine(each.ask_members(views)) for each in (saved, loaded))
    assert np.array_equal(before, after)


def test_votes_weigh_log_probabilities(tmp_path):
    ensemble = save(tmp_path, models="ann-v1,rhythm-net")
    ensemble.description.votes.update({"ann-v1": 1.0, "rhythm-net": 3.0})
    members = {"ann-v1": np.array([[1 / 17, 16 / 17]]), "rhythm-net": np.array([[0.5, 0.5]])}
    np.testing.assert_allclose(ensemble.combine(members), [[1 / 3, 2 / 3]])


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda raw: raw[: len(raw) // 2], "damaged"),
        (lambda raw: b"", "damaged"),
        (lambda raw: raw[:-5] + bytes([raw[-5] ^ 1]) + raw[-4:], "checksum"),
        (lambda raw: raw.replace(b"AFIB", b"AFIC"), "checksum"),
        (lambda raw: raw.replace(b'"fedecg"', b'"others"'), "not a fedecg model"),
        (lambda raw: raw.replace(b'format\\": 1', b'format\\": 9'), "newer fedecg"),
    ],
)
def test_a_harmed_file_gets_a_clear_error(tmp_path, harm, cause):
    save(tmp_path, models="rhythm-net")
    path = tmp_path / "model.safetensors"
    path.write_bytes(harm(path.read_bytes()))
    with pytest.raises(InputError, match=cause):
        load_ensemble(path)


def test_a_file_cannot_make_us_import_code(tmp_path):
    member = "examples/own_model.py:TinyCnn"
    save(tmp_path, models=member)
    with pytest.raises(InputError, match="--plugin"):
        load_ensemble(tmp_path)
    assert list(load_ensemble(tmp_path, [member]).networks) == [member]
