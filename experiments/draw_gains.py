"""Draw what each site gains by federating, from a run with `--compare`. The README shows it.

    fedecg simulate experiments/diagnosis.toml --compare --out runs/diagnosis
    python experiments/draw_gains.py runs/diagnosis docs/gains.svg --title "PTB-XL, five diagnoses"

Every model is scored on the whole test set.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedecg.report.figures import house_style
from fedecg.report.lanes import COLOURS
from fedecg.run.folder import RunFolder
from fedecg.run.scores.metrics import main_score
from fedecg.run.scores.types import SCORE_NAMES, Result


def draw(result: Result, title: str) -> Figure:
    """Return a line for each site, from its score alone to the federation's."""
    key = main_score(result["test"].get("multilabel", False))
    federated, pooled = result["test"][key], result["baselines"]["pooled"][key]
    clients = sorted(result["clients"], key=lambda client: client["size"])
    alone = [result["baselines"]["alone"][client["name"]][key] for client in clients]
    rows = range(len(clients))

    figure = Figure((5.2, 2.3), layout="constrained")
    figure.suptitle(f"{title}: what each site gains", x=0.01, ha="left", weight="bold", size=10.5)
    axes = figure.subplots()
    axes.hlines(rows, alone, federated, color="#c3cad3", linewidth=2)
    axes.plot(alone, rows, "o", color=COLOURS["Alone"], label="Alone")
    together = [federated] * len(rows)
    axes.plot(together, rows, "o", color=COLOURS["Federated"], label=f"Federated, {federated:.3f}")
    axes.axvline(pooled, color=COLOURS["Pooled"], linestyle=":", label=f"Pooled, {pooled:.3f}")
    for row, score in zip(rows, alone, strict=True):
        place = {"xytext": (-7, 0), "textcoords": "offset points", "ha": "right", "va": "center"}
        axes.annotate(f"{score:.3f}", (score, row), color=COLOURS["Alone"], **place)
    axes.set_yticks(rows, [f"{client['name']}, {client['size']:,} ECGs" for client in clients])
    axes.set_xlabel(f"{SCORE_NAMES[key]} on everyone's test patients")
    axes.set(
        xlim=(min(alone) - 0.17 * (federated - min(alone)), None), ylim=(-0.6, len(rows) - 0.4)
    )
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    axes.grid(False)
    spacing = {"borderpad": 0, "borderaxespad": 0.3, "handlelength": 1.2, "columnspacing": 1.2}
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, **spacing)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--title", required=True)
    arguments = parser.parse_args()
    result = RunFolder(arguments.run).read_result()
    if "baselines" not in result:
        parser.error(f"{arguments.run} has no baselines. Repeat the run with --compare.")
    with house_style():
        draw(result, arguments.title).savefig(arguments.picture, metadata={"Date": None})


if __name__ == "__main__":
    main()
