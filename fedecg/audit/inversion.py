"""From an update back to inputs: by division for a dense layer, by optimisation for the rest.

A dense unit's weights change by its bias's change times the input. Gradient matching searches for
traces with the same gradient. For one window, `guide.py` gives it a start; for several it starts
from noise, which is a much weaker attack.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fedecg.audit.guide import Guide
from fedecg.audit.study import Effort, Study
from fedecg.audit.view import Update, View
from fedecg.models.device import device, with_plain_kernels
from fedecg.models.network import build_network, view_of
from fedecg.models.views import wavelet_bank
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_SAMPLES
from fedecg.training.initial import describe_model

Layers = Mapping[str, np.ndarray]

_MOST_DUMMIES = 4
_SPREAD = 0.2  # of a typical trace whose QRS is 1 tall
_SMOOTHING, _GUIDANCE = 2.0, 5.0


def divide_out(update: Layers, layer: str) -> Floats:
    """Return a guess at the input from each unit of a dense layer (Phong et al. 2018).

    A unit's weights change by its bias's change times the input, if only one input reached it.
    """
    weights, biases = update[f"{layer}.weight"], update[f"{layer}.bias"]
    return weights / np.where(biases == 0, np.inf, biases)[:, None]


@dataclass(frozen=True)
class Division:
    """The attack that divides out one dense layer of a member."""

    member: str
    layer: str
    columns: int | None = None  # of the layer's input, if the rest is of no interest

    def __call__(self, update: Update, view: View) -> Floats:
        return divide_out(update[self.member], self.layer)[:, : self.columns]


@dataclass(frozen=True)
class Matching:
    """The attack that matches the gradients of a member."""

    member: str
    effort: Effort
    one_step: bool
    _matchers: dict[bool, "Matcher"] = field(default_factory=dict)
    slow = True

    @staticmethod
    def target(study: Study) -> str | None:
        """Return the member to attack: one of the run's own, where one takes a trace."""
        if not study.has_features:  # the search is over one lead's trace
            return None
        settings = study.settings("plain")
        blueprint = describe_model(settings, study.classes, "").blueprint
        models = sorted(settings.models, key=lambda member: member != "ann-v1")
        views = {member: view_of(build_network(member, blueprint)) for member in models}
        return next((m for m in models if views[m] in ("signal", "scalogram")), "ann-v1")

    def __call__(
        self, update: Update, view: View, networks: Mapping[str, nn.Module], count: int
    ) -> Floats:
        """Search for one input, which may outweigh the rest of a gradient, and for several."""
        private, effort = view.mode == "dp", self.effort
        if private not in self._matchers:  # masks leave the model as it is
            self._matchers[private] = Matcher(
                networks[self.member], frozen_statistics=private, decoder_steps=effort.decoder_steps
            )
        match, own = self._matchers[private].match, update[self.member]
        counts = {min(count, _MOST_DUMMIES)} | ({1} if self.one_step else set())
        return np.concatenate([match(own, n, effort.matching_steps // min(n, 2)) for n in counts])


class Matcher:
    """Gradient matching on a copy of a network (Geiping et al. 2020).

    The search is over traces, which have a twelfth of a scalogram's values. It needs no labels:
    the errors at the outputs are unknowns too, and start from the change of the last bias.
    """

    def __init__(self, network: nn.Module, *, frozen_statistics: bool, decoder_steps: int) -> None:
        self._network, self._decoder_steps = deepcopy(network).train(), decoder_steps
        for layer in self._network.modules():
            frozen = frozen_statistics and isinstance(layer, nn.modules.batchnorm._BatchNorm)
            if frozen or isinstance(layer, nn.Dropout):
                layer.eval()
        self._named = {n: p for n, p in self._network.named_parameters() if p.requires_grad}

    @cached_property
    def _guide(self) -> Guide | None:
        if guide := Guide.find(self._network, self._run):
            guide.learn(self._decoder_steps)
        return guide

    def match(self, update: Layers, count: int, steps: int) -> Floats:
        """Return `count` traces whose gradient points as the update does."""
        wanted = [_unit(-torch.tensor(update[name], dtype=torch.float64)) for name in self._named]
        if count == 1 and (guide := self._guide):
            maps, pull, start = guide.read(update)

            def below_the_guide(traces: Tensor) -> Tensor:
                self._run(traces)
                misfit = (guide.seen - maps).square().mean()
                return self._mismatch((guide.seen * pull).sum(), wanted) + _GUIDANCE * misfit

            return _search(below_the_guide, start, [], steps, rate=0.03)

        random = torch.Generator().manual_seed(0)
        start = torch.randn(count, WINDOW_SAMPLES, generator=random).to(device())
        classes = self._run(start).shape[1]
        errors = 0.3 * (count > 1) * torch.randn(count, classes, generator=random).to(device())
        errors = (errors + (wanted[-1] if len(wanted[-1]) == classes else 1)).requires_grad_()

        def whole(traces: Tensor) -> Tensor:
            return self._mismatch((self._run(traces) * errors).sum(), wanted)

        return _search(whole, start, [errors], steps, rate=0.1)

    def _run(self, traces: Tensor) -> Tensor:
        return self._network(as_view(traces, view_of(self._network)))

    def _mismatch(self, loss: Tensor, wanted: list[Tensor]) -> Tensor:
        """Return the mean cosine distance, over the weight matrices that `loss` depends on."""
        parameters = [*self._named.values()]
        found = torch.autograd.grad(loss, parameters, create_graph=True, allow_unused=True)
        pairs = zip(found, wanted, strict=True)
        fits = [_unit(a) @ b for a, b in pairs if a is not None and a.dim() > 1]
        return 1 - torch.stack(fits).mean() if fits else 0 * loss


def _search(
    loss_of: Callable[[Tensor], Tensor],
    start: Tensor,
    others: list[Tensor],
    steps: int,
    rate: float,
) -> Floats:
    """Return smooth traces with a low loss. The `others` are unknowns too."""
    traces = _sized(start).requires_grad_()
    optimiser = torch.optim.Adam([traces], betas=(0.9, 0.99))
    optimiser.add_param_group({"params": others, "lr": 0.003})
    with _twice_differentiable():
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = rate * (1 - step / steps)
            sized = _sized(traces)
            optimiser.zero_grad()
            loss = loss_of(sized) + _SMOOTHING * sized.diff().abs().mean()
            loss.backward(inputs=[traces, *others])
            optimiser.step()
    return np.nan_to_num(traces.detach().cpu().numpy())


@contextmanager
def _twice_differentiable() -> Iterator[None]:
    """Turn off the libraries whose LSTMs have no second derivative."""
    with (
        torch.backends.mkldnn.flags(enabled=False, allow_tf32=None),
        with_plain_kernels(),
    ):
        yield


def _sized(traces: Tensor) -> Tensor:
    """Normalisation hides a trace's size, so smoothing would otherwise shrink it to nothing."""
    return traces * (_SPREAD / traces.std(dim=1, keepdim=True))


def _unit(values: Tensor) -> Tensor:
    return functional.normalize(values.flatten(), dim=0, eps=1e-20).float().to(device())


def as_view(traces: Tensor, view: str) -> Tensor:
    """Do what `VIEWS` does to normalised traces, with a gradient."""
    if view == "signal":
        return traces[:, None]
    bank = wavelet_bank(8, 2)
    kernels = bank.kernels[:, ::-1] * bank.weights[:, None]
    filters = torch.from_numpy(np.r_[kernels.real, kernels.imag][:, None]).to(traces)
    parts = functional.conv1d(traces[:, None], filters, None, bank.step, kernels.shape[1] // 2)
    parts = parts.unflatten(1, (2, -1))
    magnitude = (parts.square().sum(dim=1, keepdim=True) + 1e-12).sqrt()
    return torch.cat([magnitude, parts], dim=1) * (magnitude.log1p() / magnitude)
