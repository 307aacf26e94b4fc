"""A classification for other programs: rows of a table, and a WFDB annotation file.

In the table, text that a spreadsheet would run as a formula gets a leading `'`.

`wfdb.rdann("DIR/NAME", "fedecg")` reads an annotation file. Every beat is `N`, as from WFDB's own
detectors, which says nothing of its kind. A `+` starts each episode, with the note `(N` for NSR and
otherwise `(AFIB`, `(uncertain` and so on. A `~` of subtype -1 opens an unreadable span, and one of
subtype 0 closes it. A beat model writes no `+`, and gives each beat WFDB's symbol for its class, or
`Q` if there is none.
"""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fedecg.inference.classification import NORMAL, UNREADABLE, Classification, Pulse
from fedecg.inference.episodes import label_episodes
from fedecg.report.comparison_views import inert

CSV_HEADING = "file,recording,start,end,label,confidence,heart_rate,reason,cautions\n"
ANNOTATOR = "fedecg"

_SYMBOLS = {None: "N", "normal": "N", "LBBB": "L", "RBBB": "R", "PVC": "V"}
_ALL_UNREADABLE, _ALL_CLEAN = -1, 0  # subtypes of WFDB's signal-quality mark


def csv_rows(result: Classification) -> str:
    """Return a row for each window, to go under `CSV_HEADING`."""
    pulse = Pulse(result.beats, result.windows)
    cautions = "; ".join(caution.partition(":")[0] for caution in result.cautions)
    return _table(
        (
            *(result.file, result.recording, w.start, w.end, w.label, w.confidence),
            *(pulse.rate(w.start, w.end), w.reason, cautions),
        )
        for w in result.windows
    )


def _table(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    # Quoted, so that a spreadsheet which splits at semicolons finds no formula inside a name.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(inert, row) for row in rows)
    return text.getvalue().encode(errors="replace").decode()


def _symbol(label: str | None) -> str:
    """A label of one letter is WFDB's own, and `Q` is its beat of no known kind."""
    return _SYMBOLS.get(label) or (label if label and len(label) == 1 else "Q")


def annotation_file(result: Classification) -> bytes:
    """Return beats, changes of rhythm and of signal quality, and cautions, in WFDB's format."""
    import wfdb  # slow to import

    # Readers take a note on sample 0 for a part of the file's own header.
    marks = [(1 / result.fs, '"', 0, caution) for caution in result.cautions]
    marks += [(beat.time, _symbol(beat.label), 0, "") for beat in result.beats]
    by_beat = any(beat.label for beat in result.beats)
    for episode in label_episodes(result.windows):
        rhythm = "(N" if episode.label == NORMAL else f"({episode.label}"
        if not by_beat:  # a beat's class is no rhythm
            marks.append((episode.start, "+", 0, rhythm))
        if episode.label == UNREADABLE:
            marks.append((episode.start, "~", _ALL_UNREADABLE, ""))
            if episode.end < result.seconds:
                marks.append((episode.end, "~", _ALL_CLEAN, ""))
    times_s, symbols, subtypes, notes = zip(*sorted(marks), strict=True)
    with TemporaryDirectory() as folder:
        wfdb.wrann(
            "record",
            ANNOTATOR,
            np.rint(np.array(times_s) * result.fs).astype(np.int64),
            list(symbols),
            subtype=np.array(subtypes),
            aux_note=[note.encode("unicode_escape").decode()[:255] for note in notes],
            fs=result.fs,
            write_dir=folder,
        )
        return Path(folder, f"record.{ANNOTATOR}").read_bytes()
