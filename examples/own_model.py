"""A member of your own: `fedecg simulate --models examples/own_model.py:TinyCnn`."""

from torch import nn

import fedecg


class TinyCnn(nn.Sequential):
    view = "signal"  # batches shaped (window, 1, 1280)

    def __init__(self, classes: int) -> None:
        super().__init__(
            nn.Conv1d(1, 16, 15, stride=4),
            nn.BatchNorm1d(16),
            nn.ReLU(),
            nn.Conv1d(16, 32, 9, stride=4),
            nn.ReLU(),
            nn.AdaptiveMaxPool1d(1),
            nn.Flatten(),
            nn.Linear(32, classes),
        )


if __name__ == "__main__":
    run = fedecg.simulate(data="synthetic:24", models=[TinyCnn], rounds=8)
    print(f"TinyCnn: macro-F1 {run.macro_f1:.3f}")
