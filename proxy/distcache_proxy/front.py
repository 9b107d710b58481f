"""The front cache, which all of a proxy's connections share."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from time import monotonic

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from distcache import ConfigError, ResponseError, Unavailable
from distcache._front.calls import FrontRead, refusal
from distcache._front.store import Limits, Miss, Store, Ticket
from distcache_core import resp, wire
from distcache_core.commands import NOT_IN_MEMCACHED, Plan, Rejected
from distcache_core.fabric import FrontCacheSettings
from distcache_proxy.fleet import Fleet, Turn
from distcache_proxy.lane import UNANSWERED, OnReplies
from distcache_proxy.reads import Reads

log = logging.getLogger(__name__)

SMALL_BYTES = wire.MAX_DATAGRAM_BYTES
"""A larger value waits for room among its connection's replies, as one from a stream does."""


class Front:
    def __init__(self, settings: FrontCacheSettings, fleet: Fleet, reads: Reads) -> None:
        limits = Limits(
            settings.max_staleness_s,
            settings.size,
            settings.target_imbalance,
            settings.max_mib << 20,
        )
        self.store = Store(limits, lambda: {shard.token for shard in fleet.shards})
        self._fleet = fleet
        self._reads = reads
        self._loop = asyncio.get_running_loop()
        self._refusal = ""
        if self.store.sizing:
            reads.on_server_answer = self.on_server_answer

    def check_store(self) -> None:
        if (table := self._fleet.table) and b"multi" not in table.commands:
            raise ConfigError(f"{refusal(NOT_IN_MEMCACHED)}. Leave the --front options out.")

    def ask(self, keys: list[bytes], done: OnReplies) -> None:
        """As `Reads.ask`. Fills and large values are left unanswered, for `get`."""
        store, id_of, now = self.store, self._fleet.id_of, monotonic()
        replies = [UNANSWERED] * len(keys)
        plain: list[int] = []
        for at, key_id in enumerate(map(id_of, keys)):
            store.note_read(key_id)
            if store.is_light(key_id, now, SMALL_BYTES):
                found = store.find(key_id, now)
                if found is None or isinstance(found, bytes):
                    replies[at] = resp.bulk(found)
                else:
                    plain.append(at)

        def merge(answers: list[bytes]) -> None:
            for at, answer in zip(plain, answers, strict=True):
                replies[at] = answer
            done(replies)

        if plain:
            self._reads.ask([keys[at] for at in plain], merge)
        else:
            self._loop.call_soon(done, replies)

    async def get(self, key: bytes, retried: bool, turn: Turn) -> bytes | None:
        """A read that is `retried` has been counted by `ask`."""
        key_id = self._fleet.id_of(key)
        if not retried:
            self.store.note_read(key_id)
        found = self.store.find(key_id, monotonic())
        if isinstance(found, Ticket | Miss):
            ticket = found if isinstance(found, Ticket) else None
            kind = partial(FrontRead, listener=self, ticket=ticket)
            return await self._fleet.get(key, turn, kind)
        if found and len(found) > SMALL_BYTES:
            async with turn.streaming():
                return found
        return found

    async def write(
        self, plans: list[Plan], run: Callable[[Turn], Awaitable[bytes]], turn: Turn
    ) -> bytes:
        """Runs a job, and takes what it may have written out of the cache before it is answered."""
        writing = [plan for plan in plans if plan.command.writes]
        settled = False
        try:
            reply = await run(turn)
            is_partial = reply.startswith(b"-PARTIAL ") and b"said: UNKNOWN " in reply
            settled = not (is_partial or reply.startswith(b"-UNKNOWN "))
            return reply
        except (Rejected, ResponseError, Unavailable):
            settled = True
            raise
        finally:
            key_ids = [self._fleet.id_of(key) for plan in writing for key in plan.keys]
            if any(plan.unbounded for plan in writing):
                self.store.note_write(None, monotonic(), settled)
            self.store.note_write(key_ids, monotonic(), settled)

    def forget(self, key: bytes) -> None:
        """After a WATCH: a transaction that rested on an older value would lose an update."""
        self.store.note_write([self._fleet.id_of(key)], monotonic(), settled=True)

    def on_fill(
        self, ticket: Ticket | None, value: bytes | None, ttl_s: float, by: wire.Owner
    ) -> None:
        if ticket:
            self.store.fill(ticket, value, ttl_s)

    def on_server_answer(self, key_id: bytes) -> None:
        if self._fleet.shards:
            self.store.note_answer(self._fleet.shard_of(key_id).token)

    def on_refusal(self, reason: str) -> None:
        if reason != self._refusal:
            log.error("the front cache stays empty: %s", reason)
        self._refusal = reason

    def metrics(self) -> Iterator[Metric]:
        store, policy = self.store, self.store.policy
        gauges: list[tuple[str, str, float]] = [
            ("size", "The most keys that the front cache now holds.", policy.lines),
            ("tracker_size", "The most keys whose hotness it follows.", policy.tracker_size),
            ("bytes", "What its values take.", policy.held_bytes),
        ]
        if store.sizing:
            meaning = "This proxy's reads of its busiest server over its idlest."
            gauges.append(("imbalance", meaning, store.sizing.imbalance))
        for name, meaning, value in gauges:
            yield GaugeMetricFamily(f"distcache_proxy_front_{name}", meaning, value)
        for name, meaning, value in (
            ("fills", "Values put into the front cache.", store.fills),
            ("decays", "Times that it halved all hotness.", policy.decays),
        ):
            yield CounterMetricFamily(f"distcache_proxy_front_{name}", meaning, value)
