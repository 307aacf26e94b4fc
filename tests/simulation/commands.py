"""Running the real command line on a federation small enough for a test."""

import subprocess
import sys
import time
from pathlib import Path

import tomli_w

from tests import warm

CNN = f"{Path('examples/own_model.py').resolve()}:TinyCnn"
SMALL = {"data": "synthetic:12", "models": [CNN], "clients": 4, "rounds": 3, "local_steps": 3}


def write_config(path, **keys):
    path.write_text(tomli_w.dumps(SMALL | keys))
    return path


def command(*arguments, cold=False):
    return [sys.executable if cold else warm.python(), "-m", "fedecg", *map(str, arguments)]


def fedecg(*arguments, status=0, cold=False, **options):
    line = command(*arguments, cold=cold)
    done = subprocess.run(line, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
