"""Answers GETs: from the store, or by way of another server's replica. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from distcache_core import pieces, views, wire
from distcache_core.keys import token_of
from distcache_core.wire import Query, Status
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.readings import answer_of, size_of
from distcache_shim.effects import Address, Effects, OnOutcome, Peer
from distcache_shim.moves.incoming import Incoming
from distcache_shim.ownership import ARRIVING, FOREIGN, Ownership
from distcache_shim.replicas.held_values import Replicas
from distcache_shim.replicas.popular_keys import Popular
from distcache_shim.serving.answers import Answers, Refusal, describe, fits, text
from distcache_shim.serving.gate import Gate
from distcache_shim.stores.base import Failed, Fetch, Fetched, Outcome
from distcache_shim.traffic import GENERATION_KEYS, Recent, Sighting, Traffic

PASSING_COST = 0.2
"""What passing a read on to a replica counts for in a server's load, if answering it would have
taken a stream. Otherwise it counts in full: one datagram comes and one goes, either way."""


class Reads:
    def __init__(
        self,
        ownership: Ownership,
        incoming: Incoming,
        gate: Gate,
        coherence: Coherence,
        popular: Popular,
        replicas: Replicas,
        traffic: Traffic,
        answers: Answers,
        effects: Effects,
    ) -> None:
        self.oversized: set[bytes] = set()
        """Ids of keys whose value was last found too long for its reader's datagrams."""
        self._ownership = ownership
        self._incoming = incoming
        self._gate = gate
        self._coherence = coherence
        self._popular = popular
        self._replicas = replicas
        self._traffic = traffic
        self._answers = answers
        self._effects = effects

    def on_get(self, query: Query, message: bytes, peer: Peer, passed: bool, now: float) -> None:
        """For a token that is this server's. Raises `Refusal` or `NotHere`."""
        key_id, key = query.key_id, message[wire.QUERY.size :]
        token = token_of(key_id)
        if query.status & wire.KEY_OMITTED:
            raise Refusal(Status.USE_STREAM)
        self._gate.check_key(key, key_id)
        if self._ownership.states[token] == ARRIVING:
            self._incoming.require({key_id: key})
        recent = self._traffic.recents.touch(key_id, key)
        # A key too long for a datagram is first seen in the try that comes over a stream.
        recent.first_tries += not query.attempt or isinstance(peer, int)
        if recent.value_bytes > wire.MAX_CACHED_BYTES and not isinstance(peer, int):
            takes_stream = not fits(peer, query, recent.value_bytes)
            if self._popular.reads_per_s and not passed:
                if query.attempt:
                    self._popular.note_retry(query.request_id, now)
                elif chosen := self._popular.choose(query.request_id, key_id, recent, now):
                    salted, address, digest = chosen
                    if self._ownership.states[salted] == FOREIGN:
                        self._traffic.events["passed_to_replicas"] += 1
                        self._traffic.loads[token] += PASSING_COST if takes_stream else 1
                        self._answers.pass_on(message, peer, address, salted, digest)
                        return
                    token = salted
            if takes_stream:
                raise Refusal(Status.USE_STREAM)
        self._gate.reserve(len(key))
        self._traffic.note_load("reads", token)
        self._effects.ask_store(Fetch(key), partial(self._fetched, peer, query, recent))

    def on_salted(self, forward: wire.Forward, query: Query, home: Address, now: float) -> None:
        """Answers a read that its key's server has passed to this one."""
        client, token, digest, message = forward
        value = self._replicas.find(query.key_id, digest, now)
        if value is None:
            self._traffic.events["replica_misses"] += 1
            self._replicas.fetch(query.key_id, self._ownership.peers[home[0]])
            self._answers.pass_on(message, client, home[0])
            return
        self._traffic.note_load("reads", token)
        self._traffic.events["replica_reads"] += 1
        if fits(client, query, len(value)):
            self._answers.value(client, query, value)
        else:
            self._replicas.promise(query.request_id, query.key_id, digest)
            self._answers.result(client, query, Status.USE_STREAM, b"", now)

    def keep_promise(self, query: Query, stream: int, now: float) -> bool:
        """Answers a read that `on_salted` has asked to come over a stream, if it is one."""
        if value := self._replicas.redeem(query.request_id, query.key_id, now):
            self._answers.value(stream, query, value)
        return bool(value)

    def book(self, answered: Sequence[Sighting], now: float) -> None:
        """Takes the GETs and the views that the lane has answered."""
        repeated = self._traffic.recents.note_reads(answered)
        if self._popular.reads_per_s:
            for (key_id, _, value_bytes, is_first_try, question, _), recent in repeated:
                if value_bytes > wire.MAX_CACHED_BYTES and is_first_try and not question:
                    self._popular.count(key_id, recent, now)

    def adopt(self, query: Query, message: bytes, peer: Address) -> tuple[Fetch, OnOutcome]:
        """Takes over a read that the lane has sent to the store."""
        key = message[wire.QUERY.size :]
        recent = self._traffic.recents.touch(query.key_id, key)
        recent.first_tries += not query.attempt
        self._gate.charge(len(key))
        self._traffic.events["reads"] += 1
        return Fetch(key), partial(self._fetched, peer, query, recent)

    def _fetched(
        self, peer: Peer, query: Query, recent: Recent, outcome: Outcome, now: float
    ) -> None:
        answer = partial(self._answer, peer, query, recent.key)
        if isinstance(outcome, Failed):
            answer(outcome, now)
            return
        recent.value_bytes = size_of(outcome)
        if recent.value_bytes <= pieces.room_for_answer(query):
            self.oversized.discard(query.key_id)
        else:
            if len(self.oversized) >= GENERATION_KEYS:
                self.oversized.clear()
            self.oversized.add(query.key_id)
        seen = views.VALUE, answer_of(outcome)
        self._coherence.confirm([query.key_id], partial(answer, outcome), answer, now, seen)

    def _answer(self, peer: Peer, query: Query, key: bytes, outcome: Outcome, now: float) -> None:
        self._gate.release(len(key))
        if not isinstance(outcome, Fetched):
            self._answers.result(peer, query, *describe(outcome, changes=False), now)
            return
        try:
            if outcome.value is None:
                # If the store evicted the key, a copy that an earlier shim leased still has it.
                self._gate.check_open(now)
            elif len(outcome.value) > pieces.INLINE_BYTES:
                self._gate.check_value(outcome.value)
                if not fits(peer, query, len(outcome.value)):
                    raise Refusal(Status.USE_STREAM)
            self._answers.value(peer, query, outcome.value)
        except Refusal as refusal:
            self._answers.result(peer, query, refusal.status, text(refusal.reason), now)
