"""Sends requests without setting up calls, which are most of a quick answer's cost.

Only a plain answer to the first try is taken here. Any other request goes on as a call.
"""

from __future__ import annotations

import select
import socket
from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic
from typing import NamedTuple

from distcache._base import CALLS_IN_FLIGHT, RECEIVE_BYTES
from distcache._call import FIRST_RETRY_S, Result
from distcache._owners import Owners
from distcache._views import REFUSED_S, Hints
from distcache_core import wire
from distcache_core.bursts import BurstSender
from distcache_core.keys import KeyHasher
from distcache_core.wire import Layer, Op, Owner, Status

try:
    from distcache import _burst
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

Plain = bytes | list[bytes] | tuple[int, bytes, bytes, bool]
"""A GET's key; a COMMAND's arguments; or an INSPECT's or EXECUTE's op, key and body, and whether
its reply may be a view."""
Tried = tuple[list[Result], list[tuple[int, int, bytes | None, Owner | None]]]
"""A result for each request that was sent. Then, for each of those that has none yet: its position,
its request id, the reply if one came, and the owner whose pass it showed."""
TryEach = Callable[[Sequence[Plain], int], Tried]
"""Takes a list of requests, and the first of `CALLS_IN_FLIGHT` unused request ids. It sends up to
that many, stops before one that cannot go in this burst, and waits until a retry is due."""

_BODY, _PAYLOAD, _STATUS = wire.QUERY.size, wire.QUERY.size + wire.OWNER.size, 29
# The request id and the key id, by which a reply is matched to its request.
_NAME, _KEY_ID = slice(4, 28), slice(12, 28)
_GET, _WITH_PASS = int(Op.GET), (int(Op.COMMAND), int(Op.EXECUTE))
_RESULT, _VALUE = (bytes([wire.WIRE_VERSION, op]) for op in (Op.RESULT, Op.VALUE))
_HITS = {bytes([wire.WIRE_VERSION, Op.HIT, n]): int(n) for n in (Layer.SPINE, Layer.LEAF)}
_NIL, _INTEGER = int(Status.NIL), int(Status.INTEGER)


class BundlingRule(NamedTuple):
    """When the loops in C put requests for one shim into bundles, which only saves packets.

    No switch answers or counts a bundled read. So a GET, or a command that may be a view, is
    bundled only if it is *unlikely* to hit: it has not been sent lately, or its answer was too
    large for switches. Some of those go alone as a sample, and none is bundled unless the last
    sample has had hardly any hits.
    """

    alone_s: float = REFUSED_S
    """For how long there are no bundles, pieces or views after a shim has refused one."""
    sample_every: int = 32
    sample_gets: int = 256
    most_sample_hits: int = 4


def first_tries(
    sock: socket.socket, hasher: KeyHasher, owners: Owners, hints: Hints, tally: list[int]
) -> TryEach:
    """For one thread at a time."""
    # A socket that gevent or eventlet has replaced must do its own waiting.
    if not IS_BUILT or type(sock).__module__ != "socket":
        return _InPython(sock, hasher, owners, hints, tally).try_each
    space = bytearray(_burst.WORKSPACE_BYTES)
    _burst.prepare(space, hasher.seed, BundlingRule())

    def learn(block: bytes) -> None:
        owners.learn(Owner._make(wire.OWNER.unpack(block)))

    return partial(_burst.try_each, space, sock.fileno(), owners.find, learn, tally, FIRST_RETRY_S)


class _InPython:
    """It leaves views to calls."""

    def __init__(
        self, sock: socket.socket, hasher: KeyHasher, owners: Owners, hints: Hints, tally: list[int]
    ) -> None:
        self._sock, self._id_of, self._owners, self._tally = sock, hasher.id_of, owners, tally
        self._hints = hints
        self._bursts = BurstSender(sock)
        self._poll = select.poll()
        self._poll.register(sock, select.POLLIN)

    def try_each(self, requests: Sequence[Plain], first_id: int) -> Tried:
        messages, shown = self._pack(requests[:CALLS_IN_FLIGHT], first_id)
        self._bursts.send(messages)
        results: list[Result] = [None] * len(messages)
        odd: dict[int, bytes | None] = {}
        awaited = {message[_NAME]: at for at, message in enumerate(messages)}
        due_at = monotonic() + FIRST_RETRY_S
        while awaited:
            try:
                reply = self._sock.recv(RECEIVE_BYTES)
            except OSError:
                reply = b""
            if len(reply) >= _BODY and (at := awaited.pop(reply[_NAME], None)) is not None:
                op = messages[at][1]
                layer, results[at] = _value_of(reply) if op == _GET else _result_of(reply, op)
                if layer is None:
                    odd[at] = reply
                else:
                    self._tally[layer] += 1
                    if op == _GET and not layer:
                        self._hints.note_value(reply[_KEY_ID], len(reply) - _BODY)
            elif (wait_s := due_at - monotonic()) <= 0 or not self._poll.poll(wait_s * 1000):
                break
        if awaited or odd:
            odd |= dict.fromkeys(awaited.values())
            return results, [(at, first_id + at, odd[at], shown[at]) for at in sorted(odd)]
        return results, []

    def _pack(
        self, requests: Sequence[Plain], first_id: int
    ) -> tuple[list[bytes], list[Owner | None]]:
        messages: list[bytes] = []
        shown: list[Owner | None] = []
        for request_id, request in enumerate(requests, first_id):
            if isinstance(request, bytes):
                if len(request) > wire.MAX_INLINE_KEY_BYTES:
                    break
                op, key, body = _GET, request, request
            elif isinstance(request, list):
                op, key, body = Op.COMMAND, request[1], wire.pack_arguments(request)
            else:
                op, key, body, is_view = request
                if is_view:
                    break
            key_id, owner = self._id_of(key), None
            if op == _GET and self._hints.wants_call(key_id):
                break
            if op in _WITH_PASS:
                if not (owner := self._owners.find(key_id)):
                    break
                body = wire.PASS.pack(owner.incarnation, owner.stamp_us) + body
            message = wire.pack_request(op, request_id, key_id, 0) + body
            if len(message) > wire.MAX_DATAGRAM_BYTES:
                break
            messages.append(message)
            shown.append(owner)
        return messages, shown


def _value_of(reply: bytes) -> tuple[int | None, Result]:
    """The layer that answered, or None if the answer is not plain; and the value."""
    if layer := _HITS.get(reply[:3]):
        if reply[3] == wire.ABSENT:
            return layer, None
        if (end := _BODY + reply[3]) <= len(reply):
            return layer, reply[_BODY:end]
    elif reply[:2] == _VALUE and reply[_STATUS] <= _NIL:
        return 0, None if reply[_STATUS] else reply[_BODY:]
    return None, None


def _result_of(reply: bytes, op: int) -> tuple[int | None, Result]:
    if reply[:2] == _RESULT and len(reply) >= _PAYLOAD and (op in _WITH_PASS or not reply[_STATUS]):
        if reply[_STATUS] <= _NIL:
            return 0, None if reply[_STATUS] else reply[_PAYLOAD:]
        if reply[_STATUS] == _INTEGER and len(reply) == _PAYLOAD + 8:
            return 0, int.from_bytes(reply[_PAYLOAD:], signed=True)
    return None, None
