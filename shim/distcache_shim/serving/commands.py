"""Runs clients' commands, and each write at most once. No I/O and no clock.

Each `on_` method is for one of this server's tokens, and raises `Refusal`, `Rejected` or `NotHere`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from distcache_core import pieces, views, wire
from distcache_core.commands import CommandTable, Rejected
from distcache_core.keys import token_of
from distcache_core.wire import Op, Query, Status
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.readings import answer_of, size_of
from distcache_shim.effects import LONG_AGO, Address, Effects, OnOutcome, Peer
from distcache_shim.moves.incoming import Incoming
from distcache_shim.ownership import ARRIVING, Ownership
from distcache_shim.serving.answers import Answers, Refusal, describe, text
from distcache_shim.serving.gate import Gate
from distcache_shim.serving.keyspace import Keyspace
from distcache_shim.serving.receipts import Receipts, name_of
from distcache_shim.serving.redis_commands import RedisCommands, Work
from distcache_shim.serving.watches import Watches
from distcache_shim.stores.base import Execute, Failed, Outcome, Relay
from distcache_shim.traffic import Traffic

# The least and the most arguments of what a COMMAND may carry, the name included.
ARGUMENTS = {b"SET": (3, 6), b"DEL": (2, 2)}
UNKNOWN_SIZE = -1


class Commands:
    def __init__(
        self,
        ownership: Ownership,
        incoming: Incoming,
        gate: Gate,
        coherence: Coherence,
        receipts: Receipts,
        watches: Watches,
        keyspace: Keyspace,
        traffic: Traffic,
        answers: Answers,
        effects: Effects,
    ) -> None:
        self.table: CommandTable | None = None
        """The store's commands. The shell sets it once the store has been reached."""
        self.absence = f"{ownership.name} has not reached its store yet"
        """Why there is no table."""
        self.unconfined_at = LONG_AGO
        """When it last took a request that may touch undeclared keys."""
        self._ownership = ownership
        self._incoming = incoming
        self._gate = gate
        self._coherence = coherence
        self._receipts = receipts
        self._watches = watches
        self._keyspace = keyspace
        self._traffic = traffic
        self._answers = answers
        self._effects = effects
        self._redis = RedisCommands(coherence, effects, watches, ownership, gate)
        self.scripts = self._redis.scripts
        self._askers: dict[bytes, tuple[Peer, Query]] = {}
        """By its receipt's name, who last sent each write that is under way."""
        self._inspecting: set[tuple[Peer, int]] = set()

    def on_command(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        key_id, arguments = query.key_id, wire.unpack_command(message)[2]
        if self._is_repeat(query, message, peer, now):
            return
        try:
            self._check_command(arguments, key_id)
        except Refusal as refusal:
            self._note_refusal(query, refusal.status, text(refusal.reason), now)
            raise
        if self._ownership.states[token_of(key_id)] == ARRIVING:
            self._incoming.require({key_id: arguments[1]}, written=[key_id])
        executed = self._take_write(query, len(message), peer, now)
        value_bytes = len(arguments[2]) if len(arguments) > 2 else 0
        self._note_write(key_id, arguments[1], value_bytes, now)

        def hand_over() -> None:
            self._watches.note_write([key_id])
            self._effects.ask_store(Execute(arguments), executed)

        self._coherence.exclusively(key_id, hand_over, now)

    def on_execute(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        request = wire.unpack_commands(message, wire.QUERY.size + wire.PASS.size)
        if self._is_repeat(query, message, peer, now):
            return
        try:
            work = self._guard(request, query, now)
        except Rejected as rejection:
            self._note_refusal(query, Status.BYTES, rejection.reply, now)
            raise
        executed = self._take_write(query, len(message), peer, now)
        for key_id in work.written:
            self._note_write(key_id, work.keys[key_id], UNKNOWN_SIZE, now)
        self._redis.run(work, executed, now)

    def on_inspect(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        if query.status & wire.KEY_OMITTED:
            raise Refusal(Status.USE_STREAM)
        request, size = wire.unpack_commands(message, wire.QUERY.size), len(message)
        asker = (peer, query.request_id)
        if asker in self._inspecting:
            return
        work = self._guard(request, query, now)
        if work.writes:
            raise Refusal(Status.ERROR, "a command that writes must come with a pass")
        if work.keys or work.unbounded or work.guarded:
            # Copies that an earlier shim leased cannot be checked against the answer.
            self._gate.check_open(now)
        self._gate.reserve(size)
        self._inspecting.add(asker)
        if work.keys:
            self._traffic.note_load("reads", token_of(query.key_id))
            work.question = self._question_of(request, message)

        def answer(outcome: Outcome, now: float) -> None:
            if (corrected := self._keyspace.correct(work, outcome)) is None:
                self._redis.run(work, answer, now)
                return
            self._gate.release(size)
            self._inspecting.remove(asker)
            self._note_view(query, request, work.question, outcome)
            self._answers.result(peer, query, *describe(corrected, changes=False), now)

        self._redis.run(work, answer, now)

    def book(
        self, count: int, known: Sequence[tuple[bytes, bytes, int]], payload_bytes: int, now: float
    ) -> None:
        """Takes the writes that the lane has sent to the store: how many; the id, key and value
        size of those whose keys have been read; and the weight of their receipts."""
        for write in known:
            self._note_write(*write, now)
        self._traffic.events["writes"] += count
        self._watches.note_write(())
        self._receipts.trim(payload_bytes)

    def adopt(
        self, query: Query, message: bytes, peer: Address, now: float
    ) -> tuple[Execute | Relay, OnOutcome]:
        """Takes over a command that the lane has sent to the store, and that has been booked."""
        size, writes = len(message), query.op != Op.INSPECT
        self._gate.charge(size)

        if query.op == Op.COMMAND:
            done = self._open_receipt(query, size, peer, now)
            return Execute(wire.unpack_command(message)[2]), done
        request = wire.unpack_commands(message, wire.QUERY.size + wire.PASS.size * writes)

        def inspected(outcome: Outcome, now: float) -> None:
            self._gate.release(size)
            self._traffic.events["reads"] += 1
            self._note_view(
                query, request, question := self._question_of(request, message), outcome
            )
            answer = partial(self._answers.result, peer, query, *describe(outcome, changes=False))
            seen = (question, answer_of(outcome)) if question else None
            self._coherence.confirm([query.key_id], answer, lambda *_: None, now, seen)

        done = self._open_receipt(query, size, peer, now) if writes else inspected
        most_bytes = wire.max_reply_bytes(self._gate.max_value_bytes)
        relay = Relay(request.commands, request.protocol, most_bytes, writes=writes)
        return relay._replace(database=request.database), done

    def _question_of(self, request: wire.Commands, message: bytes) -> bytes:
        """For an INSPECT. It is empty unless switches could hold the reply."""
        is_short = len(message) - wire.QUERY.size <= wire.MAX_INLINE_KEY_BYTES
        is_one = is_short and not request.transaction
        is_view = is_one and self.table and self.table.is_viewable(request.commands[0])
        return message[wire.QUERY.size :] if is_view else b""

    def _note_view(
        self, query: Query, request: wire.Commands, question: bytes, outcome: Outcome
    ) -> None:
        if question and not isinstance(outcome, Failed):
            view_id = views.id_of_command(query.key_id, question, self._ownership.id_of)
            read = views.name_in(request), size_of(outcome), not query.attempt
            self._traffic.recents.note_reads([(view_id, *read, question, query.key_id)])

    def _note_write(self, key_id: bytes, key: bytes, value_bytes: int, now: float) -> None:
        recent = self._traffic.recents.touch(key_id, key)
        if value_bytes == UNKNOWN_SIZE:
            # The next read should not be sent to a stream to find it out.
            value_bytes = min(recent.value_bytes, pieces.INLINE_BYTES)
        recent.note_write(now, value_bytes)

    def _guard(self, request: wire.Commands, query: Query, now: float) -> Work:
        if self.table is None:
            raise Refusal(Status.BUSY, self.absence)
        work = self._redis.check(request, query.key_id, self.table, now)
        self._keyspace.check(work.names)
        may_stray = work.unbounded or bool(work.guarded)
        if may_stray and work.keys:
            self.unconfined_at = now
        self._incoming.require(work.keys, work.written, whole_tags=may_stray)
        return work

    def _is_repeat(self, query: Query, message: bytes, peer: Peer, now: float) -> bool:
        """Answers a write that was taken before, and refuses one that might have been."""
        if earlier := self._receipts.find(name := name_of(query)):
            self._traffic.events["repeats"] += 1
            if (asker := self._askers.get(name)) is None:
                self._answers.result(peer, query, *earlier[1:], now)
            elif isinstance(peer, int) or not isinstance(asker[0], int):
                self._askers[name] = peer, query
            return True
        incarnation, stamp_us = wire.PASS.unpack_from(message, wire.QUERY.size)
        if incarnation != self._answers.incarnation or stamp_us <= self._receipts.horizon_us:
            raise Refusal(Status.STALE_PASS)
        return False

    def _note_refusal(self, query: Query, status: Status, payload: bytes, now: float) -> None:
        """The client is told that its write will not happen. A late copy of the request might
        pass, once a boundary has moved or a limit has been raised."""
        self._receipts.open(name := name_of(query), now)
        self._receipts.settle(name, status, payload)

    def _take_write(self, query: Query, size: int, peer: Peer, now: float) -> OnOutcome:
        self._gate.check_open(now)
        self._gate.reserve(size)
        self._traffic.note_load("writes", token_of(query.key_id))
        return self._open_receipt(query, size, peer, now)

    def _open_receipt(self, query: Query, size: int, peer: Peer, now: float) -> OnOutcome:
        """Returns what to call with the store's outcome."""
        name = name_of(query)
        self._askers[name] = peer, query
        self._receipts.open(name, now)

        def executed(outcome: Outcome, now: float) -> None:
            self._gate.release(size)
            status, payload = describe(outcome, changes=True)
            self._answers.result(*self._askers.pop(name, (peer, query)), status, payload, now)
            if status == Status.BUSY:
                self._receipts.void(name)
            else:
                self._receipts.settle(name, status, payload)

        return executed

    def _check_command(self, arguments: list[bytes], key_id: bytes) -> None:
        least, most = ARGUMENTS.get(arguments[0], (0, 0))
        if not least <= len(arguments) <= most:
            name = arguments[0][:32].decode(errors="replace")
            if not most:
                raise Refusal(
                    Status.ERROR, f"{self._ownership.name} does not know the command {name!r}"
                )
            raise Refusal(Status.ERROR, f"wrong number of arguments for {name}")
        self._gate.check_key(arguments[1], key_id)
        for value in arguments[2:3]:
            self._gate.check_value(value)
