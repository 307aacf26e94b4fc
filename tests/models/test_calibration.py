import numpy as np
import pytest
from scipy.special import expit

from fedecg.models.calibration import fit_calibration


def test_it_undoes_a_known_distortion_and_leaves_alone_what_it_cannot_judge():
    rng = np.random.default_rng(0)
    logits = rng.normal(-1, 2, (20_000, 1))
    truth = (rng.random(logits.shape) < expit(logits)).astype(np.int8)
    truth[::2] = -1
    labels = np.hstack([truth, np.zeros_like(truth), np.full_like(truth, -1)])
    fitted, absent, unknown = fit_calibration(labels, np.tile(expit(2 * logits + 3), 3))
    assert fitted == pytest.approx((0.5, -1.5), abs=0.07)
    assert absent == unknown == (1, 0)
