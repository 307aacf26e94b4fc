"""Write an ECG as laboratory software and wearables export it, and list every format."""

import gzip
import json
import struct
import zipfile
import zlib
from functools import partial

import numpy as np
from scipy.io import savemat

from tests.data.readers import carts
from tests.data.readers.layouts import BORN, LAYOUTS, PATIENT, Layout, write_lines
from tests.data.readers.scp_writer import scp


def _pulse(samples):
    return np.sin(np.arange(samples) / 30)


def labchart_block(signal_mv, fs_hz, *, before="{t:g}\t", titles=("Pulse", "ECG")):
    header = [
        f"Interval=\t{1 / fs_hz:g} s",
        "ExcelDateTime=\t4.5292375e+04\t01/01/24 09:00:00.000000",
        "TimeFormat=\tStartOfBlock",
        "DateFormat=\t",
        "ChannelTitle=\t" + "\t".join(titles),
        "Range=\t10.000 V\t500.0 µV",
        "UnitName=\tmmHg\t*",
    ]
    rows = [
        f"{before.format(t=i / fs_hz)}{other:.4f}\t{v * 1000:.1f}"
        + f'\t#* "{PATIENT} = {BORN}' * (i % 400 == 0)
        for i, (v, other) in enumerate(zip(signal_mv, _pulse(len(signal_mv)), strict=True))
    ]
    return header + rows


def labchart_text(path, signal_mv, fs_hz, **options):
    return write_lines(path, labchart_block(signal_mv, fs_hz, **options), "cp1252")


def labchart_matlab(path, signal_mv, fs_hz, more=(), **fields):
    """The first channel is off in every block, and the second is at a tenth of the rate."""
    data, starts, ends, rates = [], [], [], []
    for mv, rate_hz in [(signal_mv, fs_hz), *more]:
        first, slow = len(data) + 1, _pulse(len(mv) // 10)
        data += [*slow, *(mv / 1000)]
        starts.append([-1, first, first + len(slow)])
        ends.append([-1, first + len(slow) - 1, len(data)])
        rates.append([0, rate_hz / 10, rate_hz])
    tables = {"datastart": starts, "dataend": ends, "samplerate": rates}
    tables["unittextmap"] = [[-1, 1, 2]] * len(starts)
    contents = {name: np.array(table, float).T for name, table in tables.items()}
    contents |= {"titles": ["ECG off", PATIENT, "ECG"], "unittext": ["mmHg", "V"]}
    savemat(path, {"data": data, "comtext": PATIENT} | contents | fields)
    return path


def biopac_text(path, signal_mv, fs_hz, *, separator="\t", timed=True, counted="{n}"):
    header = [f"{PATIENT}.acq", f"{1000 / fs_hz:g} msec/sample", "2 channels"]
    header += ["RSP100C", "Volts", "ECG (.05 - 35 Hz)", "mV"]
    rows = [["min", "CH1", "CH2"], ["", *[counted.format(n=len(signal_mv))] * 2]]
    rows += [
        [f"{i / fs_hz / 60:.3g}", f"{other:.5f}", f"{v:.5f}"]
        for i, (v, other) in enumerate(zip(signal_mv, _pulse(len(signal_mv)), strict=True))
    ]
    return write_lines(
        path, header + [separator.join(row[not timed :]) + separator for row in rows]
    )


def biopac_matlab(path, signal_mv, fs_hz):
    data = np.column_stack([_pulse(len(signal_mv)), signal_mv])
    texts = {"labels": ["RSP100C", "ECG100C"], "units": ["Volts", "mV"], "isi_units": "ms"}
    savemat(path, {"data": data, "isi": 1000 / fs_hz, "start_sample": 0} | texts)
    return path


def acqknowledge(path, signal_mv, fs_hz, *, packed=None):
    """Write version 4.1, big-endian. With `packed`, which compresses bytes, it is compressed."""
    slow, counts = _pulse(len(signal_mv) // 2), carts.counts(signal_mv - 0.5, 2)
    graph = struct.pack(">hiih4xd", 0, 84, 2000, 2, 1000 / fs_hz).ljust(972, b"\0")
    data = (graph + struct.pack(">i", packed is not None)).ljust(2000, b"\0")
    for title, unit, values, divider in [(PATIENT, "Volts", slow, 2), ("ECG", "mV", counts, 1)]:
        stated = (200, title.encode(), unit.encode(), len(values), 0.002, 0.5, divider)
        data += struct.pack(">i2x40s22x20sidd44xh", *stated).ljust(200, b"\0")
    data += struct.pack(">i4h", 4, 8, 1, 2, 2)
    if packed is None:
        frames = np.rec.fromarrays([slow, counts[::2], counts[1::2]], formats=">f8,>i2,>i2")
        data += frames.tobytes()
    data += struct.pack(">3i13x", 25, 1, 0) + struct.pack(">i", 4)  # no markers, and no journal
    if packed is not None:
        data += bytes(52)
        for values in (slow, counts):
            stream = packed(values.tobytes())
            data += struct.pack(">44x4i", 0, 0, values.nbytes, len(stream)) + stream
    path.write_bytes(data)
    return path


def shimmer(path, signal_mv, fs_hz, *, old=False):
    """The older tools have rows for the device and the form, and give raw counts too."""
    columns = [("Timestamp_Unix", "ms", 1.7e12 + np.arange(len(signal_mv)) * 1000 / fs_hz)]
    columns += [("ECG_EMG_Status1", "no_units", 128 + 0 * signal_mv)]
    columns += [("ECG_RESP_24BIT", "mV", _pulse(len(signal_mv)))]
    columns += [("ECG_LL-RA_24BIT", "No Units", signal_mv * -9000)] * old
    columns += [("ECG_LA-RA_24BIT", "mV", signal_mv / 2)]
    columns += [("ECG_LL-RA_24BIT", "mVolts" if old else "mV", signal_mv)]
    names, units, values = zip(*columns, strict=True)
    if old:
        forms = ["RAW" if unit == "No Units" else "CAL" for unit in units]
        rows = [["Shimmer"] * len(names), names, forms, units]
    else:
        rows = [['"sep=\t"'], [f"Resp_{PATIENT[:8]}_{name}_CAL" for name in names], units]
    rows += [[f"{value:.4f}" for value in row] for row in zip(*values, strict=True)]
    return write_lines(path, ["\t".join(row) + "\t" * (len(row) > 1) for row in rows])


def movesense_packets(signal_mv, fs_hz, unit_mv=0.000381469726563):
    values = signal_mv / unit_mv
    packets = (values.round(4) if unit_mv == 1 else values.round().astype(int)).reshape(-1, 16)
    times = (5000 + round(16_000 * i / fs_hz) for i in range(len(packets)))
    return [{"Timestamp": t, "Samples": p.tolist()} for t, p in zip(times, packets, strict=True)]


def movesense_json(path, signal_mv, fs_hz):
    motion = {"acc": {"Timestamp": 1, "ArrayAcc": [{"x": 0, "y": 1, "z": 9.8}]}}
    packets = [{"ecg": packet} for packet in movesense_packets(signal_mv, fs_hz)]
    path.write_text(json.dumps({"name": PATIENT, "data": [motion, *packets]}, indent=1))
    return path


def header_struct(path, signal_mv, fs_hz):
    header = {"label": np.array(["Resp", "ECG II"], object), "frequency": [fs_hz, fs_hz]}
    header |= {"units": np.array(["Ohm", "uV"], object), "patientID": PATIENT}
    record = np.array([_pulse(len(signal_mv)), signal_mv * 1000])
    savemat(path, {"hdr": header, "record": record}, do_compression=True)
    return path


def gzipped(path, source):
    with path.open("wb") as file, gzip.GzipFile(PATIENT, "wb", 1, file) as packed:
        packed.write(source.read_bytes())
    return path


def zipped(path, *sources, folder=PATIENT):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for source in sources:
            archive.write(source, f"{folder}/{source.name}")
    return path


def _cart(writer, file_name, fs_hz=500):
    def write(path, signal_mv, fs_hz):
        return writer(path, carts.twelve_leads(signal_mv), fs_hz)

    return Layout(write, file_name, fs_hz, True, "II")


CARTS = {
    "DICOM": _cart(carts.dicom, "ecg.dcm"),
    "HL7 aECG": _cart(carts.aecg, "aecg.xml"),
    "GE MUSE XML": _cart(carts.muse, "muse.xml", 250),
    "Philips Sierra XML": _cart(carts.philips, "sierra.xml"),
    "SCP-ECG": _cart(scp, "ecg.scp"),
    "ISHNE": _cart(carts.ishne, "holter.ecg", 200),
    "Kardia ATC": _cart(carts.kardia, "kardia.atc", 300),
}
EXPORTS = {
    "LabChart text": Layout(labchart_text, "labchart.txt", 400, True, "ECG"),
    "LabChart MATLAB": Layout(labchart_matlab, "labchart.mat", 400, True, "ECG"),
    "BIOPAC text": Layout(biopac_text, "biopac.txt", 500, True, "ECG"),
    "BIOPAC MATLAB": Layout(biopac_matlab, "biopac.mat", 500, True, "ECG100C"),
    "AcqKnowledge": Layout(acqknowledge, "graph.acq", 500, True, "ECG"),
    "AcqKnowledge, compressed": Layout(
        partial(acqknowledge, packed=zlib.compress), "packed.acq", 500, True, "ECG"
    ),
    "Movesense JSON": Layout(movesense_json, "movesense.json", 256, True, "ECG"),
    "delimited text, Shimmer": Layout(shimmer, "shimmer.csv", 256, True, "II"),
    "delimited text, old Shimmer": Layout(partial(shimmer, old=True), "old.dat", 256, True, "II"),
    "MATLAB, header struct": Layout(header_struct, "struct.mat", 250, True, "ECG II"),
}
FORMATS = CARTS | EXPORTS
EVERY_LAYOUT = LAYOUTS | FORMATS
