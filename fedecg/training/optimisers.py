"""Optimisers. Each takes the parameters, and may ask for `lr` and `weight_decay`."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

adamw = partial(torch.optim.AdamW, fused=True)
sgd = partial(torch.optim.SGD, fused=True)

_MOMENTUM = 0.9
_WARM_UP_STEPS = 4  # a round starts with no moments, and its first gradients mislead
_QUINTIC = (3.4445, -4.775, 2.0315)


def orthogonalise(matrix: Tensor) -> Tensor:
    """Return the matrix with its singular values pushed towards 1, by Newton-Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(4):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(
            gram.addmm(gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear
        )
    return matrix


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for weight matrices (Jordan et al. 2024), and AdamW for the rest.

    The last layer is among them. AdamW, which starts afresh each round, would take full steps
    against every class that a round's batches happen to lack.
    Steps are scaled to about the size of AdamW's (Liu et al. 2025), so one rate serves both.
    torch's own Muon takes no kernels, and computes in bfloat16, which most CPUs only emulate.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        every = self.param_groups[0]["params"]
        self._velocities = {p: torch.zeros_like(p) for p in every if p.dim() > 1}
        self._rest = adamw([{"params": [p for p in every if p.dim() <= 1]}], **self.defaults)
        self._steps = 0

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        self._steps += 1
        rate = self.param_groups[0]["lr"] * min(1, self._steps / _WARM_UP_STEPS)
        self._rest.param_groups[0]["lr"] = rate
        self._rest.step()
        for kernel, velocity in self._velocities.items():
            if kernel.grad is not None:
                velocity.mul_(_MOMENTUM).add_(kernel.grad)
                ahead = kernel.grad.add(velocity, alpha=_MOMENTUM).flatten(1)
                kernel.mul_(1 - rate * self.defaults["weight_decay"])
                size = 0.2 * max(ahead.shape) ** 0.5
                kernel.sub_(orthogonalise(ahead).reshape(kernel.shape), alpha=rate * size)
