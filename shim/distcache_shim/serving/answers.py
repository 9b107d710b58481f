"""A shim's RESULTs, and its word to requests that another server must answer. No I/O, no clock."""

from __future__ import annotations

from socket import inet_aton

from distcache_core import pieces, wire
from distcache_core.keys import token_of
from distcache_core.wire import Op, Query, Status
from distcache_shim.effects import Address, Effects, Peer
from distcache_shim.ownership import Ownership
from distcache_shim.serving.receipts import Receipts
from distcache_shim.stores.base import Executed, Failed, Outcome, Refused

MAX_REASON_BYTES = 512

_RESULT, _VALUE = Op.RESULT, Op.VALUE
_FOREVER_US = (1 << 64) - 1


class Refusal(Exception):
    """Ends a request with a RESULT, before it reaches the store."""

    def __init__(self, status: Status, reason: str = "") -> None:
        self.status = status
        self.reason = reason


class Answers:
    def __init__(
        self, ownership: Ownership, receipts: Receipts, incarnation: int, effects: Effects
    ) -> None:
        self._ownership = ownership
        self._receipts = receipts
        self.incarnation = incarnation
        self._effects = effects

    def owner_block(self, span: bytes, now: float) -> bytes:
        stamp_us, address = self._receipts.stamp_us(now), self._ownership.address
        memory_us = max(stamp_us - self._receipts.horizon_us - 1, 0)
        block = wire.OWNER.pack(0, 0, address, self.incarnation, stamp_us, memory_us)
        return span + block[len(span) :]

    def result(self, peer: Peer, query: Query, status: int, payload: bytes, now: float) -> None:
        owner = self.owner_block(self._ownership.span_of(token_of(query.key_id)), now)
        if not fits(peer, query, len(owner) + len(payload)):
            status, payload = Status.USE_STREAM, b""
        self._send(peer, wire.pack_reply(query, _RESULT, status) + owner + payload)

    def value(self, peer: Peer, query: Query, value: bytes | None) -> None:
        """For a value that `fits`."""
        status = Status.NIL if value is None else Status.BYTES
        self._send(peer, wire.pack_reply(query, _VALUE, status) + (value or b""))

    def pass_on(
        self, message: bytes, client: Address, to: str, token: int = 0, digest: bytes = b""
    ) -> None:
        """Has another shim answer a datagram: as the key's server or, given a digest, for us."""
        forward = wire.Forward(client, token, digest, message)
        self._effects.send((to, wire.UDP_PORT), wire.pack_forward(forward))

    def redirect(self, stream: int, query: Query) -> None:
        """Sends a stream's client to the key's server.

        A write follows only its pass, so it gets one with that address. No shim accepts that pass,
        so it is the key's server that decides whether the write may be sent again.
        """
        address = inet_aton(self._ownership.address_of(token_of(query.key_id)))
        status = Status.STALE_PASS if query.op in (Op.COMMAND, Op.EXECUTE) else Status.USE_STREAM
        owner = wire.OWNER.pack(*wire.RANGE.unpack(wire.NO_SPAN), address, 0, 0, _FOREVER_US)
        self._effects.send(stream, wire.pack_reply(query, _RESULT, status) + owner)

    def _send(self, peer: Peer, message: bytes) -> None:
        for part in [message] if isinstance(peer, int) else pieces.cut(message):
            self._effects.send(peer, part)


def fits(peer: Peer, query: Query, body_bytes: int) -> bool:
    """Whether an answer can go the way that its request came."""
    return isinstance(peer, int) or body_bytes <= pieces.room_for_answer(query)


def text(reason: str) -> bytes:
    return reason.encode(errors="replace")[:MAX_REASON_BYTES]


def describe(outcome: Outcome, *, changes: bool) -> tuple[Status, bytes]:
    if isinstance(outcome, Executed):
        if isinstance(outcome.reply, bytes):
            return Status.BYTES, outcome.reply
        if outcome.reply is not None:
            return Status.INTEGER, outcome.reply.to_bytes(8, signed=True)
    elif isinstance(outcome, Refused):
        return Status.ERROR, text(outcome.reason)
    elif isinstance(outcome, Failed):
        unknown = changes and outcome.maybe_applied
        return Status.UNKNOWN if unknown else Status.BUSY, text(outcome.reason)
    return Status.NIL, b""
