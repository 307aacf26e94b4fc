"""The one port that sites reach: check-in, the Fleet calls of enrolled nodes, and phones' routes.

A SuperLink serves its unauthenticated Control API on the same port as its Fleet API, so it stays on
loopback, and only what is listed here is passed to it.

Another user of that machine could stop the run through it, but could not run code or join. An idle
node's poll is held until there is a message, which spares Flower's 3 s sleep.
"""

import base64
import json
import ssl
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

import httpx
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from fedecg.deployment.certificates import public_pem
from fedecg.deployment.coordinator.registry import Denied, Registry
from fedecg.deployment.records import mismatch, release
from fedecg.deployment.terms import CHECK_IN_PATH, LANES_HEADER, CheckIn, Terms, Welcome
from fedecg.federation.superlink import SuperLink
from fedecg.web import Bell, read_body, unavailable

_REPLIES = {"push-messages", "push-object", "deactivate-node"}
_CALLS = _REPLIES | {"activate-node", "send-node-heartbeat", "get-run", "get-fab"}
_CALLS |= {"pull-messages", "pull-object", "confirm-message-received"}
_MOST_CHECK_IN_BYTES = 4096
_MOST_FLEET_BYTES = 8 << 20  # Flower sends arrays in chunks of 5 MiB
_HOLD_S = 20.0  # a node gives up on a call after 30 s


class Gateway:
    """It holds a node's poll until there is a message, or the node would sleep for 3 s a step."""

    def __init__(
        self, registry: Registry, terms: Terms, link: SuperLink, others: Sequence[BaseRoute]
    ) -> None:
        self._registry, self._terms, self._link = registry, terms, link
        self._upstream = httpx.AsyncClient(
            verify=ssl.create_default_context(cadata=link.authority.decode()),
            limits=httpx.Limits(keepalive_expiry=2),
            timeout=25,
            trust_env=False,
        )
        self.bell = Bell()
        link.on_push = self.bell.ring
        self.app = Starlette(
            routes=[
                Route(CHECK_IN_PATH, self._check_in, methods=["POST"]),
                Route("/v1/fleet/{call}", self._relay, methods=["POST"]),
                *others,
            ],
            exception_handlers={httpx.HTTPError: unavailable, ClientDisconnect: unavailable},
        )

    async def _check_in(self, request: Request) -> Response:
        body = await read_body(request, _MOST_CHECK_IN_BYTES)
        try:
            if (theirs := json.loads(body)["release"]) != release():
                raise HTTPException(403, mismatch(release(), theirs))
            if self._terms.recipe.lane_bits == 16 and LANES_HEADER not in request.headers:
                raise HTTPException(403, "the run has 16-bit lanes, so the site must upgrade")
            site = CheckIn.model_validate_json(body)
            key = public_pem(load_pem_public_key(site.link_key.encode()))
        except (ValueError, KeyError, TypeError, RecursionError, UnsupportedAlgorithm):
            raise HTTPException(400, "this is not a check-in") from None
        try:
            await run_in_threadpool(
                self._registry.enrol, site.name, site.token, key, site.public_key
            )
        except Denied as denied:
            raise HTTPException(403, str(denied)) from None
        if not self._link.address:
            raise HTTPException(503)
        node_id = await run_in_threadpool(self._link.admit, key)
        owed = not self._registry.read().sites[site.name].has_model
        welcome = Welcome(terms=self._terms, node_id=node_id, clock=time.time(), owed=owed)
        return Response(welcome.to_bytes(), media_type="application/json")

    async def _relay(self, request: Request) -> Response:
        call = request.path_params["call"]
        if call not in _CALLS:
            raise HTTPException(404)
        await self._require_enrolled(request)
        body = await read_body(request, _MOST_FLEET_BYTES)
        ends = time.monotonic() + _HOLD_S
        while True:
            news = self.bell.next_ring()
            if not (address := self._link.address):
                raise HTTPException(503)
            url, headers = f"https://{address}/v1/fleet/{call}", _flower_headers(request.headers)
            answer = await self._upstream.post(url, content=body, headers=headers)
            if call in _REPLIES:
                self._link.replied.set()
            response = Response(answer.content, answer.status_code, _flower_headers(answer.headers))
            if call != "pull-messages" or answer.content or answer.is_error:
                return response
            await self.bell.wait(ends - time.monotonic(), news)
            await self._require_enrolled(request)
            # A message taken for a node that has hung up would be lost.
            if not news.is_set() or await request.is_disconnected():
                return response

    async def _require_enrolled(self, request: Request) -> None:
        """Turn strangers away before reading what they send. The link checks the signature."""
        key = ""
        with suppress(ValueError):
            key = base64.b64decode(request.headers.get("flwr-public-key", "")).decode()
        holder = self._registry.holder(key)
        if holder and holder[1].revoked and self._link.address:
            await run_in_threadpool(self._link.expel, key)
        if not (holder and holder[1].enrolled):
            raise HTTPException(401)


def _flower_headers(headers: Mapping[str, str]) -> dict[str, str]:
    return {
        k: v for k, v in headers.items() if k.startswith(("flwr-", "content-type")) and v.isascii()
    }
