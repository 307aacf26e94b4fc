"""Time and memory of secure rounds from 100 to 10,000 clients, a tenth of whom drop out.

    python experiments/secagg_scale.py [--values N] [--clients N N ...]

Each cohort runs in a fresh process, with the default policy. A client's update is made when it is
asked for, as in training, and is not timed. The dropouts are spread over the five steps.
The clients share the ring's order and the verdicts on signatures, the roster and the survivors,
which real ones work out alone. Each agrees its own keys, and draws its own masks.
"""

import argparse
import os
import resource
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from fedecg.secagg.client import Update, needs_update
from fedecg.secagg.commons import Commons
from fedecg.secagg.context import parse_context
from fedecg.secagg.encoding import block_peaks, next_scale
from fedecg.secagg.graph import Policy, plan_graph
from fedecg.secagg.local import LocalCohort
from fedecg.secagg.server import Exchange

WEIGHT = 500


@dataclass
class Costs:
    """One round's costs. Times and bytes are for each client."""

    clients: int
    neighbours: int
    included: int
    client_ms: float
    server_ms: float
    bytes_up: float
    bytes_down: float
    peak_mb: float
    error: float
    error_bound: float


class OwnKeys(Commons):
    """Both ends of a pair agree its keys, as real ones do."""

    def pair_keys(self, own: bytes, other: bytes, agree: Callable[[], bytes]) -> bytes:
        return agree()


def make_update(index: int, length: int) -> np.ndarray:
    """Return a client's update: a part that all share, and a part of its own."""
    own = np.random.default_rng(index).standard_normal(length, np.float32)
    return 0.02 * (np.sin(np.arange(length, dtype=np.float32)) + own)


def measure(clients: int, length: int) -> Costs:
    """Run a round whose scale is carried over, as in every round but the first."""
    commons = OwnKeys()
    cohort = LocalCohort(map(str, range(clients)), Policy(), commons)
    leavers = np.random.default_rng(0).choice(clients, clients // 10, replace=False)
    answers = {str(leaver): place % 5 for place, leaver in enumerate(leavers)}
    peaks = block_peaks(make_update(0, length)) / 4
    exchange = Exchange(
        run="benchmark",
        round=2,
        member="member",
        cohort=cohort.roster,
        roster=cohort.roster,
        length=length,
        digest=bytes(32),
        scale=next_scale(peaks, WEIGHT * clients, clients, clients),
    )
    commons.exchange = parse_context(exchange.context.packed)
    asked: Counter[str] = Counter()
    client_s = server_s = 0.0
    while not exchange.done:
        for name, request in exchange.requests().items():
            asked[name] += 1
            if asked[name] > answers.get(name, 5):
                continue
            update = None
            if needs_update(request):
                update = Update(make_update(int(name), length), WEIGHT, bytes(32))
            start = time.process_time()
            reply = cohort.answer(name, request, update)
            middle = time.process_time()
            exchange.receive(name, reply)
            client_s += middle - start
            server_s += time.process_time() - middle
        start = time.process_time()
        exchange.close_step()
        server_s += time.process_time() - start
    result = exchange.result()
    uploaders = sorted(name for name in cohort.roster if answers.get(name, 5) >= 3)
    plain = sum(make_update(int(name), length).astype(float) for name in uploaders)
    error = abs(result.mean - plain / len(uploaders)).max()
    if result.included != uploaders or not error <= result.error_bound:
        raise SystemExit(f"The mean of {clients:,} clients is wrong, by {error:.1e}.")
    return Costs(
        clients=clients,
        neighbours=exchange.context.graph.neighbours,
        included=len(result.included),
        client_ms=1000 * client_s / clients,
        server_ms=1000 * server_s / clients,
        bytes_up=exchange.bytes_received / clients,
        bytes_down=exchange.bytes_sent / clients,
        peak_mb=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        error=error,
        error_bound=result.error_bound,
    )


def project(small: Costs, large: Costs, clients: int = 100_000) -> None:
    """Print what `clients` would need, if costs keep growing with the degree and the cohort."""
    graph = plan_graph(clients, Policy())
    growth = graph.neighbours / large.neighbours
    names_and_bitmaps = clients * (1 + len(str(clients)) + 3 / 8)
    each_mb = (large.peak_mb - small.peak_mb) / (large.clients - small.clients)
    memory_gb = each_mb * growth * clients / 1024
    print(f"\nProjected for {clients:,} clients: {graph}")
    print(
        f"  a client: {large.client_ms * growth:.0f} ms, beyond hashing names and signature checks"
    )
    print(f"  the server: {large.server_ms * growth * clients / 1000:.0f} CPU s a round")
    print(f"  memory, simulated clients included: {memory_gb:.1f} GB")
    print(f"  uploads: {large.bytes_up * clients / 1e9:.0f} GB")
    print(f"  names and bitmaps sent to each client: {names_and_bitmaps / 1e6:.2f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--values", type=int, default=60_000)
    parser.add_argument("--clients", type=int, nargs="+", default=[100, 1000, 10_000])
    arguments = parser.parse_args()
    length = arguments.values
    rounds = []
    for clients in sorted(set(arguments.clients)):
        with ProcessPoolExecutor(1) as process:
            costs = process.submit(measure, clients, length).result()
        rounds.append(costs)
        print(
            f"{clients:,} clients × {length:,} values: {costs.neighbours} neighbours, "
            f"{costs.included} included, largest error {costs.error:.1e} "
            f"(bound {costs.error_bound:.1e}), peak memory {costs.peak_mb:.0f} MB, "
            f"{(costs.client_ms + costs.server_ms) * clients / 1000:.1f} CPU s\n"
            f"  for each client: {costs.client_ms:.1f} ms itself, {costs.server_ms:.1f} ms on the "
            f"server, {costs.bytes_up / 1000:.0f} kB up, {costs.bytes_down / 1000:.0f} kB down"
        )
    if len(rounds) > 1:
        small, large = rounds[0], rounds[-1]
        ratio = (large.client_ms + large.server_ms) / (small.client_ms + small.server_ms)
        print(
            f"Time per client grows {ratio:.2f}×, and the number of neighbours "
            f"{large.neighbours / small.neighbours:.2f}×"
        )
        project(small, large)


if __name__ == "__main__":
    main()
