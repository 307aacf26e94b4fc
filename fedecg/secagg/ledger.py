"""A client's lasting record of what it has answered, so that it answers nothing twice."""

import json
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from fedecg.errors import InputError
from fedecg.secagg.context import Context, hash_names
from fedecg.secagg.errors import Guard, require
from fedecg.secagg.wire import Step

_VERSION = 1
_SEVERAL = "several"
_UNPINNED = -1  # among puppets, an upload is read with no colluder at all


_Key = tuple[str, ...]
_Saved = dict[str, Any]


class _Entry(NamedTuple):
    """The latest exchange of one run and member, and whom each of that round's sums covered."""

    round: int = -1
    attempt: int = -1
    exchange: str = ""
    line_up: str = ""
    step: int = 0
    sums: Sequence[str] = ("", "")
    exposed: str = ""
    """The line-up that the client has uploaded to in this round, or `_SEVERAL`."""
    withstood: int = _UNPINNED
    """The most colluders that all of those uploads were safe from."""
    exclusive: bool = False
    promised: int = 0
    """The most colluders that an exclusive one of those line-ups allowed for."""

    def may_join(self, context: Context, withstands: int) -> bool:
        """Tell whether no upload could then be read by colluders whom an exclusive sum expects."""
        if self.exposed in ("", context.line_up.hex()):
            return True
        unread = not context.limits.exclusive or self.withstood >= context.limits.colluders
        return unread and (not self.exclusive or withstands >= self.promised)

    def after_upload(self, context: Context, withstands: int) -> "_Entry":
        limits = context.limits
        return self._replace(
            exposed=self.line_up if self.exposed in ("", self.line_up) else _SEVERAL,
            withstood=min(self.withstood, withstands) if self.exposed else withstands,
            exclusive=self.exclusive or limits.exclusive,
            promised=max(self.promised, limits.colluders if limits.exclusive else 0),
        )


class Ledger(ABC):
    """The rules of the record. It holds no secret: an entry for each run, and each member in it."""

    def keep_group(self, run: str, names: Iterable[str]) -> None:
        """Record this client's fixed group, or refuse a change. Standing alone counts as one."""
        group = {"group": hash_names(names).hex()}

        def keep(saved: _Saved | None) -> _Saved:
            require(saved in (None, group), Guard.REGROUPED)
            return group

        self._change((run,), keep)

    def record(
        self, context: Context, after: int, step: Step, summed: bytes = b"", *, pinned: bool = True
    ) -> None:
        """Record that `step` is answered from the state left by step `after`, or refuse it.

        `summed` names the survivors, at a step that helps to unmask their sum. A client cannot
        know that its upload was not read: enough colluders need no help from it, nor do the puppets
        around one that is not `pinned`.
        """
        withstands = context.withstood if pinned else _UNPINNED

        def advance(saved: _Saved | None) -> _Saved:
            entry, line_up = _Entry(**saved or {}), context.line_up.hex()
            if step is Step.KEYS:
                started = (context.round, context.attempt)
                require(started > (entry.round, entry.attempt), Guard.REPLAY)
                entry = entry if entry.round == context.round else _Entry(context.round)
                # Another cohort could find its quorum among clients that saw no first sum, and
                # another model would give a second sum of the same clients.
                require(line_up == entry.line_up or not any(entry.sums), Guard.LINE_UP)
                require(entry.may_join(context, withstands), Guard.EXPOSED)
                entry = entry._replace(
                    attempt=context.attempt, exchange=context.id.hex(), line_up=line_up
                )
            else:
                require((entry.exchange, entry.step) == (context.id.hex(), after), Guard.REPEAT)
            if step.uploads:
                entry = entry.after_upload(context, withstands)
            sums = list(entry.sums)
            if summed:
                require(sums[step.stage] in ("", summed.hex()), Guard.SECOND_SUM)
                sums[step.stage] = summed.hex()
            return entry._asdict() | {"step": int(step), "sums": sums}

        self._change((context.run, context.member), advance)

    @abstractmethod
    def _change(self, key: _Key, change: Callable[[_Saved | None], _Saved]) -> None:
        """Replace the entry at `key` with `change(entry)`, in one step."""


class MemoryLedger(Ledger):
    """A ledger for simulations, which travels between processes as bytes."""

    def __init__(self, saved: bytes = b"") -> None:
        texts = json.loads(saved)["entries"] if saved else {}
        self._entries = {tuple(json.loads(key)): json.loads(text) for key, text in texts.items()}

    def to_bytes(self) -> bytes:
        """Return what the constructor takes."""
        texts = {json.dumps(key): json.dumps(entry) for key, entry in self._entries.items()}
        return json.dumps({"version": _VERSION, "entries": texts}).encode()

    def _change(self, key: _Key, change: Callable[[_Saved | None], _Saved]) -> None:
        self._entries[key] = change(self._entries.get(key))


class FileLedger(Ledger):
    """A ledger in an SQLite file. An entry is on disk before the reply that it allows exists."""

    def __init__(self, path: Path) -> None:
        self._path = Path(path)

    def _change(self, key: _Key, change: Callable[[_Saved | None], _Saved]) -> None:
        table, text = f"entries_v{_VERSION}", json.dumps(key)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(self._path, timeout=30, isolation_level=None)) as file:
                file.execute("PRAGMA synchronous = EXTRA")
                file.execute("BEGIN IMMEDIATE")  # two processes cannot both answer one step
                file.execute(f"CREATE TABLE IF NOT EXISTS {table} (key PRIMARY KEY, entry)")
                row = file.execute(f"SELECT entry FROM {table} WHERE key = ?", [text]).fetchone()
                entry = change(json.loads(row[0]) if row else None)
                file.execute(f"REPLACE INTO {table} VALUES (?, ?)", [text, json.dumps(entry)])
                file.execute("COMMIT")
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"{self._path}: the record of answered requests cannot be used ({error}). "
                "Make it writable, or if it is damaged, delete it and join with a new identity."
            ) from error
