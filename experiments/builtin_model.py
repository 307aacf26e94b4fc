"""Rebuild the built-in model: federate, then calibrate and set thresholds on validation patients.

    python experiments/builtin_model.py PTBXL MITDB CINC2017 --out runs/builtin [--install]

It resumes where it stopped. No test patient is read: `builtin_scores.py` scores those.

It takes about 25 CPU minutes: 64 masked rounds of six clients. Those are four of PTB-XL's sites,
the handhelds, and MIT-BIH together with PTB-XL's small sites.

    source               trains         validates   tests
    PTB-XL               folds 1 to 8   fold 9      fold 10
    MIT-BIH              30 patients    4           fold 0
    2,237 of CinC 2017   three fifths   a fifth     a fifth

Handheld AF counts as not sinus, and noisy recordings as having no finding. Calibration and
thresholds come from the validating carts and handhelds. The thresholds of diseases are then raised
until at most 3.5% of normal handhelds pass one. The thesis's members are left out: in a run on
PTB-XL, validation gave two of them no vote, and the third added 0.0002.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import expit, logit

from fedecg.config import Settings, read_table
from fedecg.data.combining import each_source
from fedecg.data.sources import find_source, say_aloud
from fedecg.data.tasks.findings import TASK
from fedecg.data.windows import PRESENT, Dataset, Windows
from fedecg.inference.model import Model
from fedecg.models import builtin
from fedecg.models.calibration import fit_calibration
from fedecg.models.ensemble import Ensemble, join_batches, vote
from fedecg.models.file import load_ensemble, save_ensemble
from fedecg.processes import usable_cores
from fedecg.progress import show_progress
from fedecg.run.defaults import resolve
from fedecg.run.folder import claim
from fedecg.run.plan import Plan, dataset_of, make_plan
from fedecg.run.scores.ranking import choose_thresholds
from fedecg.simulation.single import run_single

FALSE_ALARMS = 0.035  # of the normal handheld recordings that validate
LEAD_SETS = {"twelve leads": slice(None), "lead II": slice(1, 2), "lead I": slice(0, 1)}


def with_handheld_fifths(dataset: Dataset) -> Dataset:
    """Give the Challenge of 2017, which is the last source, folds that follow from its names."""
    *_, (_, handheld) = each_source(dataset)
    folds = {p: builtin.handheld_role(p.rpartition("/")[2]) for p in handheld.windows.patients}
    fixed = {"folds": folds, "test_fold": builtin.TEST, "validation_fold": builtin.VALIDATION}
    return replace(dataset, parts=(*dataset.parts[:-1], replace(dataset.parts[-1], **fixed)))


def plan_of(sources: list[Path], **changes: object) -> Plan:
    table = read_table(Path(__file__).with_name("builtin.toml"))
    settings: Settings = resolve(table | {"data": list(map(str, sources))} | changes)
    return make_plan(with_handheld_fifths(dataset_of(settings)), settings)


def ask(ensemble: Ensemble, windows: Windows, leads: slice = slice(None)) -> dict[str, np.ndarray]:
    """Return each member's answers when it is shown only some leads."""
    kept = np.zeros((12, 1), np.float32)
    kept[leads] = 1
    batches = (windows.signals[start : start + 256] for start in range(0, len(windows), 256))
    return join_batches([ensemble.answer(kept * batch) for batch in batches])


def validation_sets(ensemble: Ensemble, plan: Plan) -> Iterator[tuple[Windows, dict, float]]:
    """Yield windows, answers and a weight for each window: carts by lead set, and handhelds.

    Holters are left out. Their few validation patients would each count as 180.
    """
    carts, _, handheld = (
        plan.validation[plan.validation.traits["source"] == part.name]
        for part in plan.dataset.parts
    )
    for leads in LEAD_SETS.values():
        yield carts, ask(ensemble, carts, leads), 1 / len(LEAD_SETS)
    yield handheld, ask(ensemble, handheld), len(set(handheld.patients)) / len(handheld)


def recordings(folder: Path, names: set[str]) -> Iterator[tuple[str, dict, float]]:
    source, _ = find_source(str(folder), TASK, False, say_aloud)
    for recording in source.recordings():
        if recording.name in names:
            (excerpt,) = recording.read()
            if excerpt.leads.seconds >= 10:  # `classify` refuses shorter ones
                yield recording.name, excerpt.leads.signals, excerpt.leads.fs_hz


def classify_each(model, folder: Path, windows: Windows, lead_sets: dict) -> tuple[Windows, dict]:
    """Return a window of each recording, and for each set of leads a result for each."""
    rows = {name.rpartition("/")[2]: row for row, name in enumerate(windows.recordings)}
    order, results = [], {title: [] for title in lead_sets}
    for name, signals, fs_hz in recordings(folder, set(rows)):
        order.append(rows[name])
        for title, leads in lead_sets.items():
            results[title].append(model.classify(signals, fs_hz, leads=leads))
    return windows[np.array(order)], results


def probabilities(results: list) -> np.ndarray:
    return np.array([[(r.findings or {}).get(c, 0) for c in TASK.classes] for r in results])


def spare_normals(ensemble: Ensemble, handheld: Windows, folder: Path) -> np.ndarray:
    """Return the thresholds, with those of diseases raised until few normal recordings pass one."""
    normal, description = handheld[handheld.labels[:, 0] == PRESENT], ensemble.description
    said = probabilities(classify_each(Model(ensemble), folder, normal, {"": None})[1][""])
    disease = ~np.isin(description.classes, ["NSR", "SBRAD", "STACH"])
    for shift in np.arange(0, 2, 0.1):
        thresholds = expit(logit(description.thresholds) + shift * disease)
        if (said > thresholds)[:, disease].any(axis=1).mean() <= FALSE_ALARMS:
            break
    return thresholds


def settle(ensemble: Ensemble, plan: Plan) -> None:
    """Calibrate for the mix of leads that the model is meant for, and not twelve alone."""
    sets, answers, weights = zip(*validation_sets(ensemble, plan), strict=True)
    truth = np.concatenate([windows.labels for windows in sets])
    members, counts = join_batches(list(answers)), np.repeat(weights, list(map(len, sets)))
    lines = fit_calibration(truth, vote(members, ensemble.description.votes, True), counts)
    ensemble.description = ensemble.description.model_copy(update={"calibration": lines})
    best = {"thresholds": tuple(choose_thresholds(truth, ensemble.combine(members)))}
    ensemble.description = ensemble.description.model_copy(update=best)
    thresholds = spare_normals(ensemble, sets[-1], Path(plan.settings.sources[-1]))
    chosen = {"thresholds": tuple(thresholds.round(4).tolist())}
    ensemble.description = ensemble.description.model_copy(update=chosen)


def build(plan: Plan, out: Path, workers: int) -> Path:
    """Train with the validation patients in place of the test set, and return the model file."""
    with show_progress() as progress, claim(out, plan.settings, resume=True) as folder:
        if not folder.result.exists():
            run_single(
                plan.settings, replace(plan, test=plan.validation), folder, workers, progress
            )
    ensemble = load_ensemble(out)
    settle(ensemble, plan)
    save_ensemble(file := out / builtin.FILE.name, ensemble.description, ensemble.weights())
    return file


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, nargs=3, metavar="FOLDER")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--workers", type=int, default=usable_cores())
    parser.add_argument("--install", action="store_true", help="replace the package's model")
    options = parser.parse_args()
    file = build(plan_of(options.sources), options.out, options.workers)
    if options.install:
        builtin.FILE.write_bytes(file.read_bytes())
    print(f"Wrote {builtin.FILE if options.install else file}")


if __name__ == "__main__":
    main()
