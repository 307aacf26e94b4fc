"""What a person sees while a run goes on. All of it goes to standard error."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from fedecg.run.scores.types import RoundLine


def printable(text: str) -> Text:
    """Return text that cannot act as markup or as a terminal's control codes."""
    return Text("".join(c if c.isprintable() or c == "\n" else "?" for c in text))


class Progress:
    """A summary, bars with the time left, and a line a round. Make one with `show_progress`."""

    def __init__(self, display: bars.Progress) -> None:
        self._display = display
        self._bars: dict[str, bars.TaskID] = {}
        self.warned: set[str] = set()

    def say(self, text: str, style: str = "") -> None:
        """Print one line."""
        self._display.console.print(printable(text), style=style, soft_wrap=True)

    def warn(self, text: str) -> None:
        """Print a warning, once however often it comes."""
        if text not in self.warned:
            self.warned.add(text)
            self.say(text, "yellow")

    def summarise(self, rows: Mapping[str, str]) -> None:
        """Print labelled lines."""
        table = Table.grid(padding=(0, 2))
        table.add_column(style="bold")
        table.add_column(overflow="fold")
        for label, text in rows.items():
            table.add_row(label, printable(text))
        self._display.console.print(table, "")

    def advance(self, stage: str, done: int, total: int) -> None:
        """Move the bar of a stage. It appears at the first call, and goes when the stage ends."""
        if stage not in self._bars:
            self._bars[stage] = self._display.add_task(stage, total=total, completed=done)
        self._display.update(self._bars[stage], total=total, completed=done)
        if done >= total:
            self._display.remove_task(self._bars.pop(stage))

    def finish_round(self, line: "RoundLine", rounds: int, multilabel: bool = False) -> None:
        """Print a round's line of `rounds.jsonl` for a person."""
        parts = [f"round {line['round']:>{len(str(rounds))}}/{rounds}"]
        if line["loss"] is not None:
            parts.append(f"loss {line['loss']:.3f}")
        if multilabel and line.get("macro_auc") is not None:
            parts.append(f"macro-AUC {line['macro_auc']:.3f}")
        elif line["accuracy"] is not None and line["macro_f1"] is not None:
            parts += [f"accuracy {line['accuracy']:.3f}", f"macro-F1 {line['macro_f1']:.3f}"]
        if "validation" in line:
            checked = line["validation"].get("macro_auc" if multilabel else "macro_f1")
            parts += [] if checked is None else [f"validation {checked:.3f}"]
        parts += [f"{name} {value:.4g}" for name, value in line.get("metrics", {}).items()]
        if "epsilon" in line:
            parts.append(f"ε {line['epsilon']:.2f}")
        parts += [f"clients {line['clients']}", f"{line['seconds']:.1f} s"]
        self.say("  ".join(parts))
        for reason in dict.fromkeys(line["abandoned"].values()):
            members = [member for member, why in line["abandoned"].items() if why == reason]
            self.say(f"  {', '.join(members)} unchanged: {reason}", "yellow")


@contextmanager
def show_progress(*, quiet: bool = False) -> Iterator[Progress]:
    """Yield a display, whose bars show on a terminal only."""
    console = Console(stderr=True, quiet=quiet, highlight=False)
    with bars.Progress(
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left"),
        console=console,
        transient=True,
        refresh_per_second=2,
        speed_estimate_period=600,
        redirect_stdout=False,
        disable=quiet or not console.is_terminal,
    ) as display:
        yield Progress(display)
