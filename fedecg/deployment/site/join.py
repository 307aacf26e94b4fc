"""`fedecg join`: check the data, enrol, and answer the coordinator until the model arrives."""

import re
import time
from pathlib import Path

import httpx
import platformdirs
from pydantic import ValidationError

from fedecg.data.given import sources_in
from fedecg.deployment.certificates import trust_in
from fedecg.deployment.invitation import Invitation
from fedecg.deployment.records import mismatch, private_folder, release
from fedecg.deployment.site import notices
from fedecg.deployment.site.choices import Choices
from fedecg.deployment.site.first_look import first_look
from fedecg.deployment.site.home import Home, read_pins
from fedecg.deployment.site.participant import Participant
from fedecg.deployment.terms import CHECK_IN_PATH, LANES_HEADER, CheckIn, Welcome
from fedecg.errors import InputError
from fedecg.federation.queries import build_node_app
from fedecg.federation.supernode import Route, answer_messages
from fedecg.progress import Progress
from fedecg.run.folder import locked
from fedecg.secagg.errors import Refusal
from fedecg.storage import write_atomically

_RETRY_S = 2.0
_GLANCE_S = 5.0
_CLOCK_RANGE_S = (-290, 4)  # Flower refuses a request dated more than 305 s ago or 5 s ahead


class Unreachable(Exception):
    """Trying again may help. The message is for the operator."""


def join(
    invitation: Invitation,
    choices: Choices,
    place: Path | None,
    roster: Path | None,
    progress: Progress,
    *,
    pin: bool = False,
) -> Path:
    """Take part in a run to its end, and return the model's file.

    With `pin`, the site is summed with nobody until its operator has accepted a roster.
    """
    pins = read_pins(roster) if roster else None
    for source in sources_in(choices.data):
        progress.summarise(
            notices.found(first_look(source, progress.say, choices.vocabulary), source)
        )
    sites = platformdirs.user_data_path("fedecg") / "sites"
    home = Home(private_folder(place or sites / f"{invitation.name}-{invitation.run[:8]}"))
    with locked(home.path):
        home.settle(invitation.name, invitation.run)
        if pins is not None or (pin and not home.pins.exists()):
            home.pin(pins or {})
        participant = Participant(home, choices, progress)
        if not home.model.exists() or _is_owed_another(invitation, home, progress):
            write_atomically(home.authority, invitation.authority)
            try:
                _take_part(invitation, participant)
                home.page.unlink(missing_ok=True)  # it was of the earlier model
            except Unreachable:
                progress.warn("The coordinator has gone, so this site keeps its earlier model.")
        _show_gain(participant)
    return home.model


def _show_gain(participant: Participant) -> None:
    """Make the site's own page. The run has succeeded whatever becomes of that."""
    home, progress = participant.home, participant.progress
    try:
        if not home.page.exists() and home.terms.exists() and len(participant.holdings().held_out):
            from fedecg.deployment.site.page import write_page  # it loads torch

            participant.rest()
            write_page(participant)
    except (InputError, Refusal) as error:
        progress.warn(f"The site's own page could not be made: {error}")
    if home.page.exists():
        progress.say(f"This site's own scores, which stay here: {home.page}")


def _is_owed_another(invitation: Invitation, home: Home, progress: Progress) -> bool:
    """Ask once whether the run has been rewound since the site finished."""
    try:
        owed = ask_to_connect(invitation, home, timeout_s=_GLANCE_S).owed
    except (Unreachable, InputError) as cause:
        progress.say(f"This site has finished, and could not ask for a newer model: {cause}")
        return False
    if owed:
        progress.say("The coordinator has a newer model for this site.")
    return owed


def _take_part(invitation: Invitation, participant: Participant) -> None:
    home, choices, progress = participant.home, participant.choices, participant.progress
    earlier = _version_of(home.model)
    contact = _Contact(progress, patient=earlier is None)
    terms = _check_in(invitation, home, contact).terms
    try:
        participant.accept(terms)
        with participant.hiding("preparing"):
            participant.check_cover()
            progress.summarise(notices.agreed(invitation, home, choices, participant.holdings()))
            participant.tell_protection()
            progress.say("Getting ready to train.")
            site = participant.site()
            prepare = site.prepare_gradients if terms.recipe.sends_gradients else site.prepare
            prepare(terms.recipe, len(terms.classes))  # before any deadline
    except Refusal as refusal:
        raise InputError(f"Not taking part: {refusal}.") from None

    def done() -> bool:
        return _version_of(home.model) != earlier or contact.given_up

    app = build_node_app(lambda _: participant)
    authority = home.authority if invitation.authority else None
    while True:
        node_id = _check_in(invitation, home, contact).node_id
        contact.report("Connected. Waiting for the coordinator to call.")
        route = Route(invitation.address, authority, home.link_key, node_id)
        answer_messages(app, route, until=done, on_contact=contact.changed, on_fault=progress.warn)
        if _version_of(home.model) != earlier:
            return
        if not contact.patient:
            raise Unreachable
        contact.changed(False)
        time.sleep(_RETRY_S)


def _version_of(model: Path) -> tuple[int, int] | None:
    return ((stat := model.stat()).st_ino, stat.st_mtime_ns) if model.exists() else None


class _Contact:
    """Says how the connection stands, when that changes. A site with a model is not `patient`."""

    def __init__(self, progress: Progress, *, patient: bool) -> None:
        self._progress, self._last = progress, ""
        self.patient, self.given_up = patient, False

    def report(self, text: str) -> None:
        if text != self._last:
            self._progress.say(text)
        self._last = text

    def changed(self, connected: bool) -> None:
        self.given_up = not (connected or self.patient)
        if not self.given_up:
            self.report("Connected again." if connected else "Lost the coordinator. Trying again.")


def _check_in(invitation: Invitation, home: Home, contact: _Contact) -> Welcome:
    while True:
        try:
            return ask_to_connect(invitation, home)
        except Unreachable as cause:
            if not contact.patient:
                raise
            contact.report(f"Waiting for the coordinator at {invitation.address}: {cause}.")
            time.sleep(_RETRY_S)


def ask_to_connect(invitation: Invitation, home: Home, timeout_s: float = 20) -> Welcome:
    """Check in once, which enrols the site the first time."""
    request = CheckIn(
        release=release(),
        name=invitation.name,
        token=invitation.token,
        link_key=home.link_public_key(),
        public_key=home.identity.public_key.hex(),
    )
    url, sent = f"https://{invitation.address}{CHECK_IN_PATH}", time.time()
    try:
        response = httpx.post(
            url,
            content=request.to_bytes(),
            headers={LANES_HEADER: "16"},
            verify=trust_in(invitation.authority),
            timeout=timeout_s,
        )
    except httpx.HTTPError as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error) and not home.terms.exists():
            raise InputError(
                f"{invitation.address} is not the coordinator that made this invitation ({error}). "
                "Nothing was sent. Check this machine's clock, or ask for a new invitation."
            ) from None
        raise Unreachable(str(error) or "no answer") from None
    if response.status_code == httpx.codes.FORBIDDEN:
        reason = response.text[:400]
        if found := re.match("the coordinator runs (.*), and the site ", reason):
            reason = mismatch(found[1], release())  # an older one does not say who is behind
        raise InputError(f"The coordinator refused {invitation.name}: {reason}.")
    try:
        welcome = Welcome.model_validate_json(response.content)
    except ValidationError:
        raise Unreachable(f"it is not ready (HTTP {response.status_code})") from None
    behind, ahead = _CLOCK_RANGE_S
    if time.time() - welcome.clock < behind or sent - welcome.clock > ahead:
        side = "ahead of" if sent > welcome.clock else "behind"
        raise Unreachable(f"this machine's clock is too far {side} its own. Set both by NTP")
    return welcome
