"""Classifying with a model that takes several leads, or that gives several findings.

Signal is unreadable where it is so in each of up to four leads, tried from II, V5, I and V2. That
check takes some wide beats for noise. So where it leaves no window of a recording that has no gap
or flat line, `builtin` gives a second opinion. If its probabilities of the six rhythms add up to
0.85, all is readable; at 0.5, the recording is uncertain and has findings. Those limits come from
validation patients and recorded noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from fedecg.data.catalogue import mend
from fedecg.data.recording import Leads
from fedecg.data.tasks import Task
from fedecg.errors import listed
from fedecg.inference.classification import (
    NORMAL,
    UNCERTAIN,
    UNREADABLE,
    Beat,
    Classification,
    Pulse,
    Window,
    overall_label,
    seconds_by_label,
)
from fedecg.inference.doubt import UNSURE, reason_to_doubt
from fedecg.inference.episodes import finding_episodes
from fedecg.inference.findings import (
    ANY_LEADS,
    NORMALS,
    PERHAPS_ECG,
    RHYTHMS,
    SURELY_ECG,
    call_findings,
    label_findings,
    lead_caution,
    minds_no_names,
    of_recording,
    steadied,
)
from fedecg.inference.leads import find_beats
from fedecg.inference.signs import time_beats
from fedecg.inference.tiling import Tile, lay_tiles, rows_a_batch, unjudged, whole_windows
from fedecg.models.ensemble import Ensemble
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import WINDOW_SAMPLES, clean_windows, in_millivolts
from fedecg.signal.gaps import bridge


class Panel:
    """One recording before a model. `leads` are those that the model takes, by its own names."""

    def __init__(self, ensemble: Ensemble, leads: Leads) -> None:
        self._ensemble, self._leads = ensemble, leads
        self._task = ensemble.description.the_task
        self._samples = len(next(iter(leads.signals.values())))
        self._rescaled = False

    def inputs(self) -> Floats:
        """Return the model's input for each whole 10 s."""
        return np.concatenate(list(self._batches(whole_windows(self._samples, self._leads.fs_hz))))

    def classify(self, least: float) -> Classification:
        """Return the labels, with only the cautions that come of the leads."""
        fs_hz = self._leads.fs_hz
        lead, beats, unreadable = find_beats(self._leads)
        tiles = lay_tiles(self._samples, fs_hz, unreadable)
        rhythm = self._second_opinion(self._leads.signals[lead], tiles)
        if rhythm >= SURELY_ECG:
            beats = detect_beats(self._leads.signals[lead], fs_hz)
            tiles = lay_tiles(self._samples, fs_hz, [])
        seen = [tile for tile in tiles if tile.window]
        cuts = [tile.window for tile in tiles if tile.window]
        answers = steadied(self._ensemble.description, raw := self._ask(cuts))
        judged = {
            tile.start: self._judge(tile, cut, answer, beats, least)
            for tile, cut, answer in zip(seen, cuts, answers, strict=True)
        }
        windows = tuple(judged.get(tile.start) or unjudged(tile, fs_hz) for tile in tiles)
        timed = tuple(map(Beat, np.round(beats / fs_hz, 5).tolist()))
        result = Classification(
            fs=fs_hz,
            lead=lead if self._task.leads else None,
            seconds=windows[-1].end,
            heart_rate=Pulse(timed, windows).rate(),
            label=overall_label(windows),
            windows=windows,
            beats=timed,
            leads=tuple(self._leads.signals) if self._task.leads else None,
        )
        if self._task.multilabel:
            result = _with_episodes(result, tiles, answers, self._task)
            result = self._with_findings(result, tiles, raw, least, rhythm >= PERHAPS_ECG)
        return replace(result, cautions=tuple(self._cautions()))

    def _second_opinion(self, samples: Floats, tiles: Sequence[Tile]) -> float:
        """Return how sure the model is of a rhythm in live signal that seemed to have no window.

        The quality check looks for sharp beats, and so takes some wide ones for noise.
        """
        description, fs_hz = self._ensemble.description, self._leads.fs_hz
        if any(tile.window for tile in tiles) or not minds_no_names(description):
            return 0
        seconds = samples[: len(samples) // round(fs_hz) * round(fs_hz)].reshape(-1, round(fs_hz))
        if not (np.ptp(seconds, axis=1) > 0).all():  # a gap or a flat line
            return 0
        answers = self._ask(whole_windows(self._samples, fs_hz))
        return float(answers[:, np.isin(description.classes, RHYTHMS)].sum(axis=1).mean())

    def _with_findings(
        self,
        result: Classification,
        tiles: Sequence[Tile],
        answers: Floats,
        least: float,
        perhaps_ecg: bool,
    ) -> Classification:
        lengths = [tile.end - tile.start for tile in tiles if tile.window]
        if not lengths:  # no 10 s are readable throughout, so the model sees what there is
            cuts = whole_windows(self._samples, self._leads.fs_hz)
            readable = [tile for tile in tiles if tile.readable or perhaps_ecg]
            shares = np.array([_overlap(cut, readable) for cut in cuts])
            lengths = shares[shares > 0].tolist()
            answers = self._ask([cut for cut, share in zip(cuts, shares, strict=True) if share])
        if not lengths:
            return replace(result, found=())
        description = self._ensemble.description
        mean = of_recording(description, answers, np.array(lengths) / self._leads.fs_hz)
        # What was seen only through noise or gaps has probabilities, and is not called.
        found = call_findings(description, mean, least) if result.episodes else ()
        findings = {c: float(f"{p:.6g}") for c, p in zip(self._task.classes, mean, strict=True)}
        label = label_findings(found, result.windows)
        label = UNCERTAIN if perhaps_ecg and label == UNREADABLE else label
        return replace(result, label=label, findings=findings, found=found)

    def _judge(self, tile: Tile, cut: slice, answer: Floats, beats: Ints, least: float) -> Window:
        description, fs_hz = self._ensemble.description, self._leads.fs_hz
        window, multilabel = unjudged(tile, fs_hz), self._task.multilabel
        found = call_findings(description, answer, least) if multilabel else None
        if found == ():
            return replace(window, reason=UNSURE)
        label = found[0] if found else description.classes[answer.argmax()]
        confidence = float(answer[description.classes.index(label)])
        own = beats[slice(*np.searchsorted(beats, [cut.start, cut.stop]))] - cut.start
        signs = time_beats(own, cut.stop - cut.start)
        # A finding has a threshold of its own, which may lie under a half.
        sureness = 1 if multilabel else confidence
        reason = reason_to_doubt(
            NORMAL if label in NORMALS else label, sureness, signs, shapes=False
        )
        if reason := reason or (UNSURE if confidence < least else None):
            return replace(window, label=UNCERTAIN, reason=reason)
        return Window(window.start, window.end, label, round(confidence, 4), None, found)

    def _ask(self, cuts: Sequence[slice]) -> Floats:
        ensemble = self._ensemble
        answers = [ensemble.combine(ensemble.answer(batch)) for batch in self._batches(cuts)]
        return np.concatenate([np.empty((0, len(self._task.classes))), *answers])

    def _batches(self, cuts: Sequence[slice]) -> Iterator[Floats]:
        """Yield windows as training makes them: in millivolts, and zero in a lead that fails."""
        description, signals = self._ensemble.description, self._leads.signals
        places = _places(list(signals), self._task.leads)
        for size, run in groupby(cuts, lambda cut: cut.stop - cut.start):
            alike, rows = list(run), rows_a_batch(description.size, size * len(signals))
            for batch in (alike[row : row + rows] for row in range(0, len(alike), rows)):
                raw = np.concatenate([self._mended(cut) for cut in batch])
                cleaned = clean_windows(raw, self._leads.fs_hz, description.filters)
                windows = np.zeros((len(batch), len(self._task.leads) or 1, WINDOW_SAMPLES), "f4")
                for window, own in zip(windows, np.split(cleaned, len(batch)), strict=True):
                    window[places] = own_mv = in_millivolts(own, calibrated=self._leads.calibrated)
                    self._rescaled |= own_mv is not own
                yield windows if self._task.leads else windows[:, 0]

    def _mended(self, cut: slice) -> Floats:
        window = np.array([samples[cut] for samples in self._leads.signals.values()])
        faults = mend(window, self._leads.fs_hz)
        if all(faults):  # then any lead with some signal is better than none
            window = np.array([bridge(lead) for lead in window])
            faults = ["flat" if np.ptp(lead) == 0 else None for lead in window]
        window[[fault is not None for fault in faults]] = 0
        return window

    def _cautions(self) -> Iterator[str]:
        missing = [name for name in self._task.leads if name not in self._leads.signals]
        if self._task.name == ANY_LEADS:
            yield lead_caution(list(self._leads.signals))
        elif missing:
            yield f"Missing leads: without {listed(missing)}, the model may miss findings."
        if self._rescaled and self._task.leads and self._task.name != ANY_LEADS:
            yield "Not in millivolts: a typical QRS was taken as 1 mV, so heights tell nothing."


def _places(names: Sequence[str], leads: Sequence[str]) -> list[int]:
    """Return each lead's row of the input. One that the task does not name takes any free row."""
    rows = sorted(range(len(leads)), key=lambda row: leads[row] != "II")
    free = (row for row in rows if leads[row] not in names)
    return [leads.index(name) if name in leads else next(free, 0) for name in names]


def _with_episodes(
    result: Classification, tiles: Sequence[Tile], answers: Floats, task: Task
) -> Classification:
    windows = tuple(replace(window, found=window.found or ()) for window in result.windows)
    seen = np.array([tile.window is not None for tile in tiles])
    each = np.zeros((len(tiles), len(task.classes)))
    each[seen] = answers
    episodes = finding_episodes(windows, dict(zip(task.classes, each.T, strict=True)))
    seen_s = sum(w.end - w.start for w, is_seen in zip(windows, seen, strict=True) if is_seen)
    burden = {name: round(s / seen_s, 4) for name, s in seconds_by_label(episodes).items()}
    return replace(result, windows=windows, episodes=episodes, burden=burden)


def _overlap(cut: slice, tiles: Sequence[Tile]) -> int:
    return sum(max(min(cut.stop, tile.end) - max(cut.start, tile.start), 0) for tile in tiles)
