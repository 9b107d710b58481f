"""The asyncio client."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

from distcache import _collections as collections
from distcache import _operations as operations
from distcache._arguments import Encodable, Expiry, encode_key, encode_keys
from distcache._async_channel import AsyncChannel
from distcache._base import (
    CALLS_IN_FLIGHT,
    DEFAULT_TIMEOUT_S,
    BaseClient,
    ConfigPath,
    new_tally,
    stats_of,
)
from distcache._call import Call, Result
from distcache._front.cache import FrontCache, Missed
from distcache._operations import Operation, Request
from distcache._pipeline import AsyncPipeline
from distcache_core.errors import Error

_T = TypeVar("_T")
_R = TypeVar("_R")
_P = ParamSpec("_P")

HITS_IN_A_ROW = 64
"""After so many hits in the front cache, a task lets the others run."""


def _method(
    build: Callable[Concatenate[int, _P], Operation[_T]],
) -> Callable[Concatenate[AsyncClient, _P], Coroutine[Any, Any, _T]]:
    """The method that runs one of the operations on hashes and sets."""

    @wraps(build)
    async def method(self: AsyncClient, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return await self._do(build(self._config.max_value_bytes, *args, **kwargs))

    return method


class AsyncClient(BaseClient):
    """`Client` for asyncio. Tasks may share one, across event loops and `fork` too.

    async with distcache.AsyncClient() as cache:
        await cache.set("greeting", "hello", ex=60)
        assert await cache.get("greeting") == b"hello"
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
        self._channels: dict[asyncio.AbstractEventLoop, AsyncChannel] = {}
        self._tally = new_tally()
        super().__init__(config, timeout=timeout, front_cache=front_cache, db=db)

    async def get(self, name: Encodable) -> bytes | None:
        """The key's value, or None if it has none."""
        if self._front:
            found = self._front.read(self._prefix + encode_key(name))
            if isinstance(found, Missed):
                return cast("bytes | None", (await self._run(self._call, [found]))[0])
            if not self._front.hits[0] % HITS_IN_A_ROW:
                await asyncio.sleep(0)
            return found
        key, channel = self._prefix + encode_key(name), self._channel()
        return cast("bytes | None", await channel.run(self._read(next(channel.ids), key)))

    async def mget(
        self, keys: Encodable | Iterable[Encodable], *args: Encodable
    ) -> list[bytes | None]:
        """The keys' values, in order. Each read is atomic; the whole is not a snapshot."""
        if self._front:
            return await self._do(operations.mget(encode_keys(keys, args)))
        return cast("list[bytes | None]", await self._run(self._read, self._keys(keys, args)))

    async def set(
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
        return await self._do(operations.store(name, value, ex, px, nx, xx, limit))

    async def delete(self, *names: Encodable) -> int:
        """Removes the keys, each on its own, and returns how many existed."""
        return await self._do(operations.delete(names))

    async def exists(self, *names: Encodable) -> int:
        """How many of the keys exist."""
        return await self._do(operations.exists(names))

    async def incr(self, name: Encodable, amount: int = 1) -> int:
        """Adds to a counter, which starts at 0, and returns its new value."""
        return await self._do(operations.add(b"INCRBY", name, amount))

    async def decr(self, name: Encodable, amount: int = 1) -> int:
        return await self._do(operations.add(b"DECRBY", name, amount))

    async def expire(self, name: Encodable, time: Expiry) -> bool:
        """Makes the key expire after so many seconds. Returns whether it exists."""
        return await self._do(operations.expire(name, time))

    async def persist(self, name: Encodable) -> bool:
        """Takes the key's expiry away. Returns whether it had one."""
        return await self._do(operations.persist(name))

    async def ttl(self, name: Encodable) -> int:
        """The seconds that the key has left, -1 if it never expires, or -2 if it is missing."""
        return await self._do(operations.ttl(name))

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

    def pipeline(self) -> AsyncPipeline:
        """Collects operations to send side by side. It is not a transaction."""
        return AsyncPipeline(self._run_wave, self._config.max_value_bytes)

    def stats(self) -> dict[str, int]:
        """How many of this client's keys were answered from where, in this process."""
        return stats_of([self._tally], self._front)

    async def aclose(self) -> None:
        """Closes this event loop's sockets, which fails its calls. A later call opens new ones."""
        if channel := self._channels.pop(asyncio.get_running_loop(), None):
            channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def _start_afresh(self) -> None:
        for channel in self._channels.values():
            channel.abandon()
        self._channels, self._tally = {}, new_tally()

    def _channel(self) -> AsyncChannel:
        loop = asyncio.get_running_loop()
        channel = self._channels.get(loop)
        if channel is None:
            for other in list(self._channels):
                if other.is_closed() and (unused := self._channels.pop(other, None)):
                    unused.abandon()
            channel = AsyncChannel(self._open_socket(), self._max_frame_bytes, self._tally)
            self._channels[loop] = channel
        return channel

    async def _do(self, operation: Operation[_T]) -> _T:
        requests = self._placed(operation.requests)
        if not self._front:
            return operation.finish(await self._run(self._call, requests))
        with self._front.trip(requests) as trip:
            results = trip.finish(await self._run(self._call, trip.requests))
        return operation.finish(results)

    async def _run(self, make: Callable[[int, _T], Call], items: Sequence[_T]) -> list[Result]:
        channel = self._channel()
        return await _side_by_side(lambda item: channel.run(make(next(channel.ids), item)), items)

    async def _run_wave(self, requests: list[Request]) -> list[Result | Error]:
        requests = self._placed(requests)
        if not self._front:
            return await self._run_each(requests)
        with self._front.trip(requests) as trip:
            return trip.finish(await self._run_each(trip.requests))

    async def _run_each(self, requests: Sequence[Request | Missed]) -> list[Result | Error]:
        channel = self._channel()

        async def run(request: Request | Missed) -> Result | Error:
            try:
                return await channel.run(self._call(next(channel.ids), request))
            except Error as error:
                return error

        return await _side_by_side(run, requests)


async def _side_by_side(run: Callable[[_T], Awaitable[_R]], items: Sequence[_T]) -> list[_R]:
    if len(items) == 1:
        return [await run(items[0])]
    if not items:
        # Or else a task that loops over hits in the front cache would let no other run.
        await asyncio.sleep(0)
    results: dict[int, _R] = {}
    unstarted = enumerate(items)

    async def work() -> None:
        for index, item in unstarted:
            results[index] = await run(item)

    workers = [asyncio.create_task(work()) for _ in items[:CALLS_IN_FLIGHT]]
    try:
        await asyncio.gather(*workers)
    finally:
        for worker in workers:
            worker.cancel()
    return [results[index] for index in range(len(items))]
