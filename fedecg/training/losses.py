"""Losses. Each takes logits and labels, and may ask for the client's `shares` and the `task`."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from fedecg.data.tasks import Task
from fedecg.data.windows import UNKNOWN
from fedecg.models.network import as_input
from fedecg.signal.arrays import Floats

_SURELY_ABSENT = -30.0
_RARE = 0.1


def without_unknowns(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return what any loss can take: for a label matrix, floats of 0 and 1.

    An unknown label becomes an absent one, and its logit a constant that agrees. So it adds no
    loss and no gradient, whether or not the loss has heard of unknown labels.
    """
    if labels.dim() == 1:
        return logits, labels
    return logits.masked_fill(labels == UNKNOWN, _SURELY_ABSENT), labels.clamp(min=0).float()


def plain(logits: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy, and nothing else."""
    if labels.dim() == 2:
        return functional.binary_cross_entropy_with_logits(logits, labels)
    return functional.cross_entropy(logits, labels)


def balanced(logits: Tensor, labels: Tensor, shares: Floats, task: Task) -> Tensor:
    """Logit adjustment (Menon et al. 2021): a class is not punished for being rare or absent.

    The classes of a multilabel task do not compete. There, having a rare one weighs up to ten
    times as much, and the logits are shifted to match, so that they stay true log-odds.
    """
    if task.multilabel:
        weights = as_input(np.sqrt(_RARE / np.clip(shares, _RARE / 100, _RARE), dtype=np.float32))
        return functional.binary_cross_entropy_with_logits(
            logits + weights.log(), labels, pos_weight=weights
        )
    # Without the floor, label smoothing would lift an absent class above the true one.
    odds = (np.maximum(shares, 0.2 / len(shares)) + 1e-3) / np.array(task.prior or 1)
    log_prior = as_input(np.log(odds, dtype=np.float32))
    return functional.cross_entropy(
        logits + log_prior, labels, label_smoothing=task.label_smoothing
    )
