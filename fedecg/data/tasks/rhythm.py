"""Shin 2022's four rhythms. `fedecg.data.rhythm` reads them from annotations."""

from fedecg.data.tasks.kinds import TunedTask
from fedecg.data.windows import RHYTHM_CLASSES

TASK = TunedTask(
    name="rhythm",
    classes=RHYTHM_CLASSES,
    pretrain_steps=3000,
    synthetic_share=0.25,
)
