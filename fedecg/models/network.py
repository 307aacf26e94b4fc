"""Building a member's network, feeding it, and moving its weights in and out."""

import ctypes
import inspect
import platform
import random
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from itertools import chain
from pkgutil import resolve_name
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.parameter import is_lazy

from fedecg.errors import InputError, suggest
from fedecg.models.device import device, keeping_generators, seed_generators
from fedecg.models.layers import Blueprint
from fedecg.models.layout import Layout
from fedecg.models.members import MEMBER, MEMBERS, check_member
from fedecg.models.views import VIEWS
from fedecg.pieces import blame, offering
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_SAMPLES

Weights = dict[str, np.ndarray]

_NORM_LAYERS = (_NormBase, nn.GroupNorm, nn.LayerNorm)
# Scoring threads share a network, and a user's may keep a batch's activations on itself.
_ONE_AT_A_TIME = threading.RLock()
_TENSORS = WeakKeyDictionary[nn.Module, list[Tensor]]()


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from handing each freed activation to the kernel, only to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # from malloc.h
        ctypes.CDLL(None).mallopt(trim_threshold, 256 << 20)
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)


def return_freed_memory() -> None:
    """Hand the kernel what training has freed, before work that could not reuse it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def build_network(member: str, blueprint: Blueprint, seed: int = 0) -> nn.Module:
    """Return a member with initial weights that depend on `seed` alone.

    Its maker is given the number of classes, and that of `leads` if it has such a parameter; or
    the blueprint, if that is what it asks for.
    """
    _keep_freed_memory()
    on_leads = blueprint.leads and blueprint.size == "compact" and check_member(member).on_leads
    make = resolve_name(on_leads) if on_leads else MEMBER.find(member)
    with blame("model", member), _seeded(seed):
        if isinstance(make, nn.Module):
            network = deepcopy(make)
        elif next(iter(inspect.signature(make).parameters), "") == "blueprint":
            network = make(blueprint)
        else:
            make = offering(make, leads=blueprint.leads or 1)
            named = [key for key in inspect.signature(make).parameters if key.endswith("classes")]
            network = make(**{named[0]: blueprint.classes}) if named else make(blueprint.classes)
        if not isinstance(network, nn.Module):
            raise InputError(f"gave a {type(network).__name__}, not a torch module.")
        if member in MEMBERS:
            return network.to(device()).to(memory_format=torch.channels_last)
        _settle(network.to(device()), blueprint)
    return network


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed every generator that a module might draw from, and leave the caller's as they were."""
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        with keeping_generators():
            seed_generators(seed)
            yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])  # noqa: NPY002


def _settle(network: nn.Module, blueprint: Blueprint) -> None:
    """Give a user's module its view, and its lazy layers their shapes."""
    beats = blueprint.width != WINDOW_SAMPLES
    view = vars(network).setdefault("view", getattr(network, "view", "beat" if beats else "signal"))
    if not isinstance(view, str) or view not in VIEWS:
        raise InputError(f"has the `view` '{view}'. {suggest(str(view), VIEWS)}")
    if beats and view != "beat":
        raise InputError(f"has the `view` '{view}', and a beat task has only 'beat'.")
    if not VIEWS[view].fits(bool(blueprint.leads)):
        fitting = ", ".join(name for name in VIEWS if VIEWS[name].fits(bool(blueprint.leads)))
        raise InputError(f"has the `view` '{view}', which this task lacks. Choose from {fitting}.")
    if any(map(is_lazy, chain(network.parameters(), network.buffers()))):
        with torch.no_grad():
            network.eval()(sample_input(network, blueprint, 2).contiguous())
    for key, value in network.state_dict().items():
        if not isinstance(value, Tensor) or value.is_complex() or value.layout != torch.strided:
            raise InputError(
                f"keeps '{key}', which is not a dense tensor of real numbers, and so cannot be "
                "averaged or saved. Keep it as one, or as a plain attribute if it never changes."
            )


def sample_input(network: nn.Module, blueprint: Blueprint, count: int) -> Tensor:
    """Return a batch of noise in the network's view."""
    noise = np.random.default_rng(0).standard_normal((count, *blueprint.shape), np.float32)
    return as_input(VIEWS[view_of(network)].make(noise))


def view_of(network: nn.Module) -> str:
    """Return the name of the view that the network takes."""
    return str(network.view)


def as_input(view: Floats) -> Tensor:
    """Return a batch on the device, in the memory layout that convolutions are fastest on."""
    return torch.from_numpy(_channels_last(view) if view.ndim == 4 else view).to(device())


def _channels_last(images: Floats) -> Floats:
    """Return the same images with each pixel's channels side by side in memory."""
    pixels = images.transpose(0, 2, 3, 1)
    if pixels.flags.c_contiguous:
        return images
    # A plain copy loops over the channels innermost, which is slow when they are few.
    few = images.shape[1] <= 4
    made = np.empty(pixels.shape, images.dtype).transpose(0, 3, 1, 2)
    for channels in range(images.shape[1]) if few else [slice(None)]:
        made[:, channels] = images[:, channels]
    return made


def logits_of(member: str, network: nn.Module, batch: Tensor, classes: int) -> Tensor:
    """Run a member. A user's own gets a plain copy of the batch, to reshape or overwrite."""
    if member in MEMBERS:
        return network(batch)
    with blame("model", member), _ONE_AT_A_TIME:
        logits = network(batch.clone(memory_format=torch.contiguous_format))
        if not isinstance(logits, Tensor) or logits.shape != (len(batch), classes):
            got = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise InputError(
                f"gave {got} for a batch of {len(batch)}, not a logit a class: "
                f"{(len(batch), classes)}."
            )
        return logits


def _state(network: nn.Module) -> dict[str, Tensor]:
    """Return the tensors that make the module what it is. Most batch counters decide nothing."""
    idle = {
        id(layer.num_batches_tracked)
        for layer in network.modules()
        if isinstance(layer, _NormBase) and layer.momentum is not None
    }
    return {key: t for key, t in network.state_dict(keep_vars=True).items() if id(t) not in idle}


def _as_array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def get_weights(network: nn.Module) -> Weights:
    """Return a copy of the parameters and buffers, each in its own type."""
    return {key: _as_array(tensor).copy() for key, tensor in _state(network).items()}


def set_weights(network: nn.Module, weights: Mapping[str, np.ndarray]) -> None:
    """Overwrite the network's parameters and buffers."""
    for key, tensor in _state(network).items():
        values = torch.tensor(weights[key], device=tensor.device)
        if values.dtype != tensor.dtype:  # a constant too fine for float32 keeps all its digits
            values = torch.where(values == tensor.to(values.dtype), tensor, values.to(tensor.dtype))
        with torch.inference_mode(tensor.is_inference()), torch.no_grad():
            tensor.copy_(values)


def load_vector(member: str, network: nn.Module, layout: Layout, vector: Floats) -> None:
    """Overwrite the network's weights with a vector in its `layout`."""
    if member not in MEMBERS:
        set_weights(network, layout.unflatten(vector))
        return
    tensors = _in_order(network, layout)
    parts = torch.tensor(vector, device=device()).split([each.numel() for each in tensors])
    with torch.no_grad():
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_(part.view_as(tensor))


def read_vector(member: str, network: nn.Module, layout: Layout) -> Floats:
    """Undo `load_vector`."""
    if member not in MEMBERS:
        return layout.flatten(get_weights(network))
    with torch.no_grad():
        return _as_array(torch.cat([each.flatten() for each in _in_order(network, layout)]))


def _in_order(network: nn.Module, layout: Layout) -> list[Tensor]:
    """A built-in network never replaces a tensor, so they are looked up once."""
    if network not in _TENSORS:
        state = _state(network)
        _TENSORS[network] = [state[key] for key in layout.shapes]
    return _TENSORS[network]


def layout_of(network: nn.Module) -> Layout:
    """Return the order in which the network's weights travel, and what becomes of each."""
    layers = [layer for layer in network.modules() if isinstance(layer, _NORM_LAYERS)]
    in_norm_layer = {id(parameter) for layer in layers for parameter in layer.parameters()}
    named, state = dict(network.named_parameters()), _state(network)
    first_name = {id(tensor): key for key, tensor in reversed([*named.items(), *state.items()])}
    return Layout(
        {key: _as_array(tensor) for key, tensor in state.items()},
        named,
        normalising=[key for key, parameter in named.items() if id(parameter) in in_norm_layer],
        frozen=[key for key, parameter in named.items() if not parameter.requires_grad],
        aliases={key: first_name[id(t)] for key, t in state.items() if first_name[id(t)] != key},
    )
