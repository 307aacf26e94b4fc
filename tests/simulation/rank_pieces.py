"""Small data and a small member, and a strategy that shows where it runs and what goes wrong."""

import os
import signal
import time
from pathlib import Path

import numpy as np
from torch import nn

import fedecg
from fedecg.strategies.scaffold import Scaffold


def tones():
    """Twelve patients, whose class is the pitch of a tone."""
    rng, labels = np.random.default_rng(0), np.arange(48) % 4
    waves = np.sin(np.arange(1280) * (labels[:, None] + 1) * 0.2) + rng.normal(0, 0.3, (48, 1280))
    names = np.array(["NSR", "AFIB", "PVC", "LBBB"])[labels]
    return fedecg.Recordings(waves, fs_hz=128, labels=names, patients=np.arange(48) // 4)


def small(classes, leads):
    layers = nn.Conv1d(leads, 4, 16, stride=16), nn.BatchNorm1d(4), nn.Dropout(), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(320, classes))


class Eventful(Scaffold):
    """EVENTS has words such as kill-1-2: in round 2, rank 1 is killed, the first time only."""

    def finish(self, client, *rest):
        if "RANK" in os.environ and client.name != "rehearsal":
            rank = os.environ["RANK"]
            Path(f"trained-{rank}-{client.name}").touch()
            events = os.environ.get("EVENTS", "").split()
            if f"fail-{rank}-{client.round}" in events:
                raise ValueError("no such ward")
            if f"stall-{rank}-{client.round}" in events:
                time.sleep(3600)
            if (kill := f"kill-{rank}-{client.round}") in events and not Path(kill).exists():
                Path(kill).touch()
                os.kill(os.getppid(), signal.SIGKILL)
                time.sleep(3600)
        return super().finish(client, *rest)
