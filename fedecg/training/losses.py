"""Losses. Each takes logits and labels, and may ask for the client's `shares` and the `task`."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from fedecg.data.tasks import Task
from fedecg.models.network import as_input
from fedecg.signal.arrays import Floats


def plain(logits: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy, and nothing else."""
    return functional.cross_entropy(logits, labels)


def balanced(logits: Tensor, labels: Tensor, shares: Floats, task: Task) -> Tensor:
    """Logit adjustment (Menon et al. 2021): a class is not punished for being rare or absent."""
    # Without the floor, label smoothing would lift an absent class above the true one.
    odds = (np.maximum(shares, 0.2 / len(shares)) + 1e-3) / np.array(task.prior or 1)
    log_prior = as_input(np.log(odds, dtype=np.float32))
    return functional.cross_entropy(
        logits + log_prior, labels, label_smoothing=task.label_smoothing
    )
