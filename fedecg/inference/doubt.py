"""When to withhold the model's answer.

A model knows only its own classes, and calls any other rhythm by the nearest, often with
confidence. So its answer must also agree with what can be measured in the window.

The first objection that holds is the reason. The limits were chosen on synthetic signals and on
MIT-BIH records 101, 106, 107, 108, 112, 114, 115, 119, 122, 124, 205, 207, 209, 215, 220 and 223.
Those of "hum", "even rhythm" and "no odd beat" also drew on 210, 219, 221 and 222.
"""

from fedecg.inference.classification import NOISE, NORMAL
from fedecg.inference.signs import Signs

FEW_BEATS, UNSURE, NOISY = "too few beats", "low confidence", "noisy"

_LEAST_CONFIDENCE = 0.5
_NOT_OF_SHAPE = (FEW_BEATS, "long pause", "very slow", "very fast", UNSURE)


def reason_to_doubt(
    label: str, confidence: float, signs: Signs, *, shapes: bool = True
) -> str | None:
    """Return why a window should not be given `label`, or None if nothing speaks against it.

    The limits on shapes were set on Holter recordings. Without `shapes`, only timing counts.
    """
    if label == NOISE:
        return None
    normal, sinus = label == NORMAL, label in (NORMAL, "SBRAD", "STACH")
    objections = {
        FEW_BEATS: signs.rate_bpm == 0,
        "pacing spikes": signs.spike > 0.05,
        # The harmonics of a regular rhythm's P and T waves resemble flutter; fibrillation has none.
        "flutter waves": signs.flutter > (0.35 if label == "AFIB" else 0.65),
        "hum": signs.hum > 0.5,
        "long pause": sinus and signs.pause_s > 2.5,
        "very slow": sinus and signs.rate_bpm < (40 if normal else 35),
        "very fast": sinus and signs.rate_bpm > (140 if normal else 180),
        "wide QRS": normal and signs.qrs_s > 0.12,
        "broad end of the QRS": normal and signs.late_wave_s > 0.04,
        "may be paced": label == "LBBB" and (signs.qrs_s > 0.18 or signs.late_wave_s > 0.065),
        "no steady P wave": normal and signs.p_wave < 0.5,
        "even rhythm": label == "AFIB" and signs.unevenness < 0.2,
        "no odd beat": label == "PVC" and signs.oddness < 0.45,
        # Motion hides P waves and mimics ectopic beats, so it raises false alarms.
        NOISY: label in ("AFIB", "PVC", "LBBB") and signs.noise > 0.12,
        UNSURE: confidence < _LEAST_CONFIDENCE,
    }
    raised = (reason for reason, holds in objections.items() if holds)
    return next((reason for reason in raised if shapes or reason in _NOT_OF_SHAPE), None)
