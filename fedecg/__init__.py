"""Federated ECG arrhythmia detection with secure aggregation.

The public interface is what `__all__` lists here, in `fedecg.secagg` and in `fedecg.flower`. Every
other module is internal. Names load on first use, so importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedecg.errors import InputError

if TYPE_CHECKING:
    from fedecg import flower, secagg
    from fedecg.audit.launch import run_audit
    from fedecg.audit.view import View, load_view
    from fedecg.config import Settings
    from fedecg.data.sources.own import Recordings
    from fedecg.data.tasks import Task
    from fedecg.data.windows import Windows
    from fedecg.inference.classification import Classification
    from fedecg.inference.model import Model, load_model
    from fedecg.run.callbacks import Callback, Round
    from fedecg.run.folder import Run
    from fedecg.run.trackers import MLflow, TensorBoard
    from fedecg.simulation.launch import simulate
    from fedecg.strategies.fedavg import ClientRound, ServerRound, Strategy
    from fedecg.training.attacks import Attack

__all__ = [
    "Attack",
    "Callback",
    "Classification",
    "ClientRound",
    "InputError",
    "MLflow",
    "Model",
    "Recordings",
    "Round",
    "Run",
    "ServerRound",
    "Settings",
    "Strategy",
    "Task",
    "TensorBoard",
    "View",
    "Windows",
    "flower",
    "load_model",
    "load_view",
    "run_audit",
    "secagg",
    "simulate",
]

_MODULES = {
    "audit.launch": ("run_audit",),
    "audit.view": ("View", "load_view"),
    "config": ("Settings",),
    "data.sources.own": ("Recordings",),
    "data.tasks": ("Task",),
    "data.windows": ("Windows",),
    "inference.classification": ("Classification",),
    "inference.model": ("Model", "load_model"),
    "run.callbacks": ("Callback", "Round"),
    "run.folder": ("Run",),
    "run.trackers": ("MLflow", "TensorBoard"),
    "simulation.launch": ("simulate",),
    "strategies.fedavg": ("ClientRound", "ServerRound", "Strategy"),
    "training.attacks": ("Attack",),
}
_HOMES = {name: f"fedecg.{module}" for module, names in _MODULES.items() for name in names}


def __dir__() -> list[str]:
    return __all__


def _load(name: str) -> Any:
    if name in ("flower", "secagg"):
        return import_module(f"fedecg.{name}")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'fedecg' has no attribute '{name}'")


if not TYPE_CHECKING:  # so that a type checker still flags a misspelt name
    __getattr__ = _load
