"""HL7's annotated ECG (aECG), the XML in which trials submit ECGs to the FDA."""

import re
from datetime import datetime
from itertools import chain
from pathlib import Path
from xml.etree.ElementTree import Element

from fedecg.data.readers.hospital import markup, strips
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.units import millivolts_in, seconds_in
from fedecg.errors import InputError

_INSTANT = re.compile(r"(\d{14})(\.\d+)?(?:[-+]\d{4})?")


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    root = markup.parse(path)
    found: list[Stored] = []
    # A derived series is a median beat, or the rhythm once more after filtering.
    for tag in ("series", "derivedseries"):
        rhythms = [one for one in root.iter(tag) if not re.search("REPRES|MEDIAN", _code(one))]
        by_series = [list(map(_strips, one.iterfind("component/sequenceset"))) for one in rhythms]
        kept = {id(group) for group in strips.rhythm_only(chain.from_iterable(by_series))}
        for groups in by_series:
            found += strips.assemble((group for group in groups if id(group) in kept), fs_hz)
        if found:
            return found
    raise InputError(strips.ONLY_MEDIAN)


def _code(element: Element) -> str:
    return _attribute(element, "code", "code").upper()


def _attribute(element: Element, path: str, name: str) -> str:
    found = element.find(path)
    return "" if found is None else found.get(name, "")


def _strips(sequence_set: Element) -> list[strips.Strip]:
    """Return the leads of a set, which one of its sequences gives the times of."""
    sequences = sequence_set.findall("component/sequence")
    times = next((one for one in sequences if _code(one).startswith("TIME")), Element(""))
    step_s = _seconds(times, "value/increment")
    rate_hz = round(1 / step_s, 4) if step_s else None
    leads = [one for one in sequences if one is not times and one.find("value/digits") is not None]
    start_s = _start_s(times) if rate_hz else 0.0
    return [_strip(lead, number, rate_hz, start_s) for number, lead in enumerate(leads, 1)]


def _seconds(sequence: Element, path: str) -> float | None:
    value = markup.number(_attribute(sequence, path, "value"))
    return value and value * (seconds_in(_attribute(sequence, path, "unit")) or 1)


def _start_s(times: Element) -> float:
    """Return when a set starts. Only its distance from the other sets is used."""
    try:
        if instant := _INSTANT.fullmatch(_attribute(times, "value/head", "value")):
            whole = datetime.strptime(instant[1], "%Y%m%d%H%M%S") - datetime(2000, 1, 1)
            return whole.total_seconds() + float(instant[2] or 0)
        return (_seconds(times, "value/head") or 0.0) if "RELATIVE" in _code(times) else 0.0
    except ValueError:  # an anonymiser may have put anything there
        return 0.0


def _strip(sequence: Element, number: int, fs_hz: float | None, start_s: float) -> strips.Strip:
    def millivolts(path: str) -> float:
        value = markup.number(_attribute(sequence, path, "value")) or 0
        return value * (millivolts_in(_attribute(sequence, path, "unit")) or 0)

    scale = millivolts("value/scale")
    counts = markup.from_digits(sequence.findtext("value/digits"))
    counts += millivolts("value/origin") / scale if scale else 0
    label = _code(sequence).rpartition("LEAD_")[2]
    channel = strips.ecg_channel(label, number, scale, fs_hz)
    return strips.Strip(channel, len(counts), lambda: counts, start_s)
