"""The node's side. It keeps all in its `Context`, since each message may get a new process."""

import logging
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from flwr.app import ConfigRecord, Context, Error, Message, MessageType, UserConfig

from fedecg.errors import InputError, suggest
from fedecg.federation.masking import letters
from fedecg.federation.masking.keys import identity_in, identity_of, read_roster
from fedecg.federation.masking.letters import RECORD, Call, Offer
from fedecg.federation.masking.vectors import Form
from fedecg.secagg.client import Identity, Update, describe, respond
from fedecg.secagg.encoding import add_residual
from fedecg.secagg.errors import Guard, Refusal, require
from fedecg.secagg.graph import MAX_COHORT, MIN_COHORT, Policy
from fedecg.secagg.ledger import FileLedger, MemoryLedger

App = Callable[[Message, Context], Message]

_log = logging.getLogger("flwr")
_KEYS = ("masking-home", "masking-roster", "masking-min-cohort", "masking-residuals")
_HOME, _ROSTER, _MIN_COHORT, _RESIDUALS = _KEYS
_FAILED = "it failed; its own log says why"


@dataclass(frozen=True)
class _Terms:
    """What the node's owner set. The server writes `run_config`, so that is never read."""

    home: Path | None
    roster: frozenset[str] | None
    min_cohort: int
    residuals: bool

    @classmethod
    def read(cls, config: UserConfig) -> "_Terms":
        for key in config:
            if key.startswith("masking") and key not in _KEYS:
                raise InputError(f"The node's config has no key '{key}'. {suggest(key, _KEYS)}")
        if _ROSTER in config and _HOME not in config:
            raise InputError(f"{_ROSTER} needs {_HOME} too, where the node keeps its own key.")
        least = config.get(_MIN_COHORT, MIN_COHORT)
        if not (isinstance(least, int) and MIN_COHORT <= least <= MAX_COHORT):
            raise InputError(
                f"{_MIN_COHORT} is {least!r}. Give a number from {MIN_COHORT} to {MAX_COHORT:,}."
            )
        home = Path(str(config[_HOME])).expanduser() if _HOME in config else None
        if not isinstance(residuals := config.get(_RESIDUALS, False), bool):
            raise InputError(f"{_RESIDUALS} is {residuals!r}. Give true or false, without quotes.")
        roster = read_roster(str(config[_ROSTER])) if _ROSTER in config else None
        return cls(home, roster, least, residuals)


class _Node:
    def __init__(self, context: Context) -> None:
        self._context, self._terms = context, _Terms.read(context.node_config)
        if RECORD not in context.state:
            context.state[RECORD] = ConfigRecord({"key": Identity.generate("").private_key})
            if self._terms.roster is None:
                _log.warning(
                    "No %s is pinned, so the server could invent this node's peers.", _ROSTER
                )
        self._kept = context.state.config_records[RECORD]
        home = self._terms.home
        self._identity = identity_in(home) if home else identity_of(self._bytes("key"))

    def _bytes(self, key: str) -> bytes:
        found = self._kept.get(key)
        return found if isinstance(found, bytes) else b""

    def _residuals(self, kind: str) -> ConfigRecord:
        """Return what uploads in 16-bit lanes have left out, by label."""
        return self._context.state.config_records.get(f"{RECORD}/{kind}", ConfigRecord())

    def _keep_residual(self, kind: str, call: Call, label: str, residual: np.ndarray) -> None:
        """The one that the call names stays too, since this sum may be abandoned."""
        kept = {key: old for key, old in self._residuals(kind).items() if key == call.residual}
        self._context.state[f"{RECORD}/{kind}"] = ConfigRecord(kept | {label: residual.tobytes()})

    def work(self, message: Message, app: App) -> Message:
        """Run the app on the request inside a call, keep its reply, and offer that."""
        call, request = Call.from_records(message.content), letters.request_in(message.content)
        self._kept["call"] = self._kept["changes"] = self._kept["state"] = b""
        request_hash = letters.hash_request(message.metadata.message_type, request)
        # The app may change or empty its request. A copy shares the arrays' bytes.
        message.content = deepcopy(request)
        reply = app(message, self._context)
        if reply.has_error():
            _log.error("The ClientApp failed: %s", reply.error.reason)
            raise Refusal(_FAILED)
        if left_out := list(reply.content.config_records):
            _log.warning("A ConfigRecord cannot be masked, so these stay here: %s", left_out)
        form, values, weight = Form.read(reply.content, call.weight_key, call.lane_bits)
        self._kept["changes"] = form.changes(values, request).tobytes()
        self._kept["weight"], self._kept["form"] = float(weight), form.model_dump_json().encode()
        self._kept["digest"] = letters.bind(request_hash, call, form)
        self._kept["call"] = call.model_dump_json().encode()
        offer = Offer(
            key=self._identity.name,
            min_cohort=self._terms.min_cohort,
            form=form,
            has_residual=call.residual in self._residuals(message.metadata.message_type),
        )
        return Message(offer.to_records(), reply_to=message)

    def answer(self, step: bytes, kind: str) -> bytes:
        """Return the reply to a step of the exchange that the kept result was made for."""
        if not self._bytes("call"):
            raise Refusal("it holds no result: it has restarted, or missed the start")
        call = Call.model_validate_json(self._bytes("call"))
        exchange = describe(step, self._bytes("state"))
        # One result in two sums, with and without a peer, would give that peer's away exactly.
        named = (exchange.run, exchange.round, exchange.member)
        require(named == (call.run, call.number, kind), Guard.EXCHANGE)
        digest, residual = self._bytes("digest"), self._residuals(kind).get(call.residual)
        carries = bool(residual) and exchange.digest == letters.with_residuals(digest)
        require(carries or exchange.digest == digest, Guard.MODEL)

        form, pinned = Form.model_validate_json(self._bytes("form")), self._terms.roster
        roster = {
            name: bytes.fromhex(name)
            for name in exchange.cohort
            if pinned is None or name in pinned or name == self._identity.name
        }
        values = form.spread(np.frombuffer(self._bytes("changes")), exchange.length)
        if carries and isinstance(residual, bytes):
            values = add_residual(values, np.frombuffer(residual, np.float32))
        update = Update(values, float(str(self._kept["weight"])), exchange.digest, held=True)
        home, memory = self._terms.home, MemoryLedger(self._bytes("ledger"))
        ledger = FileLedger(home / "masking-ledger.sqlite") if home else memory
        party = (self._identity, roster, Policy(min_cohort=self._terms.min_cohort), ledger)
        # Under a coarse enough scale, a residual is the whole result, and goes into a second sum.
        keep = partial(self._keep_residual, kind, call) if self._terms.residuals else None
        reply, self._kept["state"] = respond(step, self._bytes("state"), *party, update, keep)
        self._kept["ledger"] = memory.to_bytes()
        return reply


def masking_mod(message: Message, context: Context, call_next: App) -> Message:
    """Let a ClientApp's arrays, metrics and example count leave only in a `Masked` strategy's sum.

    Put it first, so that other mods run inside it: `ClientApp(mods=[masking_mod, ...])`. It
    refuses any other request but a query. Handlers of queries are yours to guard.

    Besides masked values, a node sends its public key, its minimum cohort, the names, shapes and
    types in its reply, and why it sat a request out. Its node config may hold:

    - `masking-home`, a folder for a lasting key and the ledger. Without it, each run has a new key.
    - `masking-roster`, a file with a peer's `public_key` on each line. Without it any peer is
      accepted, so a server could invent them. Give `Masked` the same file.
    - `masking-min-cohort`, the fewest nodes in a sum with this one: 3 by default.
    - `masking-residuals`, true to add to each sum what 16-bit lanes left out of the last. A lying
      server can use that to carry a whole result into a sum without one peer, and subtract.
    """
    kind = message.metadata.message_type
    if kind.partition(".")[0] == MessageType.QUERY:
        return call_next(message, context)
    try:
        if RECORD not in message.content:
            raise Refusal("it answers only under masks. Wrap the strategy in fedecg.flower.Masked")
        node, step = _Node(context), letters.step_in(message.content)
        if step is None:
            return node.work(message, call_next)
        return Message(letters.step_records(node.answer(step, kind)), reply_to=message)
    except Refusal as refusal:
        _log.warning("This node sits a request out: %s.", reason := str(refusal))
    except InputError as error:
        _log.error("%s", error)
        reason = _FAILED
    except Exception:  # Flower would send the server its text, which may hold data
        _log.exception("The ClientApp failed.")
        reason = _FAILED
    return Message(Error(0, reason), reply_to=message)
