"""Tell ECG leads from other channels by their names."""

import re

from fedecg.data.readers.units import fold, is_unit, words

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")

_ECG = re.compile(r"e[ck]g|[эе]кг|ηκγ|ele[ck]tro[ck]ardio|心電|心电|심전도")
_LEAD = re.compile(r"(?:ml|d|lead|e[ck]g)?(i{1,3}|av[rlf]|v[1-9]r?|mcl[1-6]|c[cms][1-6])")
_NUMBERED_LEAD = re.compile(r"(?:lead|ml|d) ?([123])")
# A lead named by its electrodes, the positive one first.
_ELECTRODES = re.compile(r"(?<![^\W_])(?:[lr][al]|vx)[-_ ](?:[lr][al]|wct)(?![^\W_])", re.I)
_LIMB_LEADS = {"la ra": "I", "ll ra": "II", "ll la": "III"}
_OTHER = re.compile(
    r"(e[eomd]g|eda|ppg|gsr|rsp|skt|abp|art|bp|cvp|pap|hrv?|rri?|ibi|bpm|sp?a?o2|co2|pleth|pulse?|rate|fs"
    r"|resp\w*|acc\w*|gyro?\w*|mag\w*|temp|temperature|press\w*|batt\w*|freq\w*|quality|status"
    r"|mark\w*|event\w*|trig\w*|label\w*|annot\w*|\w*peaks?|flags?|id|n?seq|off|contact)"
    r"(?:\d+[a-e]?)?"  # as BIOPAC's amplifier `RSP100C`
)
# Unlike `mark` or `art`, none of these is anybody's name.
_SHOWN = re.compile(
    r"e[eomd]g|eda|ppg|gsr|abp|bp|hrv?|rri?|bpm|sp?o2|co2|pleth|pulse|rate|resp|respiration|rsp|acc"
    r"|accel|gyro|temp|temperature|pressure|battery|quality|status\d?|marker|event|trigger|label"
    r"|time|timestamp|index|sample|samples|signal|value|voltage|count"
)
_SIGNAL = re.compile(r"signal|voltage|amplitude|values?|val|data|waveform|samples")
_FORM = re.compile(r"\d+|raw|adc|filtered|counts?|sample")
_CHANNEL = re.compile(r"(?:e[ck]g|lead|ch|chan|channel) ?\d{0,2}|a\d|ecg100\w")


def standard_lead(name: str) -> str | None:
    """Return `II` for `ii`, `MLII`, `Lead 2`, `ECG II` or `LL-RA`, and so on for other leads."""
    parts = words(name)
    if numbered := _NUMBERED_LEAD.fullmatch(" ".join(w for w in parts if not is_unit(w))):
        return "I" * int(numbered[1])
    if (pair := _ELECTRODES.search(name)) and (lead := _LIMB_LEADS.get(" ".join(words(pair[0])))):
        return lead
    found = next(filter(None, map(_LEAD.fullmatch, parts)), None)
    return found[1].upper().replace("AV", "aV") if found else None


def is_standard(name: str) -> bool:
    return standard_lead(name) is not None


def is_other_signal(name: str) -> bool:
    return any(_OTHER.fullmatch(word) for word in words(name))


def says_ecg(name: str) -> bool:
    # An EEG recorder puts its own type before every label, as in `EEG EKG1-REF`, and Shimmer
    # whatever its owner called the device, as in `Resp_ECG_LL-RA`.
    own = re.sub(rf"(?i)^EEG |^.{{0,40}}_(?=ECG_{_ELECTRODES.pattern})", "", name)
    return bool(_ECG.search(fold(name))) and not is_other_signal(own)


def is_ecg(name: str) -> bool:
    return says_ecg(name) or (is_standard(name) and not is_other_signal(name))


def says_signal(name: str) -> bool:
    return any(map(_SIGNAL.fullmatch, words(name)))


def is_plain(name: str) -> bool:
    """Tell `ecg_mV` or `value` from a name that may only describe the ECG, such as `ecg_sqi`."""
    return bool(_ELECTRODES.search(name)) or all(
        _names_lead(word) or is_unit(word) or _SIGNAL.fullmatch(word) or _FORM.fullmatch(word)
        for word in words(name)
    )


def _names_lead(word: str) -> bool:
    return any(pattern.fullmatch(fold(word)) for pattern in (_ECG, _LEAD, _CHANNEL))


def lead_words(heading: str) -> str | None:
    """Return only those words of a heading that name a lead.

    What looks like a table's header may be a line about the patient, so no other word is shown.
    """
    if pair := _ELECTRODES.search(heading):
        return standard_lead(pair[0]) or pair[0]
    numbered = r"(?:lead|channel|ch|ecg) \d\d?(?!\S)"
    found = re.findall(rf"(?i){numbered}|[^\W_]+", heading)
    if not (shown := " ".join(filter(_names_lead, found))):
        return None
    # The `ECG` of `ECG status` would pass for a lead.
    return shown if is_ecg(heading) else f"{shown} {signal_words(heading) or ''}".strip()


def signal_words(heading: str) -> str | None:
    """Return only those words of a heading that name some other signal, or time."""
    return " ".join(dict.fromkeys(filter(_SHOWN.fullmatch, words(heading)))) or None
