"""What a client remembers between two steps, as bytes. It holds secrets: never send or log it."""

import struct
from dataclasses import dataclass

from fedecg.secagg.context import Context, parse_context
from fedecg.secagg.errors import Refusal
from fedecg.secagg.wire import Reader, Step, prefix, sized

_NUMBERS = struct.Struct("<dBQ")


@dataclass
class State:
    """A client's part in one exchange, after it has answered `step`."""

    step: Step
    context: Context
    weight: float = 0.0
    uploaded: int = 0
    """The step of the latest upload."""
    private_key: bytes = b""
    link_key: bytes = b""
    peers: bytes = b""
    """A bitmap of the holders with whom keys were agreed."""
    pair_keys: bytes = b""
    active: bytes = b""
    view: bytes = b""
    own_share: bytes = b""
    values: bytes | memoryview = b""
    """The update, while it waits for a scale: float32 or float64, as its size shows."""

    def pack(self, known: Context | None = None) -> bytes:
        """Return what `unpack` takes. A context that both are told is `known` is left out."""
        context = b"" if known and known.id == self.context.id else self.context.packed
        keys = (self.private_key, self.link_key, self.peers, self.pair_keys)
        fields = (context, *keys, self.active, self.view, self.own_share)
        head = prefix(self.step) + _NUMBERS.pack(self.weight, self.uploaded, len(self.values))
        return b"".join([head, *(sized(field, 4) for field in fields), self.values])

    @classmethod
    def unpack(cls, packed: bytes, known: Context | None = None) -> "State":
        """Return the state that `pack` wrote."""
        if not packed:
            raise Refusal("this client is in no exchange: it has restarted, or missed the start")
        reader = Reader(packed)
        step = reader.step()
        weight, uploaded, size = _NUMBERS.unpack(reader.take(_NUMBERS.size))
        context, *fields = (reader.sized(4) for _ in range(8))
        told = known if known and not context else parse_context(context)
        state = cls(step, told, weight, uploaded, *fields)
        state.values = reader.view(size)
        reader.end()
        return state
