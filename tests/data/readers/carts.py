"""Write twelve leads as ECG carts and Holters do. Each file names `PATIENT` and has a median beat.

A writer takes a path, a map from lead to millivolts, and a rate.
"""

import base64
import binascii
import struct
import zlib

import numpy as np

from tests.data.readers.layouts import BORN, PATIENT, RECORD_NUMBER

EIGHT = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")
CODES = {name: code for code, name in enumerate(EIGHT, 1)} | {"III": 61, "aVR": 62, "aVL": 63}
CODES |= {"aVF": 64, "-aVR": 65}
FIRST, LAST = PATIENT.split()


def twelve_leads(signal_mv):
    """Return leads that obey Einthoven's law and all differ. Lead II is the signal."""
    one, two = 0.7 * np.roll(signal_mv, 2) + 0.02, signal_mv
    limbs = {"I": one, "II": two, "III": two - one, "aVR": -(one + two) / 2}
    limbs |= {"aVL": one - two / 2, "aVF": two - one / 2}
    return limbs | {f"V{n}": (0.5 * n - 1.7) * np.roll(signal_mv, n) for n in range(1, 7)}


def counts(signal_mv, microvolts):
    return np.round(np.asarray(signal_mv) * 1000 / microvolts).astype("<i2")


def median_beat(leads, fs_hz):
    return {name: signal[: round(1.2 * fs_hz)] / 2 for name, signal in leads.items()}


def aecg(path, leads, fs_hz, *, sets=None, kind="RHYTHM"):
    """`sets` is a list of start times and leads, for a cart that records a few leads at a time."""

    def sequence_set(start_s, leads):
        parts = [
            f'<code code="TIME_ABSOLUTE"/><value xsi:type="GLIST_TS">'
            f'<head value="202401010900{start_s:06.3f}"/>'
            f'<increment value="{1000 / fs_hz}" unit="ms"/></value>'
        ]
        for name, signal in leads.items():
            digits = " ".join(map(str, counts(signal - 0.1, 2.5)))
            parts.append(
                f'<code code="MDC_ECG_LEAD_{name.upper()}"/><value xsi:type="SLIST_PQ">'
                f'<origin value="0.1" unit="mV"/><scale value="2.5" unit="uV"/>'
                f"<digits>\n{digits}\n</digits></value>"
            )
        inner = "".join(f"<component><sequence>{part}</sequence></component>" for part in parts)
        return f"<component><sequenceSet>{inner}</sequenceSet></component>"

    path.write_text(
        '<?xml version="1.0"?>\n<!-- <trial> --><AnnotatedECG xmlns="urn:hl7-org:v3" '
        f'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"><id extension="{RECORD_NUMBER}"/>'
        f'<subject><name>{PATIENT}</name><birthTime value="{BORN:%Y%m%d}"/></subject>'
        f'<component><series><code code="{kind}"/>'
        '<derivation><derivedSeries><code code="REPRESENTATIVE_BEAT"/>'
        f"{sequence_set(0, median_beat(leads, fs_hz))}</derivedSeries></derivation>"
        f"{''.join(sequence_set(*one) for one in sets or [(0, leads)])}"
        "</series></component></AnnotatedECG>"
    )
    return path


def muse(path, leads, fs_hz, *, kinds=("Median", "Rhythm"), encoding="latin-1", gain="4.88"):
    def waveform(kind):
        stored = median_beat(leads, fs_hz) if kind == "Median" else leads
        text = (
            f"<Waveform><WaveformType>{kind}</WaveformType><SampleBase>{fs_hz // 10}</SampleBase>"
        )
        text += "<SampleExponent>1</SampleExponent>"
        for name in EIGHT:
            data = counts(stored[name], 4.88).tobytes()
            text += (
                f"<LeadData><LeadSampleCountTotal>{len(data) // 2}</LeadSampleCountTotal>"
                f"<LeadAmplitudeUnitsPerBit>{gain}</LeadAmplitudeUnitsPerBit><LeadID>{name}</LeadID>"
                "<LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits><LeadSampleSize>2</LeadSampleSize>"
                f"<LeadDataCRC32>{zlib.crc32(data)}</LeadDataCRC32>"
                f"<WaveFormData>\n{base64.encodebytes(data).decode()}</WaveFormData></LeadData>"
            )
        return text + "</Waveform>"

    path.write_text(
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n'
        '<!DOCTYPE RestingECG SYSTEM "restecg.dtd" [<!ELEMENT LeadID (#PCDATA)>]>\n'
        f"<RestingECG><PatientDemographics><PatientID>{RECORD_NUMBER}</PatientID>"
        f"<PatientLastName>{PATIENT} é & \x0b</PatientLastName><DateofBirth>{BORN}</DateofBirth>"
        f"</PatientDemographics>{''.join(map(waveform, kinds))}</RestingECG>",
        encoding,
    )
    return path


def lzw(data):
    """Code bytes as XLI does: ten bits a code, with a table that stops growing when full."""
    table, codes, run = {bytes([byte]): byte for byte in range(256)}, [], b""
    for byte in data:
        if (longer := run + bytes([byte])) in table:
            run = longer
            continue
        codes.append(table[run])
        if len(table) < 1023:
            table[longer] = len(table)
        run = bytes([byte])
    return to_bytes("".join(f"{code:010b}" for code in [*codes, table[run], 1023]))


def to_bytes(bits):
    return np.packbits(np.frombuffer(bits.encode(), np.uint8) - ord("0")).tobytes()


def _xli_chunk(values):
    errors = -np.diff(values.astype(int), 2)
    words = np.concatenate([values[:2], errors[1:] + 64, [64]]).astype(">i2").view(np.uint8)
    data = lzw(words[::2].tobytes() + words[1::2].tobytes())
    return struct.pack("<ihh", len(data), 1, errors[0]) + data


def philips(path, leads, fs_hz, *, version="1.04", coding="XLI", labels=None):
    stored = [counts(signal, 5) for signal in leads.values()]
    if coding in {"XLI", "unpacked"}:
        one, two, three, avr, avl, avf = stored[:6]
        stored[2:6] = (
            two - one - three,
            -((one + two) // 2) - avr,
            (one - three) // 2 - avl,
            (two + three) // 2 - avf,
        )
    data = b"".join(map(_xli_chunk if coding == "XLI" else np.ndarray.tobytes, stored))
    text, encoding = base64.encodebytes(data).decode(), "Base64"
    if coding == "Plain":
        text, encoding = " ".join(map(str, np.concatenate(stored))), "Plain"
    if version == "1.03":
        stated = f'compressflag="{coding == "XLI"}" compressmethod="XLI"'
    else:
        stated = f'numberofleads="12" leadlabels="{" ".join(labels or leads)}" resolution="5" '
        stated += f'samplespersecond="{fs_hz}"' + ' compression="XLI"' * (coding == "XLI")
    path.write_text(
        '<?xml version="1.0" encoding="UTF-16"?><restingecgdata xmlns="http://www3.medical.philips.com">'
        f"<documentinfo><documenttype>SierraECG</documenttype><documentversion>{version}"
        "</documentversion></documentinfo><dataacquisition><signalcharacteristics>"
        f"<samplingrate>{fs_hz}</samplingrate><signalresolution>5</signalresolution>"
        "<acquisitiontype>STD-12</acquisitiontype><numberchannelsallocated>12"
        "</numberchannelsallocated></signalcharacteristics></dataacquisition>"
        f"<patient><patientid>{RECORD_NUMBER}</patientid><name>{PATIENT}</name>"
        f"<dateofbirth>{BORN}</dateofbirth></patient><waveforms><parsedwaveforms {stated} "
        f'dataencoding="{encoding}" durationperchannel="{round(len(stored[0]) / fs_hz * 1000)}">'
        f"{text}</parsedwaveforms><repbeats><repbeat>AAAA</repbeat></repbeats></waveforms>"
        "</restingecgdata>",
        "utf-16",
    )
    return path


def dataset(**fields):
    from pydicom import Dataset

    made = Dataset()
    made.update(fields)
    return made


def multiplex(leads, fs_hz, *, scheme="SCPECG", order="<", unit="uV", **fields):
    """Return a DICOM multiplex group. A count is 2 µV by a correction of 1.25, above 100 µV."""
    size = {"mV": 1e-3}.get(unit, 1)
    definitions = []
    for name in leads:
        code, meaning = {
            "SCPECG": (f"5.6.3-9-{CODES.get(name)}", f"Lead {name}"),
            "MDC": (f"2:{CODES.get(name)}", "Ableitung"),
            "99LOCAL": ("L", name),
        }[scheme]
        source = dataset(CodeValue=code, CodingSchemeDesignator=scheme, CodeMeaning=meaning)
        definitions.append(
            dataset(
                ChannelSourceSequence=[source],
                ChannelSensitivity=2 * size,
                ChannelSensitivityCorrectionFactor=1.25,
                ChannelBaseline=100 * size,
                ChannelSensitivityUnitsSequence=[dataset(CodeValue=unit, CodeMeaning=unit)],
            )
        )
    table = np.column_stack([counts(signal - 0.1, 2.5) for signal in leads.values()])
    stated = {
        "WaveformOriginality": "ORIGINAL",
        "NumberOfWaveformChannels": len(leads),
        "NumberOfWaveformSamples": len(table),
        "SamplingFrequency": fs_hz,
        "ChannelDefinitionSequence": definitions,
        "WaveformBitsAllocated": 16,
        "WaveformSampleInterpretation": "SS",
        "WaveformData": table.astype(f"{order}i2").tobytes(),
    }
    return dataset(**stated | fields)


def dicom(path, leads, fs_hz, *, groups=None, syntax="1.2.840.10008.1.2.1", preamble=True):
    from pydicom import FileMetaDataset

    if groups is None:
        beat = median_beat(leads, fs_hz)
        groups = [multiplex(beat, fs_hz, WaveformOriginality="DERIVED"), multiplex(leads, fs_hz)]
    made = dataset(
        SOPClassUID="1.2.840.10008.5.1.4.1.1.9.1.1",
        SOPInstanceUID="2.25.1",
        PatientName=f"{LAST}^{FIRST}",
        PatientID=RECORD_NUMBER,
        PatientBirthDate=f"{BORN:%Y%m%d}",
        WaveformSequence=groups,
    )
    if preamble:
        made.file_meta = FileMetaDataset()
        made.file_meta.TransferSyntaxUID = syntax
        made.save_as(path, enforce_file_format=True)
    else:
        made.save_as(path, implicit_vr=True, little_endian=True)
    return path


def ishne(path, leads, fs_hz, *, codes=range(5, 17), count_all=False):
    table = np.column_stack([counts(signal, 2.5) for signal in leads.values()])
    note, absent = f"{PATIENT} {BORN}".encode(), [-9] * 12
    stated = table.size if count_all else len(table)
    header = struct.pack(
        "<4ih40s40s20s2h3h18xh12h12h12hh40sh248x",
        *(len(note), stated, 522, 522 + len(note), 1),
        *(FIRST.encode(), LAST.encode(), RECORD_NUMBER.encode(), 1, 1),
        *(BORN.day, BORN.month, BORN.year, len(leads)),
        *[*list(codes)[: len(leads)], *absent][:12],
        *[1] * 12,
        *([2500] * len(leads) + absent)[:12],
        *(0, b"digital", fs_hz),
    )
    checksum = struct.pack("<H", binascii.crc_hqx(header + note, 0xFFFF))
    path.write_bytes(b"ISHNE1.0" + checksum + header + note + table.tobytes())
    return path


def kardia(path, leads, fs_hz):
    def block(name, data):
        whole = name + struct.pack("<I", len(data)) + data
        return whole + struct.pack("<I", sum(whole))

    blocks = [block(b"info", f"{BORN} {PATIENT}".encode().ljust(264, b"\0"))]
    blocks += [block(b"fmt ", struct.pack("<BHHBH", 1, fs_hz, 500, 14, 0))]
    blocks += [block(b"avg ", counts(leads["I"][:450], 1).tobytes())]
    for mark, signal in zip(b" 23456789abc", leads.values(), strict=False):
        blocks.append(block(b"ecg%c" % mark, counts(signal, 0.5).tobytes()))
    path.write_bytes(b"ALIVE\0\0\0\5\0\0\0" + b"".join(blocks))
    return path
