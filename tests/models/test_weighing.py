import numpy as np
import pytest
from scipy.special import expit, softmax

from fedecg.models.ensemble import vote
from fedecg.models.weighing import weigh
from fedecg.run.scores.metrics import headline, main_score


def answers(multilabel, noises, seed, count=600):
    rng = np.random.default_rng(seed)
    truth = rng.integers(-1, 2, (count, 4)) if multilabel else rng.integers(4, size=count)
    signal = truth == 1 if multilabel else np.eye(4)[truth]
    logits = {m: 2 * signal + rng.normal(0, noise, signal.shape) for m, noise in noises.items()}
    members = {m: expit(own) if multilabel else softmax(own, axis=1) for m, own in logits.items()}
    return truth, members, lambda said: headline(truth, said)[main_score(multilabel)]


@pytest.mark.parametrize("multilabel", [False, True])
def test_weighed_members_beat_the_best_on_new_patients_where_equal_votes_do_not(multilabel):
    noises = {"good": 1.2, "fair": 1.7, "poor": 6}
    votes = weigh(*answers(multilabel, noises, 0))
    # Independent errors are best weighed by their precisions.
    assert list(votes.values()) == pytest.approx([0.65, 0.32, 0.03], abs=0.07)
    _, members, merit = answers(multilabel, noises, 1, 3000)
    equal = merit(vote(members, dict.fromkeys(noises, 1), multilabel))
    assert merit(vote(members, votes, multilabel)) > merit(members["good"]) > equal


def test_a_member_that_no_mix_matches_decides_alone():
    truth, members, _ = answers(False, {"a": 1, "b": 1}, 0)
    votes = weigh(truth, members, lambda said: -np.abs(said - members["b"]).sum())
    assert votes == {"a": 0.0001, "b": 1}


@pytest.mark.parametrize("truth", [np.zeros(40, int), np.full((40, 2), -1), np.ones((40, 2), int)])
def test_labels_that_tell_nothing_give_usable_votes(truth):
    members = {"a": np.tile([0.0, 1], (40, 1)), "b": np.full((40, 2), 0.5)}
    votes = weigh(truth, members, lambda said: 0)
    assert min(votes.values()) > 0
    assert sum(votes.values()) == pytest.approx(1, abs=0.01)
