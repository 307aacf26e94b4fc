"""The synthetic cohort, written once into the cache.

The built-in tasks on one lead get 40 patients. Any other gets 300 at six sites, with four
twelve-lead recordings each.
"""

import shutil
import zlib
from pathlib import Path

from filelock import FileLock

from fedecg.data import synthetic
from fedecg.data.coded import CodedSource
from fedecg.data.synthetic import hospitals
from fedecg.data.synthetic.varied import VERSION as VARIED_VERSION
from fedecg.errors import InputError
from fedecg.storage import cache_folder, write_atomically, writing

DEFAULT_PATIENTS = 40
MOST_PATIENTS = 5_000


def describe_coded(option: str) -> CodedSource:
    """Describe the cohort that has twelve leads and findings, with `option` patients."""
    return hospitals.describe(_patients(option, hospitals.PATIENTS))


def _patients(option: str, default: int) -> int:
    count = option or str(default)
    if not (count.isdecimal() and 1 <= float(count) <= MOST_PATIENTS):
        raise InputError(
            f"'synthetic:{option}' needs a number of patients from 1 to {MOST_PATIENTS:,} after "
            "the colon, e.g. synthetic:100."
        )
    return int(count)


def fetch(option: str, *, varied: bool = False) -> Path:
    """Return the folder of a cohort with `option` patients, writing it unless it is there whole."""
    count = _patients(option, DEFAULT_PATIENTS)
    kind = f"-varied{VARIED_VERSION}" if varied else ""
    folder = cache_folder("synthetic") / f"v{synthetic.VERSION}-{count}{kind}"
    receipt = folder.with_suffix(".done")  # written last, so a crash leaves none that matches
    with writing(folder), FileLock(folder.with_suffix(".lock")):
        if not (receipt.is_file() and receipt.read_bytes() == _listing(folder)):
            shutil.rmtree(folder, ignore_errors=True)
            write = synthetic.write_varied_cohort if varied else synthetic.write_cohort
            write(folder, count)
            write_atomically(receipt, _listing(folder))
    return folder


def _listing(folder: Path) -> bytes:
    files = sorted(folder.glob("*"))
    return "".join(f"{path.name} {zlib.crc32(path.read_bytes()):x}\n" for path in files).encode()
