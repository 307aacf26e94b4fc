"""A default run with masks, beside the same run without, and beside bare PyTorch loops.

    python experiments/simulation_speed.py [--rounds N] [--clients N] [--local-steps N]

The three take turns, a round at a time, on all cores. The bare loops make the same batches and take
the same steps, one process a core, but never load, send or average a model.
"""

import argparse
import json
import sys
from unittest import mock

import numpy as np
from turns import Side, end_turn, own_share, race, simulate_in_turns

from fedecg.processes import usable_cores
from fedecg.run.defaults import resolve
from fedecg.secagg.errors import ScaleError


def run_fedecg(table: dict) -> None:
    with mock.patch.object(ScaleError, "__init__", return_value=None) as raised:
        simulate_in_turns(table, lambda: {"scale_errors": raised.call_count})


def run_bare_loops(table: dict) -> None:
    import torch
    from workload import Batches, blueprint_of, clients_of, loss_of

    from fedecg.models.network import build_network, get_weights

    settings = resolve(table)
    networks = [build_network(member, blueprint_of(settings)) for member in settings.models]
    values = sum(array.size for network in networks for array in get_weights(network).values())
    views = {network.view for network in networks}
    clients = [Batches(client, views, settings) for client in own_share(clients_of(settings))]
    for _ in range(settings.rounds):
        for batches in clients:
            optimisers = [torch.optim.AdamW(each.parameters(), fused=True) for each in networks]
            for batch in batches:
                for network, optimiser in zip(networks, optimisers, strict=True):
                    optimiser.zero_grad()
                    loss_of(network, batch).backward()
                    optimiser.step()
        end_turn({"values": values})
    end_turn()


def compare(label: str, ours: list[float], theirs: list[float]) -> None:
    """Print the ratio of the totals, and the median ratio of a round with its 95% interval."""
    ratios = np.divide(ours, theirs)
    medians = np.median(np.random.default_rng(0).choice(ratios, (2000, len(ratios))), axis=1)
    low, high = np.quantile(medians, [0.025, 0.975])
    print(
        f"{label:34}{sum(ours):8.1f}{sum(theirs):8.1f}{sum(ours) / sum(theirs):8.3f}×"
        f"{np.median(ratios):9.3f}× ({low:.3f} to {high:.3f})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--rounds", "--clients", "--local-steps"):
        parser.add_argument(flag, type=int, default=argparse.SUPPRESS)
    table = vars(parser.parse_args())
    settings = resolve(table)
    if settings.rounds < 2:
        parser.error("--rounds must be 2 or more, since the first includes starting up")

    from workload import clients_of

    clients_of(settings)  # fills the cache, which the first side would otherwise pay for
    secure = Side([__file__, "fedecg", json.dumps(table)])
    plain = Side([__file__, "fedecg", json.dumps(table | {"aggregation": "plain"})])
    bare = Side([__file__, "bare", json.dumps(table)], min(usable_cores(), settings.clients))
    race([plain, secure, bare], settings.rounds + 1)

    lines = secure.reports[:-1]
    training_s, plain_training_s = (
        [line["training_seconds"] for line in side.reports[1:-1]] for side in (secure, plain)
    )
    print(f"{settings.clients} clients, {settings.rounds} rounds, {usable_cores()} cores")
    print(f"{'':34}{'s':>8}{'s':>8}{'ratio':>9}   median round (95% interval)")
    compare("whole run, secure / plain", secure.seconds, plain.seconds)
    compare("training rounds, secure / bare", training_s, bare.seconds[1:-1])
    compare("training rounds, plain / bare", plain_training_s, bare.seconds[1:-1])
    secure_cpu_s, plain_cpu_s = (np.diff(side.cpu_so_far[:-1]) for side in (secure, plain))
    compare("CPU in rounds, secure / plain", secure_cpu_s, plain_cpu_s)

    float32_bytes = 4 * bare.reports[0]["values"] * settings.clients
    uploads = [line["bytes_up"] / float32_bytes for line in lines]
    print(
        f"bytes uploaded / float32: {np.mean(uploads):.4f}×, "
        f"and {max(uploads):.4f}× in the largest round"
    )
    repeated = np.count_nonzero(np.diff([0, *(line["scale_errors"] for line in lines)]))
    print(f"rounds in which a ScaleError made a member train twice: {repeated} of {len(lines)}")
    print(f"rounds with a member abandoned: {sum(bool(line['abandoned']) for line in lines)}")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["fedecg", table]:
            run_fedecg(json.loads(table))
        case ["bare", table]:
            run_bare_loops(json.loads(table))
        case _:
            main()
