"""Plays requests on a fabric as its only writer of those keys, and checks every answer."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from hashlib import shake_128
from itertools import repeat
from time import monotonic
from typing import NamedTuple

import distcache
from distcache_core.client_config import ClientConfig
from distcache_lab.workloads.request import Request

READS_AT_ONCE = 32
LOADS_AT_ONCE = 64
MAX_KEYS = 5_000_000
KEPT_VALUE_BYTES = 64 << 20
"""So much of the values is kept to compare answers with. The rest is worked out for each read."""
PROGRESS_PERIOD_S = 0.1
EXPIRY_SLACK_S = 0.05
"""The store's clock is not ours, so either answer is right this close to a key's expiry."""
NEVER = float("inf")
_UNKNOWN = object()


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

    def __init__(
        self, prefix: bytes = b"", value_bytes: int = 128, reads_at_once: int = READS_AT_ONCE
    ) -> None:
        self._reads_at_once = reads_at_once
        self._prefix = prefix
        self._value_bytes = value_bytes
        self._client = distcache.Client()
        self._max_value_bytes = ClientConfig.load().max_value_bytes
        self._stored: dict[bytes, _Stored | None] = {}
        self._expected: dict[bytes, bytes | None] = {}
        """The one right answer, for keys that do not expire."""
        self._room_bytes = KEPT_VALUE_BYTES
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
        for key, stored in fresh.items():
            self._note(key, stored)
        asyncio.run(_write_all(fresh, progress))

    def unload(self) -> None:
        asyncio.run(_write_all(dict.fromkeys(self._stored), None))
        self._stored, self._expected, self._room_bytes = {}, {}, KEPT_VALUE_BYTES

    def play(
        self,
        requests: Iterator[Request],
        seconds: float = NEVER,
        progress: Callable[[Tally], object] | None = None,
        latencies_s: list[float] | None = None,
    ) -> Tally:
        """Plays loaded requests in order, until they end or the time is up.

        The time of each call that reads is added to `latencies_s`.
        """
        prefix, reads_at_once = self._prefix, self._reads_at_once
        tally, before, began = Tally(), self._client.stats(), monotonic()
        reads: list[bytes] = []

        def account() -> Tally:
            after = self._client.stats()
            tally.spine_hits = after["spine_hits"] - before["spine_hits"]
            tally.leaf_hits = after["leaf_hits"] - before["leaf_hits"]
            tally.seconds = monotonic() - began
            return tally

        for request in requests:
            if is_read := request.verb == "get":
                reads.append(prefix + request.key)
                if len(reads) < reads_at_once:
                    continue
            self._read(reads, tally, latencies_s)
            reads = []
            if not is_read:
                self._write(prefix + request.key, request)
                tally.writes += 1
            elapsed_s = monotonic() - began
            if elapsed_s >= seconds:
                break
            if progress and elapsed_s >= tally.seconds + PROGRESS_PERIOD_S:
                progress(account())
        self._read(reads, tally, latencies_s)
        return account()

    def _read(self, keys: list[bytes], tally: Tally, latencies_s: list[float] | None) -> None:
        if not keys:
            return
        asked_at = monotonic()
        answers = self._client.mget(keys) if len(keys) > 1 else [self._client.get(keys[0])]
        answered_at = monotonic()
        tally.reads += len(keys)
        if latencies_s is not None:
            latencies_s.append(answered_at - asked_at)
        expected = list(map(self._expected.get, keys, repeat(_UNKNOWN)))
        if answers == expected:
            return
        for key, answer, known in zip(keys, answers, expected, strict=True):
            if answer == known:
                continue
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
            self._note(key, None)
            return
        stored, sent_at = self._next_value(request), monotonic()
        self._client.set(key, value_of(key, stored.serial, stored.size), ex=request.ttl_s or None)
        if request.ttl_s:
            stored = stored._replace(
                lives_until=sent_at + request.ttl_s - EXPIRY_SLACK_S,
                gone_by=monotonic() + request.ttl_s + EXPIRY_SLACK_S,
            )
        self._note(key, stored)

    def _note(self, key: bytes, stored: _Stored | None) -> None:
        self._stored[key] = stored
        self._room_bytes += len(self._expected.pop(key, None) or b"")
        if stored is None:
            self._expected[key] = None
        elif stored.gone_by == NEVER and stored.size <= self._room_bytes:
            self._expected[key] = value_of(key, stored.serial, stored.size)
            self._room_bytes -= stored.size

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
