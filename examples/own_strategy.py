"""A strategy of your own: Krum (Blanchard et al. 2017), against a client that scales its update."""

import numpy as np

import fedecg


class Krum(fedecg.Strategy):
    """Takes the one update that lies closest to its neighbours."""

    needs_updates = True  # so it cannot work under masks

    def __init__(self, attackers: int = 1) -> None:
        self.attackers = attackers

    def aggregate(self, updates, examples):
        distances = np.array([((updates - own) ** 2).sum(axis=1) for own in updates])
        neighbours = len(updates) - self.attackers - 2
        scores = np.sort(distances, axis=1)[:, 1 : neighbours + 1].sum(axis=1)
        return updates[scores.argmin()]


if __name__ == "__main__":
    settings = fedecg.Settings(
        data="synthetic:24", models=["rhythm-net"], rounds=8, strategy=Krum()
    )
    try:
        fedecg.simulate(settings)
    except fedecg.InputError as refusal:
        print(f"Under masks: {refusal}")
    run = fedecg.simulate(settings, aggregation="plain", attack="scale", clean_run=False)
    print(f"Krum, with one attacker among six clients: macro-F1 {run.macro_f1:.3f}")
