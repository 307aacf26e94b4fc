"""Hostile and damaged files get a refusal that names nobody, in bounded memory."""

import base64
import gzip
import logging
import random
import re
import struct
import tempfile
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from scipy.io import savemat

from fedecg.data.readers import limits, read_leads
from fedecg.data.readers.inspection import inspect_file
from fedecg.data.sources.label_table.sheet import read_sheet
from fedecg.errors import InputError
from tests.data.readers import carts, exports
from tests.data.readers.checks import assert_anonymous, assert_refused
from tests.data.readers.exports import FORMATS
from tests.data.readers.layouts import PATIENT, ecg

SIGNAL_MV = ecg(500, 3)
LEADS = carts.twelve_leads(SIGNAL_MV)
MEGABYTE = bytes(1 << 20)


@pytest.fixture(autouse=True)
def temporary_folder(tmp_path, monkeypatch):
    """Check that nothing that was unpacked is left behind."""
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not list(folder.iterdir())


@contextmanager
def memory_under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


def deflated(megabytes, *, raw=False):
    """Return a stream of zeros. After a full flush, a piece of one can be repeated."""
    stream = zlib.compressobj(wbits=-15)
    piece = stream.compress(MEGABYTE) + stream.flush(zlib.Z_FULL_FLUSH)
    return b"\x78\x9c" * (not raw) + piece * megabytes + stream.flush()


def gzip_bomb(path):
    path.write_bytes(gzip.compress(MEGABYTE) * 4000)


def zip_bomb(path, name="ecg.csv"):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, MEGABYTE * 40)


def nested_bombs(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(40):
            archive.writestr(f"{number}.gz", gzip.compress(MEGABYTE) * 20)


def matlab_bomb(path):
    stream = deflated(4000)
    path.write_bytes(
        b"MATLAB".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(stream)) + stream
    )


def dicom_bomb(path):
    data = carts.dicom(path, LEADS, 500, syntax="1.2.840.10008.1.2.1.99").read_bytes()
    path.write_bytes(
        data[: 144 + int.from_bytes(data[140:144], "little")] + deflated(4000, raw=True)
    )


def acqknowledge_bomb(path):
    exports.acqknowledge(path, SIGNAL_MV, 500, packed=lambda _: deflated(2000))


@pytest.mark.parametrize(
    "write",
    [
        *(gzip_bomb, zip_bomb, nested_bombs, matlab_bomb, dicom_bomb, acqknowledge_bomb),
        lambda path: zip_bomb(path, "ecg.npy"),
    ],
)
def test_a_compression_bomb_is_refused(tmp_path, write):
    write(tmp_path / "bomb")
    with memory_under(80):
        assert_refused(tmp_path / "bomb", "compression bomb")


def test_a_label_table_that_is_a_bomb_is_refused(tmp_path):
    zip_bomb(tmp_path / "labels.xlsx", "xl/sharedStrings.xml")
    with pytest.raises(InputError, match="compression bomb"):
        read_sheet(tmp_path / "labels.xlsx")


def test_philips_compression_is_bounded_too(tmp_path):
    codes = [0, *range(256, 1023), *[1022] * 100_000]
    chunk = carts.to_bytes("".join(f"{code:010b}" for code in codes))
    data = struct.pack("<ihh", len(chunk), 1, 0) + chunk + struct.pack("<ihh", 0, 1, 0) * 11
    path = carts.philips(tmp_path / "a.xml", LEADS, 500, coding="Base64")
    ending = f' compression="XLI">{base64.b64encode(data).decode()}</parsedwaveforms'
    path.write_text(re.sub(">[^<>]*</parsedwaveforms", ending, path.read_text("utf-16")), "utf-16")
    assert_refused(path, "over the limit of 200,000 samples")


def test_a_matlab_cell_that_claims_a_billion_items_is_refused(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"header": {"notes": np.array([[1.0, "a", 2.0]], object)}})
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<2i", 1, 3), struct.pack("<2i", 1, 10**9))
    )
    with memory_under(10):
        assert_refused(path, "claims 1,000,000,000 bytes")


@pytest.mark.parametrize("root", ["AnnotatedECG", "RestingECG", "restingecgdata", "other"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_never_expanded(tmp_path, root, encoding):
    (secret := tmp_path / "secret.txt").write_text(PATIENT)
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    for entities in (f'<!ENTITY e0 "ha">{laughs}', f'<!ENTITY e9 SYSTEM "{secret.as_uri()}">'):
        text = f'<?xml version="1.0"?><!DOCTYPE {root} [{entities}]><{root}>&e9;</{root}>'
        (tmp_path / "a.xml").write_text(text, encoding)
        assert_refused(tmp_path / "a.xml", "declares entities")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"<RestingECG>{'<a/>' * 1_000_000}</RestingECG>", "limit of 1,000,000 tags"),
        (f"<RestingECG xmlns='{'a' * 9999}'><a/></RestingECG>", "a name without end"),
        (f"<?xml version='1.0'?><{PATIENT.replace(' ', '')}/>", "is XML, but not HL7 aECG"),
        (f"<RestingECG><{PATIENT}></RestingECG>", "damaged, or is not GE MUSE XML"),
    ],
    ids=["wide", "long", "other", "broken"],
)
def test_other_xml_is_refused(tmp_path, text, cause):
    (tmp_path / "a.xml").write_text(text)
    assert_refused(tmp_path / "a.xml", cause)


def mutations(whole, rng):
    """Yield the file with bytes changed, extreme numbers put in, or a stretch cut or repeated."""
    extremes = [
        b"\xff" * 4,
        b"\xff\xff\xff\x7f",
        bytes(4),
        b"9e99",
        b"-1",
        b"nan",
        PATIENT.encode(),
    ]
    while True:
        data = bytearray(whole)
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(min(len(data), rng.choice([64, 600, 3000, len(data)])) or 1)
            new = rng.choice(
                [*extremes, rng.randbytes(1), rng.randbytes(1), data[place : place + 99]]
            )
            data[place : place + rng.choice([len(new)] * 6 + [0, 40, len(data)])] = new
        yield data


def fuzz(path, rounds, seed):
    """Any exception but a refusal escapes. Return all that the user would have been shown."""
    shown = []
    for _, data in zip(
        range(rounds), mutations(path.read_bytes(), random.Random(seed)), strict=False
    ):
        path.write_bytes(data)
        shown += [str(found.to_dict() | {"file": ""}) for found in inspect_file(path, lead="2")]
        with suppress(InputError), limits.hearing():
            for leads in read_leads(path):
                assert limits.is_allowed_rate(leads.fs_hz)
                assert not any(np.isinf(signal).any() for signal in leads.signals.values())
                shown += leads.signals
    return " ".join(shown)


@pytest.mark.parametrize("layout", FORMATS.values(), ids=FORMATS)
def test_a_fuzzed_file_is_read_or_refused_and_names_nobody(
    tmp_path, caplog, capfd, recwarn, layout
):
    caplog.set_level(logging.DEBUG)
    shown = fuzz(layout.write(tmp_path, ecg(layout.fs_hz, 2)[:320]), rounds=12, seed=0)
    told = [*capfd.readouterr(), caplog.text, *(str(warning.message) for warning in recwarn)]
    assert_anonymous(" ".join([shown, *told]).replace(str(tmp_path), ""))
