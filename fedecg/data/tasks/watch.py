"""Sinus rhythm, atrial fibrillation or noise, in 10 s from a watch (Kim et al. 2018).

In the Challenge of 2017, "other rhythm" is left out. In a label table, `noise` is then a class.
"""

from fedecg.data.tasks.kinds import TunedTask

TASK = TunedTask(
    name="watch",
    labels={"NSR": "NSR", "AFIB": "AFIB", "noise": "NOISE"},
    settings={"models": ("watch-cnn",), "balance": "duplicate", "learning_rate": 0.004},
    by_recording=True,
)
