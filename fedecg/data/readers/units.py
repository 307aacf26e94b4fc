"""Units of voltage and time, as headers spell them."""

import re
import unicodedata

# Spellings are as `fold` leaves them: the micro sign has become "u".
_MILLIVOLTS = {
    1e-6: r"nv|nanovolts?",
    1e-3: r"uv|uvolts?|mcv|mi[ck]ro ?volt\w*|мкв|微伏特?|マイクロボルト",
    1.0: r"mv|mvolts?|mill?i ?volt\w*|мв|毫伏特?|ミリボルト",
    1e3: r"v|volts?",
}
_SECONDS = {
    1e-9: r"ns|nsecs?|nanos|nanose[ckg]\w*|нс",
    1e-6: r"us|usecs?|micros|mi[ck]rose[ckg]\w*|мкс",
    1e-3: r"ms|msecs?|millis|mill?ise[ckg]\w*|мс|毫秒|ミリ秒",
    1.0: r"s|se[ckg]s?|se[ck][ou]nd\w*|segundos?|с|сек|秒",  # noqa: RUF001
    60.0: r"mins?|minute[sn]?",
    3600.0: r"hours?",
}


def fold(text: str) -> str:
    """Return text without the differences of case, width and accent that carry no meaning."""
    letters = unicodedata.normalize("NFKD", text)
    bare = re.sub("[\u0300-\u036f\u200e\u200f\u061c\ufeff]", "", letters)
    return unicodedata.normalize("NFC", bare).casefold().replace("μ", "u").strip()


def words(name: str) -> list[str]:
    """Return the folded words of a name such as `ecg_mV`, `Zeit (ms)` or `timeMs`."""
    spaced = fold(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", name))
    # A tool that splits names at capitals makes `m V` of `mV`, which must not be read as volts.
    return re.findall(r"[^\W_]+", re.sub(r"(?<![^\W_])([mun])[ _]v\b", r"\1v", spaced))


def _scale(name: str, spellings: dict[float, str]) -> float | None:
    for word in reversed(words(name)):
        for scale, pattern in spellings.items():
            if re.fullmatch(pattern, word):
                return scale
    return None


def millivolts_in(name: str) -> float | None:
    """Return the size in millivolts of the unit that a name mentions, if it mentions one."""
    return _scale(name, _MILLIVOLTS)


def unit_name(millivolts: float | None) -> str | None:
    """Return a name for a unit of this size, or for one step of a converter."""
    if not millivolts:
        return None
    names = {1e-6: "nV", 1e-3: "µV", 1.0: "mV", 1e3: "V"}
    return names.get(abs(millivolts), f"steps of {abs(millivolts) * 1e3:.4g} µV")


def seconds_in(name: str) -> float | None:
    """Return the size in seconds of the unit that a name mentions, if it mentions one."""
    return _scale(name, _SECONDS)


def is_unit(text: str) -> bool:
    return len(words(text)) == 1 and bool(millivolts_in(text) or seconds_in(text))
