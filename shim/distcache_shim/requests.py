"""Serves clients' reads and commands. No I/O and no clock."""

from __future__ import annotations

from collections import Counter
from functools import partial
from ipaddress import IPv4Address

from distcache_core import wire
from distcache_core.commands import CommandTable, Rejected
from distcache_core.errors import WireError
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import MAX_KEY_BYTES, KeyHasher, token_of
from distcache_core.wire import Op, Query, Status
from distcache_shim.coherence import Coherence, size_of, value_of
from distcache_shim.effects import Effects, OnOutcome, Peer
from distcache_shim.receipts import Receipt, Receipts
from distcache_shim.recents import Recents
from distcache_shim.relays import FOREIGN_SEED, Relays, Work, over_limit
from distcache_shim.stores.base import Execute, Executed, Failed, Fetch, Fetched, Outcome, Refused
from distcache_shim.watches import Watches

MAX_PENDING = 8192
MAX_PENDING_BYTES = 64 << 20
MAX_REASON_BYTES = 512
INLINE_VALUE_BYTES = wire.MAX_DATAGRAM_BYTES - wire.QUERY.size

# The least and the most arguments of what a COMMAND may carry, the name included.
COMMANDS = {b"SET": (3, 6), b"DEL": (2, 2)}

# Looking a member up in its enum costs as much as a call, and these are needed for every request.
_GET, _COMMAND, _VALUE, _RESULT = Op.GET, Op.COMMAND, Op.VALUE, Op.RESULT
_BYTES, _BUSY = Status.BYTES, Status.BUSY
_ACKS = (bytes([Op.ACCEPTED]), bytes([Op.REFUSED]))


class Refusal(Exception):
    """Ends a request with a RESULT, before it reaches the store."""

    def __init__(self, status: Status, reason: str = "") -> None:
        self.status = status
        self.reason = reason


class Requests:
    def __init__(
        self,
        name: str,
        fabric_map: FabricMap,
        incarnation: int,
        started_at: float,
        effects: Effects,
    ) -> None:
        """`started_at` must be no earlier than the moment this shim took over the server's port."""
        fabric = fabric_map.fabric
        self.name = name
        self.open_at = started_at + fabric.tuning.lease_s
        """Until then, copies that an earlier shim leased may still be served."""
        self.coherence = Coherence(effects, fabric.tuning.lease_s, self.open_at)
        self.recents = Recents()
        self.events: Counter[str] = Counter()
        self.table: CommandTable | None = None
        """The store's commands. The shell sets it once the store has been reached."""
        self._effects = effects
        self._incarnation = incarnation
        self._started_at = started_at
        self._id_of = KeyHasher(bytes.fromhex(fabric.key_seed)).id_of
        self._receipts = Receipts()
        self._watches = Watches(incarnation)
        self._relays = Relays(
            self.coherence, effects, self._watches, self._id_of, lambda k: bool(self._range_of(k))
        )
        self._inspecting: set[tuple[Peer, int]] = set()
        self._pending = 0
        self._pending_bytes = 0
        self.use_map(fabric_map)

    def use_map(self, fabric_map: FabricMap) -> None:
        fabric = fabric_map.fabric
        self.map = fabric_map
        self.coherence.lease_s = fabric.tuning.lease_s
        self._address = IPv4Address(fabric.servers[self.name].address).packed
        self._ranges = [(r.first, r.last) for r in fabric_map.ranges if r.server == self.name]
        numbers = {server: number for number, server in enumerate(sorted(fabric.servers))}
        self._layout = b"".join(
            wire.RANGE.pack(r.first, numbers[r.server]) for r in fabric_map.ranges
        )

    def on_message(self, message: bytes, peer: Peer, now: float) -> bool:
        """Takes a datagram or a stream's frame. Returns False if it is malformed."""
        try:
            if message[1:2] in _ACKS and not isinstance(peer, int):
                self.coherence.on_ack(peer[0], wire.unpack_update(message), now)
                return True
            query = wire.unpack_query(message)
            try:
                self._on_request(query, message, peer, now)
            except Refusal as refusal:
                self.events[f"refused_{refusal.status.name.lower()}"] += 1
                self._result(peer, query, refusal.status, _text(refusal.reason), now)
            except Rejected as rejection:
                self.events["refused_error"] += 1
                self._result(peer, query, Status.BYTES, rejection.reply, now)
        except WireError:
            self.events["malformed"] += 1
            return False
        return True

    def _on_request(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        if query.op >= _VALUE:
            raise WireError(f"op {query.op} is not a request")
        if self._range_of(query.key_id) is None:
            raise Refusal(Status.BUSY, f"the request reached {self.name}, not the key's server")
        if query.op == _GET:
            self._on_get(query, message[wire.QUERY.size :], peer, now)
        elif query.op == _COMMAND:
            self._on_command(query, message, peer, now)
        elif query.op == Op.INSPECT:
            self._on_inspect(query, message, peer, now)
        elif query.op == Op.EXECUTE:
            self._on_execute(query, message, peer, now)
        elif query.op == Op.LAYOUT:
            self._result(peer, query, Status.BYTES, self._layout, now)
        elif query.op == Op.LOCATE:
            self._check_open(now)
            self._result(peer, query, Status.LOCATED, b"", now)
        else:
            raise Refusal(Status.ERROR, f"{self.name} does not know op {query.op}; upgrade it")

    def _on_get(self, query: Query, key: bytes, peer: Peer, now: float) -> None:
        key_id = query.key_id
        if query.status & wire.KEY_OMITTED:
            raise Refusal(Status.USE_STREAM)
        self._check_key(key, key_id)
        recent = self.recents.touch(key_id, key)
        # A key too long for a datagram is first seen in the try that comes over a stream.
        recent.first_tries += not query.attempt or isinstance(peer, int)
        if recent.value_bytes > INLINE_VALUE_BYTES and not isinstance(peer, int):
            raise Refusal(Status.USE_STREAM)
        self._reserve(len(key))
        self.events["reads"] += 1

        def fetched(outcome: Outcome, now: float) -> None:
            if not isinstance(outcome, Failed):
                recent.value_bytes = size_of(outcome)
                coherence = self.coherence
                if key_id in coherence.lines and coherence.contradicts(key_id, value_of(outcome)):
                    # Answering now would let a later read get the older value from a switch.
                    answer = partial(self._answer_get, peer, query, key, outcome, now)
                    coherence.exclusively(key_id, answer, now)
                    return
            self._answer_get(peer, query, key, outcome, now)

        self._effects.ask_store(Fetch(key), fetched)

    def _answer_get(
        self, peer: Peer, query: Query, key: bytes, outcome: Outcome, now: float
    ) -> None:
        self._release(len(key))
        if not isinstance(outcome, Fetched):
            self._result(peer, query, *_describe(outcome, changes=False), now)
        elif outcome.value is None:
            # If the store evicted the key, a copy that an earlier shim leased still has it.
            if now < self.open_at:
                self._result(peer, query, Status.BUSY, _text(self._starting()), now)
            else:
                self._effects.send(peer, wire.pack_reply(query, Op.VALUE, Status.NIL))
        elif len(outcome.value) <= INLINE_VALUE_BYTES:
            self._effects.send(peer, wire.pack_reply(query, _VALUE, _BYTES) + outcome.value)
        elif too_large := self._over_limit(outcome.value):
            self._result(peer, query, Status.ERROR, _text(too_large), now)
        elif isinstance(peer, int):
            self._effects.send(peer, wire.pack_reply(query, _VALUE, _BYTES) + outcome.value)
        else:
            self._result(peer, query, Status.USE_STREAM, b"", now)

    def _on_command(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        _, _, arguments = wire.unpack_command(message)
        if self._is_repeat(query, message, peer, now):
            return
        self._check_command(arguments, query.key_id)
        executed = self._take_write(query, len(message), peer, now)
        recent = self.recents.touch(query.key_id, arguments[1])
        recent.note_write(now)
        recent.value_bytes = len(arguments[2]) if len(arguments) > 2 else 0

        def hand_over() -> None:
            self._watches.note_write([query.key_id])
            self._effects.ask_store(Execute(arguments), executed)

        self.coherence.exclusively(query.key_id, hand_over, now)

    def _on_execute(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        request = wire.unpack_commands(message, wire.QUERY.size + wire.PASS.size)
        if self._is_repeat(query, message, peer, now):
            return
        work = self._guard(request, query)
        executed = self._take_write(query, len(message), peer, now)
        for key_id in work.written:
            recent = self.recents.touch(key_id, work.keys[key_id])
            recent.note_write(now)
            # The size is unknown until the next read, which should not be sent to a stream for it.
            recent.value_bytes = min(recent.value_bytes, INLINE_VALUE_BYTES)
        self._relays.run(work, executed, now)

    def _on_inspect(self, query: Query, message: bytes, peer: Peer, now: float) -> None:
        if query.status & wire.KEY_OMITTED:
            raise Refusal(Status.USE_STREAM)
        request, size = wire.unpack_commands(message, wire.QUERY.size), len(message)
        asker = peer, query.request_id
        if asker in self._inspecting:
            return
        work = self._guard(request, query)
        if work.writes:
            raise Refusal(Status.ERROR, "a command that writes must come with a pass")
        if work.keys or work.unbounded:
            # Copies that an earlier shim leased cannot be checked against the answer.
            self._check_open(now)
        self._reserve(size)
        self._inspecting.add(asker)
        self.events["reads"] += bool(work.keys)

        def answer(outcome: Outcome, now: float) -> None:
            self._release(size)
            self._inspecting.remove(asker)
            self._result(peer, query, *_describe(outcome, changes=False), now)

        self._relays.run(work, answer, now)

    def _guard(self, request: wire.Commands, query: Query) -> Work:
        if self.table is None:
            raise Refusal(Status.BUSY, f"{self.name} has not reached its store yet")
        return self._relays.check(
            request, query.key_id, self.table, self.map.fabric.tuning.max_value_bytes
        )

    def _is_repeat(self, query: Query, message: bytes, peer: Peer, now: float) -> bool:
        """Answers a write that was taken before, and refuses one that might have been."""
        if earlier := self._receipts.find(_receipt_name(query)):
            self.events["repeats"] += 1
            if not earlier.asker:
                self._result(peer, query, earlier.status, earlier.payload, now)
            elif isinstance(peer, int) or not isinstance(earlier.asker[0], int):
                earlier.asker = peer, query
            return True
        incarnation, stamp_us = wire.PASS.unpack_from(message, wire.QUERY.size)
        if incarnation != self._incarnation or stamp_us <= self._receipts.horizon_us:
            raise Refusal(Status.STALE_PASS)
        return False

    def _take_write(self, query: Query, size: int, peer: Peer, now: float) -> OnOutcome:
        """Opens a receipt, and returns what to call with the store's outcome."""
        self._check_open(now)
        self._reserve(size)
        self.events["writes"] += 1
        name, receipt = _receipt_name(query), Receipt(self._stamp_us(now), (peer, query))
        self._receipts.open(name, receipt)

        def executed(outcome: Outcome, now: float) -> None:
            assert receipt.asker is not None
            self._release(size)
            status, payload = _describe(outcome, changes=True)
            self._result(*receipt.asker, status, payload, now)
            if status == _BUSY:
                self._receipts.void(name)
            else:
                self._receipts.settle(name, receipt, status, payload)

        return executed

    def _check_command(self, arguments: list[bytes], key_id: bytes) -> None:
        least, most = COMMANDS.get(arguments[0], (0, 0))
        if not least <= len(arguments) <= most:
            name = arguments[0][:32].decode(errors="replace")
            if not most:
                raise Refusal(Status.ERROR, f"{self.name} does not know the command {name!r}")
            raise Refusal(Status.ERROR, f"wrong number of arguments for {name}")
        self._check_key(arguments[1], key_id)
        for argument in arguments[2:3]:
            if too_large := self._over_limit(argument):
                raise Refusal(Status.ERROR, too_large)

    def _check_key(self, key: bytes, key_id: bytes) -> None:
        if len(key) > MAX_KEY_BYTES:
            raise Refusal(Status.ERROR, f"a key may have at most {MAX_KEY_BYTES} bytes")
        if self._id_of(key) != key_id:
            raise Refusal(Status.ERROR, FOREIGN_SEED)

    def _check_open(self, now: float) -> None:
        if now < self.open_at:
            raise Refusal(Status.BUSY, self._starting())

    def _starting(self) -> str:
        return f"{self.name} has just started, and waits for earlier leases to end"

    def _over_limit(self, value: bytes) -> str | None:
        limit = self.map.fabric.tuning.max_value_bytes
        return over_limit(len(value), limit) if len(value) > limit else None

    def _reserve(self, size: int) -> None:
        if self._pending >= MAX_PENDING or self._pending_bytes >= MAX_PENDING_BYTES:
            raise Refusal(Status.BUSY, f"{self.name} is overloaded")
        self._pending += 1
        self._pending_bytes += size

    def _release(self, size: int) -> None:
        self._pending -= 1
        self._pending_bytes -= size

    def _range_of(self, key_id: bytes) -> tuple[int, int] | None:
        token = token_of(key_id)
        for first, last in self._ranges:
            if first <= token <= last:
                return first, last
        return None

    def _stamp_us(self, now: float) -> int:
        return int((now - self._started_at) * 1e6) + 1

    def _result(self, peer: Peer, query: Query, status: int, payload: bytes, now: float) -> None:
        # A key that is not ours gets an empty range, which teaches the client nothing.
        first, last = self._range_of(query.key_id) or (1, 0)
        stamp_us = self._stamp_us(now)
        memory_us = max(stamp_us - self._receipts.horizon_us - 1, 0)
        owner = wire.OWNER.pack(first, last, self._address, self._incarnation, stamp_us, memory_us)
        if len(owner) + len(payload) > INLINE_VALUE_BYTES and not isinstance(peer, int):
            status, payload = Status.USE_STREAM, b""
        self._effects.send(peer, wire.pack_reply(query, _RESULT, status) + owner + payload)


def _receipt_name(query: Query) -> bytes:
    return query.request_id.to_bytes(8) + query.key_id


def _text(reason: str) -> bytes:
    return reason.encode(errors="replace")[:MAX_REASON_BYTES]


def _describe(outcome: Outcome, *, changes: bool) -> tuple[Status, bytes]:
    if isinstance(outcome, Executed):
        if isinstance(outcome.reply, bytes):
            return _BYTES, outcome.reply
        if outcome.reply is not None:
            return Status.INTEGER, outcome.reply.to_bytes(8, signed=True)
    elif isinstance(outcome, Refused):
        return Status.ERROR, _text(outcome.reason)
    elif isinstance(outcome, Failed):
        unknown = changes and outcome.maybe_applied
        return Status.UNKNOWN if unknown else Status.BUSY, _text(outcome.reason)
    return Status.NIL, b""
