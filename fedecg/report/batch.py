"""Classifying files one after another, and writing what was asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from fedecg.data.readers import limits, read_leads, read_recordings
from fedecg.data.recording import Leads, Recording
from fedecg.errors import InputError
from fedecg.inference.checks import check_confidence, checked
from fedecg.inference.classification import Classification
from fedecg.inference.destinations import Destinations, write
from fedecg.inference.leads import UNNAMED
from fedecg.inference.model import Model
from fedecg.report import tool_files
from fedecg.report.classification_page import ClassificationPage


@dataclass
class Outputs:
    """The files that a batch writes. Making one refuses a path that would lose something."""

    inputs: Sequence[Path]
    html: Path | None = None
    csv: Path | None = None
    annotations: Path | None = None
    written: list[Path] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        self._destinations = Destinations(self.inputs)
        self._page = ClassificationPage()
        self._rows: list[str] = []
        self._any = False
        if self.html:
            self._destinations.reserve(self.html, "--html", _is_page)
        if self.csv:
            self._destinations.reserve(self.csv, "--csv", _is_table_of_windows)
        if self.annotations:
            self._destinations.make_folder(self.annotations)

    def add(self, result: Classification, leads: Leads, model: Model) -> None:
        """Keep what the outputs need of a recording, so that its samples can be let go."""
        self._any = True
        if self.html:
            self._page.add(result, leads, model)
        if self.csv:
            self._rows.append(tool_files.csv_rows(result))
        if self.annotations:
            stem = Path(str(result.file)).stem + (
                f"_{result.recording}" if result.recording else ""
            )
            path = self._destinations.unused(self.annotations / f"{stem}.{tool_files.ANNOTATOR}")
            self._write(path, tool_files.annotation_file(result))

    def add_failure(self, error: InputError) -> None:
        self._page.failures.append(str(error))

    def finish(self) -> None:
        """Write the page and the table, unless nothing could be classified."""
        if self.csv and self._any:
            self._write(self.csv, tool_files.CSV_HEADING + "".join(self._rows))
        if self.html and self._any:
            self._write(self.html, self._page.render())

    def _write(self, path: Path, content: bytes | str) -> None:
        # A file's name need not be valid Unicode.
        write(path, content.encode(errors="replace") if isinstance(content, str) else content)
        self.written.append(path)


def _is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def _is_table_of_windows(path: Path) -> bool:
    with path.open(errors="replace") as file:
        return file.read(len(tool_files.CSV_HEADING)) == tool_files.CSV_HEADING


def classify_files(
    model: Model,
    paths: Sequence[Path],
    outputs: Outputs,
    *,
    fs_hz: float | None,
    lead: str | None,
    min_confidence: float = 0.0,
) -> Iterator[Classification | InputError]:
    """Yield each recording's result as it is ready, or why it has none, and go on."""
    check_confidence(min_confidence)
    for path in paths:
        for outcome in _classify_file(model, path, outputs, fs_hz, lead, min_confidence):
            if isinstance(outcome, InputError):
                outputs.add_failure(outcome)
            yield outcome
    outputs.finish()


def _classify_file(
    model: Model, path: Path, outputs: Outputs, fs_hz: float | None, lead: str | None, least: float
) -> Iterator[Classification | InputError]:
    recordings: list[Recording | Leads] = []
    try:
        with limits.hearing() as heard:
            read = read_leads if model.leads else read_recordings
            recordings += read(path, fs_hz=fs_hz, lead=lead)
    except InputError as error:
        yield error
        return
    for warning in heard:
        limits.warn(warning)
    doubts = tuple(f"As read: {warning}" for warning in heard)
    for place, recording in enumerate(recordings, 1):
        number = place if len(recordings) > 1 else None
        try:
            leads = _checked(recording, model)
            result = replace(model._classify(leads, least), file=str(path), recording=number)
            result = replace(result, cautions=result.cautions + doubts)
            if isinstance(recording, Recording):
                result = replace(result, lead=recording.lead)
            yield result
            outputs.add(result, leads, model)
        except InputError as error:
            yield InputError(f"{path}{f', recording {number}' if number else ''}: {error}")


def _checked(recording: Recording | Leads, model: Model) -> Leads:
    if isinstance(recording, Recording):
        leads = Leads({UNNAMED: recording.signal}, recording.fs_hz, recording.calibrated)
    else:
        leads = model._choose(recording)
    signals = {name: checked(own, leads.fs_hz)[0] for name, own in leads.signals.items()}
    return replace(leads, signals=signals, fs_hz=float(leads.fs_hz))
