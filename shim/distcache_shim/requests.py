"""Serves clients' reads and commands. No I/O and no clock."""

from __future__ import annotations

from collections import Counter
from functools import partial
from random import Random

from distcache_core import wire
from distcache_core.commands import KEYS_MOVING, CommandTable, Rejected
from distcache_core.errors import WireError
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import MAX_KEY_BYTES, KeyHasher, token_of
from distcache_core.peer_api import Handover
from distcache_core.wire import Op, Query, Status
from distcache_shim.answers import INLINE_VALUE_BYTES, Answers, Refusal, describe, text
from distcache_shim.arrivals import Arrivals, NotHere
from distcache_shim.coherence import Coherence, size_of, value_of
from distcache_shim.effects import Address, Effects, OnOutcome, Peer
from distcache_shim.ownership import ARRIVING, FOREIGN, SERVED, Ownership
from distcache_shim.popular import Popular
from distcache_shim.receipts import Receipt, Receipts, name_of
from distcache_shim.recents import Recents
from distcache_shim.relays import FOREIGN_SEED, Relays, Work, over_limit
from distcache_shim.replicas import Replicas
from distcache_shim.stores.base import Execute, Failed, Fetch, Fetched, Outcome
from distcache_shim.watches import Watches

MAX_PENDING = 8192
MAX_PENDING_BYTES = 64 << 20
PASSING_COST = 0.3
"""What passing a read on to a replica counts for in a server's load, beside 1 for answering it."""

# The least and the most arguments of what a COMMAND may carry, the name included.
COMMANDS = {b"SET": (3, 6), b"DEL": (2, 2)}

# Looking a member up in its enum costs as much as a call, and these are needed for every request.
_GET, _COMMAND, _VALUE = Op.GET, Op.COMMAND, Op.VALUE
_BYTES, _BUSY = Status.BYTES, Status.BUSY
_ACKS = (bytes([Op.ACCEPTED]), bytes([Op.REFUSED]))
_FORWARD = bytes([Op.FORWARD])


class Requests:
    def __init__(
        self,
        name: str,
        fabric_map: FabricMap,
        random: Random,
        started_at: float,
        effects: Effects,
        loads: list[float],
        now: float,
    ) -> None:
        """`loads` gets each request's cost added at its token."""
        fabric = fabric_map.fabric
        self.name = name
        self.incarnation = random.getrandbits(64)
        self.open_at = started_at + fabric.tuning.lease_s
        """Until then, copies that an earlier shim leased may still be served."""
        self.events: Counter[str] = Counter()
        self.table: CommandTable | None = None
        """The store's commands. The shell sets it once the store has been reached."""
        self.id_of = KeyHasher(bytes.fromhex(fabric.key_seed)).id_of
        self.ownership = Ownership(name)
        self.coherence = Coherence(effects, fabric.tuning.lease_s, self.open_at)
        self.recents = Recents()
        self.receipts = Receipts(started_at)
        self.arrivals = Arrivals(self.ownership, effects, self.events, self.id_of, self._take_over)
        self.popular = Popular(self.coherence, self.ownership, random)
        self.replicas = Replicas(effects)
        self._effects = effects
        self._loads = loads
        self._states = self.ownership.states
        self._answers = Answers(self.ownership, self.receipts, self.incarnation, effects)
        self._result = self._answers.result
        self._watches = Watches(self.incarnation)
        self._relays = Relays(self.coherence, effects, self._watches, self.id_of, self._owns)
        self._inspecting: set[tuple[Peer, int]] = set()
        self._pending = 0
        self._pending_bytes = 0
        self.use_map(fabric_map, now)

    def use_map(self, fabric_map: FabricMap, now: float) -> None:
        self.map = fabric_map
        self.coherence.lease_s = fabric_map.fabric.tuning.lease_s
        self.popular.reads_per_s = fabric_map.fabric.tuning.replicate_above
        self.ownership.use_map(fabric_map)
        self.arrivals.use_map(fabric_map, now)

    def on_message(self, message: bytes, peer: Peer, now: float) -> bool:
        """Takes a datagram or a stream's frame. Returns False if it is malformed."""
        try:
            op = message[1:2]
            if op in _ACKS and not isinstance(peer, int):
                self.coherence.on_ack(peer[0], wire.unpack_update(message), now)
            elif op == _FORWARD and not isinstance(peer, int):
                self._on_forward(wire.unpack_forward(message), peer, now)
            else:
                self._serve(wire.unpack_query(message), message, peer, False, now)
        except WireError:
            self.events["malformed"] += 1
            return False
        return True

    def _serve(self, query: Query, message: bytes, peer: Peer, passed: bool, now: float) -> None:
        """`passed` says that it came from another shim. It is then never passed on again."""
        try:
            self._on_request(query, message, peer, passed, now)
        except Refusal as refusal:
            self.events[f"refused_{refusal.status.name.lower()}"] += 1
            self._result(peer, query, refusal.status, text(refusal.reason), now)
        except Rejected as rejection:
            self.events["refused_error"] += 1
            self._result(peer, query, Status.BYTES, rejection.reply, now)
        except NotHere as cause:
            resume = partial(self._resume, cause, query, message, peer)
            if not self.arrivals.hold(cause, (peer, query.request_id), len(message), resume, now):
                resume(False, now)

    def _resume(
        self, cause: NotHere, query: Query, message: bytes, peer: Peer, over: bool, now: float
    ) -> None:
        if not over:
            self._result(peer, query, Status.BUSY, text(cause.reason), now)
            return
        try:
            self._serve(query, message, peer, True, now)
        except WireError:
            self.events["malformed"] += 1
            self._result(peer, query, Status.ERROR, b"the request is malformed", now)

    def _on_request(
        self, query: Query, message: bytes, peer: Peer, passed: bool, now: float
    ) -> None:
        if query.op >= _VALUE:
            raise WireError(f"op {query.op} is not a request")
        token = token_of(query.key_id)
        if self._states[token] != SERVED and query.op != Op.LAYOUT:
            if self._states[token] == FOREIGN:
                self._on_foreign(query, message, peer, passed, now)
                return
            self.arrivals.require_handover(query.key_id)
        if query.op == _GET:
            self._on_get(query, token, message, peer, passed, now)
        elif query.op == _COMMAND:
            self._on_command(query, token, message, peer, now)
        elif query.op == Op.INSPECT:
            self._on_inspect(query, message, peer, now)
        elif query.op == Op.EXECUTE:
            self._on_execute(query, message, peer, now)
        elif query.op == Op.LAYOUT:
            self._result(peer, query, Status.BYTES, self.ownership.layout, now)
        elif query.op == Op.LOCATE:
            self._check_open(now)
            self._result(peer, query, Status.LOCATED, b"", now)
        else:
            raise Refusal(Status.ERROR, f"{self.name} does not know op {query.op}; upgrade it")

    def _on_foreign(
        self, query: Query, message: bytes, peer: Peer, passed: bool, now: float
    ) -> None:
        """The client or its leaf has yet to hear of a move, or a replica has asked it to come."""
        if isinstance(peer, int):
            if value := self.replicas.redeem(query.request_id, query.key_id, now):
                self._effects.send(peer, wire.pack_reply(query, _VALUE, _BYTES) + value)
            else:
                self._answers.redirect(peer, query)
        elif passed:
            raise Refusal(Status.BUSY, f"the request reached {self.name}, not the key's server")
        else:
            self.events["passed_to_owners"] += 1
            self._answers.pass_on(message, peer, self.ownership.address_of(token_of(query.key_id)))

    def _on_forward(self, forward: wire.Forward, sender: Address, now: float) -> None:
        client, token, digest, message = forward
        query, home = wire.unpack_query(message), self.ownership.peers.get(sender[0])
        if home is None:
            raise WireError("only a server may pass a request on")
        if not digest:
            self._serve(query, message, client, True, now)
            return
        self._loads[token] += 1
        value = self.replicas.find(query.key_id, digest, now)
        if value is None:
            self.events["replica_misses"] += 1
            self.replicas.fetch(query.key_id, home)
            self._answers.pass_on(message, client, sender[0])
            return
        self.events["reads"] += 1
        self.events["replica_reads"] += 1
        if len(value) <= INLINE_VALUE_BYTES:
            self._effects.send(client, wire.pack_reply(query, _VALUE, _BYTES) + value)
        else:
            self.replicas.promise(query.request_id, query.key_id, digest)
            self._result(client, query, Status.USE_STREAM, b"", now)

    def _on_get(
        self, query: Query, token: int, message: bytes, peer: Peer, passed: bool, now: float
    ) -> None:
        key_id, key = query.key_id, message[wire.QUERY.size :]
        if query.status & wire.KEY_OMITTED:
            raise Refusal(Status.USE_STREAM)
        self._check_key(key, key_id)
        if self._states[token] == ARRIVING:
            self.arrivals.require({key_id: key})
        recent = self.recents.touch(key_id, key)
        # A key too long for a datagram is first seen in the try that comes over a stream.
        recent.first_tries += not query.attempt or isinstance(peer, int)
        if recent.value_bytes > wire.MAX_CACHED_BYTES and not isinstance(peer, int):
            if self.popular.reads_per_s and not passed:
                if query.attempt:
                    self.popular.note_retry(query.request_id, now)
                elif chosen := self.popular.choose(query.request_id, key_id, recent, now):
                    salted, address, digest = chosen
                    if self._states[salted] == FOREIGN:
                        self.events["passed_to_replicas"] += 1
                        self._loads[token] += PASSING_COST
                        self._answers.pass_on(message, peer, address, salted, digest)
                        return
                    token = salted
            if recent.value_bytes > INLINE_VALUE_BYTES:
                raise Refusal(Status.USE_STREAM)
        self._reserve(len(key))
        self.events["reads"] += 1
        self._loads[token] += 1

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
            self._result(peer, query, *describe(outcome, changes=False), now)
        elif outcome.value is None:
            # If the store evicted the key, a copy that an earlier shim leased still has it.
            if now < self.open_at:
                self._result(peer, query, Status.BUSY, text(self._starting()), now)
            else:
                self._effects.send(peer, wire.pack_reply(query, Op.VALUE, Status.NIL))
        elif len(outcome.value) <= INLINE_VALUE_BYTES:
            self._effects.send(peer, wire.pack_reply(query, _VALUE, _BYTES) + outcome.value)
        elif too_large := self._over_limit(outcome.value):
            self._result(peer, query, Status.ERROR, text(too_large), now)
        elif isinstance(peer, int):
            self._effects.send(peer, wire.pack_reply(query, _VALUE, _BYTES) + outcome.value)
        else:
            self._result(peer, query, Status.USE_STREAM, b"", now)

    def _on_command(self, query: Query, token: int, message: bytes, peer: Peer, now: float) -> None:
        _, _, arguments = wire.unpack_command(message)
        if self._is_repeat(query, message, peer, now):
            return
        self._check_command(arguments, query.key_id)
        if self._states[token] == ARRIVING:
            self.arrivals.require({query.key_id: arguments[1]})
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
        self._loads[token_of(query.key_id)] += bool(work.keys)

        def answer(outcome: Outcome, now: float) -> None:
            self._release(size)
            self._inspecting.remove(asker)
            self._result(peer, query, *describe(outcome, changes=False), now)

        self._relays.run(work, answer, now)

    def _guard(self, request: wire.Commands, query: Query) -> Work:
        if self.table is None:
            raise Refusal(Status.BUSY, f"{self.name} has not reached its store yet")
        limit, moves = self.map.fabric.tuning.max_value_bytes, self.map.moves
        work = self._relays.check(request, query.key_id, self.table, limit)
        if moves:
            # These would miss a key on its way. A flush is refused everywhere, or it would be part.
            involved = any(self.name in (move.source, move.target) for move in moves)
            if b"flushdb" in work.names or (involved and work.names & {b"keys", b"scan"}):
                raise Rejected(KEYS_MOVING)
            self.arrivals.require(work.keys, whole_tags=work.unbounded)
        return work

    def _is_repeat(self, query: Query, message: bytes, peer: Peer, now: float) -> bool:
        """Answers a write that was taken before, and refuses one that might have been."""
        if earlier := self.receipts.find(name_of(query)):
            self.events["repeats"] += 1
            if not earlier.asker:
                self._result(peer, query, earlier.status, earlier.payload, now)
            elif isinstance(peer, int) or not isinstance(earlier.asker[0], int):
                earlier.asker = peer, query
            return True
        incarnation, stamp_us = wire.PASS.unpack_from(message, wire.QUERY.size)
        if incarnation != self.incarnation or stamp_us <= self.receipts.horizon_us:
            raise Refusal(Status.STALE_PASS)
        return False

    def _take_write(self, query: Query, size: int, peer: Peer, now: float) -> OnOutcome:
        """Opens a receipt, and returns what to call with the store's outcome."""
        self._check_open(now)
        self._reserve(size)
        self.events["writes"] += 1
        self._loads[token_of(query.key_id)] += 1
        name, receipt = name_of(query), Receipt(self.receipts.stamp_us(now), (peer, query))
        self.receipts.open(name, receipt)

        def executed(outcome: Outcome, now: float) -> None:
            assert receipt.asker is not None
            self._release(size)
            status, payload = describe(outcome, changes=True)
            self._result(*receipt.asker, status, payload, now)
            if status == _BUSY:
                self.receipts.void(name)
            else:
                self.receipts.settle(name, receipt, status, payload)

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
        if self.id_of(key) != key_id:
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

    def _owns(self, key_id: bytes) -> bool:
        return self._states[token_of(key_id)] != FOREIGN

    def _take_over(self, handover: Handover, now: float) -> None:
        self.receipts.inherit(handover.receipts, handover.memory_s, now)
        # A watched key may have been ours before, and have been written elsewhere since.
        self._watches.note_write((), unbounded=True)
