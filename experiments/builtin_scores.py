"""Score a model of `findings` through `classify`, on patients that the built-in model never saw.

    python experiments/builtin_scores.py PTBXL DATA [--model builtin] [--parts chapman handheld]

DATA holds mitdb/, cinc2017/, chapman/ and nstdb/. A recording that is all unreadable counts as
having probability 0 for every finding. `--validation` scores those patients, and never Chapman.
"""

import argparse
from collections import Counter
from itertools import compress
from pathlib import Path

import numpy as np
import wfdb
from builtin_model import ask, classify_each, plan_of, probabilities

import fedecg
from fedecg.audit import membership
from fedecg.data import mitdb
from fedecg.data.sources import load_dataset
from fedecg.data.tasks.findings import TASK
from fedecg.data.windows import ABSENT, PRESENT, Windows
from fedecg.models import builtin
from fedecg.models.file import load_ensemble
from fedecg.run.scores.bootstrap import draw_patients, weighted_aucs
from fedecg.run.scores.ranking import calibrate, macro_auc, rank_classes
from fedecg.signal.filters import Filters

AFIB = TASK.classes.index("AFIB")
LEAD_SETS = {"twelve leads": None, "lead II": ["II"], "lead I": ["I"]}
PARTS = ("ptbxl", "chapman", "handheld", "holter", "noise", "membership")
WITHHELD = ("uncertain", "unreadable")


def fibrillation(labels: np.ndarray, results: list) -> str:
    ranking, has = rank_classes(labels, probabilities(results))[AFIB], labels[:, AFIB]
    hits, alarms, _ = ranking.curves()
    called = np.array(["AFIB" in result.found for result in results])
    return (
        f"AFIB: AUC {ranking.auc:.3f}, sensitivity {hits[alarms <= 0.03].max():.3f} at specificity "
        f"0.97; as called, {called[has == PRESENT].mean():.3f} at "
        f"{1 - called[has == ABSENT].mean():.3f}"
    )


def score_hospital(model, folder: Path, windows: Windows) -> None:
    windows, by_leads = classify_each(model, folder, windows, LEAD_SETS)
    labels, (sex, age) = windows.labels, (windows.traits[key] for key in ("sex", "age"))
    groups = {"female": sex == "female", "male": sex == "male", "under 65": age < 65}
    groups["65 and over"] = age >= 65
    owners = np.unique(windows.patients, return_inverse=True)[1]
    print(
        f"  {len(labels):,} records:",
        dict(zip(TASK.classes, (labels > 0).sum(0).tolist(), strict=True)),
    )
    for title, results in by_leads.items():
        said = probabilities(results)
        rankings = rank_classes(labels, said)
        areas = weighted_aucs(labels[:, 1:], said[:, 1:], owners, draw_patients(owners.max() + 1))
        low, high = np.percentile(np.nanmean(areas, axis=1), [2.5, 97.5])
        print(
            f"  {title}: macro-AUC without NSR {macro_auc(labels[:, 1:], said[:, 1:]):.3f} "
            f"({low:.3f} to {high:.3f}), calibration error {calibrate(rankings)['error']:.3f}, "
            f"withheld {np.mean([result.label in WITHHELD for result in results]):.1%}"
        )
        print("   ", *(f"{c} {r.auc:.3f}" for c, r in zip(TASK.classes, rankings, strict=True)))
        read = np.array([result.findings is not None for result in results])
        of_read = macro_auc(labels[read, 1:], said[read, 1:])
        print(f"    without {sum(~read)} unreadable: {of_read:.3f}")
        print("   ", fibrillation(labels, results))
        print(
            "   ", *(f"{g} {macro_auc(labels[r, 1:], said[r, 1:]):.3f};" for g, r in groups.items())
        )
        for name in ("AFLT", "PAC", "RBBB", "STACH", "SBRAD"):
            rows = np.flatnonzero(labels[:, TASK.classes.index(name)] == PRESENT)
            print(
                f"    {name} is labelled",
                Counter(results[row].label for row in rows).most_common(4),
            )


def score_handheld(model, folder: Path, windows: Windows) -> None:
    windows, by_leads = classify_each(model, folder, windows, {"": None})
    is_noise = (windows.labels == ABSENT).all(axis=1)
    labels, results = windows.labels[~is_noise], list(compress(by_leads[""], ~is_noise))
    noisy = list(compress(by_leads[""], is_noise))
    error = calibrate(rank_classes(labels, probabilities(results)))["error"]
    print(f"  {len(labels)} recordings, calibration error {error:.3f}")
    print("   ", fibrillation(labels, results))
    normal = [result for result, own in zip(results, labels, strict=True) if own[0] == PRESENT]
    print(f"  {len(normal)} normal:", Counter(result.label for result in normal).most_common())
    said = Counter(result.label for result in noisy)
    print(f"  {len(noisy)} too noisy for the challenge's experts:", said.most_common())


def score_holter(model, folder: Path, windows: Windows) -> None:
    """Join the first leads of the records that have no fibrillation, and count its episodes."""
    names = np.array([name.rpartition("/")[2] for name in windows.recordings])
    free = sorted(set(names) - set(names[windows.labels[:, AFIB] == PRESENT]))
    leads = [wfdb.rdrecord(str(folder / name), channels=[0]).p_signal[:, 0] for name in free]
    result = model.classify(np.concatenate(leads), mitdb.FS_HZ)
    false = [episode for episode in result.episodes if episode.label == "AFIB"]
    print(
        f"  {len(free)} records without AFIB, {result.seconds / 3600:.1f} h: {len(false)} false "
        f"episodes, {len(false) * 86_400 / result.seconds:.0f} a day, burden "
        f"{result.burden.get('AFIB', 0):.1%}; in",
        Counter(free[int(episode.start * len(free) / result.seconds)] for episode in false),
    )
    ensemble = load_ensemble(Path(model))
    rankings = rank_classes(windows.labels, ensemble.combine(ask(ensemble, windows)))
    areas = zip(TASK.classes, rankings, strict=True)
    print("  AUC by window:", *(f"{c} {r.auc:.3f}" for c, r in areas if r.two_sided))


def score_noise(model, folder: Path) -> None:
    for name in ("bw", "em", "ma"):
        noise = wfdb.rdrecord(str(folder / name)).p_signal[: 30 * 60 * 360]
        cuts = noise.T.reshape(-1, 30 * 360)
        print(f"  {name}:", Counter(model.classify(cut, 360).label for cut in cuts).most_common())


def audit_membership(model, trained: Windows, unseen: Windows) -> None:
    """Can the model's confidence tell patients who trained it from as many who did not?"""
    patients = np.unique(trained.patients)
    count = min(len(patients), len(set(unseen.patients)))
    chosen = np.random.default_rng(0).choice(patients, count, replace=False)
    windows = Windows.concatenate([trained[np.isin(trained.patients, chosen)], unseen])
    ensemble = load_ensemble(Path(model))
    scores = membership.confidence(ensemble.combine(ask(ensemble, windows)), windows.labels)
    found = membership.of_patients(windows, scores, np.isin(windows.patients, chosen))
    print("   ", {key: value for key, value in found.items() if key != "roc"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ptbxl", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", default=builtin.NAME)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--validation", action="store_true")
    options = parser.parse_args()
    model, data = fedecg.load_model(options.model), options.data
    plan = plan_of([options.ptbxl, data / "mitdb", data / "cinc2017"])
    scored = plan.validation if options.validation else plan.test
    names = [part.name for part in plan.dataset.parts]
    carts, holters, handhelds = (scored[scored.traits["source"] == name] for name in names)
    trained = Windows.concatenate([client.windows for client in plan.clients])
    for part in options.parts:
        print(part, flush=True)
        if part == "ptbxl":
            score_hospital(model, options.ptbxl, carts)
        elif part == "chapman" and not options.validation:
            outside = load_dataset(data / "chapman", Filters(), TASK).windows
            score_hospital(model, data / "chapman", outside)
        elif part == "handheld":
            score_handheld(model, data / "cinc2017", handhelds)
        elif part == "holter":
            score_holter(model, data / "mitdb", holters)
        elif part == "noise":
            score_noise(model, data / "nstdb")
        elif part == "membership":
            for name, unseen in zip(names, (carts, holters, handhelds), strict=True):
                print(f"  {name}")
                audit_membership(model, trained[trained.traits["source"] == name], unseen)


if __name__ == "__main__":
    main()
