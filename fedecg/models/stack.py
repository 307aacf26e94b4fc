"""Copies of a member as one wide network, so that small clients share the cost of each call.

Client k owns the k-th part of the channels in every layer: convolutions are grouped, and dense
layers become grouped ones too. No value crosses from one client's part to another's.
"""

from collections.abc import Container, Sequence
from copy import copy, deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from fedecg.models.layers import Blueprint, OverTime
from fedecg.models.members import MEMBERS
from fedecg.models.network import build_network, view_of

_VECTOR = 16  # floats in a processor's widest register


class Stack(nn.Module):
    """It takes the clients' batches side by side along axis 1, and returns their logits so.

    `networks` are ordinary ones, a client each, which share their memory with the stack. Each
    client's dropout draws from its own one of `generators`.
    """

    def __init__(
        self, member: str, blueprint: Blueprint, generators: Sequence[torch.Generator]
    ) -> None:
        super().__init__()
        first = build_network(member, blueprint)
        self.networks = [deepcopy(first) for _ in generators]
        self.view, self._generators = view_of(first), generators
        self._parts: dict[Tensor, list[Tensor]] = {}
        self.wide = (self._widen if MEMBERS[member].stacks else self._apart)(self.networks)

    def forward(self, batches: Tensor) -> Tensor:
        return self.wide(batches)

    def tensors_to_step(self, *, matrices_apart: bool) -> list[Tensor]:
        """Return what one optimiser must step on, to do for each client as its own would.

        A tensor whose parts do not fill whole registers goes apart too, since the last client's
        last values would take the optimiser's scalar path, which rounds differently.
        """
        tensors: list[Tensor] = []
        for wide in self.parameters():
            parts = self._parts.get(wide, [wide])
            apart = parts[0].numel() % _VECTOR or (matrices_apart and wide.dim() > 1)
            tensors += parts if apart else [wide]
        return tensors

    def hand_out_gradients(self, but: Container[Tensor] = frozenset()) -> None:
        """Give each of `networks` its part of the gradients, without a copy."""
        for wide, parts in self._parts.items():
            if wide.grad is not None and wide not in but:
                for part, gradient in zip(parts, wide.grad.chunk(len(parts)), strict=True):
                    part.grad = gradient

    def _widen(self, layers: Sequence[Any]) -> nn.Module:
        first, count = layers[0], len(layers)
        if isinstance(first, nn.LSTM):
            return _ApartLstm(layers)
        if isinstance(first, nn.Dropout):
            return _Dropout(first.p, self._generators)
        if isinstance(first, OverTime):
            return _OverTime(count)
        wide = _Linear(count) if isinstance(first, nn.Linear) else copy(first)
        wide._modules = {
            name: self._widen([layer._modules[name] for layer in layers]) for name in first._modules
        }
        wide._parameters, wide._buffers = (
            {name: self._join([vars(layer)[kind][name] for layer in layers]) for name in names}
            for kind, names in (("_parameters", first._parameters), ("_buffers", first._buffers))
        )
        if isinstance(first, nn.Conv2d):
            wide.groups = first.groups * count
        elif isinstance(first, nn.GroupNorm):
            wide.num_groups = first.num_groups * count
        return wide

    def _join(self, parts: list[Tensor]) -> Any:
        if parts[0] is None or not parts[0].dim():
            return None  # a missing bias, or a count of batches, which decides nothing
        wide = torch.cat(parts).detach()
        for part, own in zip(parts, wide.chunk(len(parts)), strict=True):
            part.data = own
        if isinstance(parts[0], nn.Parameter):
            self._parts[wide := nn.Parameter(wide)] = parts
        return wide

    def _apart(self, networks: Sequence[nn.Module]) -> nn.Module:
        for network, generator in zip(networks, self._generators, strict=True):
            for block in list(network.modules()):
                for name, layer in block.named_children():
                    if isinstance(layer, nn.Dropout):
                        setattr(block, name, _Dropout(layer.p, [generator]))
        return _Apart(networks)


class _Apart(nn.ModuleList):
    """Networks that have no wide form take turns."""

    def forward(self, batches: Tensor) -> Tensor:
        turns = zip(self, batches.chunk(len(self), 1), strict=True)
        return torch.cat([network(own.contiguous()) for network, own in turns], 1)


class _ApartLstm(nn.ModuleList):
    def forward(self, series: Tensor) -> tuple[Tensor, None]:
        turns = zip(self, series.chunk(len(self), 2), strict=True)
        return torch.cat([lstm(own.contiguous())[0] for lstm, own in turns], 2), None


class _Linear(nn.Module):
    weight: Tensor
    bias: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def forward(self, features: Tensor) -> Tensor:
        # A batched product would round by how each client's matrices happen to be aligned.
        maps, kernels = features[..., None, None], self.weight[..., None, None]
        return functional.conv2d(maps, kernels, self.bias, groups=self._count).flatten(1)


class _OverTime(nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def forward(self, maps: Tensor) -> Tensor:
        # With channels last, a channel's place would decide the order in which its mean is added.
        series = maps.flatten(2).contiguous().unflatten(1, (self._count, -1))
        return torch.cat([series.mean(dim=3), series.amax(dim=3)], dim=2).flatten(1)


class _Dropout(nn.Module):
    """Its masks are those that `nn.Dropout` would draw on a CPU from the same seeds."""

    def __init__(self, share: float, generators: Sequence[torch.Generator]) -> None:
        super().__init__()
        self._kept, self._generators = 1 - share, generators

    def forward(self, features: Tensor) -> Tensor:
        masks = torch.empty(
            len(self._generators), len(features), len(features[0]) // len(self._generators)
        )
        for mask, generator in zip(masks, self._generators, strict=True):
            mask.bernoulli_(self._kept, generator=generator)
        return features * masks.div_(self._kept).transpose(0, 1).flatten(1).to(features)
