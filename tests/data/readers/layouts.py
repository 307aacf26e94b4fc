"""Write an ECG in each layout that the readers know.

    layout = LAYOUTS["movesense"]
    path = layout.write(folder, ecg(layout.fs_hz))

Where a layout has room for them, the file carries `PATIENT` and `BORN`.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import cache, partial
from pathlib import Path

import numpy as np

from fedecg.data.synthetic import synthesize

PATIENT = "Testname Placeholder"
BORN = date(1961, 7, 23)
RECORD_NUMBER = "MRN4417705"
START = np.datetime64("2024-01-01T09:00:00")

APPLE_KEYS = {
    "en": "Name|Date of Birth|Device|Sample Rate|Lead|Unit",
    "de": "Name|Geburtstag|Gerät|Messrate|Ableitung|Einheit",
    "fr": "Nom|Date de naissance|Appareil|Fréquence d’échantillonnage|Dérivation|Unité",
    "es": "Nombre|Fecha de nacimiento|Dispositivo|Frecuencia de muestreo|Derivación|Unidad",
    "sv": "Namn|Födelsedatum|Enhet|Samplingsfrekvens|Avledning|Enhet",
    "ru": "Имя|Дата рождения|Устройство|Частота замеров|Отведение|Единица",
    "ja": "名前|生年月日|デバイス|サンプルレート|リード|単位",
    "zh": "姓名|出生日期|设备|采样速率|导联|单位",
    "vi": "Tên|Ngày sinh|Thiết bị|Tốc độ mẫu|Đạo trình|Đơn vị",
}
# The word for hertz, the lead, the unit, and how a number's sign and two parts are written.
APPLE_LOCALES = {
    "en": ("hertz", "Lead I", "µV", "{-}{}.{}"),
    "de": ("Hertz", "Ableitung I", "µV", "{-}{},{}"),
    "fr": ("hertz", "Dérivation I", "µV", '"{-}{},{}"'),
    "es": ("hercios", "Derivación I", "µV", "{-}{},{}"),
    "sv": ("hertz", "Avledning I", "µV", "{−}{},{}"),
    "ru": ("герц", "Отведение I", "мкВ", "{-}{},{}"),
    "ja": ("ヘルツ", "リードI", "μV", "{-}{}.{}"),
    "zh": ("赫兹", "导联I", "μV", "{-}{}.{}"),
    "vi": ("héc", "Đạo trình I", "µV", "{-}{},{}"),
}


@cache
def ecg(fs_hz, seconds=12):
    """Return sinus rhythm in millivolts. The array is shared, so it is read-only."""
    signal_mv = np.array(synthesize("NSR", seconds, fs_hz, seed=1).signal_mv, np.float64)
    signal_mv.flags.writeable = False
    return signal_mv


def write_lines(path, lines, encoding="utf-8"):
    path.write_bytes("".join(f"{line}\n" for line in lines).encode(encoding))
    return path


def _timed(signal_mv, fs_hz):
    return zip(np.arange(len(signal_mv)) / fs_hz, signal_mv, strict=True)


def _breathing(samples, fs_hz):
    return np.sin(2 * np.pi * 0.25 * np.arange(samples) / fs_hz)


def plain_csv(path, signal_mv, fs_hz):
    rows = (f"{t:.5f},{v:.3f}".replace("nan", "") for t, v in _timed(signal_mv, fs_hz))
    return write_lines(path, ["time_s,ecg_mV", *rows])


def apple_watch(path, signal_mv, fs_hz, locale="en", encoding="utf-8"):
    keys = APPLE_KEYS[locale]
    hertz, lead, unit, form = APPLE_LOCALES[locale]

    def number(value):
        signed = form.replace("{-}", "-" * (value < 0)).replace("{−}", "−" * (value < 0))
        return signed.format(*f"{abs(value):.3f}".split("."))

    rate = number(fs_hz).replace('"', "") + f" {hertz}"
    values = [PATIENT, f'"{BORN:%b %d, %Y}"', '"Watch6,1"', f'"{rate}"' if '"' in form else rate]
    pairs = [",".join(pair) for pair in zip(keys.split("|"), [*values, lead, unit], strict=True)]
    samples = map(number, (signal_mv * 1000).tolist())
    return write_lines(path, [*pairs[:4], "", "", *pairs[4:], "", *samples], encoding)


def polar_sensor_logger(path, signal_mv, fs_hz):
    """The phone stamps each packet of 73 samples as it arrives; the sensor stamps each sample."""
    rows = (
        f"{START + np.timedelta64(round(i // 73 * 73e3 / fs_hz), 'ms')};"
        f"{599616000000000000 + round(t * 1e9)};{t * 1e3:.3f};{v * 1e3:.0f}"
        for i, (t, v) in enumerate(_timed(signal_mv, fs_hz))
    )
    return write_lines(
        path, ["Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]", *rows]
    )


def polar_ecglogger(path, signal_mv, fs_hz):
    rows = (
        f"{1704099600000000000 + round(t * 1e9)},{v:.3f}"
        + ("" if i % 108 else f",72,{800 + i % 50}")
        for i, (t, v) in enumerate(_timed(signal_mv, fs_hz))
    )
    return write_lines(path, ["time,ecg,hr,rr", *rows])


def movesense(path, signal_mv, fs_hz):
    rows = (f"{81234 + round(t * 1e3)},{v * 2621:.0f}" for t, v in _timed(signal_mv, fs_hz))
    return write_lines(path, ["Timestamp,Count", *rows])


def opensignals(path, signal_mv, fs_hz):
    device = {
        "sensor": ["EDA", "ECG"],
        "column": ["nSeq", "I1", "I2", "O1", "O2", "A1", "A2"],
        "sampling rate": fs_hz,
        "label": ["A1", "A2"],
        "comments": PATIENT,
        "resolution": [4, 1, 1, 1, 1, 10, 10],
    }
    header = ["OpenSignals Text File Format", json.dumps({"00:00:00": device}), "EndOfHeader"]
    others = 500 + 100 * _breathing(len(signal_mv), fs_hz)
    rows = (
        f"{i % 16}\t1\t1\t0\t0\t{other:.0f}\t{512 + 200 * v:.0f}\t"
        for i, (v, other) in enumerate(zip(signal_mv, others, strict=True))
    )
    return write_lines(path, [*(f"# {line}" for line in header), *rows])


def withings(path, signal_mv, fs_hz, more=()):
    """`more` holds the signal and the rate of each further row."""
    rows = (
        f'"2024-01-01 09:00:00",1,{rate},{len(mv) / rate:.0f},1,'
        f'"{",".join(f"{v * 1e3:.0f}" for v in mv)}",,{PATIENT}'
        for mv, rate in [(signal_mv, fs_hz), *more]
    )
    header = "date,type,frequency,duration,wearposition,signal,doctor_assessment,doctor_name"
    return write_lines(path, [header, *rows])


def fitbit(path, signal_mv, fs_hz):
    samples = " ".join(f"{v * 10922:5.0f}" for v in signal_mv)
    header = "reading_id,reading_time,result_classification,heart_rate,waveform_samples"
    return write_lines(path, [header, f"7,Mon Jan 01 09:00:00 UTC 2024,NSR,72,[{samples}]"])


def spreadsheet(path, signal_mv, fs_hz):
    rows = (f"{t * 1e3:.1f};{v * 1e3:.1f}\r".replace(".", ",") for t, v in _timed(signal_mv, fs_hz))
    title = f"Ruhe-EKG, {PATIENT}, Ableitung II\r"
    return write_lines(path, [title, "\r", "Zeit (ms);EKG (µV)\r", *rows], "utf-16")


def physionet_csv(path, signal_mv, fs_hz):
    rows = (
        f"'{t // 60:.0f}:{t % 60:06.3f}',{-v / 2:.3f},{v:.3f}" for t, v in _timed(signal_mv, fs_hz)
    )
    return write_lines(path, ["'Elapsed time','V5','MLII'", "'hh:mm:ss.mmm','mV','mV'", *rows])


def edf(path, signal_mv, fs_hz, annotations=None):
    import edfio

    is_bdf = path.suffix == ".bdf"
    container, channel = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [
        channel(_breathing(round(len(signal_mv) / fs_hz * 32), 32), 32, label="Resp"),
        channel(signal_mv * 1000, fs_hz, label="ECG II", physical_dimension="uV"),
    ]
    patient = edfio.Patient(name=PATIENT.replace(" ", "_"), birthdate=BORN)
    container(signals, patient=patient, annotations=annotations).write(path)
    return path


def wfdb_record(path, signal_mv, fs_hz, fmt="212", names=("V5", "MLII")):
    """The last of `names` holds the signal."""
    import wfdb

    count = len(names)
    wfdb.wrsamp(
        path.stem,
        fs_hz,
        ["mV"] * count,
        list(names),
        p_signal=np.column_stack([-signal_mv / 2] * (count - 1) + [signal_mv]),
        fmt=[fmt] * count,
        adc_gain=[400] * count,
        baseline=[0] * count,
        comments=[f"{PATIENT} {BORN}"],
        write_dir=str(path.parent),
    )
    return path


def wfdb_mat(path, signal_mv, fs_hz):
    from scipy.io import savemat

    savemat(path, {"val": np.round(signal_mv[None] * 1000).astype(np.int16)}, format="4")
    header = [
        f"{path.stem} 1 {fs_hz} {len(signal_mv)}",
        f"{path.name} 16+24 1000/mV 16 0 0 0 0 ECG",
    ]
    write_lines(path.with_suffix(".hea"), header)
    return path


def matlab(path, signal_mv, fs_hz):
    from scipy.io import savemat

    savemat(path, {"ecg": signal_mv, "Fs": fs_hz, "units": "mV", "name": PATIENT})
    return path


def npz(path, signal_mv, fs_hz):
    np.savez_compressed(path, signal=signal_mv, fs=fs_hz, unit="mV", name=PATIENT)
    return path


@dataclass(frozen=True)
class Layout:
    """`calibrated` and `lead` are what the reader should report."""

    writer: Callable[..., Path]
    file_name: str
    fs_hz: float
    calibrated: bool
    lead: str | None

    def write(self, folder, signal_mv):
        return self.writer(folder / self.file_name, signal_mv, self.fs_hz)


LAYOUTS = {
    "plain_csv": Layout(plain_csv, "plain.csv", 360, True, "ecg"),
    "apple_watch_en": Layout(apple_watch, "apple_en.csv", 512.508, True, "Lead I"),
    "apple_watch_de": Layout(
        partial(apple_watch, locale="de"), "apple_de.csv", 512, True, "Lead I"
    ),
    "polar_sensor_logger": Layout(polar_sensor_logger, "polar.txt", 130, True, "ecg"),
    "polar_ecglogger": Layout(polar_ecglogger, "ecglogger.csv", 130, False, "ecg"),
    "movesense": Layout(movesense, "movesense.csv", 128, False, None),
    "opensignals": Layout(opensignals, "opensignals.txt", 1000, False, "ECG A2"),
    "withings": Layout(withings, "signal.csv", 300, True, None),
    "fitbit": Layout(fitbit, "afib_ecg_reading_1.csv", 250, False, None),
    "spreadsheet": Layout(spreadsheet, "sheet.csv", 250, True, "Lead II"),
    "physionet_csv": Layout(physionet_csv, "samples.csv", 360, True, "MLII"),
    "edf": Layout(edf, "holter.edf", 256, True, "ECG II"),
    "bdf": Layout(edf, "biosemi.bdf", 512, True, "ECG II"),
    "wfdb": Layout(wfdb_record, "record.hea", 360, True, "MLII"),
    "wfdb_mat": Layout(wfdb_mat, "challenge.mat", 300, True, "ECG"),
    "matlab": Layout(matlab, "workspace.mat", 500, True, "ecg"),
    "npz": Layout(npz, "arrays.npz", 250, True, None),
}
