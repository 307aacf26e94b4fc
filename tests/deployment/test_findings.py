"""A hospital, a Holter service and a watch study train `findings`, each as a real process."""

import json
from contextlib import ExitStack
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest

from fedecg.data.synthetic import hospitals
from fedecg.data.windows import Windows
from fedecg.deployment.coordinator.registry import Registry
from fedecg.deployment.site.holdings import Holdings, predict
from fedecg.deployment.site.home import Home
from fedecg.deployment.terms import Terms
from fedecg.models.file import load_ensemble
from fedecg.run.scores.metrics import score
from tests.data.builders import write_record, write_twelve
from tests.deployment.helpers import Command, free_port

SETTINGS = """
task = "findings"
classes = ["NSR", "SBRAD", "STACH", "AFIB", "PVC"]
models = ["resnet"]
rounds = 2
local_steps = 4
balance = "none"
"""
SNOMED = {"SR": 426783006, "SBRAD": 426177001, "STACH": 427084000, "AFIB": 164889003}
PATIENTS = 30


def recordings(cohort, count):
    for recording, _ in zip(hospitals.describe(cohort).recordings(), range(count), strict=False):
        (excerpt,) = recording.read()
        yield recording, excerpt.leads, excerpt.codes


def write_sources(top):
    """Twelve leads with SNOMED codes and no PVC; two with a table; and one that knows only AF."""
    for own, leads, codes in recordings(101, 4 * PATIENTS):
        diagnosis = [f"#Dx: {SNOMED.get(codes[0], 164890007)}"]
        signals = np.array([*leads.signals.values()])
        write_twelve(top / "hospital" / own.name, signals, leads.fs_hz, comments=diagnosis)
    for name, cohort, held in (("holter", 102, ["II", "V1"]), ("watch", 103, ["I"])):
        (top / name).mkdir()
        rows, visits = ["file,start,end,findings"], recordings(cohort, 4 * PATIENTS)
        for patient, own in groupby(visits, lambda visit: visit[0].patient):
            _, parts, coded = zip(*own, strict=True)
            signals = {
                lead: np.concatenate([part.signals[lead] for part in parts]) for lead in held
            }
            write_record(top / name, patient, "N", fs_hz=parts[0].fs_hz, leads=signals)
            for start_s, codes in zip(range(0, 40, 10), coded, strict=True):
                found = codes if name == "holter" else ["AF" if "AFIB" in codes else "none"]
                rows.append(f"{patient},{start_s},{start_s + 10},{';'.join(found)}")
        (top / name / "labels.csv").write_text("\n".join(rows))
    return ["hospital", "holter", "watch"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    top = tmp_path_factory.mktemp("findings")
    names, out = write_sources(top), top / "run"
    (top / "small.toml").write_text(SETTINGS)
    with ExitStack() as stack:

        def start(label, *arguments):
            return stack.enter_context(Command(top / f"{label}.log", "fedecg", *arguments))

        serving = ["--out", out, "--port", free_port(), "--held-out", 0.3]
        commands = [start("serve", "serve", top / "small.toml", *serving)]
        commands[0].says("Status page")
        for name in names:
            invitation = Registry(out).invite(name, 1).to_line()
            place = ["--data", top / name, "--home", top / f"{name}-home"]
            commands.append(
                start(name, "join", invitation, *place, *["--no-alone"] * (name == "watch"))
            )
        for stage in ("has joined", "round 1/2", "Handing out"):  # each has its own patience
            commands[0].says(stage)
        assert [each.status() for each in commands] == [0] * 4, [c.output() for c in commands]
    homes = {name: Home(top / f"{name}-home") for name in names}
    terms = Terms.load(homes["watch"].terms)
    return SimpleNamespace(
        out=out,
        homes=homes,
        result=json.loads((out / "result.json").read_text()),
        lines=list(map(json.loads, (out / "rounds.jsonl").read_text().splitlines())),
        holdings=[Holdings.load(str(top / name), terms, scores=True) for name in names],
    )


def test_three_kinds_of_site_train_and_score_every_round(run):
    held = [own.test for own in run.holdings]
    assert [own.signals[0].any(axis=1).sum() for own in held] == [12, 2, 1]
    assert [(own.labels != -1).any(axis=0).sum() for own in held] == [4, 5, 1]
    assert [(line["sites"], line["scored_by"]) for line in run.lines] == [
        (sorted(run.homes),) * 2
    ] * 2
    assert all(0 < line["macro_auc"] <= 1 for line in run.lines)


def test_the_summed_scores_are_those_of_the_pooled_windows_at_the_models_thresholds(run):
    test = Windows.concatenate([own.test for own in run.holdings])
    model = load_ensemble(run.out)
    pooled, summed = score(predict(model, test)), run.result["test"]
    assert summed["macro_auc"] == pytest.approx(pooled["macro_auc"], abs=0.05)
    assert summed["calibration"]["brier"] == pytest.approx(pooled["calibration"]["brier"], abs=0.01)
    for name, threshold in zip(pooled["classes"], model.description.thresholds, strict=True):
        for key in ("windows", "sensitivity", "specificity", "f1"):
            assert summed["per_class"][name][key] == pytest.approx(pooled["per_class"][name][key])
        assert summed["per_class"][name]["threshold"] == threshold
    start = run.holdings[0].ensemble.holding(run.homes["watch"].read_start())
    brier = score(predict(start, test))["calibration"]["brier"]
    assert run.result["initial"]["calibration"]["brier"] == pytest.approx(brier, abs=0.02)


def test_no_patient_both_trains_and_scores_or_is_named_to_the_coordinator(run):
    written = "".join(path.read_text() for path in run.out.glob("r*.*"))
    for own in run.holdings:
        parts = [set(part.patients) for part in (own.training(), own.validation, own.test)]
        assert all(parts) and sum(map(len, parts)) == len(set.union(*parts))
        assert not any(f'"{patient}"' in written for patient in set.union(*parts))
    assert "by_site" not in run.result


def test_each_site_has_a_page_of_its_own(run):
    pages = {name: home.page.read_text() for name, home in run.homes.items()}
    assert all(name in page and "Initial" in page for name, page in pages.items())
    assert ["minus alone" in page for page in pages.values()] == [True, True, False]
