"""The phone's numerical code, run in Node so that tests can give it what they give Python.

Both get the same inputs and, for training, the same random draws. Rounding can tip a ReLU, in
Python too, so training is tried from several starts. With FEDECG_TEST_MODEL set to a model, `pytest
-s tests/phone -k mitdb` counts the windows of MIT-BIH that get the same label.
"""

import json
import shutil
import subprocess
from base64 import b64decode, b64encode
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

PAGE = Path(__file__).parents[2] / "clients" / "phone"
ESBUILD = PAGE / "node_modules" / ".bin" / "esbuild"
WASM = PAGE / "node_modules" / "@tensorflow" / "tfjs-backend-wasm" / "dist"


class Refused(Exception):
    """An `InputError` of the page, as "its class: its message"."""


def _encode(value):
    if isinstance(value, Path):
        return str(value)
    array = np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value
    if array.dtype.kind == "i":
        return array.tolist()
    return {"dtype": array.dtype.name, "base64": b64encode(array.tobytes()).decode()}


def _decode(value):
    return np.frombuffer(b64decode(value["base64"]), np.float32) if "base64" in value else value


@contextmanager
def running_port(folder):
    """Yield a function that makes one of the `CALLS` in clients/phone/tests/numerics/driver.ts."""
    if not (shutil.which("node") and ESBUILD.exists()):
        pytest.skip("needs Node, and npm ci in clients/phone")
    driver = folder / "driver.cjs"
    flags = ["--bundle", "--platform=node", "--log-level=error", f"--outfile={driver}"]
    subprocess.run([ESBUILD, PAGE / "tests" / "numerics" / "driver.ts", *flags], check=True)
    command = ["node", driver, f"{WASM}/"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as node:

        def call(*arguments):
            node.stdin.write(json.dumps(arguments, default=_encode).encode() + b"\n")
            node.stdin.flush()
            answer = json.loads(node.stdout.readline(), object_hook=_decode)
            assert "crash" not in answer, answer["crash"]
            if "refusal" in answer:
                raise Refused(answer["refusal"])
            return answer["result"]

        yield call
