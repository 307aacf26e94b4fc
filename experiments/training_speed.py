"""Samples a second for each member and size on one thread, and what each tuning choice gives.

    python experiments/training_speed.py [--sizes SIZE ...] [--models NAME ...] [--compile]

A step on 32 samples has three parts, timed apart and added up: making the batch, the forward and
backward passes, and the optimiser. At thesis size the passes take fewer samples, and are scaled.
A stack trains four clients at once. `--compile` adds torch.compile, which needs a C++ compiler.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fedecg.config import Recipe
from fedecg.data.synthetic import synthesize_windows
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.models.layers import Blueprint
from fedecg.models.members import DEFAULT_MEMBERS
from fedecg.models.network import as_input, build_network
from fedecg.models.stack import Stack
from fedecg.models.views import VIEWS
from fedecg.signal.augment import disguise
from fedecg.signal.filters import Filters

BATCH = Recipe().batch_size
STACKED = 4
COLUMNS = ("samples/s", "channels-last", "bfloat16", "fused", "cached views", "stacked")


def cpu_s(work: Callable[[], object], budget_s: float) -> float:
    """Return the median time of the calls that fit the budget, after one to warm up."""
    work()
    times: list[float] = []
    while sum(times) < budget_s:
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return float(np.median(times))


def passes(network: nn.Module, inputs: Tensor, *, bfloat16: bool = False) -> None:
    network.zero_grad()
    with torch.autocast("cpu", torch.bfloat16, bfloat16):
        logits = network(inputs)
    functional.cross_entropy(logits.float(), torch.zeros(len(inputs), dtype=torch.long)).backward()


def measure(
    member: str, size: str, windows: np.ndarray, options: argparse.Namespace
) -> list[float]:
    """Return samples a second as shipped, then the speed with each choice over that without it."""
    network, rng = (
        build_network(member, Blueprint(len(RHYTHM_CLASSES), size)),
        np.random.default_rng(0),
    )
    view, timed = VIEWS[network.view], partial(cpu_s, budget_s=options.seconds)
    made = view.make(windows)
    inputs = as_input(made[: options.thesis_batch if network.view == "image" else BATCH])
    scale = BATCH / len(inputs)

    fresh = timed(lambda: as_input(view.make(disguise(windows, rng))))
    cached = timed(lambda: as_input(made[rng.permutation(BATCH)]))
    bfloat16 = scale * timed(lambda: passes(network, inputs, bfloat16=True))
    last = scale * timed(lambda: passes(network, inputs))
    fused, looped = (
        timed(torch.optim.AdamW(network.parameters(), lr=1e-6, fused=fuse).step)
        for fuse in (True, False)
    )
    stacked = last
    if size == "compact":
        stack = Stack(member, Blueprint(len(RHYTHM_CLASSES)), [torch.Generator()] * STACKED)
        stacked = timed(partial(passes, stack, as_input(np.hstack([made] * STACKED)))) / STACKED
    compiled, started = [], time.perf_counter()
    if options.compile:
        passes(fast := torch.compile(network), inputs)
        compiled = [time.perf_counter() - started, scale * timed(partial(passes, fast, inputs))]
    network.to(memory_format=torch.contiguous_format)
    first = scale * timed(partial(passes, network, inputs.contiguous()))

    batch = cached if view.slow else fresh
    shipped = batch + last + fused
    return [
        BATCH / shipped,
        (batch + first + fused) / shipped,
        shipped / (batch + bfloat16 + fused),
        (batch + last + looped) / shipped,
        (fresh + last + fused) / (cached + last + fused),
        shipped / (batch + stacked + fused),
        *([shipped / (batch + compiled[1] + fused), compiled[0]] if compiled else []),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=["compact", "thesis"])
    parser.add_argument("--models", nargs="+", default=DEFAULT_MEMBERS)
    parser.add_argument("--seconds", type=float, default=0.4, help="for each part of a step")
    parser.add_argument("--thesis-batch", type=int, default=8)
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()
    columns = (*COLUMNS, *(("compiled", "s to compile") if options.compile else ()))
    torch.set_num_threads(1)
    windows = synthesize_windows(BATCH, Filters())[0][:BATCH]
    print(f"{'':28}" + "".join(f"{column:>15}" for column in columns))
    for size in options.sizes:
        for member in options.models:
            speed, *gains = measure(member, size, windows, options)
            cells = "".join(f"{gain:15.2f}" for gain in gains)
            print(f"{f'{member}, {size}':28}{speed:15,.1f}{cells}", flush=True)


if __name__ == "__main__":
    main()
