"""Events and samples as points in InfluxDB's line protocol.

The measurements `beat` and `signal` have the keys of the JSON line as fields, with `time` renamed
`seconds`, and `ecg` has each sample's `value`. Every point has the tag `name`. Its time is the
clock's at the first sample plus its time in the signal, so a fast replay writes into the future.
"""

import math
import re
import time
from collections.abc import Iterator, Sequence

from fedecg.errors import InputError
from fedecg.monitor.events import Event, as_dict
from fedecg.signal.arrays import Floats


def _field(value: str | float) -> str:
    if isinstance(value, str):
        printable = "".join(c if c.isprintable() else "?" for c in value)
        return '"' + re.sub(r'(["\\])', r"\\\1", printable) + '"'
    return repr(value)


class Points:
    """Gives each point the clock time of its sample, counted from the first one's arrival."""

    def __init__(self, name: str, fs_hz: float, *, with_samples: bool) -> None:
        # InfluxDB 1.x has no way to write a backslash that is right everywhere in a tag.
        if not 0 < len(name) <= 200 or not name.isprintable() or "\\" in name:
            raise InputError("--name takes 1 to 200 printable characters, without a backslash.")
        self._tag = "name=" + re.sub(r"([,= ])", r"\\\1", name)
        self._fs_hz, self._with_samples = fs_hz, with_samples
        self._origin_ns = 0
        self._count = 0

    def of_samples(self, samples: Floats) -> list[str]:
        """Return a point for each sample that is present, if they are wanted."""
        if self._count == 0:
            self._origin_ns = time.time_ns() - round(1e9 * len(samples) / self._fs_hz)
        first, self._count = self._count, self._count + len(samples)
        return [
            f"ecg,{self._tag} value={value:.9g} {self._clock_ns(number / self._fs_hz)}"
            for number, value in enumerate(samples.tolist() if self._with_samples else (), first)
            if math.isfinite(value)
        ]

    def of_events(self, events: Sequence[Event]) -> Iterator[str]:
        """Yield a point for each event. Labels are fields, so time alone tells points apart."""
        for event in events:
            values = as_dict(event)
            measurement, values["seconds"] = values.pop("event"), values.pop("time")
            fields = ",".join(f"{k}={_field(v)}" for k, v in values.items() if v is not None)
            yield f"{measurement},{self._tag} {fields} {self._clock_ns(event.time)}"

    def _clock_ns(self, seconds: float) -> int:
        return self._origin_ns + round(1e9 * seconds)
