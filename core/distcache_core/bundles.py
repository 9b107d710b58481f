"""Several requests to one shim in one datagram, and their answers. See docs/wire-protocol.md.

A bundle only saves packets. Each request in it is the same request as when it is sent alone, so a
retry goes alone, and the shim may answer any of them alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from struct import Struct

from distcache_core import wire
from distcache_core.errors import WireError
from distcache_core.wire import Op

MAX_REQUESTS = 64
REQUEST = Struct("!BH16s")
"""The op, the body's length and the key id."""
ANSWER = Struct("!BBH")
"""The request's position, the status and the payload's length."""

_WITH_PASS = (Op.COMMAND, Op.EXECUTE)
_OPS = (Op.GET, Op.INSPECT, *_WITH_PASS)
_IDS = 1 << 64


def pack(
    first_id: int, shown: bytes, requests: Sequence[tuple[int, bytes, bytes]], flags: int = 0
) -> bytes:
    """`shown` is the pass. Each request is its op, its key id, and its body with no pass."""
    parts = [REQUEST.pack(op, len(body), key_id) + body for op, key_id, body in requests]
    head = wire.pack_request(Op.BUNDLE, first_id, requests[0][1], 0, flags)
    return b"".join([head[:3], bytes([len(requests)]), head[4:], shown, *parts])


def unpack(message: bytes) -> list[bytes]:
    """Each request as it would be sent alone."""
    query, at = wire.unpack_query(message), wire.QUERY.size + wire.PASS.size
    shown, found = message[wire.QUERY.size : at], list[bytes]()
    while at + REQUEST.size <= len(message) and len(found) < MAX_REQUESTS:
        op, size, key_id = REQUEST.unpack_from(message, at)
        if op not in _OPS:
            break
        head = wire.pack_request(
            op, (query.request_id + len(found)) % _IDS, key_id, 0, query.status
        )
        at += REQUEST.size + size
        found.append(head + shown * (op in _WITH_PASS) + message[at - size : at])
    if at != len(message) or not found:
        raise WireError(f"request {len(found)} of a bundle is malformed")
    return found


def unpack_answers(message: bytes) -> tuple[wire.Owner, list[tuple[int, int, bytes]]]:
    """The owner block, and each answer's request id, status and payload."""
    first_id, (owner, body) = wire.unpack_query(message).request_id, wire.unpack_owner(message)
    at, found = 0, []
    while at + ANSWER.size <= len(body):
        position, status, size = ANSWER.unpack_from(body, at)
        at += ANSWER.size + size
        found.append(((first_id + position) % _IDS, status, body[at - size : at]))
    if at != len(body):
        raise WireError(f"answer {len(found)} to a bundle is malformed")
    return owner, found
