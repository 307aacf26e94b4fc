"""Philips' Sierra ECG XML, versions 1.03 and 1.04, plain or compressed with XLI.

XLI codes each lead's second differences with LZW, which sierraecg decodes. Its own reader is not
used, since it gives no unit, decodes every lead, and has no bound on what it unpacks.
"""

import struct
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from sierraecg.lzw import LzwDecoder

from fedecg.data.readers import limits
from fedecg.data.readers.hospital import markup, strips
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.readers.stored import Stored
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

_CHUNK = struct.Struct("<i2xh")  # its length, and the first of its differences
_MAX_XLI_SAMPLES = 200_000  # a cart stores 5,500
_STRIP_S = 10
_MOST_PULSE_LEVELS = 8

Lead = Callable[[int], Floats]


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    root = markup.parse(path)
    waveforms = root.find(".//parsedwaveforms")
    if waveforms is None or not (waveforms.text or "").strip():
        raise InputError(strips.ONLY_MEDIAN)

    def setting(attribute: str, *tags: str) -> str:
        """Version 1.04 has on the waveforms what 1.03 has among the signal's characteristics."""
        texts = (root.findtext(f".//signalcharacteristics/{tag}") for tag in tags)
        return waveforms.get(attribute) or next(filter(None, texts), "")

    rate_hz = markup.number(setting("samplespersecond", "samplingrate"))
    microvolts = markup.number(setting("resolution", "signalresolution", "resolution")) or 0
    labels = setting("leadlabels").split()
    count = int(
        setting("numberofleads", "numberchannelsvalid", "numberchannelsallocated")
        or len(labels)
        or 12
    )
    limits.check_channels(count)
    if not labels and setting("", "acquisitiontype").startswith(("STD", "10-WIRE")):
        labels = list(STANDARD_LEADS)
    channels = [
        strips.ecg_channel(label, number, microvolts / 1000, rate_hz)
        for number, label in enumerate((labels + [""] * count)[:count], 1)
    ]
    stated = round((markup.number(setting("durationperchannel")) or 0) * (rate_hz or 0) / 1000)
    lead = _leads(waveforms, count, stated)
    if [channel.name for channel in channels[:6]] == list(STANDARD_LEADS[:6]):
        lead = _with_limb_leads(lead, always=_is_xli(waveforms))
    samples = len(lead(0))
    if samples < stated:
        limits.warn(limits.CUT_SHORT)

    def counts(index: int) -> Floats:
        return _without_pulse(lead(index), round(_STRIP_S * (rate_hz or 0)))

    group = [
        strips.Strip(channel, samples, partial(counts, i)) for i, channel in enumerate(channels)
    ]
    return strips.assemble([group], fs_hz)


def _is_xli(waveforms: Element) -> bool:
    method = (waveforms.get("compression") or waveforms.get("compressmethod") or "").lower()
    flag = waveforms.get("compressflag", "").lower()
    if flag != "false" and method not in {"xli", "uncompressed", "none", ""}:
        raise InputError("its samples are compressed, but not with XLI. Export it uncompressed.")
    return flag != "false" and (method == "xli" or (flag == "true" and not method))


def _leads(waveforms: Element, count: int, stated: int) -> Lead:
    """Return a function that gives each lead's numbers as they are stored."""
    if waveforms.get("dataencoding", "").lower() == "plain":
        values = markup.from_digits(waveforms.text)
    elif _is_xli(waveforms):
        data, chunks, start = markup.from_base64(waveforms.text), [], 0
        for _ in range(count):
            size, first = _CHUNK.unpack_from(data, start)
            start += _CHUNK.size + max(size, 0)
            limits.check_complete(claimed_bytes=start, held_bytes=len(data))
            chunks.append((data[start - size : start], first))
        return cache(lambda index: _decode_xli(*chunks[index]))
    else:
        values = np.frombuffer(markup.from_base64(waveforms.text), "<i2").astype(np.float32)
    samples = stated or len(values) // count
    limits.check_complete(claimed_bytes=2 * samples * count, held_bytes=2 * len(values))
    return lambda index: values[index * samples :][:samples]


def _decode_xli(chunk: bytes, first: int) -> Floats:
    data = bytes(islice(iter(LzwDecoder(chunk, bits=10).read, -1), 2 * _MAX_XLI_SAMPLES + 1))
    if len(data) > 2 * _MAX_XLI_SAMPLES:
        raise InputError(
            f"a lead unpacks to over the limit of {_MAX_XLI_SAMPLES:,} samples. Export it again."
        )
    # All the high bytes come first. After two samples, each word is the next one's difference.
    high, low = np.frombuffer(data + bytes(len(data) % 2), np.uint8).reshape(2, -1).astype(np.int64)
    words = (high << 8 | low).astype(np.int16).astype(np.int64)
    stored = np.concatenate([words[:2], [-first], 64 - words[2:-1]])
    return strips.undo_differences(stored, 2).astype(np.float32)


def _with_limb_leads(stored: Lead, *, always: bool) -> Lead:
    """Restore III, aVR, aVL and aVF, which XLI stores as their distance from Einthoven's sums."""

    @cache
    def lead(index: int) -> Floats:
        if not 2 <= index < 6:
            return stored(index)
        one, two = lead(0), lead(1)
        if index == 2:
            expected = two - one
        elif index == 3:
            expected = -((one + two) // 2)
        else:
            expected = (one - lead(2)) // 2 if index == 4 else (two + lead(2)) // 2
        # A file that was only unpacked still holds the distances, which are near zero.
        restored = expected - stored(index)
        is_distance = always or np.abs(stored(index)).sum() < np.abs(restored).sum() / 10
        return restored if is_distance else stored(index)

    return lead


def _without_pulse(counts: Floats, strip_samples: int) -> Floats:
    """Mark as missing the calibration pulse that some carts put in an eleventh second."""
    tail = counts[strip_samples:]
    if 0 < len(tail) <= strip_samples / 5 and len(np.unique(tail)) <= _MOST_PULSE_LEVELS:
        return np.concatenate([counts[:strip_samples], np.full(len(tail), np.nan, np.float32)])
    return counts
