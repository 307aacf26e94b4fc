"""The phone's page: where it is built to, and serving it.

Served from here, its policy allows no origin but its own. Hosted elsewhere it may call any HTTPS
address, unless the host sends a header that narrows `connect-src` to itself and the coordinator.
"""

import gzip
import hmac
from functools import cache
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from fedecg.deployment.phones.limits import Allowance, address_of
from fedecg.errors import InputError

FOLDER = Path(__file__).with_name("page")
_INDEX = "index.html"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".png": "image/png",
    ".safetensors": "application/octet-stream",
    ".txt": "text/plain",
    ".wasm": "application/wasm",
    ".webmanifest": "application/manifest+json",
}
_POLICY = (
    "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; worker-src 'self'; manifest-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cache-Control": "no-cache",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Vary": "Accept-Encoding",
    "X-Content-Type-Options": "nosniff",
}


def require_page() -> None:
    """Say what is missing, if this copy of fedecg has no page."""
    if not (FOLDER / _INDEX).is_file():
        raise InputError(
            "This fedecg has no page for phones, since building it takes Node.js 20 or later and "
            "npm. Install those and then fedecg again (in a checkout: make page), or pass --page "
            "with the address of a copy hosted elsewhere."
        )


def page_path(run: str) -> str:
    """Return where a run's page is. A browser signs no request for a page, so this is the key."""
    return f"/phone/{run}/"


def page_route(run: str, strangers: Allowance) -> Route:
    """Return the route that serves the page to those who know its path."""

    async def send(request: Request) -> Response:
        strangers.spend(address_of(request))
        if not hmac.compare_digest(request.path_params["run"].encode(), run.encode()):
            raise HTTPException(404, "There is no such run here. Ask for a new invitation.")
        files = {file.name: file for file in FOLDER.glob("*") if file.suffix in _TYPES}
        if not (file := files.get(request.path_params["name"] or _INDEX)):
            raise HTTPException(404)
        kind = _TYPES[file.suffix]
        if "gzip" not in request.headers.get("accept-encoding", ""):
            return Response(file.read_bytes(), headers=_HEADERS, media_type=kind)
        headers = _HEADERS | {"Content-Encoding": "gzip"}
        return Response(_squeezed(file, file.stat().st_mtime_ns), headers=headers, media_type=kind)

    return Route(page_path("{run}") + "{name:path}", send)


@cache
def _squeezed(file: Path, changed_ns: int) -> bytes:
    return gzip.compress(file.read_bytes())
