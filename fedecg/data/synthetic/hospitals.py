"""Synthetic patients of six made-up hospitals, with twelve leads and several findings each."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.random import Generator

from fedecg.data.coded import CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.recording import Leads
from fedecg.data.synthetic.dipole import FS_HZ, Heart, draw_heart, draw_leads
from fedecg.data.tasks import TASKS

VERSION = 1  # part of cache keys: raise it when the waveforms or the labels change
PATIENTS = 300

_STREAM = 1005
RECORDINGS_EACH = 4
# Each site's share of the patients, and how ill they are.
_SITES = {
    "north": (0.34, 0.8),
    "east": (0.25, 1.0),
    "south": (0.21, 1.5),
    "west": (0.12, 1.2),
    "island": (0.05, 0.7),
    "valley": (0.03, 1.0),
}
_NOISE_MV = {"cart": 0.01, "portable": 0.02, "old cart": 0.035}
# A patient has at most one finding of each group, and the number is the chance of any.
_GROUPS = {
    ("CLBBB", "CRBBB", "CLBBB", "CRBBB", "IRBBB", "LAFB"): 0.3,
    ("IMI", "ASMI"): 0.2,
    ("ISC_", "NDT"): 0.2,
    ("LVH", "LVH", "RVH"): 0.16,
    ("1AVB", "1AVB", "LAO/LAE"): 0.15,
}
_RHYTHMS = {
    "SR": 0.48,
    "SBRAD": 0.11,
    "STACH": 0.11,
    "AFIB": 0.13,
    "AFLT": 0.07,
    "PACE": 0.07,
    "SARRH": 0.03,
}
_ECTOPY_CHANCE = 0.14


def describe(patients: int = PATIENTS) -> CodedSource:
    """Describe a cohort. The same number always gives the same one, and another number others."""
    return CodedSource(
        "synthetic",
        "synthetic hospitals",
        lambda: (recording for n in range(patients) for recording in _patient(patients, n)),
        patients * RECORDINGS_EACH,
        vocabularies=("ptbxl",),
        codes=frozenset(TASKS["statements"].classes),
        version=f"{VERSION} {patients}",
    )


def _patient(cohort: int, number: int) -> Iterator[CodedRecording]:
    rng = np.random.default_rng([_STREAM, cohort, number])
    shares = np.cumsum([share for share, _ in _SITES.values()])
    site = list(_SITES)[np.searchsorted(shares, (number + 0.5) / cohort)]
    illness = _SITES[site][1]
    findings = {str(rng.choice(g)) for g, odds in _GROUPS.items() if rng.random() < odds * illness}
    if "CLBBB" in findings:  # which hides the signs of the others
        findings &= {"CLBBB", "1AVB", "LAO/LAE"}
    elif "LAFB" in findings:
        findings -= {"LVH", "RVH"}
    heart, patient = draw_heart(rng, findings), f"s{number:04d}"
    device = list(_NOISE_MV)[(number + len(site) * (rng.random() < 0.3)) % len(_NOISE_MV)]
    age = float(np.clip(round(rng.normal(50 + 8 * len(findings), 15)), 18, 95))
    sex = str(rng.choice(["female", "male"]))
    traits: dict[str, str | float] = {"site": site, "device": device, "sex": sex, "age": age}
    for visit, own_rng in enumerate(rng.spawn(RECORDINGS_EACH), 1):
        read = partial(_visit, own_rng, heart, findings, _NOISE_MV[device])
        yield CodedRecording(f"{patient}-{visit}", patient, read, traits)


def _visit(rng: Generator, heart: Heart, findings: set[str], noise_mv: float) -> list[CodedExcerpt]:
    rhythm = str(rng.choice(list(_RHYTHMS), p=list(_RHYTHMS.values())))
    has_p_waves = rhythm not in ("AFIB", "AFLT", "PACE")
    possible = ("PAC", "PVC") if has_p_waves else ("PVC",)
    ectopy = {kind for kind in possible if rng.random() < _ECTOPY_CHANCE}
    seen = findings if has_p_waves else findings - {"1AVB", "LAO/LAE"}
    seen = set() if rhythm == "PACE" else seen or {"NORM"}
    signals = dict(
        zip(STANDARD_LEADS, draw_leads(rng, heart, rhythm, ectopy, noise_mv), strict=True)
    )
    return [CodedExcerpt(Leads(signals, FS_HZ), (rhythm, *ectopy, *seen))]
