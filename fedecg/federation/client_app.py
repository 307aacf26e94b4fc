"""The ClientApp: it answers each step of each member's exchange, and trains when one asks."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import Mod

from fedecg.federation.checks import Check
from fedecg.federation.messages import SCORES, Reply, Request, values_of
from fedecg.federation.plain import plain_upload
from fedecg.federation.site import Site
from fedecg.secagg.client import Update, describe, needs_update, respond
from fedecg.secagg.encoding import fixed_scale, load_scale
from fedecg.secagg.errors import Guard, Refusal, require

if TYPE_CHECKING:
    from fedecg.federation.assignment import Assignment, Lesson

_DIVERGED = "its training diverged (NaN or huge values). Check its data, or lower learning_rate"


def build_client_app(
    site_of: Callable[[Context], Site], mods: list[Mod] | None = None
) -> ClientApp:
    """Return the app of the nodes whose sites `site_of` finds."""
    app = ClientApp(mods=mods)

    @app.train()
    def train(message: Message, context: Context) -> Message:
        states = values_of(context.state, "exchanges")
        reply = answer(Request.from_records(message.content), site_of(context), states)
        context.state["exchanges"] = ConfigRecord(states)
        return Message(reply.to_records(), reply_to=message)

    return app


def answer(request: Request, site: Site, states: dict[str, bytes]) -> Reply:
    """Return the site's reply, and move each exchange's entry in `states` on."""
    assignment, reply, updates = request.assignment, Reply(), {}
    if assignment:
        try:
            lesson, awaited = _take_lesson(assignment, request, site, states)
            updates = _make_updates(lesson, awaited, site)
        except Refusal as refusal:
            return Reply(refusals=dict.fromkeys(request.steps, str(refusal)))
        reply = Reply(remembered=site.remembered(lesson))

    for member, step in request.steps.items():
        update = updates.get(member)
        try:
            if member not in (*site.members, SCORES):
                raise Refusal("it does not train that member")
            if assignment and update and site.diverged.get(member) == assignment.round:
                raise Refusal(_DIVERGED)
            if assignment and update and not assignment.masked:
                reply.steps[member] = plain_upload(update.values, update.weight)
                continue
            saved = states.get(member, b"")
            party = site.identity, site.roster, site.policy, site.ledger
            keep = partial(site.keep_residual, member)
            reply.steps[member], states[member] = respond(
                step, saved, *party, update, keep, site.commons
            )
        except Refusal as refusal:
            reply.refusals[member] = str(refusal)
    return reply


def _take_lesson(
    assignment: "Assignment", request: Request, site: Site, states: dict[str, bytes]
) -> tuple["Lesson", list[str]]:
    """Return what to work from, and the exchanges that await an update.

    Touch the data only inside an exchange. Even a refusal says something about it.
    """
    from fedecg.federation.assignment import Lesson

    private = assignment.recipe.epsilon
    may_be_plain = site.allows_plain and not (assignment.scoring or private)
    require(assignment.masked or may_be_plain, Check.PLAIN)
    require(not (assignment.scoring and private), Check.SCORES)
    lesson = Lesson.of(assignment, site.identity.name, site.members, request.models)
    awaited = [m for m in ([SCORES] if assignment.scoring else lesson.models) if m in request.steps]
    exchanges = {}
    if assignment.masked:
        awaited = [member for member in awaited if needs_update(request.steps[member])]
        exchanges = {m: describe(request.steps[m], states.get(m, b"")) for m in awaited}
    require(awaited, Guard.MODEL)
    for member, told in exchanges.items():
        # The ledger's limits go by member and round, so a server may not rename them.
        agreed = (member, assignment.round, assignment.digest(member))
        require((told.member, told.round, told.digest) == agreed, Guard.MODEL)
        # A coarser scale would round each share of the noise by itself.
        require(
            not private or told.scale == load_scale(fixed_scale(0), told.length, 1), Check.SCALE
        )
    site.vet(assignment, exchanges)
    if any(site.diverged.get(member) == assignment.round for member in awaited):
        raise Refusal(_DIVERGED)
    return lesson, awaited


def _make_updates(lesson: "Lesson", awaited: list[str], site: Site) -> dict[str, Update]:
    digest = lesson.assignment.digest
    if lesson.assignment.scoring:
        return {SCORES: Update(*site.score(lesson), digest(SCORES))}
    vectors, weight = site.train(lesson)
    if lesson.assignment.masked:
        vectors = {m: site.with_residual(m, lesson.assignment, vectors[m]) for m in awaited}
    return {member: Update(vectors[member], weight, digest(member)) for member in awaited}
