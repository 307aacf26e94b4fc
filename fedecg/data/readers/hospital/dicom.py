"""DICOM waveforms (PS3.3, C.10.9): 12-lead, general and ambulatory ECGs, and haemodynamics.

Any transfer syntax is read. Leads that were recorded in turn keep their times, and filtered copies
and pressures are left out.
"""

import io
import re
from pathlib import Path

import numpy as np
import pydicom
from pydicom.filereader import read_dataset, read_preamble

from fedecg.data.readers import archives, limits
from fedecg.data.readers.hospital import strips
from fedecg.data.readers.leads import is_other_signal, signal_words
from fedecg.data.readers.stored import Channel, Stored
from fedecg.data.readers.units import millivolts_in
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

_KINDS = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
_KINDS |= {"SV": "i8", "UV": "u8"}
_LEAD_CODE = re.compile(r"(?:5\.6\.3-9-|2:)(\d+)")  # the schemes SCPECG and MDC
_BEAT = re.compile(r"(?i)median|repr|aver|avg|beat|templ")
_ITEM_TAGS = (b"\xfe\xff\x00\xe0", b"\xff\xfe\xe0\x00")
_MAX_ITEMS = 100_000


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    limits.check_file(path, max_bytes=limits.MAX_WHOLE_BYTES)
    data = path.read_bytes()  # in memory, a read cannot ask for more than the file holds
    with limits.silencing("pydicom"):
        _check_size(data)
        dataset = pydicom.dcmread(io.BytesIO(data), force=True, specific_tags=["WaveformSequence"])
        if not (groups := dataset.get("WaveformSequence")):
            raise InputError(
                "the DICOM file holds no waveform: it is a picture or a PDF, or is cut short. "
                "Export the ECG as a waveform."
            )
        order = "<" if dataset.original_encoding[1] is not False else ">"
        rhythms = [one for one in groups if not _BEAT.search(one.get("MultiplexGroupLabel") or "")]
        found = [(_strips(one, order), one.get("WaveformOriginality")) for one in rhythms]
    derived = {id(group) for group, originality in found if originality == "DERIVED"}
    kept = strips.rhythm_only(
        group for group, _ in found if id(group) not in derived or strips.outlasts_beat(group)
    )
    if not kept:
        raise InputError(strips.ONLY_MEDIAN)
    original = [group for group in kept if id(group) not in derived]
    has_ecg = any(not strip.channel.idle for group in original for strip in group)
    return strips.assemble(original if has_ecg else kept, fs_hz)


def _check_size(data: bytes) -> None:
    """Refuse what would fill memory: pydicom inflates without bound, and an item costs much."""
    file = io.BytesIO(data)
    read_preamble(file, force=True)
    meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)
    is_deflated = meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian
    body = archives.inflate(file.read(), raw=True) if is_deflated else data
    if max(map(body.count, _ITEM_TAGS)) > _MAX_ITEMS:
        raise InputError(
            f"the file is over the limit of {_MAX_ITEMS:,} items. Export it without annotations."
        )


def _strips(group: pydicom.Dataset, order: str) -> list[strips.Strip]:
    """Return the channels of a multiplex group, whose samples take turns."""
    count, samples = group.NumberOfWaveformChannels, group.NumberOfWaveformSamples
    limits.check_channels(count)
    if (kind := _KINDS.get(group.WaveformSampleInterpretation)) is None:
        return []  # companded, as only sound is
    dtype, data = np.dtype(order + kind), group.WaveformData
    if (held := len(data) // dtype.itemsize // count) < samples:
        limits.warn(limits.CUT_SHORT)
    table = np.frombuffer(data, dtype, min(held, samples) * count).reshape(-1, count)
    padding = group.get("WaveformPaddingValue")
    if isinstance(padding, bytes):
        padding = np.frombuffer(padding, dtype, 1)[0] if len(padding) >= dtype.itemsize else None
    rate_hz = float(group.get("SamplingFrequency") or 0) or None
    start_s = float(group.get("MultiplexGroupTimeOffset") or 0) / 1000 if rate_hz else 0

    def strip(index: int, definition: pydicom.Dataset) -> strips.Strip:
        step = float(definition.get("ChannelSensitivity") or 0)
        step *= float(definition.get("ChannelSensitivityCorrectionFactor") or 1)
        # The baseline is in the sensitivity's unit, and is added after scaling.
        offset = float(definition.get("ChannelBaseline") or 0) / step if step else 0

        def counts() -> Floats:
            values = table[:, index].astype(np.float32) + np.float32(offset)
            if padding:  # a padding of zero cannot be told from the baseline
                values[table[:, index] == padding] = np.nan
            return values

        return strips.Strip(
            _channel(definition, index + 1, step, rate_hz), len(table), counts, start_s
        )

    return [strip(index, one) for index, one in enumerate(group.ChannelDefinitionSequence[:count])]


def _code(definition: pydicom.Dataset, keyword: str) -> tuple[str, str]:
    item = (definition.get(keyword) or [pydicom.Dataset()])[0]
    return str(item.get("CodeValue") or ""), str(item.get("CodeMeaning") or "")


def _channel(definition: pydicom.Dataset, number: int, step: float, fs_hz: float | None) -> Channel:
    code, meaning = _code(definition, "ChannelSourceSequence")
    label = str(definition.get("ChannelLabel") or "")
    unit = " ".join(_code(definition, "ChannelSensitivityUnitsSequence"))
    scale = millivolts_in(unit)
    coded = _LEAD_CODE.fullmatch(code.strip())
    if not coded and ((unit.strip() and not scale) or is_other_signal(f"{meaning} {label}")):
        return Channel(
            f"{meaning} {label}", signal_words(f"{meaning} {label}"), None, fs_hz, idle=True
        )
    # The words come first, since some writers number their channels in place of the codes.
    texts = (meaning, strips.coded_lead(int(coded[1])) if coded else "", label)
    named = (strips.ecg_channel(text, number, step * (scale or 0), fs_hz) for text in texts)
    return min(named, key=lambda channel: channel.name == f"ECG {number}")
