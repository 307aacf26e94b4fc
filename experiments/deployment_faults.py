"""Five sites in separate network namespaces, each with its own MIT-BIH patients.

With no faults they must reach the simulation's model. With a site killed in a round, a partition
and the server killed, they must finish and lose no finished round.

    sudo python experiments/deployment_faults.py data/mitdb runs/faults

To match a simulation, give `serve` its `config.toml` and `--test-data`, and name the sites
`client-0` and so on, each with that client's recordings. Names seed the batches.
"""

import argparse
from pathlib import Path

import numpy as np
from deployment_hosts import SERVER, Hosts, deal_records, make_hosts
from safetensors.numpy import load_file

import fedecg
from fedecg.run.defaults import resolve

SETTINGS = {"clients": 5, "rounds": 2, "pretrain_steps": 0}
FAULT_ROUNDS = 5


def start(hosts: Hosts, config: Path, data: dict[str, Path], *flags: object) -> None:
    hosts.serve(config, *flags)
    for site, folder in data.items():
        hosts.join(site, folder)


def without_faults(hosts: Hosts, simulated: fedecg.Run) -> bool:
    hosts.wait_for(hosts.all_ended)
    theirs = load_file(simulated.folder / "model.safetensors")
    models = [
        load_file(hosts.folder / place / "model.safetensors") for place in ("run", *hosts.sites)
    ]
    gap = max(np.abs(model[key] - theirs[key]).max() for model in models for key in theirs)
    print(
        f"No faults: over {sum(v.size for v in theirs.values()):,} weights, the largest difference"
    )
    print(f"  between the simulation's model and the server's or any site's is {gap}")
    print(f"  test accuracy {hosts.rounds()[-1]['accuracy']}, simulated {simulated.accuracy}")
    return gap == 0


def with_faults(hosts: Hosts, config: Path, data: dict[str, Path]) -> bool:
    def still_training(number: int, candidates: list[str]) -> str:
        """Wait until some site has trained in a round, and return one that has not, if any."""
        mark = f"round {number}/{FAULT_ROUNDS}  trained"
        hosts.wait_for(lambda: any(mark in hosts.log(site) for site in hosts.sites))
        return min(candidates, key=lambda site: mark in hosts.log(site))

    killed = still_training(2, hosts.sites)
    hosts.kill(killed)
    hosts.wait_for(lambda: len(hosts.rounds()) >= 2)
    hosts.join(killed, data[killed])

    cut_off = still_training(3, [site for site in hosts.sites if site != killed])
    hosts.connect(cut_off, False)
    hosts.wait_for(lambda: len(hosts.rounds()) >= 3)
    hosts.connect(cut_off, True)

    still_training(4, hosts.sites)
    hosts.kill(SERVER)
    before = hosts.rounds()
    hosts.serve(config, "--rounds", FAULT_ROUNDS)
    hosts.wait_for(hosts.all_ended)

    after = hosts.rounds()
    print(f"Faults: {killed} killed in round 2, {cut_off} cut off in 3, the server killed in 4")
    for line in after:
        absent = sorted(set(hosts.sites) - set(line["sites"]))
        print(f"  round {line['round']}: {line['clients']} sites, absent {absent or 'none'}")
    model = (hosts.folder / "run/model.safetensors").read_bytes()
    checks = {
        f"the {len(before)} rounds from before the restart are kept": after[: len(before)]
        == before,
        "no round was abandoned": not any(line["abandoned"] for line in after),
        "every round was run": len(after) == FAULT_ROUNDS,
        "every site has the model": all(
            (hosts.folder / site / "model.safetensors").read_bytes() == model for site in data
        ),
    }
    for check, passed in checks.items():
        print(f"  {check}: {passed}")
    return all(checks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mitdb", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    out, table = arguments.out.resolve(), SETTINGS | {"data": str(arguments.mitdb.resolve())}
    data, test = deal_records(resolve(table), out / "data")
    simulated = fedecg.simulate(out=out / "simulated", workers=1, **table)
    config = simulated.folder / "config.toml"
    with make_hosts(out / "clean", list(data)) as hosts:
        start(hosts, config, data, "--test-data", test)
        same = without_faults(hosts, simulated)
    with make_hosts(out / "faults", list(data)) as hosts:
        start(hosts, config, data, "--rounds", FAULT_ROUNDS)  # scored by the sites
        survived = with_faults(hosts, config, data)
    raise SystemExit(0 if same and survived else 1)


if __name__ == "__main__":
    main()
