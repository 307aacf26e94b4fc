"""A misbehaving client of your own: it calls every fibrillating heart healthy, and the reverse."""

import numpy as np

import fedecg


class HideFibrillation(fedecg.Attack):
    def poison(self, signals, labels, classes, rng):
        swapped = {"AFIB": "NSR", "NSR": "AFIB"}
        flipped = np.array([classes.index(swapped.get(name, name)) for name in classes])
        return signals, flipped[labels]


if __name__ == "__main__":
    run = fedecg.simulate(
        data="synthetic:24", models=["rhythm-net"], rounds=8, attack=HideFibrillation, attackers=4
    )
    clean, attacked = run.result["attack"]["clean"], run.result["test"]
    for title, scores in (("No attacker", clean), ("Four of six attack", attacked)):
        print(f"{title}: AFIB recall {scores['sensitivity']['AFIB']:.3f}")
