"""The client's side: a request and saved state in, a reply and new state out.

Double masking follows Bonawitz et al., CCS 2017. The client trusts nothing that the server says;
`Guard` lists what it checks.
"""

from collections.abc import Callable, Mapping

import numpy as np

from fedecg.secagg import crypto
from fedecg.secagg.commons import Commons
from fedecg.secagg.context import (
    MAX_CONTEXT_BYTES,
    Context,
    parse_context,
    residual_label,
)
from fedecg.secagg.errors import Guard, Refusal, require
from fedecg.secagg.graph import Policy
from fedecg.secagg.ledger import Ledger
from fedecg.secagg.party import Identity, Update
from fedecg.secagg.state import State
from fedecg.secagg.turn import Parts, Turn
from fedecg.secagg.wire import Reader, Step, prefix

_FOLLOWS = {
    Step.SHARES: {Step.KEYS},
    Step.PROBE: {Step.SHARES},
    Step.PROBE_CONFIRM: {Step.PROBE},
    Step.PROBE_UNMASK: {Step.PROBE, Step.PROBE_CONFIRM},
    Step.UPLOAD: {Step.SHARES, Step.PROBE_UNMASK},
    Step.REUPLOAD: {Step.UPLOAD},
    Step.CONFIRM: {Step.UPLOAD, Step.REUPLOAD},
    Step.UNMASK: {Step.UPLOAD, Step.REUPLOAD, Step.CONFIRM},
}


def needs_update(request: bytes) -> bool:
    """Tell whether `respond` needs the update to answer `request`."""
    try:
        reader = Reader(request)
        step = reader.step()
        reader.take(32)
        return step in (Step.PROBE, Step.UPLOAD) and reader.number(1) == 1
    except Refusal:
        return False


def describe(request: bytes, state: bytes = b"") -> Context:
    """Return the context of the exchange that `request` belongs to."""
    return _resume(request, state)[2].context


def respond(
    request: bytes,
    state: bytes,
    identity: Identity,
    roster: Mapping[str, bytes],
    policy: Policy,
    ledger: Ledger,
    update: Update | None = None,
    keep: Callable[[str, np.ndarray], None] | None = None,
    commons: Commons | None = None,
) -> tuple[bytes, bytes]:
    """Return the reply and the new state, or raise `Refusal` and change nothing.

    After an upload in 16-bit lanes, `keep` gets a label and the residual of the first values. That
    is owed to a later sum only if this one counts, and then its `Aggregate` has the same label.
    """
    known = commons.exchange if commons else None
    step, reader, saved = _resume(request, state, known)
    turn = Turn(step, saved, identity, roster, policy, commons)
    reply: Parts = [prefix(step), *turn.answer(reader, update)]
    reader.end()
    if step is not Step.KEYS:
        reply.append(crypto.tag(saved.link_key, crypto.nonce(turn.me, step), reply))
    if step is Step.KEYS:
        ledger.keep_group(saved.context.run, saved.context.group_of(turn.me))
    ledger.record(saved.context, saved.step, step, turn.summed, pinned=policy.pinned)
    if keep and turn.residual is not None:
        keep(residual_label(saved.view), turn.residual)
    saved.step = step
    return b"".join(reply), b"" if step is Step.UNMASK else saved.pack(known)


def _resume(
    request: bytes, state: bytes, known: Context | None = None
) -> tuple[Step, Reader, State]:
    reader = Reader(request)
    step, exchange = reader.step(), reader.take(32)
    if step is Step.KEYS:
        saved = State(step, parse_context(reader.rest(MAX_CONTEXT_BYTES)))
    else:
        saved = State.unpack(state, known)
        require(saved.step in _FOLLOWS[step], Guard.ORDER)
        if saved.step is Step.SHARES:
            require(step is saved.context.update_step, Guard.ORDER)
    require(exchange == saved.context.id, Guard.EXCHANGE)
    return step, reader, saved
