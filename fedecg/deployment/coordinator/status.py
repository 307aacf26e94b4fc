"""The coordinator's live page. It only reads, on loopback, behind an address that is a secret.

The address changes at each start, and is kept in `coordinator/status-address.txt`.
"""

import hmac
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from fedecg.deployment.coordinator.registry import Entry, Registry
from fedecg.report import page
from fedecg.run.scores.types import RoundLine

if TYPE_CHECKING:
    from fedecg.deployment.coordinator.reception import Reception

_HEADERS = {
    "Refresh": "2",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Frame-Options": "DENY",
}


@dataclass
class Status:
    """The run writes it, and the page reads it. `stage` is what goes on outside the rounds."""

    rounds: int
    stage: str = "Preparing the model"
    step: str = ""
    awaited: frozenset[str] = field(default_factory=frozenset)
    lines: list[RoundLine] = field(default_factory=list)
    reception: "Reception | None" = None

    def note_step(self, step: str, awaited: Collection[str]) -> None:
        self.step, self.awaited = step, frozenset(awaited)


def build_status_app(status: Status, registry: Registry, token: str) -> Starlette:
    """Return the app that serves the page at `/TOKEN`."""

    def show(request: Request) -> Response:
        if not hmac.compare_digest(request.path_params["token"].encode(), token.encode()):
            return PlainTextResponse("Use the address that fedecg serve printed.", 403)
        return HTMLResponse(render_status(status, registry), headers=_HEADERS)

    return Starlette(routes=[Route("/{token:path}", show)])


def render_status(status: Status, registry: Registry) -> str:
    """Return the page as things stand."""
    lines = list(status.lines)
    sites = [
        {"name": name, "fingerprint": entry.fingerprint, **_standing(name, entry, status)}
        | {"rounds": sum(name in line["sites"] for line in lines)}
        for name, entry in sorted(registry.read().sites.items())
    ]
    # Sites' scores of findings lack either accuracy or macro-F1, and always have AUC.
    by_auc = any(
        line.get("macro_auc") is not None and None in (line["accuracy"], line["macro_f1"])
        for line in lines
    )
    main = "macro_auc" if by_auc else "accuracy"
    scored = [line for line in lines if line.get(main) is not None]
    synthetic = any(line["synthetic_sites"] for line in lines)
    return page.render(
        "status.html",
        status=status,
        waiting=status.reception.waiting if status.reception else "",
        lines=lines,
        main=main,
        scored=scored[-1] if scored else None,
        sites=sites,
        most_rows=page.MOST_ROWS,
        cautions=[("Synthetic data", "Some sites hold generated ECGs.")] if synthetic else [],
    )


def _standing(name: str, entry: Entry, status: Status) -> dict[str, str | bool]:
    site = status.reception.sites().get(name) if status.reception else None
    if not entry.enrolled or entry.has_model or site is None:
        state = "has the model" if entry.has_model else "absent" if entry.enrolled else entry.state
        return {"state": state, "note": "", "here": False}
    _, own, guest = site
    state = "working" if name in status.awaited else "ready"
    if own.refusal or guest.missed:
        state = "standing by" if own.refusal else "late"
    return {"state": state, "note": own.refusal or ", ".join(own.members), "here": True}
