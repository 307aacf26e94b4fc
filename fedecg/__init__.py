"""Federated ECG arrhythmia detection with secure aggregation.

The public interface is what `__all__` lists here and in `fedecg.secagg`. Every other module is
internal. Names load on first use, so that importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedecg.errors import InputError

if TYPE_CHECKING:
    from fedecg import secagg
    from fedecg.audit.view import View, load_view
    from fedecg.inference.classification import Classification
    from fedecg.inference.model import Model, load_model
    from fedecg.simulation.launch import Run, simulate

__all__ = [
    "Classification",
    "InputError",
    "Model",
    "Run",
    "View",
    "load_model",
    "load_view",
    "secagg",
    "simulate",
]

_HOMES = {
    "Classification": "fedecg.inference.classification",
    "Model": "fedecg.inference.model",
    "load_model": "fedecg.inference.model",
    "Run": "fedecg.simulation.launch",
    "simulate": "fedecg.simulation.launch",
    "View": "fedecg.audit.view",
    "load_view": "fedecg.audit.view",
}


def __getattr__(name: str) -> Any:
    if name == "secagg":
        return import_module("fedecg.secagg")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'fedecg' has no attribute '{name}'")
