"""`fedecg serve`: a gateway, a SuperLink behind it, the ServerApp and the status page."""

import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fedecg.deployment.certificates import Authority
from fedecg.deployment.coordinator.door import ByInvitation, Phones, owe_again, without_model
from fedecg.deployment.coordinator.endpoint import Endpoint, host_of
from fedecg.deployment.coordinator.gateway import Gateway
from fedecg.deployment.coordinator.registry import Federation, Registry
from fedecg.deployment.coordinator.setup import Setup
from fedecg.deployment.coordinator.status import Status, build_status_app
from fedecg.deployment.phones.gateway import PhoneGateway
from fedecg.deployment.records import private_folder
from fedecg.deployment.terms import Terms
from fedecg.errors import InputError, listed
from fedecg.federation.programs import LOOPBACK
from fedecg.federation.queries import build_server_app
from fedecg.federation.relay import relaying
from fedecg.federation.superlink import LinkLost, SuperLink
from fedecg.progress import Progress
from fedecg.run.folder import Run, RunFolder, claim
from fedecg.run.rewind import rewind_run
from fedecg.storage import write_atomically
from fedecg.web import listen, serving


def serve(
    setup: Setup, endpoint: Endpoint, out: Path, progress: Progress, rewind: int | None = None
) -> Run:
    """Start or resume the run in `out`, and return it once sites have been handed the model."""
    registry, status, phones = Registry(out), Status(setup.settings.rounds), Phones()
    with claim(out, setup.settings, resume=True, progress=progress) as folder:
        if rewind is not None:
            rewind_run(folder, rewind, setup.settings.rounds)
        if not folder.result.exists() and (served := owe_again(registry)):
            progress.warn(
                f"The undone model is still with {listed(served)}. Have each site repeat its join "
                "command while this runs, to get the new one. --linger sets how long it waits."
            )
        if not folder.result.exists() or without_model(registry):
            with open_doors(setup, endpoint, registry, status, progress, phones) as (link, terms):
                door = ByInvitation(registry, link, phones)
                while not _coordinate(setup, terms, folder, door, status, progress):
                    progress.say("Flower's SuperLink stopped. Starting it again.", "yellow")
                    status.stage, status.reception = "Starting the SuperLink again", None
                    time.sleep(1)
        return Run(out, folder.read_result(), setup.settings)


@contextmanager
def open_doors(
    setup: Setup,
    endpoint: Endpoint,
    registry: Registry,
    status: Status,
    progress: Progress,
    phones: Phones | None = None,
) -> Iterator[tuple[SuperLink, Terms]]:
    """Serve the gateway and the status page, and yield a link that is not yet running."""
    # With port 0 a resumed run takes the port that it had, since invitations name it.
    port = endpoint.port or (registry.read().port if registry.path.exists() else 0)
    with ExitStack() as stack:
        public = stack.enter_context(listen(endpoint.host, port, "--port"))
        private = stack.enter_context(listen(LOOPBACK, endpoint.status_port, "--status-port"))
        address = endpoint.public_address(public.getsockname()[1])
        own, trusted = endpoint.own_credentials(address), endpoint.sites_trust()
        authority = Authority(private_folder(registry.folder))
        trusted = authority.certificate.read_text() if trusted is None else trusted
        federation = _record(registry, setup, address, trusted, public, progress)

        terms, inner = setup.terms(federation.run), authority.issue("link", [LOOPBACK])
        link = SuperLink(registry.folder, authority.certificate, inner.certificate, inner.key)
        phones = phones or Phones()
        phones.switchboard.on_answer = link.replied.set
        for_phones = PhoneGateway(registry, terms, phones.switchboard, phones.shelf)
        gateway = Gateway(registry, terms, link, for_phones.routes)
        tls = own or authority.issue("gateway", federation.hosts)
        stack.enter_context(serving(gateway.app, public, tls))
        stack.callback(gateway.bell.close)
        stack.callback(for_phones.bell.close)

        token = secrets.token_urlsafe(18)
        stack.enter_context(serving(build_status_app(status, registry, token), private))
        page = f"http://{LOOPBACK}:{private.getsockname()[1]}/{token}"
        write_atomically(registry.folder / "status-address.txt", f"{page}\n", mode=0o600)
        local = host_of(address) in (LOOPBACK, "localhost", "::1")
        reach = " (this machine only; see --host)" if local else ""
        progress.summarise(setup.summary() | {"Address": address + reach})
        progress.say(f"Status page: {page}")
        progress.say(
            f"Invite each site with: fedecg invite {registry.folder.parent} NAME [--phone]"
        )
        yield link, terms


def _record(
    registry: Registry,
    setup: Setup,
    address: str,
    trusted: str,
    listener: socket.socket,
    progress: Progress,
) -> Federation:
    """Write down what invitations need, and keep what earlier ones were promised."""
    with registry.changing(create=True) as federation:
        if federation.held_out != setup.held_out and any(
            e.enrolled for e in federation.sites.values()
        ):
            raise InputError(
                f"Sites joined this run holding {federation.held_out:.0%} of their data out. "
                "Resume it with the same --held-out or --test-data."
            )
        if federation.sites and (federation.address, federation.authority) != (address, trusted):
            progress.warn(
                f"The address or the authority has changed. Earlier invitations still lead to "
                f"{federation.address}, and trust the earlier authority."
            )
        federation.address, federation.authority = address, trusted
        federation.held_out, federation.port = setup.held_out, listener.getsockname()[1]
        federation.hosts = sorted({*federation.hosts, host_of(address)})
    return federation


def _coordinate(
    setup: Setup,
    terms: Terms,
    folder: RunFolder,
    door: ByInvitation,
    status: Status,
    progress: Progress,
) -> bool:
    """Go on from the last finished round. Return whether the run ended before the link did."""
    try:
        with door.link.running():
            # Imported late, so that sites can enrol during the seconds that torch takes.
            from fedecg.deployment.coordinator.rounds import Coordinator

            coordinator = Coordinator(setup, terms, folder, status, progress, door)
            app = build_server_app(lambda grid, _: coordinator.run(grid))
            door.link.run(relaying(app, door.phones.switchboard))
    except LinkLost:
        return False
    return True
