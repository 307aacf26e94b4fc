"""Work that clients simulated in one process need do only once. No message changes by a byte."""

from collections.abc import Callable, Mapping

from fedecg.secagg.context import Context

_MOST_PAIRS = 1 << 14
_MOST_ROSTERS = 64


class Commons:
    """It holds its clients' secrets together, so a real client has none. Rosters must not change.

    If all are in one known `exchange`, their states need not each repeat its list of names.
    """

    def __init__(self) -> None:
        self.exchange: Context | None = None
        self._pair_keys: dict[tuple[bytes, bytes], bytes] = {}
        self._rosters: dict[tuple[bytes, int], tuple[object, tuple[bool, bool]]] = {}

    def pair_keys(self, own: bytes, other: bytes, agree: Callable[[], bytes]) -> bytes:
        """Return the keys of the pair that made these key statements. Its first end agrees them."""
        if found := self._pair_keys.pop((other, own), None):
            return found
        if len(self._pair_keys) >= _MOST_PAIRS:  # their other ends have left, or are elsewhere
            self._pair_keys.clear()
        self._pair_keys[own, other] = found = agree()
        return found

    def compare(self, context: Context, roster: Mapping[str, bytes]) -> tuple[bool, bool]:
        """Return `context.compare(roster)`."""
        if (key := (context.id, id(roster))) not in self._rosters:
            if len(self._rosters) >= _MOST_ROSTERS:
                self._rosters.clear()
            self._rosters[key] = roster, context.compare(roster)  # kept, so no other gets its id
        return self._rosters[key][1]
