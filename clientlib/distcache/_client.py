"""The blocking client."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from itertools import chain
from time import monotonic
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

from distcache import _collections as collections
from distcache import _operations as operations
from distcache._arguments import Encodable, Expiry, encode_key, encode_keys
from distcache._base import (
    CALLS_IN_FLIGHT,
    DEFAULT_TIMEOUT_S,
    BaseClient,
    ConfigPath,
    stats_of,
)
from distcache._call import Call, Result
from distcache._channel import Channel
from distcache._first_tries import Plain
from distcache._front.cache import FrontCache, Missed
from distcache._operations import Operation, Request
from distcache._pipeline import Pipeline
from distcache_core.errors import Error
from distcache_core.wire import Commands, Op, pack_commands

_T = TypeVar("_T")
_P = ParamSpec("_P")


def _method(
    build: Callable[Concatenate[int, _P], Operation[_T]],
) -> Callable[Concatenate[Client, _P], _T]:
    """The method that runs one of the operations on hashes and sets."""

    @wraps(build)
    def method(self: Client, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return self._do(build(self._config.max_value_bytes, *args, **kwargs))

    return method


class Client(BaseClient):
    """A connection to a fabric. Threads may share one, and it survives `fork`.

    with distcache.Client() as cache:
        cache.set("greeting", "hello", ex=60)
        assert cache.get("greeting") == b"hello"
    """

    __module__ = "distcache"

    def __init__(
        self,
        config: ConfigPath = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
        front_cache: FrontCache | None = None,
        db: int = 0,
    ) -> None:
        self._lock = threading.Lock()
        self._channels: list[Channel] = []
        self._idle: list[Channel] = []
        self._closed_tallies: list[list[int]] = []
        super().__init__(config, timeout=timeout, front_cache=front_cache, db=db)

    def get(self, name: Encodable) -> bytes | None:
        """The key's value, or None if it has none."""
        key = self._prefix + encode_key(name)
        if self._front:
            found = self._front.read(key)
            if isinstance(found, Missed):
                return cast("bytes | None", self._run_calls([found])[0])
            return found
        value: bytes | None = self._try_each([key])[0]
        return value

    def mget(self, keys: Encodable | Iterable[Encodable], *args: Encodable) -> list[bytes | None]:
        """The keys' values, in order. Each read is atomic; the whole is not a snapshot."""
        if self._front:
            return self._do(operations.mget(encode_keys(keys, args)))
        return self._try_each(self._keys(keys, args))

    def set(
        self,
        name: Encodable,
        value: Encodable,
        ex: Expiry | None = None,
        px: Expiry | None = None,
        nx: bool = False,
        xx: bool = False,
    ) -> bool | None:
        """Stores a value, to expire after `ex` seconds or `px` milliseconds if one is given.

        Returns None, and stores nothing, if `nx` finds the key there or `xx` finds it missing.
        """
        limit = self._config.max_value_bytes
        return self._do(operations.store(name, value, ex, px, nx, xx, limit))

    def delete(self, *names: Encodable) -> int:
        """Removes the keys, each on its own, and returns how many existed."""
        return self._do(operations.delete(names))

    def exists(self, *names: Encodable) -> int:
        """How many of the keys exist."""
        return self._do(operations.exists(names))

    def incr(self, name: Encodable, amount: int = 1) -> int:
        """Adds to a counter, which starts at 0, and returns its new value."""
        return self._do(operations.add(b"INCRBY", name, amount))

    def decr(self, name: Encodable, amount: int = 1) -> int:
        return self._do(operations.add(b"DECRBY", name, amount))

    def expire(self, name: Encodable, time: Expiry) -> bool:
        """Makes the key expire after so many seconds. Returns whether it exists."""
        return self._do(operations.expire(name, time))

    def persist(self, name: Encodable) -> bool:
        """Takes the key's expiry away. Returns whether it had one."""
        return self._do(operations.persist(name))

    def ttl(self, name: Encodable) -> int:
        """The seconds that the key has left, -1 if it never expires, or -2 if it is missing."""
        return self._do(operations.ttl(name))

    hget = _method(collections.hget)
    hmget = _method(collections.hmget)
    hgetall = _method(collections.hgetall)
    hexists = _method(collections.hexists)
    hlen = _method(collections.hlen)
    hkeys = _method(collections.hkeys)
    hvals = _method(collections.hvals)
    hset = _method(collections.hset)
    hsetnx = _method(collections.hsetnx)
    hdel = _method(collections.hdel)
    hincrby = _method(collections.hincrby)
    sismember = _method(collections.sismember)
    smismember = _method(collections.smismember)
    smembers = _method(collections.smembers)
    scard = _method(collections.scard)
    sadd = _method(collections.sadd)
    srem = _method(collections.srem)

    def pipeline(self) -> Pipeline:
        """Collects operations to send side by side. It is not a transaction."""
        return Pipeline(self._run_wave, self._config.max_value_bytes)

    def stats(self) -> dict[str, int]:
        """How many of this client's keys were answered from where, in this process."""
        with self._lock:
            tallies = [*self._closed_tallies, *(c.tally for c in self._channels)]
            return stats_of(tallies, self._front)

    def close(self) -> None:
        """Closes the sockets that no call is using. A later call opens new ones."""
        with self._lock:
            while True:
                try:
                    channel = self._idle.pop()
                except IndexError:
                    break
                channel.close()
                self._channels.remove(channel)
                tallies = zip(*self._closed_tallies, channel.tally, strict=True)
                self._closed_tallies = [[sum(counts) for counts in tallies]]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        for channel in self._channels:
            channel.close()

    def _start_afresh(self) -> None:
        for channel in self._channels:
            channel.close()
        self._lock = threading.Lock()
        self._channels, self._idle, self._closed_tallies = [], [], []

    def _take(self) -> Channel:
        try:
            return self._idle.pop()
        except IndexError:
            channel = Channel(
                self._open_socket(), self._max_frame_bytes, self._hasher, self._owners, self._hints
            )
            with self._lock:
                self._channels.append(channel)
            return channel

    def _do(self, operation: Operation[_T]) -> _T:
        return operation.finish(self._run_wave(operation.requests, keep_errors=False))

    def _run_wave(self, requests: list[Request], keep_errors: bool = True) -> list[Result | Error]:
        requests = self._placed(requests)
        if not self._front:
            plain = [_relayed(r) if type(r[1]) is Commands else r[1] or r[0] for r in requests]
            return self._try_each(cast("list[Plain]", plain), requests, keep_errors)
        with self._front.trip(requests) as trip:
            return trip.finish(self._run_calls(trip.requests, keep_errors))

    def _try_each(
        self,
        plain: Sequence[Plain],
        requests: list[Request] | None = None,
        keep_errors: bool = False,
    ) -> list[Any]:
        """First tries alone, for as long as they all get plain answers; then calls.

        Without `requests`, they are all GETs.
        """
        channel, done, some = self._take(), 0, plain
        try:
            results: list[Any] = []
            while True:
                began = monotonic()
                taken, odd = channel.try_each(some, next(channel.ids))
                results += taken
                if not odd and len(results) == len(plain):
                    return results
                if odd or not taken:
                    break
                done = len(results)
                some = plain[done : done + CALLS_IN_FLIGHT]
            requests = requests or [Request(cast("bytes", key)) for key in plain]
            begun = {}
            for at, request_id, reply, owner in odd:
                call = self._call(request_id, requests[done + at])
                call.take_up(owner, began)
                begun[call] = reply
            rest = self._run_on(channel, begun, requests[len(results) :], keep_errors)
            for (at, *_), result in zip(odd, rest, strict=False):
                results[done + at] = result
            return results + rest[len(odd) :]
        finally:
            self._idle.append(channel)

    def _run_calls(
        self, requests: Iterable[Request | Missed], keep_errors: bool = False
    ) -> list[Result | Error]:
        channel = self._take()
        try:
            return self._run_on(channel, {}, requests, keep_errors)
        finally:
            self._idle.append(channel)

    def _run_on(
        self,
        channel: Channel,
        begun: dict[Call, bytes | None],
        requests: Iterable[Request | Missed],
        keep_errors: bool,
    ) -> list[Result | Error]:
        """`begun` has calls whose first try has been sent, each with its reply if one came."""
        calls = list(begun)

        def start(request: Request | Missed) -> Call:
            calls.append(self._call(next(channel.ids), request))
            return calls[-1]

        channel.run(chain(begun, map(start, requests)), keep_errors, begun)
        return [call.error or call.result for call in calls]


def _relayed(request: Request) -> Plain:
    body = pack_commands(cast("Commands", request.body))
    return Op.EXECUTE if request.writes else Op.INSPECT, request.key, body, request.is_view
