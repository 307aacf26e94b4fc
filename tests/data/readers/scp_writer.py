"""Write SCP-ECG, with any of its kinds of compression."""

import binascii
import struct

import numpy as np

from fedecg.signal.beats import detect_beats
from tests.data.readers.carts import CODES, EIGHT, FIRST, LAST, counts, to_bytes
from tests.data.readers.layouts import BORN, RECORD_NUMBER

MICROVOLTS = 5
BEFORE, AFTER = 100, 200  # samples of the reference beat around its fiducial
# Each entry is a prefix, the bits after it, whether it is a value or a table's number, and that.
OWN_TABLES = [
    [("0", 0, 1, 0), ("100", 0, 1, 1), ("101", 0, 1, -1), ("110", 4, 1, 0), ("111", 0, 0, 2)],
    [("0", 16, 1, 0), ("10", 0, 0, 1)],
]


def _twos(value, bits):
    return f"{value % 2**bits:0{bits}b}"


def default_code(value):
    if abs(value) <= 8:
        return "1" * abs(value) + "0" + ("" if value == 0 else str(int(value < 0)))
    return "1111111110" + _twos(value, 8) if abs(value) < 128 else "1" * 10 + _twos(value, 16)


def own_code(value):
    small = {0: "0", 1: "100", -1: "101"}.get(value, "110" + _twos(value, 4))
    return small if abs(value) < 8 else f"1110{_twos(value, 16)}10"


def _coded(leads, nanovolts, interval_us, order, bimodal, huffman):
    chunks = []
    for values in leads:
        values = np.concatenate([values[:order], np.diff(values.astype(int), order)])
        code = {"default": default_code, "own": own_code}.get(huffman)
        data = (
            to_bytes("".join(map(code, values.tolist())))
            if code
            else values.astype("<i2").tobytes()
        )
        chunks.append(data)
    sizes = (len(chunk) % 2**16 for chunk in chunks)
    stated = struct.pack(f"<HHBB{len(leads)}H", nanovolts, interval_us, order, bimodal, *sizes)
    return stated + b"".join(chunks)


def _tables(huffman):
    if huffman == "default":
        return struct.pack("<H", 19999)
    data = struct.pack("<H", len(OWN_TABLES))
    for table in OWN_TABLES:
        data += struct.pack("<H", len(table))
        for prefix, bits, mode, value in table:
            size = len(prefix)
            data += struct.pack("<BBBhI", size, size + bits, mode, value, int(prefix[::-1], 2))
    return data


def _decimated(values, protected):
    parts, done = [], 0
    for start, stop in [*protected, (len(values), len(values))]:
        parts += [values[done:start].reshape(-1, 4).mean(axis=1).round(), values[start:stop]]
        done = stop
    return np.concatenate(parts).astype(int)


def _section(number, body):
    body += bytes(len(body) % 2)
    rest = struct.pack("<HIBB6s", number, 16 + len(body), 20, 20, b"SCPECG" * (number == 0)) + body
    return struct.pack("<H", binascii.crc_hqx(rest, 0xFFFF)) + rest


def scp(
    path, leads, fs_hz, *, huffman="default", order=2, subtract=False, bimodal=False, rhythm=True
):
    names = [name for name in EIGHT if name in leads]
    signals, interval_us = [leads[name] for name in names], round(1e6 / fs_hz)
    samples = len(signals[0])
    peaks = detect_beats(leads["II"], fs_hz) if subtract or bimodal else [BEFORE]
    peaks = [int(peak) for peak in peaks if BEFORE <= peak < samples - AFTER]
    beats = [counts(signal[peaks[0] - BEFORE : peaks[0] + AFTER], 1) for signal in signals]
    protected = [((peak - 40) // 4 * 4, (peak + 40) // 4 * 4) for peak in peaks]
    kinds = [int(number == 2) for number in range(len(peaks))]  # the third is left as it is

    residuals = []
    for signal, beat in zip(signals, beats, strict=True):
        residual = np.array(signal)
        for peak, kind in zip(peaks, kinds, strict=True):
            residual[peak - 90 : peak + 180] -= subtract * (kind == 0) * beat[10:-20] / 1000
        residual = counts(residual, MICROVOLTS)
        residuals.append(_decimated(residual, protected) if bimodal else residual)

    tags = {0: LAST.encode() + b"\0", 1: FIRST.encode() + b"\0", 2: RECORD_NUMBER.encode() + b"\0"}
    tags |= {10: struct.pack("<HBB", BORN.year, BORN.month, BORN.day), 14: bytes(42)}
    tags |= {25: struct.pack("<HBB", 2024, 1, 1), 26: bytes(3), 255: b""}
    zones = b"".join(
        struct.pack("<HIII", kind, peak - 89, peak + 1, peak + 180)
        for peak, kind in zip(peaks, kinds, strict=True)
    )
    zones += b"".join(struct.pack("<II", start + 1, stop) for start, stop in protected)
    bodies = {
        1: b"".join(struct.pack("<BH", tag, len(value)) + value for tag, value in tags.items()),
        2: huffman and _tables(huffman),
        3: bytes([len(names), subtract | 4 | len(names) << 3])
        + b"".join(struct.pack("<IIB", 1, samples, CODES[name]) for name in names),
        4: struct.pack("<HHH", (BEFORE + AFTER) * interval_us // 1000, BEFORE + 1, len(peaks))
        + zones,
        5: _coded(beats, 1000, interval_us, order, 0, huffman),
        6: rhythm
        and _coded(
            residuals,
            MICROVOLTS * 1000,
            interval_us * (4 if bimodal else 1),
            order,
            bimodal,
            huffman,
        ),
    }
    pointers, sections, place = struct.pack("<HII", 0, 136, 7), b"", 143
    for number in range(1, 12):
        section = _section(number, bodies[number]) if bodies.get(number) else b""
        pointers += struct.pack("<HII", number, len(section), place * bool(section))
        sections, place = sections + section, place + len(section)
    record = struct.pack("<I", place - 1) + _section(0, pointers) + sections
    path.write_bytes(struct.pack("<H", binascii.crc_hqx(record, 0xFFFF)) + record)
    return path
