"""Find the rate, the unit and the lead in the lines above a table, in any language.

Only numbers and lead names come out, so the patient's name and date of birth stay behind.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass

from fedecg.data.readers import limits
from fedecg.data.readers.leads import is_other_signal, says_ecg
from fedecg.data.readers.units import fold, millivolts_in, seconds_in, words
from fedecg.errors import InputError

# These patterns match folded text: lower case, and without accents.
_HERTZ = (
    r"(?:hz|her[tczs]\w*|гц|герц\w*|χερτζ|ヘルツ|赫茲?|헤르츠|هرتز|הרץ|เฮิรตซ์|हर्ट्ज\w*"
    r"|sps|samples? ?(?:/|per) ?s\w*)"
)
_SAMPLING = (
    r"sampl\w*[ _-]?(?:rate|freq)\w*|samples[ _]per[ _]sec\w*|(?:mess|abtast)(?:rate|frequenz)"
    r"|echantillonnage|muestreo|campionamento|amostragem|probkowania|дискретизации"
    r"|サンプル ?レート|サンプリング\w*|[采採取][样樣]\w*率"
    r"|(?<![^\W_])(?:fs|sr|sfreq|srate)(?![^\W_])"
)
# These may as well mean the heart's rate or the mains', so a low value does not count.
_VAGUE = r"^\W*(?:rate|freq|frequency|hz)(?![^\W_])"
_LOWEST_UNEXPLAINED_HZ = 100
# A decimal comma may have been taken for a separator, and saved again as another one.
_NUMBER = r"\d+(?:[.,\u066b]\d+|[;\t]\d+(?= ?[^\W\d])| \d{3}\b)?(?:e[+-]?\d+)?"
_LINK = r"(?:[^\w-]|_|- |\bin\b|\bof\b|\bis\b|hz)*"
_NAMED_RATE = re.compile(rf"(?:{_SAMPLING}){_LINK}({_NUMBER}) ?(khz)?")
_VAGUE_RATE = re.compile(rf"{_VAGUE}{_LINK}({_NUMBER}) ?(khz)?")
_PER_MINUTE = re.compile(r"bpm|beats|/ ?min|per min")
_INTERVAL = re.compile(
    rf"(?:sampl\w*[ _-]?(?:interval|period)|^\W*(?:interval|dt))(\D{{0,16}})({_NUMBER}) ?(\w*)"
    rf"|({_NUMBER}) ?(\w+)/sample"
)
_BARE_RATE = re.compile(rf"(?<![\d.])({_NUMBER})[ _]?(k)?{_HERTZ}")
_FILTER = re.compile(
    r"filt|pass|notch|band|mains|cut|\b[hl]pf?\b|фильтр|フィルタ|滤波|\d ?[-–] ?\d+ ?hz"
)
_APPLE_WATCH = re.compile(r"watch\d+\W\d")
_LEAD_WORD = r"lead|ableitung|deriva\w+|afleiding|avledning|отведение|誘導|リード|导联|導程|유도"
_LEAD_NAME = r"(?<![a-z])(i{1,3}|mlii|av[rlf]|v[1-6])(?![a-z\d])"
_LEAD = re.compile(rf"(?:{_LEAD_WORD})\W*{_LEAD_NAME}|{_LEAD_NAME} ?(?:誘導|导联|導程|유도)")
_ABOUT_SCALE = re.compile(r"\d ?[mun]?v\b|/ ?[mu]?v\b|v ?/|gain|resolution|range|lsb")


@dataclass(frozen=True)
class Facts:
    """What a file says about its samples. `millivolts` is the size of their unit."""

    fs_hz: float | None = None
    millivolts: float | None = None
    lead: str | None = None


def rate_among(settings: Iterable[tuple[str, float]]) -> float | None:
    """Return the ECG's sampling rate, if columns or variables of these names give exactly one."""
    own, plain, vague = set[float](), set[float](), set[float]()
    for name, value in settings:
        subject = " ".join(words(re.sub(f"{_SAMPLING}|{_VAGUE}", " ", fold(name))))
        if is_other_signal(subject) or not value > 0:
            continue
        if re.search(_SAMPLING, fold(name)):
            (own if says_ecg(subject) else plain).add(value)
        elif re.search(_VAGUE, fold(name)) and value >= _LOWEST_UNEXPLAINED_HZ:
            vague.add(value)
    rates_hz = own or plain or vague
    return float(rates_hz.pop()) if len(rates_hz) == 1 else None


def read_facts(lines: list[str], *, header: str = "", need_rate: bool = True) -> Facts:
    """Return what the `lines` above a table state. Its `header` may give the rate too."""
    folded = [fold(line[:5000]).replace('"', "") for line in lines]
    rates_hz = _rates([*folded, fold(header)])
    if len(rates_hz) > 1 and need_rate:
        listed = " and ".join(f"{rate_hz:g}" for rate_hz in sorted(rates_hz))
        raise InputError(
            f"the header gives rates of {listed} Hz. {limits.offer_rates(sorted(rates_hz))}"
        )
    scales = {scale for line in folded if (scale := _unit(line))}
    found = next(filter(None, map(_LEAD.search, folded)), None)
    return Facts(
        fs_hz=rates_hz.pop() if len(rates_hz) == 1 else None,
        millivolts=scales.pop() if len(scales) == 1 else None,
        lead=f"Lead {(found[1] or found[2]).upper().replace('AV', 'aV')}" if found else None,
    )


def _value(number: str) -> float:
    return float(re.sub(r"[,;\t\u066b]", ".", number.replace(" ", "")))


def _named_rates(pattern: re.Pattern[str], lines: list[str]) -> set[float]:
    rates_hz = set()
    for number, kilo in (found for line in lines for found in pattern.findall(line)):
        is_grouped = re.fullmatch(r"\d\d?[.,]\d{3}", number) and _value(number) < 21
        rates_hz.add(round(_value(number) * (1000 if kilo or is_grouped else 1), 6))
    return rates_hz


def _rates(lines: list[str]) -> set[float]:
    """Return the rates that are stated most plainly."""
    named = _named_rates(_NAMED_RATE, lines)
    if rates_hz := named or {rate_hz for line in lines if (rate_hz := _interval_rate(line))}:
        return rates_hz
    vague = _named_rates(_VAGUE_RATE, [line for line in lines if not _PER_MINUTE.search(line)])
    if rates_hz := {rate_hz for rate_hz in vague if rate_hz >= _LOWEST_UNEXPLAINED_HZ}:
        return rates_hz

    # An unexplained frequency counts only if it is too high for mains, and no filter's edge.
    plain = [line for line in lines if not _FILTER.search(line)]
    found = [match for line in plain for match in _BARE_RATE.findall(line)]
    if not found and any(map(_APPLE_WATCH.search, lines)):
        # In a language not listed here, the rate is the only value that is a number and a word.
        values = (re.fullmatch(rf"\D+[,;\t]({_NUMBER}) ?[^\W\d]\D*", line) for line in lines)
        found = [(value[1], "") for value in values if value]
    bare = {_value(number) * (1000 if kilo else 1) for number, kilo in found}
    return {rate_hz for rate_hz in bare if _LOWEST_UNEXPLAINED_HZ <= rate_hz <= limits.MAX_FS_HZ}


def _interval_rate(line: str) -> float | None:
    if not (found := _INTERVAL.search(line)):
        return None
    number = found[2] or found[4]
    unit_s = seconds_in(found[3] or found[5] or "") or seconds_in(found[1] or "")
    return round(1 / (_value(number) * unit_s), 2) if unit_s and _value(number) else None


def _unit(line: str) -> float | None:
    """Return the unit in a line such as `Unit,µV`, but not in `Gain,200/mV` or `Name,V`."""
    scale = millivolts_in(line)
    if scale == 1e3 and not re.search(r"volts?\b|unit|einheit", line):
        return None
    return None if _ABOUT_SCALE.search(line) else scale


def opensignals_columns(lines: list[str]) -> list[str]:
    """Return the column names in an OpenSignals header, with the sensor on each analogue one."""
    for line in lines:
        try:
            devices = json.loads(line[line.index("{") : line.rindex("}") + 1]).values()
            names = []
            for device in sorted(devices, key=lambda device: device.get("position", 0)):
                sensors = dict(zip(device["label"], device["sensor"], strict=False))
                # The columns without a sensor are the frame counter and the digital ports.
                names += [f"{sensors.get(name, 'marker')} {name}" for name in device["column"]]
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            continue
        return names
    return []
