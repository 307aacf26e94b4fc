"""A proxy that is a browser's whole network, and leads only to the tests' servers on loopback.

It does what WebDriver cannot: it notes requests, adds a script to the page, and goes offline.
"""

import socket
import ssl
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import httpx

# The browser and the server set these for the connection. A page has no say in them.
_TRANSPORT = {"host", "connection", "content-length", "accept-encoding", "content-encoding"}
_TRANSPORT |= {"transfer-encoding", "te", "priority", "pragma", "cache-control"}
_TRANSPORT |= {"if-none-match", "if-modified-since"}
_LOOPBACK = (b"\1\x7f\0\0\1", b"\3\t127.0.0.1")  # as an address, and as a name


class Request(NamedTuple):
    method: str
    url: str
    headers: dict
    post_data_buffer: bytes


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        """Answer as a SOCKS 5 proxy, and then as the server that was asked for."""
        plain = self.request
        plain.recv(257)
        plain.sendall(b"\5\0")
        asked = plain.recv(262)
        host, port = asked[3:-2], int.from_bytes(asked[-2:])
        if self.server.offline or host not in _LOOPBACK:
            raise ConnectionRefusedError
        plain.sendall(b"\5\0\0\1" + bytes(6))
        self.origin = f"https://127.0.0.1:{port}"
        self.request = self.server.tls.wrap_socket(plain, server_side=True)
        self.server.tunnels.append(self.request)
        super().setup()

    def do_GET(self):
        url = self.origin + self.path
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {k.lower(): v for k, v in self.headers.items() if k.lower() not in _TRANSPORT}
        self.server.requests.append(Request(self.command, url, headers, body))
        answer = self.server.client.request(self.command, url, headers=headers, content=body)
        content = (self.server.script if url.endswith("/page.js") else b"") + answer.content
        self.send_response_only(answer.status_code)
        for name, value in answer.headers.items():
            if name not in _TRANSPORT:
                self.send_header(name, value)
        self.send_header("Cache-Control", "no-store")  # offline, only the service worker may help
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_OPTIONS = do_GET

    def finish(self):
        super().finish()
        self.request.close()

    def log_message(self, *_):
        pass


class Network(ThreadingHTTPServer):
    def __init__(self, credentials, script):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.script, self.offline, self.requests, self.tunnels = script.encode(), False, [], []
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.tls.load_cert_chain(*credentials)
        self.client = httpx.Client(verify=False, trust_env=False, timeout=60)
        del self.client.headers["Accept-Encoding"]
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def set_offline(self, offline):
        self.offline = offline
        while offline and self.tunnels:
            with suppress(OSError):
                self.tunnels.pop().shutdown(socket.SHUT_RDWR)

    def handle_error(self, *_):
        """A connection that either end drops is part of the tests."""

    def close(self):
        self.set_offline(True)
        self.shutdown()
        self.server_close()
        self.client.close()
