"""A metric of your own, logged each round, and early stopping on it."""

import numpy as np

import fedecg


def brier(labels, probabilities):
    """The squared error of the probabilities. Lower is better."""
    return np.square(probabilities - np.eye(probabilities.shape[1])[labels]).sum(axis=1).mean()


def stop_early(round: fedecg.Round):
    """Keep the best round, and stop two rounds after it. Validation data decides, not the test."""
    scores = [line["validation"]["metrics"]["brier"] for line in round.history]
    print(f"round {round.number}: validation Brier score {scores[-1]:.3f}")
    if scores[-1] == min(scores):
        round.keep()
    elif round.number - round.kept >= 2:
        round.stop()


if __name__ == "__main__":
    run = fedecg.simulate(
        data="synthetic:24",
        models=["rhythm-net"],
        rounds=30,
        validation=True,
        metrics=[brier],
        callbacks=[stop_early],
    )
    kept, score = run.result["kept_round"], run.result["test"]["metrics"]["brier"]
    print(f"Kept round {kept} of {run.result['rounds']}: test Brier score {score:.3f}")
