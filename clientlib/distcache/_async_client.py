"""The asyncio client."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Sequence
from typing import Self, TypeVar, cast

from distcache._arguments import Encodable, Expiry, encode_key, encode_keys, set_command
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

_T = TypeVar("_T")


class AsyncClient(BaseClient):
    """`Client` for asyncio. Tasks may share one, across event loops and `fork` too.

    async with distcache.AsyncClient() as cache:
        await cache.set("greeting", "hello", ex=60)
        assert await cache.get("greeting") == b"hello"
    """

    __module__ = "distcache"

    def __init__(self, config: ConfigPath = None, *, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        self._channels: dict[asyncio.AbstractEventLoop, AsyncChannel] = {}
        self._tally = new_tally()
        super().__init__(config, timeout=timeout)

    async def get(self, name: Encodable) -> bytes | None:
        """The key's value, or None if it has none."""
        key, channel = encode_key(name), self._channel()
        return cast("bytes | None", await channel.run(self._read(next(channel.ids), key)))

    async def mget(
        self, keys: Encodable | Iterable[Encodable], *args: Encodable
    ) -> list[bytes | None]:
        """The keys' values, in order. Each read is atomic; the whole is not a snapshot."""
        return cast("list[bytes | None]", await self._run(self._read, encode_keys(keys, args)))

    async def set(
        self, name: Encodable, value: Encodable, ex: Expiry | None = None, px: Expiry | None = None
    ) -> bool:
        """Stores a value, to expire after `ex` seconds or `px` milliseconds if one is given."""
        command = set_command(name, value, ex, px, self._config.max_value_bytes)
        return await self._run(self._command, [command]) == [b"OK"]

    async def delete(self, *names: Encodable) -> int:
        """Removes the keys, each on its own, and returns how many existed."""
        commands = [[b"DEL", encode_key(name)] for name in names]
        return sum(cast("list[int]", await self._run(self._command, commands)))

    def stats(self) -> dict[str, int]:
        """How many of this client's keys were answered from where, in this process."""
        return stats_of([self._tally])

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

    async def _run(self, make: Callable[[int, _T], Call], items: Sequence[_T]) -> list[Result]:
        channel = self._channel()
        results: list[Result] = [None] * len(items)
        unstarted = enumerate(items)

        async def work() -> None:
            for index, item in unstarted:
                results[index] = await channel.run(make(next(channel.ids), item))

        if len(items) == 1:
            await work()
            return results
        workers = [asyncio.create_task(work()) for _ in items[:CALLS_IN_FLIGHT]]
        try:
            await asyncio.gather(*workers)
        finally:
            for worker in workers:
                worker.cancel()
        return results
