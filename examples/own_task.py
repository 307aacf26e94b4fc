"""A task of your own: nine classes on three leads, from arrays in memory."""

import numpy as np

import fedecg

FS_HZ = 100
PER_MINUTE = {"slow": 45, "normal": 75, "fast": 130}
AXIS_DEGREES = {"left": -60, "middle": 45, "right": 130}
LEAD_DEGREES = {"I": 0, "II": 60, "aVF": 90}
CLASSES = [f"{pace} {axis}" for pace in PER_MINUTE for axis in AXIS_DEGREES]


def make_up(label, rng):
    """Return 10 s of each lead, in millivolts. Your own recordings would go here."""
    pace, axis = label.split()
    beats = rng.random() + np.arange(10 * FS_HZ) / FS_HZ * rng.normal(PER_MINUTE[pace], 4) / 60
    spikes = np.exp(-(((beats % 1 - 0.5) / 0.03) ** 2))
    angles = np.radians(np.subtract([*LEAD_DEGREES.values()], rng.normal(AXIS_DEGREES[axis], 12)))
    return np.outer(np.cos(angles), spikes) + rng.normal(0, 0.03, (len(angles), len(spikes)))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    labels = CLASSES * 40
    signals = np.array([make_up(label, rng) for label in labels])  # (360, 3, 1000)
    data = fedecg.Recordings(signals, FS_HZ, labels, patients=np.arange(len(labels)) // 2)
    task = fedecg.Task("pace and axis", CLASSES, leads=list(LEAD_DEGREES))
    run = fedecg.simulate(data=data, task=task, models="resnet", clients=3, rounds=4, local_steps=6)
    print(f"Nine classes: macro-F1 {run.macro_f1:.3f}")
