"""Optimisers. Each takes the parameters, and may ask for `lr` and `weight_decay`.

They call torch's fused kernels themselves. Its `Optimizer` class would import its compiler, which
costs every process that trains a second and up to 150 MB.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd

_MOMENTUM = 0.9
_WARM_UP_STEPS = 4  # a round starts with no moments, and its first gradients mislead
_QUINTIC = (3.4445, -4.775, 2.0315)


class _Optimiser:
    """As much of torch's interface as a round uses."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        self._parameters = list(parameters)
        self._rates: dict[str, Any] = {"lr": lr, "weight_decay": weight_decay}
        self.param_groups = [self._rates]

    def _with_gradients(self) -> tuple[list[Tensor], list[Tensor]]:
        reached = [p for p in self._parameters if p.grad is not None]
        return reached, [p.grad for p in reached if p.grad is not None]


class SGD(_Optimiser):
    """Plain gradient descent."""

    @torch.no_grad()
    def step(self) -> None:
        parameters, gradients = self._with_gradients()
        plain: dict[str, Any] = {"momentum": 0, "dampening": 0, "nesterov": False}
        sgd(parameters, gradients, [], fused=True, maximize=False, **plain, **self._rates)


class AdamW(_Optimiser):
    """AdamW (Loshchilov and Hutter 2019), with torch's defaults."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, lr, weight_decay)
        self._state = {
            p: (torch.zeros_like(p), torch.zeros_like(p), p.new_zeros((), dtype=torch.float32))
            for p in self._parameters
        }

    @torch.no_grad()
    def step(self) -> None:
        parameters, gradients = self._with_gradients()
        means, squares, steps = ([self._state[p][part] for p in parameters] for part in range(3))
        usual: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False}
        usual |= {"fused": True, "maximize": False}
        adamw(parameters, gradients, means, squares, [], steps, **usual, **self._rates)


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


class Muon(_Optimiser):
    """Orthogonalised momentum for weight matrices (Jordan et al. 2024), and AdamW for the rest.

    The last layer is among them. AdamW, which starts afresh each round, would take full steps
    against every class that a round's batches happen to lack.
    Steps are scaled to about the size of AdamW's (Liu et al. 2025), so one rate serves both.
    torch's own Muon takes no kernels, and computes in bfloat16, which most CPUs only emulate.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, lr, weight_decay)
        every = self._parameters
        self._velocities = {p: torch.zeros_like(p) for p in every if p.dim() > 1}
        self._rest = AdamW([p for p in every if p.dim() <= 1], lr, weight_decay)
        self._steps = 0

    @torch.no_grad()
    def step(self) -> None:
        self._steps += 1
        rate = self._rates["lr"] * min(1, self._steps / _WARM_UP_STEPS)
        self._rest.param_groups[0]["lr"] = rate
        self._rest.step()
        for kernel, velocity in self._velocities.items():
            if kernel.grad is not None:
                velocity.mul_(_MOMENTUM).add_(kernel.grad)
                ahead = kernel.grad.add(velocity, alpha=_MOMENTUM).flatten(1)
                kernel.mul_(1 - rate * self._rates["weight_decay"])
                size = 0.2 * max(ahead.shape) ** 0.5
                kernel.sub_(orthogonalise(ahead).reshape(kernel.shape), alpha=rate * size)
