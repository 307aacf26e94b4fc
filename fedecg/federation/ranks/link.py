"""Frames of bytes between rank 0 and one other rank, as tensors over gloo."""

import json
import queue
import struct
import threading
from contextlib import suppress
from enum import IntEnum, auto
from typing import Any, NamedTuple

import torch
from torch.distributed import ProcessGroupGloo

from fedecg.errors import InputError

SILENCE_S = 120  # after which a rank counts as lost, since a cut cable closes no connection
_BEATS_IN_SILENCE = 12
_HEADER = struct.Struct("<BQ")
_FIRST_BYTES = 1 << 14  # gloo must know a size beforehand, and most frames fit in this
_BLOCK_BYTES = 1 << 24  # so that a slow network is not taken for a silent one


class Kind(IntEnum):
    """What a frame is for."""

    BEAT = auto()  # the sender lives
    BYE = auto()  # it sends no more
    FAULT = auto()  # to rank 0: why the sender cannot go on
    END = auto()  # from rank 0: the job's exit status
    HELLO = auto()  # to rank 0: the sender's command, workers and notes
    NOTE = auto()  # what a restart must know
    CHECK = auto()  # files that the rank must see
    RUN = auto()  # a run of a sweep
    START = auto()  # start workers
    SITES = auto()  # the rank's clients
    DATA = auto()  # some of their windows
    MESSAGE = auto()  # Flower's
    STOP = auto()  # stop the workers
    DONE = auto()  # the answer to CHECK, RUN and STOP


class Frame(NamedTuple):
    kind: Kind
    payload: bytes

    @property
    def values(self) -> dict[str, Any]:
        """What `Link.tell` was given."""
        return json.loads(self.payload)


class Ended(Exception):
    """The job cannot go on, for no fault of the input. Its text, if any, is yet to be printed."""

    def __init__(self, text: str = "", status: int = 1) -> None:
        super().__init__(text)
        self.status = status


class Link:
    """One end. Any thread may send. It always listens, so that no sender waits for a busy rank.

    `ending` is the first reason that the peer gave, or its loss. That also goes to `alarms`.
    """

    def __init__(
        self, group: ProcessGroupGloo, peer: int, alarms: queue.SimpleQueue[Exception]
    ) -> None:
        self.peer = peer
        self.ending: Exception | None = None
        self._group: Any = group  # torch's stubs lack its `send` and `recv`
        self._other, self._alarms = 1 - group.rank(), alarms
        self._inbox: queue.SimpleQueue[Frame | Exception] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self._over, self._said_bye = threading.Event(), threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        threading.Thread(target=self._beat, daemon=True).start()

    def send(self, kind: Kind, payload: bytes = b"") -> None:
        """Send a frame, or raise `Ended`."""
        frame = bytearray(max(_HEADER.size + len(payload), _FIRST_BYTES))
        _HEADER.pack_into(frame, 0, kind, len(payload))
        frame[_HEADER.size : _HEADER.size + len(payload)] = payload
        with self._sending:
            if self._said_bye.is_set():
                raise self._lost()
            if kind is Kind.BYE:
                self._said_bye.set()
            try:
                for block in _blocks(frame):
                    self._group.send([block], self._other, 0).wait()
            except RuntimeError as error:
                raise self._lost() from error

    def tell(self, kind: Kind, **values: object) -> None:
        """Send values as JSON."""
        self.send(kind, json.dumps(values).encode())

    def receive(self, *kinds: Kind) -> Frame:
        """Return the next frame, which must be of one of `kinds`, or raise why none will come."""
        frame = self._inbox.get()
        if isinstance(frame, Exception):
            self._inbox.put(frame)  # for whoever asks next
            raise frame
        if frame.kind not in kinds:
            raise Ended(f"Rank {self.peer} sent {frame.kind.name} out of turn.")
        return frame

    def interrupt(self, error: Exception) -> None:
        """Have `receive` raise an error of this rank's own."""
        self._inbox.put(error)

    def await_ending(self) -> Exception | None:
        """Wait until the peer ends the job, or is lost."""
        self._over.wait()
        return self.ending

    def await_bye(self, seconds: float) -> bool:
        """Wait until nothing more can come, and tell whether that is so."""
        self._listener.join(seconds)
        return not self._listener.is_alive()

    def say_bye(self) -> None:
        with suppress(Ended):
            self.send(Kind.BYE)

    def _beat(self) -> None:
        with suppress(Ended):
            while not self._said_bye.wait(SILENCE_S / _BEATS_IN_SILENCE):
                self.send(Kind.BEAT)

    def _listen(self) -> None:
        try:
            while (frame := self._read()).kind is not Kind.BYE:
                if frame.kind is Kind.END:
                    self._end(Ended(**frame.values))
                elif frame.kind is Kind.FAULT:
                    fault = InputError if frame.values["input"] else Ended
                    self._end(fault(f"Rank {self.peer}, {frame.values['text']}"))
                elif frame.kind is not Kind.BEAT:
                    self._inbox.put(frame)
        except RuntimeError:
            pass  # gloo's word for a closed connection, and for silence
        finally:
            self._end(self._lost())

    def _read(self) -> Frame:
        frame = bytearray(_FIRST_BYTES)
        self._group.recv(_blocks(frame), self._other, 0).wait()
        kind, length = _HEADER.unpack_from(frame)
        if (size := _HEADER.size + length) > _FIRST_BYTES:
            frame = frame.ljust(size, b"\0")
            for block in _blocks(frame)[1:]:
                self._group.recv([block], self._other, 0).wait()
        return Frame(Kind(kind), bytes(memoryview(frame)[_HEADER.size : size]))

    def _end(self, reason: Exception) -> None:
        if not self.ending:
            self.ending = reason
            self._inbox.put(reason)
            self._alarms.put(reason)
            self._over.set()

    def _lost(self) -> Ended:
        return Ended(f"Rank {self.peer} has stopped, or cannot be reached.")


def _blocks(frame: bytearray) -> list[torch.Tensor]:
    whole = torch.frombuffer(frame, dtype=torch.uint8)
    rest = range(_FIRST_BYTES, len(frame), _BLOCK_BYTES)
    return [whole[:_FIRST_BYTES], *(whole[start : start + _BLOCK_BYTES] for start in rest)]
