"""A coordinator's real gateway over TLS, with a test in place of the run behind it."""

from contextlib import contextmanager
from types import SimpleNamespace

from starlette.applications import Starlette

from fedecg.deployment.certificates import Authority
from fedecg.deployment.coordinator.registry import Registry
from fedecg.deployment.phones.gateway import PhoneGateway
from fedecg.deployment.phones.shelf import Shelf
from fedecg.deployment.phones.switchboard import Switchboard
from fedecg.deployment.records import release
from fedecg.web import listen, serving
from tests.deployment.helpers import make_terms


def briefing(terms, roster=None):
    terms = terms.model_dump(mode="json")
    return {"release": release(), "terms": terms, "roster": roster or {}}


@contextmanager
def open_desk(folder, recipe=None, *, tls=None, silence_s=20, **changes):
    registry = Registry(folder)
    with listen("127.0.0.1", 0, "--port") as listener:
        with registry.changing(create=True) as federation:
            authority = Authority(registry.folder)
            federation.address = f"127.0.0.1:{listener.getsockname()[1]}"
            federation.authority = authority.certificate.read_text()
        desk = SimpleNamespace(
            registry=registry,
            federation=federation,
            terms=make_terms(recipe, run=federation.run, **changes),
            switchboard=Switchboard(silence_s),
            shelf=Shelf(),
            tls=tls or authority.issue("gateway", ["127.0.0.1"]),
        )
        gateway = PhoneGateway(registry, desk.terms, desk.switchboard, desk.shelf)
        with serving(Starlette(routes=gateway.routes), listener, desk.tls):
            yield desk
            gateway.bell.close()
