"""Small records and windows whose right labels are plain to see."""

import numpy as np
import wfdb

from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.sources import load_dataset
from fedecg.data.tasks import task_named
from fedecg.data.windows import Windows
from fedecg.signal.filters import Filters, clean_windows


def pulses(seconds, fs_hz=250, seed=0):
    """Return a 1 mV spike in the middle of every second, on a little noise."""
    times = np.arange(round(seconds * fs_hz)) / fs_hz
    noise = np.random.default_rng(seed).normal(0, 0.01, len(times))
    return np.exp(-(((times % 1 - 0.5) / 0.02) ** 2)) + noise


def write_record(folder, name, beats, notes=(), *, fs_hz=250, leads=None, comments=None):
    """Write a record with a beat a second: `beats` has a symbol, or a space, for each.

    `notes` holds (seconds, symbol, text), and `leads` maps each lead's name to its signal.
    """
    folder.mkdir(parents=True, exist_ok=True)
    leads = leads or {"II": pulses(len(beats), fs_hz)}
    wfdb.wrsamp(
        name,
        fs=fs_hz,
        units=["mV"] * len(leads),
        sig_name=list(leads),
        p_signal=np.column_stack(list(leads.values())),
        fmt=["16"] * len(leads),
        adc_gain=[1000] * len(leads),
        baseline=[0] * len(leads),
        comments=comments,
        write_dir=str(folder),
    )
    marks = [(second + 0.5, symbol, "") for second, symbol in enumerate(beats) if symbol != " "]
    times, symbols, texts = zip(*sorted([*marks, *notes]), strict=True)
    samples = np.round(np.array(times) * fs_hz).astype(int)
    wfdb.wrann(name, "atr", samples, list(symbols), aux_note=list(texts), write_dir=str(folder))
    return folder / f"{name}.hea"


def make_windows(labels, patients):
    """Return distinct windows with these labels and patients."""
    patients = np.array([str(patient) for patient in patients])
    signals = np.arange(len(labels), dtype=np.float32)[:, None]
    return Windows(signals, np.array(labels), patients, patients, np.zeros(len(labels)))


def load(source, task="rhythm", classes=None, leads=None, **options):
    task = task_named(task, classes, leads) if isinstance(task, str) else task
    return load_dataset(source, Filters(), task, **options)


def label_names(dataset):
    return [dataset.classes[label] for label in dataset.windows.labels]


def twelve(seed=0, seconds=10, fs_hz=100):
    """Return twelve leads, of which lead i has spikes of (i + 1) / 10 mV."""
    return np.outer(np.arange(1, 13) / 10, pulses(seconds, fs_hz, seed))


def write_twelve(path, signals_mv, fs_hz=100, *, comments=(), gain=1000, suffix=".dat", offset=0):
    """Write a record as PTB-XL and the Challenges do, at `path` without a suffix."""
    path.parent.mkdir(parents=True, exist_ok=True)
    counts = np.round(signals_mv.T * gain).astype("<i2")
    path.with_suffix(suffix).write_bytes(bytes(offset) + counts.tobytes())
    form = f"16+{offset}" if offset else "16"
    lines = [f"{path.name} 12 {fs_hz} {len(counts)}"]
    lines += [f"{path.name}{suffix} {form} {gain}/mV 16 0 0 0 0 {lead}" for lead in STANDARD_LEADS]
    path.with_suffix(".hea").write_text("\n".join([*lines, *comments]) + "\n")


def write_ptbxl(folder, statements, *, sites=None, fs_hz=100):
    """Write a record for each string of statements. Record n has `strat_fold` n, counted to 10."""
    lines = ["ecg_id,patient_id,age,sex,site,device,scp_codes,strat_fold,filename_lr,filename_hr"]
    for row, codes in enumerate(statements):
        names = [f"records{n}/00000/{row + 1:05}_{end}" for n, end in ((100, "lr"), (500, "hr"))]
        write_twelve(folder / names[fs_hz == 500], twelve(row, fs_hz=fs_hz), fs_hz)
        scp = dict.fromkeys(codes.split(), 0.0)
        about = (
            f"{row + 1},{row + 1}.0,{300 if row else 56}.0,{row % 2},{sites[row] if sites else 0.0}"
        )
        lines.append(f'{about},CS-12   E,"{scp}",{row % 10 + 1},{",".join(names)}')
    (folder / "ptbxl_database.csv").write_text("\n".join(lines) + "\n")
    return folder


def findings(dataset):
    """Return for each window its classes that are present, and with a `?` those unknown."""
    marks = {1: "", -1: "?"}
    return [
        " ".join(
            name + marks[state] for name, state in zip(dataset.classes, row, strict=True) if state
        )
        for row in dataset.windows.labels.tolist()
    ]


def heights(dataset):
    """Return the height of each lead of each window, in tenths of that of a spike of 1 mV."""
    unit = clean_windows(pulses(10, 100)[None], 100, Filters()).max()
    return np.round(10 * dataset.windows.signals[:].max(axis=-1) / unit).astype(int).tolist()
