"""ECG as the readers return it: one lead, or every lead."""

from dataclasses import dataclass

from fedecg.signal.arrays import Floats


@dataclass(frozen=True)
class Recording:
    """Evenly spaced samples, NaN where some are missing. Nothing here identifies the patient.

    `signal` is in millivolts when `calibrated`, and otherwise in the file's own counts.
    """

    signal: Floats
    fs_hz: float
    lead: str | None = None
    calibrated: bool = True

    @property
    def seconds(self) -> float:
        return len(self.signal) / self.fs_hz


@dataclass(frozen=True)
class Leads:
    """The ECG leads of one recording, all of one length and rate, NaN where samples are missing.

    `signals` has the standard leads first (I, II, III, aVR, aVL, aVF, V1 to V6), and then any
    others as the file names them, or as `ECG` if it does not. They are in millivolts when
    `calibrated`. Those in `derived` were computed from two limb leads.
    """

    signals: dict[str, Floats]
    fs_hz: float
    calibrated: bool = True
    derived: tuple[str, ...] = ()

    @property
    def seconds(self) -> float:
        return len(next(iter(self.signals.values()))) / self.fs_hz
