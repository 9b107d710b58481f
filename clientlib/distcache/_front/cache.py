"""The front cache as threads share it: the lock and the clock around its store."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import NamedTuple, TypeVar

from distcache._call import Result
from distcache._errors import DataError, OutcomeUnknown, ResponseError, Unavailable
from distcache._front.store import DEFAULT_MAX_BYTES, Doubts, Limits, Miss, Store, Ticket
from distcache._operations import Request
from distcache._owners import Owners
from distcache_core.client_config import ClientConfig
from distcache_core.errors import ConfigError
from distcache_core.wire import Owner

PROBE_PERIOD_READS = 256
"""A plain answer does not name its server, so now and then a miss asks in a way that does."""

_T = TypeVar("_T")


class FrontCache:
    """Answers the hottest keys from this process's memory, with values that may be stale.

    front = distcache.FrontCache(size=512, max_staleness=0.5)
    with distcache.Client(front_cache=front) as cache:
        cache.get("greeting")

    A value is at most `max_staleness` seconds old and never outlives its TTL. The clients that
    share a front cache always read their own and each other's writes.
    """

    __module__ = "distcache"

    def __init__(
        self,
        *,
        size: int | None = None,
        target_imbalance: float | None = None,
        max_staleness: float,
        max_bytes: int = DEFAULT_MAX_BYTES,
    ) -> None:
        """
        `size` is the most keys that it holds. With `target_imbalance` in its place, it sizes itself
        so that the busiest server gets at most that many times the reads of the idlest.
        `max_bytes` is the most that its values take.
        """
        self._shared = SharedStore(Limits(max_staleness, size, target_imbalance, max_bytes))

    def stats(self) -> dict[str, int]:
        """The present `size` and `tracker_size` in keys, and the `bytes` of its values."""
        policy = self._shared.store.policy
        return {
            "size": policy.lines,
            "tracker_size": policy.tracker_size,
            "bytes": policy.held_bytes,
        }


class Missed(NamedTuple):
    """A read that the fabric is to answer."""

    key: bytes
    key_id: bytes
    ticket: Ticket | None
    probe: bool


class SharedStore:
    """What the clients of one `FrontCache` have in common. It is their calls' `Listener`."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._fabric: tuple[str, str] | None = None
        self._owners = Owners()
        self._doubts = Doubts()
        self._misses = 0
        self._refused = False
        self.start_afresh()

    def start_afresh(self) -> None:
        """For a forked child: another thread may have been in the middle of a change."""
        self._lock = threading.Lock()
        self._empty()

    def bind(self, config: ClientConfig) -> None:
        fabric = config.service_address, config.key_seed.lower()
        with self._lock:
            self._fabric = self._fabric or fabric
        if self._fabric != fabric:
            raise DataError("this front cache serves another fabric. Make one for each")

    def read(self, key: bytes, key_id: bytes, hits: list[int]) -> bytes | Missed | None:
        with self._lock:
            store = self.store
            try:
                store.note_read(key_id)
                found = store.find(key_id, monotonic())
            except BaseException:
                # Such as KeyboardInterrupt, which can leave a change half made.
                self._empty()
                raise
            if found is None or isinstance(found, bytes):
                hits[0] += 1
                return found
            self._misses += 1
            probe = self._refused or (
                store.sizing is not None
                and not (self._misses % PROBE_PERIOD_READS and self._owners.find(key_id))
            )
        return Missed(key, key_id, None if isinstance(found, Miss) else found, probe)

    def note_write(self, key_ids: list[bytes], settled: bool) -> None:
        self._change(lambda store: store.note_write(key_ids, monotonic(), settled))

    def on_fill(self, ticket: Ticket | None, value: bytes | None, ttl_s: float, by: Owner) -> None:
        self._refused = False
        self._owners.learn(by)
        if ticket:
            self._change(lambda store: store.fill(ticket, value, ttl_s))

    def on_server_answer(self, key_id: bytes) -> None:
        if self.store.sizing and (owner := self._owners.find(key_id)):
            with self._lock:
                self.store.note_answer(owner.address)

    def on_refusal(self, reason: str) -> None:
        """From now on every read asks, so that all fail alike and not only those of hot keys."""
        self._refused = True
        raise ConfigError(f"{reason}. Leave front_cache out.")

    def _change(self, change: Callable[[Store], None]) -> None:
        with self._lock:
            try:
                change(self.store)
            except BaseException:
                self._empty()
                raise

    def _empty(self) -> None:
        self.store = Store(self._limits, self._owners.addresses, self._doubts)


class Trip:
    """Requests on their way through the front cache."""

    def __init__(self, steps: list[Request | Missed | bytes | None]) -> None:
        self.requests = [step for step in steps if isinstance(step, tuple)]
        """Those that the fabric is to answer."""
        self.unknown: set[bytes] = set()
        self._steps = steps

    def finish(self, results: list[_T]) -> list[_T | Result]:
        """Takes the results of `requests`, and puts the hits among them."""
        for request, result in zip(self.requests, results, strict=True):
            if isinstance(result, OutcomeUnknown):
                self.unknown.add(request.key)
        rest = iter(results)
        return [next(rest) if isinstance(step, tuple) else step for step in self._steps]


class Front:
    """One client's use of a front cache."""

    def __init__(self, cache: object, config: ClientConfig, id_of: Callable[[bytes], bytes]):
        if not isinstance(cache, FrontCache):
            raise DataError(f"front_cache must be a FrontCache, not {type(cache).__name__}")
        self.shared = cache._shared
        self.shared.bind(config)
        self.hits = [0]
        self._id_of = id_of

    def start_afresh(self) -> None:
        self.hits = [0]
        self.shared.start_afresh()

    def read(self, key: bytes) -> bytes | Missed | None:
        return self.shared.read(key, self._id_of(key), self.hits)

    @contextmanager
    def trip(self, requests: list[Request]) -> Iterator[Trip]:
        """However the block ends, the keys that it wrote are out of the cache by then."""
        trip = Trip([self.read(each.key) if each.body is None else each for each in requests])
        written = {each.key for each in requests if each.writes}
        try:
            yield trip
        except BaseException as error:
            # The first error leaves the other calls in the air, and an interruption leaves all.
            if len(requests) > 1 or not isinstance(error, ResponseError | Unavailable):
                trip.unknown = written
            raise
        finally:
            for keys, settled in ((written - trip.unknown, True), (trip.unknown, False)):
                if keys:
                    self.shared.note_write([self._id_of(key) for key in keys], settled)
