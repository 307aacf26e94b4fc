"""Which device computes, and all that differs between devices. No GPU has run any of it.

Tests on torch's meta device show only that training, scoring and patients' gradients leave no
tensor on the CPU, for each built-in member at compact size. A GPU need not repeat bit for bit.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch

from fedecg.processes import local_rank, under_torchrun


@cache
def device() -> torch.device:
    """Return the GPU where there is one. Under torchrun, each rank of a machine takes the next."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    if not under_torchrun():
        return torch.device("cuda")
    own = torch.device("cuda", local_rank() % torch.cuda.device_count())
    torch.cuda.set_device(own)  # for a user's code that says only "cuda"
    return own


def computing_in(precision: str) -> AbstractContextManager[object]:
    """Return a block whose forward passes have the recipe's `precision`."""
    lowered = precision == "bfloat16"
    return torch.autocast(device().type, torch.bfloat16) if lowered else nullcontext()


def keeping_generators() -> AbstractContextManager[object]:
    """Return a block that leaves torch's random generators as they were, the GPU's included."""
    return torch.random.fork_rng(devices=[device()] if device().type == "cuda" else [])


def seed_generators(seed: int) -> None:
    """Do as `torch.manual_seed`, which takes milliseconds to note seeds for absent devices."""
    torch.default_generator.manual_seed(seed)
    if device().type == "cuda":
        torch.cuda.manual_seed_all(seed)


def with_plain_kernels() -> AbstractContextManager[object]:
    """Return a block without cuDNN, whose LSTMs have one derivative, and that only in training."""
    return torch.backends.cudnn.flags(enabled=False)
