"""The ClientApp: it answers each step of each member's exchange, and trains when one asks."""

from collections.abc import Callable

from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import Mod

from fedecg.federation.messages import SCORES, Reply, Request, values_of
from fedecg.federation.plain import plain_upload
from fedecg.federation.site import Site
from fedecg.secagg.client import Update, describe, needs_update, respond
from fedecg.secagg.encoding import fixed_scale, load_scale
from fedecg.secagg.errors import Guard, Refusal, require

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
    assignment, reply = request.assignment, Reply()
    try:
        updates = _make_updates(request, site, states)
    except Refusal as refusal:
        return Reply(refusals=dict.fromkeys(request.steps, str(refusal)))

    for member, step in request.steps.items():
        update = updates.get(member)
        try:
            if member not in (*site.members, SCORES):
                raise Refusal("it does not train that member")
            if (
                assignment
                and update
                and not (member == SCORES or assignment.recipe.epsilon)
                and not site.is_sound(update.values)
            ):
                site.diverged[member] = assignment.round
                raise Refusal(_DIVERGED)
            if assignment and update and not assignment.masked:
                reply.steps[member] = plain_upload(update.values, update.weight)
                continue
            saved = states.get(member, b"")
            reply.steps[member], states[member] = respond(
                step, saved, site.identity, site.roster, site.policy, site.ledger, update
            )
        except Refusal as refusal:
            reply.refusals[member] = str(refusal)
    return reply


def _make_updates(request: Request, site: Site, states: dict[str, bytes]) -> dict[str, Update]:
    """Touch the data only inside an exchange. Even a refusal says something about it."""
    if not (assignment := request.assignment):
        return {}
    if not assignment.masked and (
        assignment.scoring or assignment.recipe.epsilon or not site.allows_plain
    ):
        raise Refusal("it sends masked updates only")
    if assignment.scoring and assignment.recipe.epsilon:
        raise Refusal("it sends no scores under differential privacy")
    site.vet(assignment)
    models = {m: request.models[m] for m in site.members if m in request.models}
    if assignment.scoring:
        digests = {SCORES: assignment.digest(SCORES, *models.values())}
    else:
        digests = {member: assignment.digest(member, model) for member, model in models.items()}
    for member, digest in digests.items():
        if site.diverged.get(member) == assignment.round:
            raise Refusal(_DIVERGED)
        if assignment.masked:
            step = request.steps.get(member, b"")
            announced = describe(step, states.get(member, b""))
            # The ledger's limits go by member and round, so a server may not rename them.
            agreed = (announced.member, announced.round, announced.digest)
            require(
                needs_update(step) and agreed == (member, assignment.round, digest), Guard.MODEL
            )
            # A coarser scale would round each share of the noise by itself.
            if assignment.recipe.epsilon and announced.scale != load_scale(
                fixed_scale(0), announced.length, 1
            ):
                raise Refusal("the scale is not the one that differential privacy needs")
    if assignment.scoring:
        return {SCORES: Update(*site.score(request, assignment), digests[SCORES])}
    vectors, weight = site.train(request, assignment)
    return {member: Update(values, weight, digests[member]) for member, values in vectors.items()}
