"""What the released code does for these tests. It alone may use that release's internals.

    git archive 6b74c7d fedecg --prefix release/ | tar -x -C /tmp
    PYTHONPATH=/tmp/release:. python tests/release/make.py store [PART...]

That writes `stored/` from synthetic ECG. Never write it with later code: a test that fails on these
files calls for a migration. Pages are left out for their size, and homes for their keys.
"""

import inspect
import json
import os
import shutil
import socket
import sqlite3
import sys
import tempfile
from functools import reduce
from pathlib import Path

import numpy as np
import tomli_w

import fedecg
from tests.release import commands, sites

STORED = commands.HERE / "stored"
RELEASE = Path(fedecg.__file__).parents[1]

SMALL = {"data": "synthetic:12", "models": ["pieces.py:Small"], "clients": 3, "rounds": 4}
SMALL |= {"local_steps": 2, "batch_size": 8, "balance": "duplicate"}
SMALL |= {"optimiser": "sgd", "learning_rate": 0.1}  # Adam would magnify a CPU's rounding
UNFINISHED = {
    "scaffold": {"strategy": "scaffold", "clients": 5, "clients_per_round": 4, "dropout": 0.1},
    "fedadam": {"strategy": "fedadam"},
    "patience": {"patience": 1},
    "fedbn": {"strategy": "fedbn", "aggregation": "plain"},
    "private": {"epsilon": 8, "clients": 6, "group_size": 3},
}


def release(*line, status=0):
    return commands.run(Path.cwd(), *line, status=status, tree=RELEASE)


def write_config(name, table):
    Path(name).write_text(tomli_w.dumps(table))
    return name


def keep(*names):
    left_out = shutil.ignore_patterns("report.html", "*.lock")
    for name in names:
        (STORED / name).parent.mkdir(parents=True, exist_ok=True)
        if Path(name).is_dir():
            shutil.rmtree(STORED / name, ignore_errors=True)
            shutil.copytree(name, STORED / name, ignore=left_out)
        else:
            shutil.copy(name, STORED / name)


def store_surface():
    """The arguments that each public function takes by place, and each command's flags."""
    from typer.main import get_command

    from fedecg.cli import app

    def positional(name):
        found = inspect.signature(reduce(getattr, name.split("."), fedecg)).parameters.values()
        return [each.name for each in found if each.kind is each.POSITIONAL_OR_KEYWORD]

    names = ["simulate", "load_model", "load_view", "Model.classify", "Model.onnx_inputs", "Run"]
    names += ["View", "View.by_layer", "secagg.secure_mean", "secagg.Aggregate"]
    flags = {
        name: [f for p in command.params for f in p.opts + p.secondary_opts if f.startswith("--")]
        for name, command in get_command(app).commands.items()
    }
    surface = {"positional": {name: positional(name) for name in names}, "flags": flags}
    Path("surface.json").write_text(json.dumps(surface) + "\n")
    keep("surface.json")


def store_unfinished():
    for name, changes in UNFINISHED.items():
        config, out = write_config(f"{name}.toml", SMALL | changes), f"unfinished/{name}"
        line = ("simulate", config, "--workers", 1, "--out")
        release("make.py", "stop_after", 2, *line, out, status=1)
        release("fedecg", *line, f"finished/{name}")
    keep("unfinished", "finished")


def store_sweep():
    """Two runs of two folds each. The last fold has done one round of its two."""
    table = SMALL | {"rounds": 2, "fold": "all", "folds": 2, "grid": {"seed": [0, 1]}}
    line = ("sweep", write_config("sweep.toml", table), "--workers", 1, "--out")
    release("make.py", "stop_after", 7, *line, "sweep", status=1)
    release("fedecg", *line, "whole")
    shutil.copy("whole/results.csv", "sweep-results.csv")
    keep("sweep", "sweep-results.csv")


def store_models():
    """A model of windows and one of beats, and what `classify` and `monitor` say with them."""
    from fedecg.data.synthetic import synthesize

    signal_uv = 1000 * np.concatenate([synthesize(r, 15, 100, 1).signal_mv for r in ("NSR", "PVC")])
    np.savetxt("ecg.csv", signal_uv, "%d", header="II", comments="")
    for task, member in {"rhythm": "rhythm-net", "aami": "context-net"}.items():
        table = {"task": task, "models": [member], "data": "synthetic:12", "clients": 3}
        config = write_config("run.toml", table | {"rounds": 6, "class_limit": 60})
        release("fedecg", "simulate", config, "--out", task, "--workers", 1)
        line = (task, "ecg.csv", "--fs", 100)
        Path(f"{task}-classify.json").write_text(
            release("fedecg", "classify", *line, "--json").stdout
        )
        Path(f"{task}-monitor.jsonl").write_text(
            release("fedecg", "monitor", *line, "--speed", "inf", "--no-page").stdout
        )
        keep(task, f"{task}-classify.json", f"{task}-monitor.jsonl")
    with socket.socket() as deaf:  # a database that is down
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/ecg"
        flags = ("--speed", "inf", "--no-page", "--influx", url, "--name", "before")
        release("fedecg", "monitor", *line, *flags, status=1)
    (spool,) = Path("state/fedecg/influx").glob("*.sqlite")
    with sqlite3.connect(spool) as file:
        file.execute("VACUUM INTO 'spool.sqlite'")
    keep("ecg.csv", "spool.sqlite")


def store_audit():
    config = write_config("audit.toml", SMALL | {"rounds": 1, "folds": 3})
    commands.PATIENCE_S = 3600
    release("fedecg", "audit", config, "--quick", "--workers", 1, "--out", "audit")
    for page_or_lock in [Path("audit/report.html"), *Path("audit").rglob("*.lock")]:
        page_or_lock.unlink()
    shutil.make_archive("audit", "xztar", ".", "audit")  # its stages hold traces, as text
    keep(config, "audit.tar.xz")


def store_sites():
    """The model that real sites reach when nothing stops them."""
    table = {key: SMALL[key] for key in SMALL.keys() - {"data", "clients", "rounds", "models"}}
    table |= {"strategy": "scaffold", "pretrain_steps": 0, "synthetic_share": 0.0}
    write_config("sites.toml", dict(sorted(table.items())))
    with sites.federation(Path.cwd(), RELEASE) as running:
        for command in running:
            command.ends()
    shutil.copytree("served", "finished-sites", ignore=shutil.ignore_patterns("coordinator"))
    keep("sites.toml", "finished-sites")


def store(*parts):
    assert RELEASE != commands.TODAY, "put the released code first on PYTHONPATH"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ.update(FEDECG_CACHE=f"{folder}/cache", XDG_STATE_HOME=f"{folder}/state")
        shutil.copy(commands.HERE / "pieces.py", folder)
        for part in parts or ("surface", "unfinished", "sweep", "models", "sites", "audit"):
            globals()[f"store_{part}"]()


def stop_after(rounds, *line):
    """Run a command, with Ctrl-C as soon as this many rounds are saved."""
    from fedecg.cli import main
    from fedecg.simulation.folder import RunFolder

    save, saved = RunFolder.save_round, set()

    def save_then_stop(folder, checkpoint):
        save(folder, checkpoint)
        saved.update((folder.path, done["round"]) for done in checkpoint.lines)
        if len(saved) == int(rounds):
            raise KeyboardInterrupt

    RunFolder.save_round, sys.argv = save_then_stop, ["fedecg", *line]
    main()


def equip():
    """Write a certificate for loopback, and the account of a site that has spent an ε of 8."""
    from fedecg.deployment.budget import Budget
    from fedecg.deployment.certificates import Authority
    from fedecg.deployment.choices import parse_choices
    from fedecg.deployment.setup import Setup
    from fedecg.simulation.launch import resolve

    Authority(Path.cwd()).issue("own", ["127.0.0.1"])
    terms = Setup(resolve({"epsilon": 8, "rounds": 1}), None, 0, 1, 1).terms("0" * 32)
    Budget(Path("account.json"), parse_choices({"data": "synthetic"})).charge(terms)


def rehash():
    """Give the stored runs the hash that the release finds for their data on this machine.

    It is a hash of filtered signals, whose last bits differ between CPUs.
    """
    from fedecg.config import read_table
    from fedecg.data.sources import load_dataset
    from fedecg.federation.checkpoint import Checkpoint
    from fedecg.simulation.launch import resolve
    from fedecg.simulation.plan import hash_windows, make_plan

    dataset = load_dataset(SMALL["data"], resolve({}).filters)

    def hash_for(config):
        return make_plan(dataset, resolve(read_table(config))).fingerprint()

    for path in Path().rglob(".fingerprint"):
        path.write_text(hash_windows(dataset.windows))
    for path in Path().rglob("checkpoint.safetensors"):
        checkpoint = Checkpoint.load(path)
        checkpoint.fingerprint = hash_for(path.with_name("config.toml"))
        checkpoint.save(path)
    receipt = Path("audit/stages/study.json")
    asked = json.loads(receipt.read_text()) | {"ECG": hash_for(Path("audit.toml"))}
    receipt.write_text(json.dumps(asked))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
