"""Plays requests on a fabric as its only writer of those keys, and checks every answer."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from hashlib import shake_128
from time import monotonic
from typing import NamedTuple

import distcache
from distcache_core.client_config import ClientConfig
from distcache_lab.workloads.request import Request

READS_AT_ONCE = 32
LOADS_AT_ONCE = 64
MAX_KEYS = 5_000_000
PROGRESS_PERIOD_S = 0.1
EXPIRY_SLACK_S = 0.05
"""The store's clock is not ours, so either answer is right this close to a key's expiry."""
NEVER = float("inf")


@dataclass
class Tally:
    reads: int = 0
    writes: int = 0
    spine_hits: int = 0
    leaf_hits: int = 0
    wrong_answers: int = 0
    seconds: float = field(default=0.0, compare=False)

    @property
    def hit_share(self) -> float:
        return (self.spine_hits + self.leaf_hits) / max(self.reads, 1)

    @property
    def per_second(self) -> float:
        return (self.reads + self.writes) / self.seconds if self.seconds else 0.0

    def __add__(self, other: Tally) -> Tally:
        return Tally(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class _Stored(NamedTuple):
    serial: int
    size: int
    lives_until: float = NEVER
    gone_by: float = NEVER


def value_of(key: bytes, serial: int, size: int) -> bytes:
    """Differs from key to key and from write to write, so a stale or misplaced value shows."""
    return shake_128(b"%d:%s" % (serial, key)).digest(size)


class Player:
    """Every key gets `prefix` in front, which keeps a workload off an application's own keys."""

    def __init__(self, prefix: bytes = b"", value_bytes: int = 128) -> None:
        self._prefix = prefix
        self._value_bytes = value_bytes
        self._client = distcache.Client()
        self._max_value_bytes = ClientConfig.load().max_value_bytes
        self._stored: dict[bytes, _Stored | None] = {}
        self._serial = 0

    @property
    def key_count(self) -> int:
        return len(self._stored)

    def load(
        self, requests: Iterable[Request], progress: Callable[[int, int], object] | None = None
    ) -> None:
        """Reads the whole workload, then gives each of its keys the state that it first needs."""
        fresh: dict[bytes, _Stored | None] = {}
        for request in requests:
            key = self._prefix + request.key
            if key not in fresh and key not in self._stored:
                if len(fresh) + len(self._stored) >= MAX_KEYS:
                    raise distcache.Error(
                        f"the workload has over {MAX_KEYS:,} keys; play a part of it with --limit"
                    )
                exists = request.verb == "get" and request.value_bytes != 0
                fresh[key] = self._next_value(request) if exists else None
        self._stored |= fresh
        asyncio.run(_write_all(fresh, progress))

    def unload(self) -> None:
        asyncio.run(_write_all(dict.fromkeys(self._stored), None))
        self._stored.clear()

    def play(
        self,
        requests: Iterator[Request],
        seconds: float = NEVER,
        progress: Callable[[Tally], object] | None = None,
    ) -> Tally:
        """Plays loaded requests in order, until they end or the time is up."""
        tally, before, began = Tally(), self._client.stats(), monotonic()
        reads: list[bytes] = []

        def account() -> Tally:
            after = self._client.stats()
            tally.spine_hits = after["spine_hits"] - before["spine_hits"]
            tally.leaf_hits = after["leaf_hits"] - before["leaf_hits"]
            tally.seconds = monotonic() - began
            return tally

        for request in requests:
            key = self._prefix + request.key
            if request.verb == "get":
                reads.append(key)
                if len(reads) < READS_AT_ONCE:
                    continue
            self._read(reads, tally)
            reads = []
            if request.verb != "get":
                self._write(key, request)
                tally.writes += 1
            elapsed_s = monotonic() - began
            if elapsed_s >= seconds:
                break
            if progress and elapsed_s >= tally.seconds + PROGRESS_PERIOD_S:
                progress(account())
        self._read(reads, tally)
        return account()

    def _read(self, keys: list[bytes], tally: Tally) -> None:
        asked_at = monotonic()
        answers = self._client.mget(keys)
        answered_at = monotonic()
        tally.reads += len(keys)
        for key, answer in zip(keys, answers, strict=True):
            stored = self._stored[key]
            if answer is None:
                right = stored is None or answered_at >= stored.lives_until
            else:
                right = (
                    stored is not None
                    and asked_at <= stored.gone_by
                    and answer == value_of(key, stored.serial, stored.size)
                )
            tally.wrong_answers += not right

    def _write(self, key: bytes, request: Request) -> None:
        if request.verb == "delete":
            self._client.delete(key)
            self._stored[key] = None
            return
        stored, sent_at = self._next_value(request), monotonic()
        self._client.set(key, value_of(key, stored.serial, stored.size), ex=request.ttl_s or None)
        if request.ttl_s:
            stored = stored._replace(
                lives_until=sent_at + request.ttl_s - EXPIRY_SLACK_S,
                gone_by=monotonic() + request.ttl_s + EXPIRY_SLACK_S,
            )
        self._stored[key] = stored

    def _next_value(self, request: Request) -> _Stored:
        self._serial += 1
        size = self._value_bytes if request.value_bytes is None else request.value_bytes
        if size > (limit := self._max_value_bytes):
            raise distcache.DataError(
                f"the workload has a value of {size} bytes; the fabric's max_value_bytes is {limit}"
            )
        return _Stored(self._serial, size)


async def _write_all(
    values: dict[bytes, _Stored | None], progress: Callable[[int, int], object] | None
) -> None:
    unwritten = enumerate(values.items(), start=1)

    async def work(client: distcache.AsyncClient) -> None:
        for number, (key, stored) in unwritten:
            if stored is None:
                await client.delete(key)
            else:
                await client.set(key, value_of(key, stored.serial, stored.size))
            if progress and (number % 256 == 0 or number == len(values)):
                progress(number, len(values))

    async with distcache.AsyncClient() as client:
        await asyncio.gather(*(work(client) for _ in range(LOADS_AT_ONCE)))
