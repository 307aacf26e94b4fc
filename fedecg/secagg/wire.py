"""The framing of messages, and a reader that checks every size before it trusts it."""

from enum import IntEnum

import numpy as np

from fedecg.secagg.encoding import BLOCK, Scale, count_blocks
from fedecg.secagg.errors import Refusal

VERSION = 2
_MAGIC = b"fedecg"


class Step(IntEnum):
    """The requests of an exchange, in order. The three probing steps and REUPLOAD are optional."""

    KEYS = 1
    SHARES = 2
    PROBE = 3
    PROBE_CONFIRM = 4
    PROBE_UNMASK = 5
    UPLOAD = 6
    REUPLOAD = 7
    CONFIRM = 8
    UNMASK = 9

    @property
    def uploads(self) -> bool:
        """Whether the reply holds a masked vector."""
        return self in (Step.PROBE, Step.UPLOAD, Step.REUPLOAD)

    @property
    def stage(self) -> int:
        """Which sum the step serves: 0 for the update's, 1 for the probe's. Each has its keys."""
        return int(Step.PROBE <= self <= Step.PROBE_UNMASK)


def prefix(step: Step) -> bytes:
    """Return the eight bytes that open a request or a reply."""
    return _MAGIC + bytes([VERSION, step])


def number(value: int, size: int = 4) -> bytes:
    """Return an unsigned little-endian integer."""
    return int(value).to_bytes(size, "little")


def sized(content: bytes, size: int = 1) -> bytes:
    """Return `content` behind its length."""
    return len(content).to_bytes(size, "little") + content


def bitmap(flags: np.ndarray | list[bool]) -> bytes:
    """Return a bit for each flag, lowest bit first."""
    return np.packbits(flags, bitorder="little").tobytes()


def pack_scale(scale: Scale | None) -> bytes:
    """Return the lane width, or zero for no scale, and the exponents."""
    if scale and scale.narrow:
        return b"\2" + number(scale.narrow) + scale.exponents
    return bytes([scale.lane_bytes]) + scale.exponents if scale else b"\0"


class Reader:
    """Reads the fields of a message in order, and raises `Refusal` at the first that is amiss."""

    def __init__(self, message: bytes | memoryview) -> None:
        self._message = memoryview(message)
        self._at = 0

    def view(self, size: int) -> memoryview:
        """Return the next `size` bytes without copying them."""
        field = self._message[self._at : self._at + size]
        if len(field) < size:
            raise Refusal("the message is cut short")
        self._at += size
        return field

    def take(self, size: int) -> bytes:
        """Return the next `size` bytes."""
        return self.view(size).tobytes()

    def several(self, count: int, size: int) -> list[bytes]:
        """Return the next `count` fields of `size` bytes."""
        fields = self.take(count * size)
        return [fields[start : start + size] for start in range(0, len(fields), size)]

    def number(self, size: int = 4, lowest: int = 0, highest: int = 2**64) -> int:
        """Return an integer within the given limits."""
        value = int.from_bytes(self.view(size), "little")
        if not lowest <= value <= highest:
            raise Refusal(f"the message holds {value} where {lowest} to {highest} is allowed")
        return value

    def sized(self, size: int = 1) -> bytes:
        """Return a field that follows its length."""
        return self.view(int.from_bytes(self.view(size), "little")).tobytes()

    def text(self) -> str:
        """Return a name."""
        try:
            return self.take(self.number(1, lowest=1)).decode()
        except UnicodeDecodeError:
            raise Refusal("a name in the message is not UTF-8") from None

    def flags(self, count: int) -> np.ndarray:
        """Return a bitmap of `count` flags."""
        packed = self.view(-(-count // 8))
        if count % 8 and packed[-1] >> count % 8:
            raise Refusal("a bitmap in the message has spare bits set")
        bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=count, bitorder="little")
        return bits.view(bool)

    def scale(self, length: int) -> Scale | None:
        """Return the scale of a vector of `length` values."""
        lane_bytes = self.number(1)
        if lane_bytes == 2:
            narrow = self.number(4, 1, length // BLOCK)
            return Scale(4, self.take(count_blocks(length)), narrow)
        if lane_bytes not in (0, 4, 8):
            raise Refusal(f"the message asks for lanes of {lane_bytes} bytes")
        return Scale(lane_bytes, self.take(count_blocks(length))) if lane_bytes else None

    def step(self) -> Step:
        """Return the step that a message's prefix names."""
        if self.take(len(_MAGIC)) != _MAGIC:
            raise Refusal("the message is not of the masking protocol")
        if (version := self.number(1)) != VERSION:
            raise Refusal(
                f"the message is in version {version} of the masking protocol, not {VERSION}: "
                f"its {'sender' if version < VERSION else 'receiver'} must upgrade fedecg"
            )
        return Step(self.number(1, Step.KEYS, Step.UNMASK))

    def rest(self, at_most: int) -> bytes:
        """Return all that is left."""
        content = self.take(min(at_most, len(self._message) - self._at))
        self.end()
        return content

    def end(self) -> None:
        """Refuse a message that goes on."""
        if self._at != len(self._message):
            raise Refusal("the message is too long")
