"""Answers GETs: from the store, or by way of another server's replica. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from random import Random

from distcache_core import wire
from distcache_core.keys import token_of
from distcache_core.wire import Op, Query, Status
from distcache_shim.answers import INLINE_VALUE_BYTES, Refusal, describe, text
from distcache_shim.coherence import size_of, value_of
from distcache_shim.effects import Address, OnOutcome, Peer
from distcache_shim.ownership import ARRIVING, FOREIGN
from distcache_shim.parts import Parts
from distcache_shim.popular import Popular
from distcache_shim.recents import GENERATION_KEYS, Recent, Sighting
from distcache_shim.replicas import Replicas
from distcache_shim.stores.base import Failed, Fetch, Fetched, Outcome

PASSING_COST = 0.2
"""What passing a read on to a replica counts for in a server's load, if answering it would have
taken a stream. Otherwise it counts in full: one datagram comes and one goes, either way."""

# Looking a member up in its enum costs as much as a call, and these are needed for every request.
_VALUE, _BYTES = Op.VALUE, Status.BYTES


class Reads:
    def __init__(self, parts: Parts, random: Random) -> None:
        self.popular = Popular(parts.coherence, parts.ownership, random)
        self.replicas = Replicas(parts.effects)
        self.oversized: set[bytes] = set()
        """Ids of keys whose value was last found too long for a datagram."""
        self._parts = parts

    def on_get(self, query: Query, message: bytes, peer: Peer, passed: bool, now: float) -> None:
        """For a token that is this server's. Raises `Refusal` or `NotHere`."""
        parts, key_id, key = self._parts, query.key_id, message[wire.QUERY.size :]
        token = token_of(key_id)
        if query.status & wire.KEY_OMITTED:
            raise Refusal(Status.USE_STREAM)
        parts.gate.check_key(key, key_id)
        if parts.ownership.states[token] == ARRIVING:
            parts.arrivals.require({key_id: key})
        recent = parts.recents.touch(key_id, key)
        # A key too long for a datagram is first seen in the try that comes over a stream.
        recent.first_tries += not query.attempt or isinstance(peer, int)
        if recent.value_bytes > wire.MAX_CACHED_BYTES and not isinstance(peer, int):
            takes_stream = recent.value_bytes > INLINE_VALUE_BYTES
            if self.popular.reads_per_s and not passed:
                if query.attempt:
                    self.popular.note_retry(query.request_id, now)
                elif chosen := self.popular.choose(query.request_id, key_id, recent, now):
                    salted, address, digest = chosen
                    if parts.ownership.states[salted] == FOREIGN:
                        parts.events["passed_to_replicas"] += 1
                        parts.loads[token] += PASSING_COST if takes_stream else 1
                        parts.answers.pass_on(message, peer, address, salted, digest)
                        return
                    token = salted
            if takes_stream:
                raise Refusal(Status.USE_STREAM)
        parts.gate.reserve(len(key))
        parts.note_load("reads", token)
        parts.effects.ask_store(Fetch(key), partial(self._fetched, peer, query, recent))

    def on_salted(self, forward: wire.Forward, query: Query, home: Address, now: float) -> None:
        """Answers a read that its key's server has passed to this one."""
        parts, (client, token, digest, message) = self._parts, forward
        value = self.replicas.find(query.key_id, digest, now)
        if value is None:
            parts.events["replica_misses"] += 1
            self.replicas.fetch(query.key_id, parts.ownership.peers[home[0]])
            parts.answers.pass_on(message, client, home[0])
            return
        parts.note_load("reads", token)
        parts.events["replica_reads"] += 1
        if len(value) <= INLINE_VALUE_BYTES:
            parts.effects.send(client, wire.pack_reply(query, _VALUE, _BYTES) + value)
        else:
            self.replicas.promise(query.request_id, query.key_id, digest)
            parts.answers.result(client, query, Status.USE_STREAM, b"", now)

    def keep_promise(self, query: Query, stream: int, now: float) -> bool:
        """Answers a read that `on_salted` has asked to come over a stream, if it is one."""
        if value := self.replicas.redeem(query.request_id, query.key_id, now):
            self._parts.effects.send(stream, wire.pack_reply(query, _VALUE, _BYTES) + value)
        return bool(value)

    def book(self, answered: Sequence[Sighting], now: float) -> None:
        """Takes the reads that the lane has answered."""
        parts, loads = self._parts, self._parts.loads
        parts.events["reads"] += len(answered)
        for key_id, _, _, _ in answered:
            loads[key_id[0] << 8 | key_id[1]] += 1
        repeated = parts.recents.note_reads(answered)
        if self.popular.reads_per_s:
            for (key_id, _, value_bytes, is_first_try), recent in repeated:
                if value_bytes > wire.MAX_CACHED_BYTES and is_first_try:
                    self.popular.count(key_id, recent, now)

    def adopt(self, query: Query, message: bytes, peer: Address) -> tuple[Fetch, OnOutcome]:
        """Takes over a read that the lane has sent to the store."""
        parts, key = self._parts, message[wire.QUERY.size :]
        recent = parts.recents.touch(query.key_id, key)
        recent.first_tries += not query.attempt
        parts.gate.charge(len(key))
        parts.note_load("reads", token_of(query.key_id))
        return Fetch(key), partial(self._fetched, peer, query, recent)

    def _fetched(
        self, peer: Peer, query: Query, recent: Recent, outcome: Outcome, now: float
    ) -> None:
        answer = partial(self._answer, peer, query, recent.key, outcome, now)
        if not isinstance(outcome, Failed):
            recent.value_bytes, coherence = size_of(outcome), self._parts.coherence
            if recent.value_bytes <= INLINE_VALUE_BYTES:
                self.oversized.discard(query.key_id)
            else:
                if len(self.oversized) >= GENERATION_KEYS:
                    self.oversized.clear()
                self.oversized.add(query.key_id)
            if coherence.contradicts(query.key_id, value_of(outcome)):
                # Answering now would let a later read get the older value from a switch.
                coherence.exclusively(query.key_id, answer, now)
                return
        answer()

    def _answer(self, peer: Peer, query: Query, key: bytes, outcome: Outcome, now: float) -> None:
        parts = self._parts
        parts.gate.release(len(key))
        if not isinstance(outcome, Fetched):
            parts.answers.result(peer, query, *describe(outcome, changes=False), now)
            return
        try:
            if outcome.value is None:
                # If the store evicted the key, a copy that an earlier shim leased still has it.
                parts.gate.check_open(now)
                parts.effects.send(peer, wire.pack_reply(query, _VALUE, Status.NIL))
                return
            if len(outcome.value) > INLINE_VALUE_BYTES:
                parts.gate.check_value(outcome.value)
                if not isinstance(peer, int):
                    raise Refusal(Status.USE_STREAM)
            parts.effects.send(peer, wire.pack_reply(query, _VALUE, _BYTES) + outcome.value)
        except Refusal as refusal:
            parts.answers.result(peer, query, refusal.status, text(refusal.reason), now)
