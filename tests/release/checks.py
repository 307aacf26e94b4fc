"""Reading the released formats, and comparing them with what today's code writes."""

import csv
import json

import numpy as np
import pytest
from safetensors.numpy import load_file

# Room for another CPU's rounding. Losing a strategy's state moves a weight a hundred times as far.
TOLERANCE = 1e-5


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def read_rounds(run):
    return json_lines((run / "rounds.jsonl").read_text("utf-8"))


def read_csv(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def assert_holds(new, old, *, apart=(), within=1e-3, at=""):
    """All of `old` is in `new`, which may have more keys. Those in `apart` may differ in value."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), at
        for key in old.keys() - set(apart):
            assert_holds(new[key], old[key], apart=apart, within=within, at=f"{at}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), at
        for number, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, apart=apart, within=within, at=f"{at}/{number}")
    else:
        assert new == (pytest.approx(old, abs=within) if isinstance(old, float) else old), at


def assert_same_model(new, old, within=TOLERANCE):
    ours, theirs = (load_file(run / "model.safetensors") for run in (new, old))
    for key, values in theirs.items():
        np.testing.assert_allclose(ours[key], values, rtol=0, atol=within, err_msg=key)


def assert_same_run(new, old):
    """The model, the rounds and the result are the release's, but for times and sizes."""
    assert_same_model(new, old)
    costs = ("seconds", "training_seconds", "bytes", "bytes_up")
    assert_holds(read_rounds(new), read_rounds(old), apart=costs, within=1e-4)
    results = (read_json(run / "result.json") for run in (new, old))
    assert_holds(*results, apart=("seconds", "versions", "format", "intervals"), within=0.01)
