"""A run's scores as tables and lines, for a terminal. Results of earlier releases lack some."""

from collections.abc import Iterator

from fedecg.data.tasks import RHYTHM
from fedecg.report import page
from fedecg.report.lanes import chart_sites
from fedecg.report.page import decimal
from fedecg.run.scores.types import Gain, Overall, Result, Scores, without_patients

Table = list[list[str]]  # a heading and rows
_MOST_CLASSES = 20


def describe_run(result: Result) -> Iterator[Table | str]:
    """Yield the scores by class and by member, and then what federating gained."""
    if not (test := result["test"]):
        return
    if result.get("task", RHYTHM.name) == RHYTHM.name and not test.get("multilabel"):
        yield _by_member(test)
    else:
        yield from _by_class(test)
        yield from _overall(test)
    for name, value in test.get("metrics", {}).items():
        yield f"{name}: {decimal(value)}"
    if initial := result.get("initial"):
        gained = f"; the rounds gave {_gain(initial['gain'])}" if "gain" in initial else ""
        yield f"Before round 1: {_scores(initial, test)}{gained}"
    yield from _by_site(result, test)
    if attack := result.get("attack"):
        if clean := attack.get("clean"):
            yield f"With no attack: {_scores(clean, test)}; the attack gave {_gain(clean['gain'])}"
        if backdoor := attack.get("backdoor"):
            success, usual = backdoor.get("success"), backdoor.get("without_attack")
            yield f"Backdoor's success: {decimal(success)}, against {decimal(usual)} with no attack"


def _by_member(test: Scores) -> Table:
    rows = [["", "Accuracy", "Macro-F1", *(f"{name} recall" for name in test["classes"])]]
    for name, scores in {"ensemble": test, **test["members"]}.items():
        figures = [scores["accuracy"], scores["macro_f1"], *scores["sensitivity"].values()]
        rows.append([name, *map(decimal, figures)])
    return rows


def _by_class(test: Scores) -> Iterator[Table | str]:
    """Yield a row a class. Of very many, the commonest."""
    counts = {name: own["windows"] for name, own in test["per_class"].items() if own["windows"]}
    names = list(counts)
    if names[_MOST_CLASSES:]:
        names.sort(key=lambda name: -counts[name])
    ranked = ["AUC", "AP"] if test.get("multilabel") else []
    rows = [["Class", "Count", *ranked, "Sensitivity", "Precision", "F1"]]
    for name in names[:_MOST_CLASSES]:
        own = test["per_class"][name]
        figures = [own["auc"], own["average_precision"]] if ranked else []
        figures += [own["sensitivity"], own["precision"], own["f1"]]
        rows.append([name, f"{counts[name]:,}", *map(decimal, figures)])
    yield rows
    if rarer := names[_MOST_CLASSES:]:
        yield f"The report has the rarer classes too: {page.listing(rarer, 3)}."


def _overall(test: Scores) -> Iterator[str]:
    yield f"Overall: {_scores(test, test)}, over {page.coverage(test)}"
    if interval := test.get("multilabel") and test["intervals"]["macro_auc"]:
        yield f"95% interval of macro-AUC: {decimal(interval[0])} to {decimal(interval[1])}"
    blocks: dict[str, Overall] = dict(test["members"]) if len(test["members"]) > 1 else {}
    if "recordings" in test:
        blocks["By recording"] = test["recordings"]
    blocks |= {f"Without {name}": block for name, block in without_patients(test).items()}
    for title, block in blocks.items():
        yield f"{title}: {_scores(block, test)}"
    if "missed" in test:
        missed, false = sum(test["missed"]), sum(test["false"])
        yield f"Errors include {missed:,} missed beats and {false:,} false."


def _by_site(result: Result, test: Scores) -> Iterator[Table | str]:
    chart, name = chart_sites(result), "Macro-AUC" if test.get("multilabel") else "Macro-F1"
    for title, rows in (chart.panels if chart else {}).items():
        compared = any(row.gain for row in rows)
        labels = ["Alone", "Federated", "Pooled"] if compared else ["Federated"]
        table = [["Site", *labels, *(["Gain (95%)"] if compared else []), "Classes"]]
        for row in rows:
            values = {lane.label: lane.value for lane in row.lanes}
            figures = [decimal(values.get(label)) for label in labels]
            figures += [_gain(row.gain) if row.gain else page.MISSING] if compared else []
            table.append([row.name, *figures, row.coverage.rpartition(" ")[0]])
        yield f"{name} of each site, {title.lower()}:"
        yield table
    if chart and chart.hidden:
        yield f"result.json has {page.counted(chart.hidden, 'other site')}."
    if "baselines" in result:
        yield f"Federated minus pooled: {_gain(result['baselines']['pooled']['gain'])}"


def _scores(block: Overall, test: Scores) -> str:
    f1 = f"macro-F1 {decimal(block['macro_f1'])}"
    if not test.get("multilabel"):
        return f"accuracy {decimal(block['accuracy'])}, {f1}"
    # The thresholds were chosen for the final ensemble.
    return f"macro-AUC {decimal(block['macro_auc'])}" + (f", {f1}" if block is test else "")


def _gain(gain: Gain) -> str:
    ends = " to ".join(map(page.signed, gain["interval"] or ()))
    return page.signed(gain["value"]) + (f" ({ends})" if ends else "")
