"""The 71 SCP-ECG statements of PTB-XL (Wagner et al. 2020), on twelve leads."""

from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.tasks.kinds import LEAD_MEMBERS, WITH_LEADS, TunedTask
from fedecg.signal.lead_augment import vary_leads

_DIAGNOSTIC = (
    "NDT NST_ DIG LNGQT NORM IMI ASMI LVH LAFB ISC_ IRBBB 1AVB IVCD ISCAL CRBBB CLBBB ILMI LAO/LAE "
    "AMI ALMI ISCIN INJAS LMI ISCIL LPFB ISCAS INJAL ISCLA RVH ANEUR RAO/RAE EL WPW ILBBB IPLMI "
    "ISCAN IPMI SEHYP INJIN INJLA PMI 3AVB INJIL 2AVB"
)
_FORM = "ABQRS PVC STD_ VCLVH QWAVE LOWT NT_ PAC LPR INVT LVOLT HVOLT TAB_ STE_ PRC(S)"
_RHYTHM = "SR AFIB STACH SARRH SBRAD PACE SVARR BIGU AFLT SVTAC PSVT TRIGU"

TASK = TunedTask(
    name="statements",
    classes=tuple(f"{_DIAGNOSTIC} {_FORM} {_RHYTHM}".split()),
    leads=STANDARD_LEADS,
    multilabel=True,
    # Rare statements take longer to learn, and some are measurements that a strip cannot give.
    settings=WITH_LEADS | {"rounds": 48, "models": (*LEAD_MEMBERS, "median-net")},
    augment=vary_leads,
)
