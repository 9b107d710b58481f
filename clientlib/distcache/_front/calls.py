"""The read of a key that the front cache did not have. No I/O and no clock."""

from __future__ import annotations

from math import inf
from typing import Protocol

from distcache._call import Read
from distcache._front.store import Ticket
from distcache._owners import Owners
from distcache._views import Assembly, Hints
from distcache_core import resp, wire
from distcache_core.databases import split_name
from distcache_core.wire import Op, Owner, Status

FILL_TRIES = 3
_NO_TRANSACTIONS = "ERR MULTI is not supported: "


class Listener(Protocol):
    def on_fill(self, ticket: Ticket | None, value: bytes | None, ttl_s: float, by: Owner) -> None:
        """The shim has given a value with its TTL."""

    def on_server_answer(self, key_id: bytes) -> None:
        """A server, and not a switch, has answered in either way."""

    def on_refusal(self, reason: str) -> None:
        """The store can give no value with its TTL. Unless this raises, the read goes on."""


def refusal(cause: str) -> str:
    return f"a front cache must read a value and its TTL in one transaction, but {cause}"


class FrontRead(Read):
    """A GET that reports its answer. To fill a line it first asks for `GET` and `PTTL` in one
    transaction; at any trouble it becomes a plain GET, with a GET's errors and availability."""

    def __init__(
        self,
        owners: Owners,
        request_id: int,
        key: bytes,
        key_id: bytes,
        deadline: float,
        listener: Listener,
        ticket: Ticket | None,
        probe: bool = False,
    ) -> None:
        """A `probe` asks as a fill does, only to learn the key's server."""
        super().__init__(owners, request_id, key, key_id, deadline)
        self._listener = listener
        self._ticket = ticket
        self._asks_for_ttl = probe or ticket is not None

    def _plan_view(self, hints: Hints, now: float) -> Assembly | None:
        return None if self._asks_for_ttl else super()._plan_view(hints, now)

    def _build(self, now: float) -> bytes:
        if self._attempts >= FILL_TRIES and not self.stream_to:
            self._asks_for_ttl = False
        if not self._asks_for_ttl:
            return super()._build(now)
        database, key = split_name(self.key)
        both = wire.Commands([[b"GET", key], [b"PTTL", key]], transaction=True, database=database)
        body = wire.pack_commands(both)
        if self.stream_to or wire.QUERY.size + len(body) <= wire.MAX_DATAGRAM_BYTES:
            return self._header(Op.INSPECT) + body
        return self._header(Op.INSPECT, wire.KEY_OMITTED)

    def _on_value(self, header: wire.Query, body: bytes) -> None:
        super()._on_value(header, body)
        if self.done and not self.layer:
            self._listener.on_server_answer(self.key_id)

    def _on_result(self, status: int, owner: Owner, payload: bytes, now: float) -> None:
        if status == Status.BYTES:
            self._on_transaction(resp.decode(payload), owner, now)
        elif self._asks_for_ttl and status != Status.USE_STREAM:
            self._fall_back(now)
        else:
            super()._on_result(status, owner, payload, now)

    def _on_transaction(self, reply: object, owner: Owner, now: float) -> None:
        match reply:
            case [bytes() | None as value, int() as ttl_ms]:
                # Redis rounds to milliseconds. -1 is no expiry; -2 with a value, one just past.
                ttl_s = inf if value is None or ttl_ms == -1 else (ttl_ms - 1) / 1000
                self.result, self.done = value, True
                self._listener.on_fill(self._ticket, value, ttl_s, owner)
                self._listener.on_server_answer(self.key_id)
                return
            case resp.ErrorReply(text) if text.startswith(_NO_TRANSACTIONS):
                self._listener.on_refusal(refusal(text.removeprefix(_NO_TRANSACTIONS)))
        self._fall_back(now)

    def _fall_back(self, now: float) -> None:
        if self._asks_for_ttl:
            self._asks_for_ttl, self.stream_to, self.due_at = False, None, now
