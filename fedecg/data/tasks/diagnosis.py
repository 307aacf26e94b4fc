"""The five diagnostic superclasses of PTB-XL (Wagner et al. 2020), on twelve leads."""

from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.tasks.kinds import WITH_LEADS, TunedTask
from fedecg.signal.lead_augment import vary_leads

TASK = TunedTask(
    name="diagnosis",
    classes=("NORM", "MI", "STTC", "CD", "HYP"),
    leads=STANDARD_LEADS,
    multilabel=True,
    needs_a_class=True,  # as in the benchmark of Strodthoff et al. 2021
    settings=WITH_LEADS | {"rounds": 36},
    augment=vary_leads,
)
