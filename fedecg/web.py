"""Listening on a port, serving an app there from a thread, and holding calls open."""

import asyncio
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from fedecg.errors import InputError


def listen(host: str, port: int, flag: str) -> socket.socket:
    """Return a listening socket. `flag` is the one that chose the port."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except (OSError, OverflowError, ValueError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0].rstrip(".")
        raise InputError(
            f"Cannot listen on {host}, port {port}: {cause}. Check --host, or pass another {flag}."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
    return listener


@contextmanager
def serving(
    app: Starlette, listener: socket.socket, tls: tuple[Path, Path] | None = None
) -> Iterator[None]:
    """Serve `app` until the block ends. `tls` is a certificate and its key."""
    server = uvicorn.Server(
        uvicorn.Config(
            app,
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            ws="none",
            timeout_keep_alive=75,
            ssl_certfile=tls[0] if tls else None,
            ssl_keyfile=tls[1] if tls else None,
        )
    )
    thread = threading.Thread(target=server.run, args=([listener.dup()],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(2)


class Bell:
    """Wakes the calls that are being held. Any thread may ring it."""

    def __init__(self) -> None:
        self.closed = False
        self._loop: asyncio.AbstractEventLoop | None = None
        self._news = asyncio.Event()

    def next_ring(self) -> asyncio.Event:
        """Return what the next ring sets. Take it before looking for news, so as to miss none."""
        self._loop = asyncio.get_running_loop()
        return self._news

    async def wait(self, seconds: float, news: asyncio.Event | None = None) -> None:
        """Return at a ring, or after `seconds`."""
        with suppress(TimeoutError):
            await asyncio.wait_for((news or self.next_ring()).wait(), seconds)

    def ring(self) -> None:
        def swap() -> None:
            self._news.set()
            self._news = asyncio.Event()

        if self._loop and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(swap)

    def close(self) -> None:
        """Tell held calls that the server is stopping."""
        self.closed = True
        self.ring()


async def read_body(request: Request, most: int) -> bytes:
    """Return a request's body, or refuse it as soon as it passes `most` bytes."""
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most:
            raise HTTPException(413)
    return bytes(body)


def unavailable(request: Request, error: Exception) -> Response:
    """Answer a call that may be tried again."""
    return Response(status_code=503)
