"""Hands its command line, surroundings and open files to the server, and ends as its fork does."""

import marshal
import os
import signal
import socket
import sys
from contextlib import suppress


def main(address, *line):
    def relay(number, _):
        with suppress(OSError):
            server.send(bytes([number]))

    files = [int(name) for name in os.listdir("/proc/self/fd")]  # noqa: PTH208
    files = [number for number in files if os.path.lexists(f"/proc/self/fd/{number}")]
    request = os.getpid(), line, os.getcwd(), dict(os.environ), files  # noqa: PTH109
    server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    server.connect(address)
    socket.send_fds(server, [marshal.dumps(request)], files)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, relay)
    for number in files:  # a pipe must close when the fork closes it
        os.close(number)
    status = int(server.recv(16))
    if status < 0:
        with suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    os._exit(status)


main(*sys.argv[1:])
