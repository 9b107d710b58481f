"""Runs clients' commands, and each write at most once. No I/O and no clock.

Each `on_` method is for one of this server's tokens, and raises `Refusal`, `Rejected` or `NotHere`.
"""

from __future__ import annotations

from collections.abc import Sequence

from distcache_core import wire
from distcache_core.commands import KEYS_MOVING, CommandTable, Rejected
from distcache_core.keys import token_of
from distcache_core.wire import Query, Status
from distcache_shim.answers import INLINE_VALUE_BYTES, Refusal, describe
from distcache_shim.effects import Address, OnOutcome, Peer
from distcache_shim.ownership import ARRIVING, FOREIGN
from distcache_shim.parts import Parts
from distcache_shim.receipts import Receipt, name_of
from distcache_shim.relays import Relays, Work
from distcache_shim.stores.base import Execute, Outcome

# The least and the most arguments of what a COMMAND may carry, the name included.
ARGUMENTS = {b"SET": (3, 6), b"DEL": (2, 2)}


class Commands:
    def __init__(self, parts: Parts) -> None:
        self.table: CommandTable | None = None
        """The store's commands. The shell sets it once the store has been reached."""
        self._parts = parts
        self._relays = Relays(
            parts.coherence, parts.effects, parts.watches, parts.id_of, self._owns
        )
        self._inspecting: set[tuple[Peer, int]] = set()

    def on_command(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        parts, key_id, arguments = self._parts, query.key_id, wire.unpack_command(message)[2]
        if self._is_repeat(query, message, peer, now):
            return
        self._check_command(arguments, key_id)
        if parts.ownership.states[token_of(key_id)] == ARRIVING:
            parts.arrivals.require({key_id: arguments[1]})
        executed = self._take_write(query, len(message), peer, now)
        value_bytes = len(arguments[2]) if len(arguments) > 2 else 0
        parts.recents.touch(key_id, arguments[1]).note_write(now, value_bytes)

        def hand_over() -> None:
            parts.watches.note_write([key_id])
            parts.effects.ask_store(Execute(arguments), executed)

        parts.coherence.exclusively(key_id, hand_over, now)

    def on_execute(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        request = wire.unpack_commands(message, wire.QUERY.size + wire.PASS.size)
        if self._is_repeat(query, message, peer, now):
            return
        work = self._guard(request, query)
        executed = self._take_write(query, len(message), peer, now)
        for key_id in work.written:
            recent = self._parts.recents.touch(key_id, work.keys[key_id])
            # The size is unknown until the next read, which should not be sent to a stream for it.
            recent.note_write(now, min(recent.value_bytes, INLINE_VALUE_BYTES))
        self._relays.run(work, executed, now)

    def on_inspect(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        if query.status & wire.KEY_OMITTED:
            raise Refusal(Status.USE_STREAM)
        request, size = wire.unpack_commands(message, wire.QUERY.size), len(message)
        parts, asker = self._parts, (peer, query.request_id)
        if asker in self._inspecting:
            return
        work = self._guard(request, query)
        if work.writes:
            raise Refusal(Status.ERROR, "a command that writes must come with a pass")
        if work.keys or work.unbounded:
            # Copies that an earlier shim leased cannot be checked against the answer.
            parts.gate.check_open(now)
        parts.gate.reserve(size)
        self._inspecting.add(asker)
        if work.keys:
            parts.note_load("reads", token_of(query.key_id))

        def answer(outcome: Outcome, now: float) -> None:
            parts.gate.release(size)
            self._inspecting.remove(asker)
            parts.answers.result(peer, query, *describe(outcome, changes=False), now)

        self._relays.run(work, answer, now)

    def book(self, sent: Sequence[tuple[bytes, bytes, int]], now: float) -> None:
        """Takes the id, key and value size of each write that the lane has sent to the store."""
        parts = self._parts
        touch, loads = parts.recents.touch, parts.loads
        for key_id, key, value_bytes in sent:
            touch(key_id, key).note_write(now, value_bytes)
            loads[key_id[0] << 8 | key_id[1]] += 1
        parts.events["writes"] += len(sent)
        parts.watches.note_write([key_id for key_id, _, _ in sent])
        parts.receipts.trim()

    def adopt(
        self, query: Query, message: bytes, peer: Address, now: float
    ) -> tuple[Execute, OnOutcome]:
        """Takes over a write that the lane has sent to the store, and that has been booked."""
        self._parts.gate.charge(len(message))
        operation = Execute(wire.unpack_command(message)[2])
        return operation, self._open_receipt(query, len(message), peer, now)

    def _guard(self, request: wire.Commands, query: Query) -> Work:
        parts, moves = self._parts, self._parts.map.moves
        if self.table is None:
            raise Refusal(Status.BUSY, f"{parts.name} has not reached its store yet")
        work = self._relays.check(request, query.key_id, self.table, parts.gate.max_value_bytes)
        if moves:
            # These would miss a key on its way. A flush is refused everywhere, or it would be part.
            involved = any(parts.name in (move.source, move.target) for move in moves)
            if b"flushdb" in work.names or (involved and work.names & {b"keys", b"scan"}):
                raise Rejected(KEYS_MOVING)
            parts.arrivals.require(work.keys, whole_tags=work.unbounded)
        return work

    def _is_repeat(self, query: Query, message: bytes, peer: Peer, now: float) -> bool:
        """Answers a write that was taken before, and refuses one that might have been."""
        parts = self._parts
        if earlier := parts.receipts.find(name_of(query)):
            parts.events["repeats"] += 1
            if not earlier.asker:
                parts.answers.result(peer, query, earlier.status, earlier.payload, now)
            elif isinstance(peer, int) or not isinstance(earlier.asker[0], int):
                earlier.asker = peer, query
            return True
        incarnation, stamp_us = wire.PASS.unpack_from(message, wire.QUERY.size)
        if incarnation != parts.incarnation or stamp_us <= parts.receipts.horizon_us:
            raise Refusal(Status.STALE_PASS)
        return False

    def _take_write(self, query: Query, size: int, peer: Peer, now: float) -> OnOutcome:
        self._parts.gate.check_open(now)
        self._parts.gate.reserve(size)
        self._parts.note_load("writes", token_of(query.key_id))
        return self._open_receipt(query, size, peer, now)

    def _open_receipt(self, query: Query, size: int, peer: Peer, now: float) -> OnOutcome:
        """Returns what to call with the store's outcome."""
        parts, name = self._parts, name_of(query)
        receipt = Receipt(parts.receipts.stamp_us(now), (peer, query))
        parts.receipts.open(name, receipt)

        def executed(outcome: Outcome, now: float) -> None:
            assert receipt.asker is not None
            parts.gate.release(size)
            status, payload = describe(outcome, changes=True)
            parts.answers.result(*receipt.asker, status, payload, now)
            if status == Status.BUSY:
                parts.receipts.void(name)
            else:
                parts.receipts.settle(name, receipt, status, payload)

        return executed

    def _check_command(self, arguments: list[bytes], key_id: bytes) -> None:
        parts, (least, most) = self._parts, ARGUMENTS.get(arguments[0], (0, 0))
        if not least <= len(arguments) <= most:
            name = arguments[0][:32].decode(errors="replace")
            if not most:
                raise Refusal(Status.ERROR, f"{parts.name} does not know the command {name!r}")
            raise Refusal(Status.ERROR, f"wrong number of arguments for {name}")
        parts.gate.check_key(arguments[1], key_id)
        for value in arguments[2:3]:
            parts.gate.check_value(value)

    def _owns(self, key_id: bytes) -> bool:
        return self._parts.ownership.states[token_of(key_id)] != FOREIGN
