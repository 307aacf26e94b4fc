"""GE MUSE's `RestingECG` XML. It stores I, II and the chest leads; the other four are derived."""

import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fedecg.data.readers import limits
from fedecg.data.readers.hospital import markup, strips
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.units import millivolts_in
from fedecg.errors import InputError

_NO_SAMPLE = -32768


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    waveforms = markup.parse(path).iter("waveform")
    kinds = [(one, one.findtext("waveformtype", "").lower()) for one in waveforms]
    rhythms = [one for one, kind in kinds if "rhythm" in kind]
    rhythms = rhythms or [one for one, kind in kinds if "median" not in kind]
    if groups := strips.rhythm_only(map(_strips, rhythms)):
        return strips.assemble(groups, fs_hz)
    raise InputError(strips.ONLY_MEDIAN)


def _number(element: Element, tag: str) -> float:
    return markup.number(element.findtext(tag)) or 0.0


def _strips(waveform: Element) -> list[strips.Strip]:
    fs_hz = _number(waveform, "samplebase") * 10 ** _number(waveform, "sampleexponent") or None
    leads = waveform.iterfind("leaddata")
    return [_strip(lead, number, fs_hz) for number, lead in enumerate(leads, 1)]


def _strip(lead: Element, number: int, fs_hz: float | None) -> strips.Strip:
    data = markup.from_base64(lead.findtext("waveformdata"))
    size = int(_number(lead, "leadsamplesize")) or 2
    stored = np.frombuffer(data, f"<i{size}", len(data) // size)
    if len(stored) < _number(lead, "leadsamplecounttotal"):
        limits.warn(limits.CUT_SHORT)
    elif (checksum := int(_number(lead, "leaddatacrc32"))) and checksum % 2**32 != zlib.crc32(data):
        limits.warn(limits.BAD_CHECKSUM)
    unit = millivolts_in(lead.findtext("leadamplitudeunits") or "uV") or 0
    millivolts = _number(lead, "leadamplitudeunitsperbit") * unit
    return strips.Strip(
        strips.ecg_channel(lead.findtext("leadid", ""), number, millivolts, fs_hz),
        len(stored),
        lambda: np.where(stored == _NO_SAMPLE, np.nan, stored),
        start_s=_number(lead, "leadtimeoffset") / 1000 if fs_hz else 0,
    )
