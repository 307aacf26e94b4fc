"""A loss of your own: focal loss (Lin et al. 2017).

Also as a flag: `fedecg simulate --loss examples/own_loss.py:focal`.
"""

from torch.nn import functional

import fedecg


def focal(logits, labels, gamma=2.0):
    """Cross-entropy that cares less for the windows that are already right."""
    losses = functional.cross_entropy(logits, labels, reduction="none")
    return ((1 - (-losses).exp()) ** gamma * losses).mean()


if __name__ == "__main__":
    run = fedecg.simulate(data="synthetic:24", models=["rhythm-net"], rounds=8, loss=focal)
    print(f"Focal loss: macro-F1 {run.macro_f1:.3f}")
