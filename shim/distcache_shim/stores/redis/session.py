"""A connection as errands use it: Redis's errors become theirs, and waits grow with the size."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distcache_core.rpc import Refused
from distcache_shim.stores.redis.connection import Connection, ReplyError

SHORTEST_WAIT_S, BYTES_PER_WAIT_S, LONGEST_WAIT_S = 10.0, 2 << 20, 600.0


class Session:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.ask = connection.ask

    def call(self, *command: bytes) -> Any:
        return checked(self.ask([command])[0])

    def clock_ms(self) -> int:
        seconds, microseconds = self.call(b"TIME")
        return int(seconds) * 1000 + int(microseconds) // 1000

    @contextmanager
    def allowing_for(self, size: int) -> Iterator[None]:
        """For commands that dump or restore so many bytes."""
        self.connection.set_timeout(min(SHORTEST_WAIT_S + size / BYTES_PER_WAIT_S, LONGEST_WAIT_S))
        yield
        self.connection.set_timeout(SHORTEST_WAIT_S)


def checked(reply: Any) -> Any:
    if isinstance(reply, ReplyError):
        raise Refused(str(reply))
    return reply
