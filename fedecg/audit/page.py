"""The audit as a page, and as a table for the terminal."""

from fedecg.audit import figures
from fedecg.audit.figures import COLOURS, MODES, SOURCES
from fedecg.audit.findings import cases_of
from fedecg.audit.stages import Stages
from fedecg.audit.types import Case, Estimate, Findings
from fedecg.data.tasks import BeatTask, Task
from fedecg.pieces.loading import short_name
from fedecg.report.page import cautions, decimal, flatten, render

_WORKS = 0.5  # the correlation from which an attack counts as working


def audit_cautions(found: Findings) -> list[tuple[str, str]]:
    """Return a title and a sentence for each reason not to take the figures at face value."""
    notes = cautions({"data": found["data"], "split": "patient"})
    if found["data"] != "synthetic":
        notes.append(("Real ECG", "This audit's files show traces and updates from the data."))
    if found["changed"]:
        notes.append(("Changed settings", f"The audit used {', '.join(found['changed'])}."))
    case = found["reconstruction_cases"]["one_step"]
    if case["member"] and (case["attacks"]["matching"]["plain"]["value"] or 0) < _WORKS:
        sentence = f"Gradient matching failed on {case['member']} even in the unprotected case"
        notes.append(("Inconclusive", f"{sentence}, so its other figures show nothing."))
    if found["left_out"]:
        notes.append(("Left out", " ".join(found["left_out"].values())))
    return [*notes, ("Lower bounds", "A better attack may find more than these did.")]


def _titles(case: Case) -> dict[str, str]:
    """Return what to call each attack that guesses at traces."""
    known = {"dense": "dense probe", "matching": short_name(case["member"] or "")}
    return {name: known.get(name, f"by {name}") for name in case["attacks"] if name != "features"}


def summary_rows(found: Findings) -> list[list[str]]:
    """Return a heading, and the main figures with their chance levels."""
    cases, rows = found["reconstruction_cases"], {}
    for case, name in (("one_step", "one step"), ("as_trained", "as trained")):
        for attack, title in _titles(cases[case]).items():
            rows[f"Trace, {title}, {name} (r)"] = cases[case]["attacks"][attack]
    rows["Conditions (AUC)"] = found["conditions"]["rows"][0]["auc"]
    models = found["membership"]["as_trained"]
    for unit in ("window", "patient"):
        seen = {"plain": "plain", "sum": "masked", "dp_sum": "dp"}
        rows[f"Membership of a {unit} (AUC)"] = {
            source: own["auc"] for source, mode in seen.items() if (own := models[mode][unit])
        }
    return [["Score (chance)", *SOURCES.values()]] + [
        [name, *(_cell(row.get(source)) for source in SOURCES)] for name, row in rows.items()
    ]


def _cell(found: Estimate | None) -> str:
    if not found or found["value"] is None:
        return decimal(None)
    return f"{found['value']:z.2f} ({found['chance']:z.2f})"


def _draw_traces(case: Case, timed: bool) -> list[str]:
    """Return a figure for every two attacks."""
    known = {
        "dense": "Division, on the dense probe",
        "matching": f"Gradient matching on {short_name(case['member'] or '')[-30:]}",
    }
    columns = [(known.get(name, name[-40:]), own) for name, own in case["pictures"].items()]
    pairs = (dict(columns[first : first + 2]) for first in range(0, len(columns), 2))
    return [figures.draw_traces(pair, timed=timed) for pair in pairs]


def render_audit(found: Findings, stages: Stages, task: Task) -> str:
    """Return the page, from the content of `audit.json` and the stages' pictures."""
    cases = cases_of(stages)
    membership = {
        f"{title}{suffix}": {mode: own[unit] for mode, own in found["membership"][case].items()}
        for case, suffix in (("as_trained", ""), ("overfitted", ", overfitted"))
        for unit, title in (("window", "Window"), ("patient", "Patient"))
    }
    curves = {"The audit’s data": found["utility"], "Synthetic": found["utility_synthetic"]}
    points = {title: own["points"] for title, own in curves.items() if own["points"]}
    conditions = {
        f"Cohorts of {row['clients']}": {name: (s, row["auc"][s]) for s, name in SOURCES.items()}
        for row in found["conditions"]["rows"]
    }
    rounds: dict[str, dict[str, tuple[str, Estimate]]] = {}
    for row in found["rounds"]["rows"]:
        title = f"Fixed groups of {row['group_size']}" if row["group_size"] > 1 else "Any clients"
        rounds.setdefault(title, {})[MODES[row["mode"]]] = row["mode"], row["update"]
    drawn = {
        "conditions": figures.draw_bars(conditions, "AUC"),
        "rounds": figures.draw_bars(rounds, "Correlation with the client’s update"),
        "views": figures.draw_views(
            {m: run.result()["pictures"] for m, run in stages.runs.items()}
        ),
        "membership": figures.draw_membership(membership),
        "sums": figures.draw_sums(found["sums"]),
    }
    if points:
        drawn["utility"] = figures.draw_utility(points, 1 / len(found["classes"]))
    if "features" not in found["left_out"]:
        drawn["scalograms"] = figures.draw_scalograms(cases["one_step"]["pictures"]["matching"])
    traces = {
        name: _draw_traces(case, not isinstance(task, BeatTask)) for name, case in cases.items()
    }
    return render(
        "audit.html",
        found=found,
        task=task,
        drawn=drawn,
        traces=traces,
        membership=membership,
        cautions=audit_cautions(found),
        settings=list(flatten(found["settings"])),
        modes=MODES,
        sources=SOURCES,
        colours=COLOURS,
    )
