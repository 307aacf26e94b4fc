"""A partition of your own: a client for each age group.

Also as a flag: `fedecg simulate --task findings --partition examples/own_partition.py:by_age`.
"""

import numpy as np

import fedecg


def by_age(windows, clients, rng):
    """Return a client's name, or its number, for each window. Here `clients` plays no part."""
    groups = np.array(["under 50", "50 to 64", "65 and over"])
    return groups[np.digitize(windows.traits["age"], [50, 65])]


if __name__ == "__main__":
    run = fedecg.simulate(
        data="synthetic:80",
        task="diagnosis",
        partition=by_age,
        models="resnet",
        rounds=4,
        local_steps=8,
    )
    for client in run.result["clients"]:
        print(f"{client['name']}: {len(client['patients'])} patients")
    print(f"By age: macro-AUC {run.result['test']['macro_auc']:.3f}")
