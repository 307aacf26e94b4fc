"""Accuracy against ε on real ECG, for each client and for each patient.

    python experiments/privacy_utility.py --data mitdb [--from-scratch]

rhythm-net trains alone, and every patient is tested once, in four folds.

It takes up to 48 windows a patient.
"""

import argparse

import numpy as np
import torch

from fedecg.audit.utility import accuracy_of, along_epsilon, share_patients
from fedecg.data.sources import load_dataset
from fedecg.data.splits import split_dataset
from fedecg.run.scores.metrics import headline
from fedecg.signal.filters import Filters

FOLDS = 4
COHORTS = (("client", 6), ("client", 24), ("patient", 6))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="mitdb")
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--epsilons", type=float, nargs="+", default=[1, 8, 64])
    parser.add_argument("--from-scratch", action="store_true", help="use no synthetic ECG")
    options = parser.parse_args()
    torch.set_num_threads(1)
    table = {"data": options.data, "rounds": options.rounds}
    table |= {"pretrain_steps": 0, "synthetic_share": 0.0} if options.from_scratch else {}
    dataset = load_dataset(options.data, Filters())
    windows = dataset.windows
    print(f"{dataset.name}: {len(windows):,} windows, {len(set(windows.patients))} patients")

    for unit, size in COHORTS:
        pooled = {}
        for fold in range(FOLDS):
            train, test = split_dataset(dataset, by="patient", fold=fold, folds=FOLDS, seed=0)
            cohort = share_patients(windows[train], table, unit, size)
            for epsilon, (found,) in along_epsilon(
                *cohort, windows[test], options.epsilons
            ).items():
                pooled.setdefault(epsilon, np.zeros((len(windows), found.shape[1])))[test] = found
        for epsilon, probabilities in pooled.items():
            accuracy = accuracy_of(windows, [probabilities])
            low, high = accuracy["interval"]
            f1 = headline(windows.labels, probabilities)["macro_f1"]
            print(
                f"{size:>2} clients, ε for each {unit} {epsilon!s:>4}: "
                f"accuracy {accuracy['value']:.3f} ({low:.3f} to {high:.3f}), macro-F1 {f1:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
