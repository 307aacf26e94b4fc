"""The calls that phones make. Each carries a secret that the phone drew when it enrolled.

Nothing here reads an update: messages only pass between a phone and the run's own strategy.

The page is under `/phone/RUN/`, where RUN is a random ID that only invitations carry. Every call is
a POST to `/v1/phone/CALL`, whose bearer secret is checked against its hash before a body is read.

    enrol                 Takes `name`, `token` and `public_key` in 1 kB. Returns the terms.
    attend                Returns a `seat`, which is lost after 20 s of silence (status 409).
    wait?seat&seen        Returns the number of the open `message`, once it changes or in 10 s.
    take?seat&message     Returns that message. It can be repeated.
    reply?seat&message    Takes its answer, of 4 MiB at most. It can be repeated.
    model?after           Returns the latest model, if its round is later.
    synthetic             Returns the synthetic windows that phones rehearse.
    pause?seat, leave     Give up the seat; revoke the phone.

A phone may make 50 calls a second, with each 100 kB counting as one more. Anything else but a CORS
preflight is held to 10 a second for each address. Both allow bursts of 200. A phone may have three
answers on their way at once, for three minutes each.
"""

import asyncio
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from hashlib import sha256

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute, Mount, Route

from fedecg.deployment.coordinator.registry import AlreadyUsed, Denied, Registry
from fedecg.deployment.phones import frames
from fedecg.deployment.phones.limits import Allowance, address_of
from fedecg.deployment.phones.page import page_route
from fedecg.deployment.phones.shelf import Shelf
from fedecg.deployment.phones.switchboard import Seat, Switchboard
from fedecg.deployment.records import BRIEFING, Name, PublicKey, Record, release
from fedecg.deployment.terms import Briefing, Introduction, Terms
from fedecg.errors import InputError
from fedecg.federation.relay import Parcel
from fedecg.web import Bell, read_body, unavailable

_MOST_ENROLMENT_BYTES = 1024
_MOST_REPLY_BYTES = 4 << 20  # all that a phone trains, in 64-bit lanes, is under half of this
_BYTES_A_CALL = 100_000
_MOST_OPEN_REPLIES = 3  # one that a lost signal cut short stays open while the phone tries again
_HOLD_S, _REPLY_S = 10.0, 180.0
_PRIVATE = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}

_Call = Callable[[Request, str], Awaitable[Response]]


class _Enrolment(Record):
    name: Name
    token: str
    public_key: PublicKey


class PhoneGateway:
    """`routes` go on the coordinator's one public port."""

    def __init__(
        self, registry: Registry, terms: Terms, switchboard: Switchboard, shelf: Shelf
    ) -> None:
        self._registry, self._terms = registry, terms
        self._switchboard, self._shelf = switchboard, shelf
        self._strangers, self._phones = Allowance(10, 200), Allowance(50, 200)
        self._open_replies: Counter[str] = Counter()
        self.bell = Bell()
        switchboard.on_send = self.bell.ring
        calls = (self._attend, self._wait, self._take, self._reply, self._pause, self._leave)
        routes = [self._route(call) for call in (*calls, self._model, self._synthetic)]
        # A page may be hosted anywhere. No cookie is used, so another origin gains nothing by this.
        cors = Middleware(
            CORSMiddleware,
            allow_origins=["*"],
            allow_methods=["POST"],
            allow_headers=["Authorization"],
        )
        app = Starlette(
            routes=[Route("/enrol", self._enrol, methods=["POST"]), *routes],
            middleware=[cors],
            exception_handlers={ClientDisconnect: unavailable, HTTPException: self._refuse},
        )
        self.routes: list[BaseRoute] = [
            page_route(terms.run, self._strangers),
            Mount("/v1/phone", app),
        ]

    def _route(self, call: _Call) -> Route:
        async def guarded(request: Request) -> Response:
            key = self._require_enrolled(request)
            self._phones.spend(key)
            response = await call(request, key)
            self._phones.owe(key, len(response.body) / _BYTES_A_CALL)
            response.headers.update(_PRIVATE)
            return response

        return Route(f"/{call.__name__.lstrip('_')}", guarded, methods=["POST"])

    async def _refuse(self, request: Request, error: Exception) -> Response:
        assert isinstance(error, HTTPException)
        if error.status_code in (404, 405):  # no call has counted it
            try:
                self._strangers.spend(address_of(request))
            except HTTPException as too_many:
                error = too_many
        return PlainTextResponse(
            error.detail, error.status_code, {**(error.headers or {}), **_PRIVATE}
        )

    def _require_enrolled(self, request: Request) -> str:
        """Turn strangers away before reading what they send."""
        key = _key_of(request)
        holder = self._registry.holder(key)
        if holder and holder[1].enrolled:
            return key
        self._strangers.spend(address_of(request))
        if holder:
            self._switchboard.dismiss(key)
            raise HTTPException(403, f"it has revoked {holder[0]}")
        raise HTTPException(401, "it does not know this phone")

    async def _enrol(self, request: Request) -> Response:
        self._strangers.spend(address_of(request))
        if not (key := _key_of(request)):
            raise HTTPException(401)
        try:
            own = _Enrolment.model_validate_json(await read_body(request, _MOST_ENROLMENT_BYTES))
            await run_in_threadpool(self._registry.enrol, own.name, own.token, key, own.public_key)
        except ValueError:
            raise HTTPException(400, "this is not an enrolment") from None
        except AlreadyUsed:
            raise HTTPException(
                403,
                "this invitation has already been used, perhaps in another browser. Tell the "
                "coordinator, who should revoke it and invite you under another name",
            ) from None
        except Denied as denied:
            raise HTTPException(403, str(denied)) from None
        briefing = Briefing(release=release(), terms=self._terms, roster={})
        return Response(briefing.to_bytes(), headers=_PRIVATE, media_type="application/json")

    async def _attend(self, request: Request, key: str) -> Response:
        return JSONResponse({"seat": self._switchboard.attend(key).node_id})

    async def _wait(self, request: Request, key: str) -> Response:
        """Name the open message once there is a new one. A phone is here while it keeps asking."""
        seen, ends = _number(request, "seen"), time.monotonic() + _HOLD_S
        while True:
            seat = self._seat(request, key)
            if seat.number != seen or time.monotonic() > ends:
                return JSONResponse({"message": seat.number})
            await self.bell.wait(1)
            if self.bell.closed or await request.is_disconnected():
                raise HTTPException(503)
            self._require_enrolled(request)

    async def _take(self, request: Request, key: str) -> Response:
        parcel = self._switchboard.take(self._seat(request, key), _number(request, "message"))
        return _framed(parcel)

    async def _reply(self, request: Request, key: str) -> Response:
        seat, number = self._seat(request, key), _number(request, "message")
        if asked := self._switchboard.take(seat, number):
            try:
                reply = frames.unpack_reply(await self._read_reply(request, key))
            except ValueError:
                raise HTTPException(400, "this is not a reply") from None
            self._switchboard.answer(seat, number, reply)
            if asked.fields["kind"] == BRIEFING:
                _refuse_other_protocol(reply)
        return Response(status_code=204)

    async def _read_reply(self, request: Request, key: str) -> bytes:
        """Return the body. One that is too long, too slow or cut short counts as the largest."""
        if self._open_replies[key] >= _MOST_OPEN_REPLIES:
            raise HTTPException(429, "Too many requests.", {"Retry-After": "1"})
        self._open_replies[key] += 1
        size = _MOST_REPLY_BYTES
        try:
            async with asyncio.timeout(_REPLY_S):
                frame = await read_body(request, _MOST_REPLY_BYTES)
            size = len(frame)
            return frame
        except TimeoutError:
            raise HTTPException(503) from None
        finally:
            self._open_replies[key] -= 1
            self._phones.owe(key, size / _BYTES_A_CALL)

    async def _pause(self, request: Request, key: str) -> Response:
        self._switchboard.dismiss(self._seat(request, key).key)
        return Response(status_code=204)

    async def _leave(self, request: Request, key: str) -> Response:
        if holder := self._registry.holder(key):
            await run_in_threadpool(self._registry.revoke, holder[0])
        self._switchboard.dismiss(key)
        return Response(status_code=204)

    async def _model(self, request: Request, key: str) -> Response:
        try:
            found = await run_in_threadpool(self._shelf.newer_than, _number(request, "after"))
        except InputError as error:
            raise HTTPException(422, str(error)) from None
        return _framed(found and Parcel({"round": found[0]}, {"body": found[1]}))

    async def _synthetic(self, request: Request, key: str) -> Response:
        def make() -> bytes:
            from fedecg.inference.packing import pack_synthetic  # it loads torch

            return pack_synthetic(self._terms.recipe.filters)

        return _framed(Parcel({}, {"body": await run_in_threadpool(make)}))

    def _seat(self, request: Request, key: str) -> Seat:
        if not (seat := self._switchboard.hear(key, _number(request, "seat"))):
            raise HTTPException(409, "it has given this connection up")
        return seat


def _refuse_other_protocol(introduction: Parcel) -> None:
    """An older page takes any briefing of its release, and shows only what a call is refused."""
    with suppress(ValueError):
        if why := Introduction.model_validate_json(introduction.blobs.get("body", b"")).obstacle:
            raise HTTPException(403, f"{why}. A page updates when it is closed and opened again")


def _key_of(request: Request) -> str:
    """Return what the registry knows a phone by. It keeps only the hash of the secret."""
    found = re.fullmatch("Bearer ([0-9a-f]{64})", request.headers.get("authorization", ""))
    return f"phone {sha256(found[1].encode()).hexdigest()}" if found else ""


def _number(request: Request, name: str) -> int:
    if not re.fullmatch("-?[0-9]{1,16}", text := request.query_params.get(name, "")):
        raise HTTPException(400, f"the call needs a number as {name}")
    return int(text)


def _framed(parcel: Parcel | None) -> Response:
    if parcel is None:
        return Response(status_code=204)
    return Response(frames.pack(parcel), media_type="application/octet-stream")
