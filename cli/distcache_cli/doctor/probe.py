"""Sends prepared datagrams and opens connections, and reports what came of them.

Its text is also run on client hosts, so it needs nothing but the standard library.
"""

from __future__ import annotations

import contextlib
import select
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

ROUNDS = 5
ROUND_S = 0.5
PACE_S = 0.0002
CONNECT_S = 2.5
CONNECTIONS_AT_ONCE = 256
REQUEST_ID = slice(4, 12)


def probe(plan: dict[str, Any]) -> dict[str, Any]:
    """Gives the reply to each of the plan's `datagrams` in hex, and each stream's trouble."""
    with ThreadPoolExecutor(CONNECTIONS_AT_ONCE) as pool:
        streams = pool.map(_connect, plan["streams"])
        replies = _exchange(plan["service"], [bytes.fromhex(d) for d in plan["datagrams"]])
        return {"replies": replies, "streams": list(streams)}


def _exchange(service: list[Any], datagrams: list[bytes]) -> list[str | None]:
    waiting = {datagram[REQUEST_ID]: datagram for datagram in datagrams}
    replies: dict[bytes, str] = {}

    def listen(seconds: float) -> None:
        until = time.monotonic() + seconds
        while waiting and select.select([sock], [], [], max(until - time.monotonic(), 0))[0]:
            with contextlib.suppress(OSError):
                reply = sock.recv(2048)
                if waiting.pop(reply[REQUEST_ID], None):
                    replies[reply[REQUEST_ID]] = reply.hex()

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
        sock.setblocking(False)
        sock.connect(tuple(service))
        for _ in range(ROUNDS):
            for datagram in list(waiting.values()):
                with contextlib.suppress(OSError):
                    sock.send(datagram)
                listen(PACE_S)
            listen(ROUND_S)
    return [replies.get(datagram[REQUEST_ID]) for datagram in datagrams]


def _connect(endpoint: list[Any]) -> str | None:
    try:
        socket.create_connection((endpoint[0], endpoint[1]), CONNECT_S).close()
    except OSError as error:
        return error.strerror or "no answer"
    return None
