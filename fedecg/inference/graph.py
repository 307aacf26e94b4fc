"""The ensemble as one torch module, from cleaned windows to probabilities, for export.

Each view that is plain arithmetic is restated here in operators that ONNX has.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fedecg.models.ensemble import Ensemble
from fedecg.models.lead_views import LARGEST_MV, ROWS, TALLEST, lead_bank
from fedecg.models.network import view_of
from fedecg.models.views import IMAGE_SIDE, VIEWS, wavelet_bank
from fedecg.signal.filters import WINDOW_SAMPLES
from fedecg.signal.scalogram import WaveletBank

_SHEET_ROWS = 16


class _Signal(nn.Module):
    """`normalise`, with a channel axis."""

    def forward(self, windows: Tensor) -> Tensor:
        tallest = windows.abs().unflatten(1, (5, -1)).amax(dim=2).topk(3).values
        height = torch.maximum(tallest[:, 2:], 0.1 * tallest[:, :1])
        return (windows / height.clamp(min=1e-30)).unsqueeze(1)


class _Upright(_Signal):
    """`upright`, of one series or of several leads."""

    def forward(self, windows: Tensor) -> Tensor:
        leads = super().forward(windows.reshape(-1, WINDOW_SAMPLES)).clamp(-TALLEST, TALLEST)
        turned = torch.where((leads * leads * leads).sum(dim=2, keepdim=True) < 0, -leads, leads)
        return turned.reshape(-1, windows.shape[1] if windows.dim() == 3 else 1, WINDOW_SAMPLES)


class _Scalogram(nn.Module):
    """`scalogram` of a normalised signal, with the transform as a convolution."""

    kernels: Tensor

    def __init__(self, bank: WaveletBank) -> None:
        super().__init__()
        kernels = bank.kernels[:, None, ::-1] * bank.weights[:, None, None]
        parts = np.concatenate([kernels.real, kernels.imag])
        self.register_buffer("kernels", torch.tensor(parts, dtype=torch.float32))
        self.step, self.reach, self.rows = bank.step, parts.shape[-1] // 2, len(kernels)

    def forward(self, signal: Tensor) -> Tensor:
        parts = functional.conv1d(signal, self.kernels, stride=self.step, padding=self.reach)
        real, imaginary = parts[:, : self.rows], parts[:, self.rows :]
        magnitude = torch.sqrt(real * real + imaginary * imaginary) + 1e-6
        compressed = torch.log(1 + magnitude)
        gain = compressed / magnitude
        return torch.stack([compressed, real * gain, imaginary * gain], dim=1)


class _Resize(nn.Module):
    """Anti-aliased resizing to a square, as a matrix for each axis: runtimes differ in theirs."""

    down: Tensor
    across: Tensor

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.register_buffer("down", self._matrix(rows).T.contiguous())
        self.register_buffer("across", self._matrix(columns))

    @staticmethod
    def _matrix(size: int) -> Tensor:
        identity = torch.eye(size)[None, None]
        return functional.interpolate(
            identity, (size, IMAGE_SIDE), mode="bilinear", antialias=True
        )[0, 0]

    def forward(self, images: Tensor) -> Tensor:
        return self.down @ (images @ self.across)


class _LeadView(nn.Module):
    """The views of `fedecg.models.lead_views`."""

    def __init__(self, view: str, leads: int) -> None:
        super().__init__()
        self.name, self.leads = view, leads
        bank = lead_bank(_SHEET_ROWS if view == "image" else ROWS, WINDOW_SAMPLES)
        self.rows, self.columns = len(bank.scales), bank.columns
        self.scalogram = _Scalogram(bank)
        self.resize = _Resize(self.rows * leads, self.columns) if view == "image" else nn.Identity()

    def forward(self, windows: Tensor) -> Tensor:
        if self.name == "signal":
            return windows
        present = (windows.abs().amax(dim=2, keepdim=True) > 0).float().sum(dim=1, keepdim=True)
        level = windows.clamp(-LARGEST_MV, LARGEST_MV) * (self.leads / present.clamp(min=1)).sqrt()
        if self.name == "strip":
            return level.unsqueeze(2)
        images = self.scalogram(level.reshape(-1, 1, WINDOW_SAMPLES))
        if self.name == "image":
            by_part = images.reshape(-1, self.leads, 3, self.rows, self.columns).transpose(1, 2)
            return self.resize(by_part.flatten(2, 3))
        rows = 1 if self.name == "strip-scalogram" else self.rows
        return images.reshape(-1, 3 * self.leads * self.rows // rows, rows, self.columns)


def view_module(view: str, leads: int = 0) -> nn.Module | None:
    """Return what makes a view from cleaned windows, or None for one that must be an input."""
    if view == "upright":
        return _Upright()
    if leads:
        return None if VIEWS[view].slow else _LeadView(view, leads)
    if view == "signal":
        return _Signal()
    if view == "scalogram":
        return nn.Sequential(_Signal(), _Scalogram(wavelet_bank(8, 2)))
    if view == "image":
        resize = _Resize(48, WINDOW_SAMPLES // 2)
        return nn.Sequential(_Signal(), _Scalogram(wavelet_bank(48, 2)), resize)
    return None


class Graph(nn.Module):
    """An ensemble's members and their vote. `inputs` names the arguments of `forward`."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self.members = nn.ModuleList(ensemble.networks.values())
        votes = [ensemble.description.votes[member] for member in ensemble.networks]
        self.shares = [vote / sum(votes) for vote in votes]
        task = ensemble.description.the_task
        self.multilabel, leads = task.multilabel, len(task.leads)
        lines = torch.tensor(ensemble.description.calibration or [(1.0, 0.0)], dtype=torch.float32)
        self.slopes, self.offsets = (nn.Buffer(column.contiguous()) for column in lines.T)
        modules = {
            view: view_module(view, leads) for view in sorted(set(map(view_of, self.members)))
        }
        self.views = nn.ModuleDict({view: module for view, module in modules.items() if module})
        given = [view for view in modules if view not in self.views]
        self.inputs = ["windows", *given] if self.views else given

    def forward(self, *inputs: Tensor) -> Tensor:
        views = dict(zip(self.inputs, inputs, strict=True))
        views |= {view: module(views["windows"]) for view, module in self.views.items()}
        answers = [member(views[view_of(member)]) for member in self.members]
        if not self.multilabel:
            answers = [logits.log_softmax(dim=1) for logits in answers]
        limits = float(np.log(1e-12)), -float(np.log(1e-7))  # as in `as_logits`
        logs = [share * own.clamp(*limits) for share, own in zip(self.shares, answers, strict=True)]
        mean = sum(logs[1:], logs[0])
        if self.multilabel:
            return (self.slopes * mean + self.offsets).sigmoid()
        return mean.softmax(dim=1)
