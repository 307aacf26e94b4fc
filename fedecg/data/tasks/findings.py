"""Eleven findings that hospitals, Holters and watches all code, on whichever leads they have."""

from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.tasks.kinds import WITH_LEADS, TunedTask
from fedecg.signal.lead_augment import as_any_device

TASK = TunedTask(
    name="findings",
    classes=(
        "NSR",
        "SBRAD",
        "STACH",
        "AFIB",
        "AFLT",
        "PAC",
        "PVC",
        "LBBB",
        "RBBB",
        "1AVB",
        "PACED",
    ),
    leads=STANDARD_LEADS,
    multilabel=True,
    settings=WITH_LEADS,
    augment=as_any_device,
)
