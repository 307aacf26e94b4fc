"""Small models for the tests to give a phone."""

import numpy as np

from fedecg.config import Recipe
from fedecg.data.synthetic import synthesize_windows
from fedecg.models.ensemble import Ensemble
from fedecg.models.network import view_of
from fedecg.signal.filters import Filters
from fedecg.training.examples import Sampler, make_examples
from fedecg.training.steps import Learner, take_steps
from tests.inference.helpers import describe


def trained(members, *, windows, steps, **changes):
    ensemble, rng = Ensemble(describe(members, **changes)), np.random.default_rng(0)
    views = map(view_of, ensemble.networks.values())
    examples = make_examples(*synthesize_windows(windows, Filters()), views, rng, augment=False)
    learners = {member: Learner(network) for member, network in ensemble.networks.items()}
    sampler = Sampler(examples, 4, augment=False)
    take_steps(learners, sampler, [0.005] * steps, Recipe(batch_size=16), rng)
    for network in ensemble.networks.values():
        network.eval()
    return ensemble
