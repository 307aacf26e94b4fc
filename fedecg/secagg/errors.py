"""Why a server abandons an exchange, and why a client declines to answer."""

from enum import Enum


class AggregationError(RuntimeError):
    """No safe and correct mean exists. The message gives the reason."""


class ScaleError(AggregationError):
    """The sum does not suit the fixed-point scale. A new attempt with no scale finds a better."""


class Refusal(Exception):
    """A message is malformed, or is not safe to answer."""


class Guard(Enum):
    """Every check that a client makes on a well-formed request, with what its failure means."""

    RUN = "the request is for another run than the one this client joined"
    BEACON = "the neighbour graph is not drawn from the agreed beacon"
    ROSTER = "the cohort holds a client that is not on the pinned roster"
    KEYS = "the cohort's keys, as announced, are not those on this client's roster"
    COHORT = "the cohort is smaller than this client's minimum"
    LIMITS = "the limits announced to the cohort are looser than this client's own"
    SMALL_GROUP = "this client's fixed group is smaller than it insists on"
    REGROUPED = "this client's fixed group is not the one that it has had in this run"
    THRESHOLD = "the threshold is lower than this client's minimum"
    QUORUM = "the quorum is so low that two lists of survivors could both reach it"
    PEER_KEY = "a peer's key is not signed by that peer for this exchange, model and settings"
    EXCHANGE = "the request belongs to another exchange"
    ORDER = "the request is out of order"
    REPLAY = "this round and attempt, or a later one, has been started before"
    REPEAT = "this client has already moved on from the step that the request follows"
    MODEL = "the model or settings received differ from those announced to the cohort"
    FINITE = "the update holds a value that is not finite"
    SCALE = "the scale differs from the one announced to the cohort"
    UNKNOWN_PEER = "an active neighbour's key was withheld"
    SUBSET = "the survivors leave out this client, or hold one that was not active"
    SURVIVORS = "too few clients survive for their sum to hide each of them"
    BROKEN_GROUP = "the survivors hold only a part of a fixed group"
    CONNECTED = "the survivors may fall into groups whose sums could be unmasked apart"
    SIGNERS = "too few of the committee have signed the list of survivors"
    SIGNATURE = "a committee member's signature is not on this list of survivors"
    SHARE = "a peer's share is forged, of the wrong kind, or was dealt under another view"
    LINE_UP = "this round was already summed, so a repeat needs the same cohort and model"
    EXPOSED = "a peer needs this round's update to go to one cohort only, and this is a second"
    SECOND_SUM = "this round was already summed over other clients, and the difference would leak"


def require(condition: object, guard: Enum) -> None:
    """Refuse the request unless `condition` holds."""
    if not condition:
        raise Refusal(guard.value)
