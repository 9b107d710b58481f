"""One request and one reply over the supervisor's Unix socket: JSON, with descriptors beside it."""

from __future__ import annotations

import json
import os
import socket
from collections.abc import Sequence
from typing import Any

TIMEOUT_S = 60.0
_MAX_BYTES = 1 << 22
_MAX_DESCRIPTORS = 4


def send(link: socket.socket, message: dict[str, Any], descriptors: Sequence[int] = ()) -> None:
    data = json.dumps(message).encode() + b"\n"
    socket.send_fds(link, [data[:1]], descriptors)
    link.sendall(data[1:])


def receive(link: socket.socket) -> tuple[dict[str, Any], list[int]]:
    data, descriptors, _, _ = socket.recv_fds(link, 1, _MAX_DESCRIPTORS)
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    while not data.endswith(b"\n"):
        more = link.recv(1 << 16)
        if not more or len(data) > _MAX_BYTES:
            raise ConnectionResetError("the message is cut short")
        data += more
    return json.loads(data), descriptors
