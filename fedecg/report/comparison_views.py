"""A comparison as a spreadsheet, a terminal table and a page."""

import csv
import io
from collections import Counter

from fedecg.report import page
from fedecg.report.comparison import Comparison, Estimate, Group
from fedecg.report.lanes import round_ticks

_MOST_COLUMNS = 12  # groups in the tables of patients and of findings


def comparison_csv(comparison: Comparison) -> str:
    """Return a row for each group. Each score has four columns: mean, low, high and spread."""
    records = [_record(comparison, group) for group in comparison.groups]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(map(inert, records[0]))
    writer.writerows(map(inert, record.values()) for record in records)
    return text.getvalue()


def comparison_rows(comparison: Comparison) -> list[list[str]]:
    """Return a heading and a row for each group, as plain text that fits a terminal."""
    by_auc, title = comparison.main == "macro_auc", f"{page.SCORE_NAMES[comparison.main]} (95%)"
    others = ["Macro-F1", "Lowest AUC"] if by_auc else ["AUC", "Lowest recall"]
    rows = [["Settings", "Seeds", "Accuracy", title, "SD", *others]]
    for group in comparison.groups:
        main, other = group.macro_f1, group.macro_auc
        main, other, classes = (other, main, group.auc) if by_auc else (main, other, group.recall)
        lowest = min(((e.mean, name) for name, e in classes.items() if e), default=None)
        interval = ""
        if main and main.interval:
            interval = " ({:.{n}f}–{:.{n}f})".format(*main.interval, n=3 if by_auc else 2)
        row = [
            group.label,
            str(len(group.seeds)),
            _mean(group.accuracy),
            _mean(main) + interval,
            page.decimal(main.spread if main else None),
            _mean(other),
            "{:.3f} {}".format(*lowest) if lowest else page.MISSING,
        ]
        rows.append([page.as_text(cell) for cell in row])
    return rows


def render_comparison(comparison: Comparison) -> str:
    """Return a self-contained page with an interval plot and results by patient."""
    errors: Counter[str] = Counter()
    for group in comparison.groups:
        errors.update(group.errors)
    scores = [getattr(group, comparison.main) for group in comparison.groups]
    return page.render(
        "comparison.html",
        comparison=comparison,
        groups=comparison.groups,
        cautions=comparison.cautions + [("Warning", text) for text in comparison.warnings],
        ticks=round_ticks(end for s in scores if s for end in (s.mean, *(s.interval or ()))),
        patients=[patient for patient, _ in errors.most_common(page.MOST_ROWS)],
        patient_count=len(errors),
        most_columns=_MOST_COLUMNS,
    )


def _record(comparison: Comparison, group: Group) -> dict[str, object]:
    record: dict[str, object] = {
        "group": group.label,
        **group.conditions,
        **{f"settings.{name}": value for name, value in group.settings.items()},
        "runs": len(group.folders),
        "seeds": len(group.seeds),
        "patients": len(group.windows),
    }
    scores = {
        "accuracy": group.accuracy,
        "macro_f1": group.macro_f1,
        "mean_auc": group.macro_auc,
        f"{comparison.main}_gap": group.gap,
        **{f"recall.{name}": group.recall.get(name) for name in comparison.classes},
        **{f"{comparison.main}.{name}": group.members.get(name) for name in comparison.members},
        "macro_auc": group.macro_auc,
        **{f"auc.{name}": group.auc.get(name) for name in comparison.classes},
    }
    for name, score in scores.items():
        low, high = score.interval if score and score.interval else (None, None)
        mean, spread = (score.mean, score.spread) if score else (None, None)
        record |= {name: mean, f"{name}_low": low, f"{name}_high": high, f"{name}_sd": spread}
    return record | {"classes_scored": group.classes_scored}


def inert(cell: object) -> object:
    """Return a cell that a spreadsheet will not run as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return round(cell, 6) if isinstance(cell, float) else cell


def _mean(score: Estimate | None) -> str:
    return page.decimal(score.mean if score else None)
