"""A connection as errands use it: Redis's errors become theirs, and waits grow with the size."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from distcache_core.databases import by_database
from distcache_core.rpc import Refused
from distcache_shim.stores.redis.connection import Command, Connection, ReplyError, keyspace_of

SHORTEST_WAIT_S, BYTES_PER_WAIT_S, LONGEST_WAIT_S = 10.0, 2 << 20, 600.0


class Session:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.databases = 1

    def select(self, database: int) -> None:
        if database != self.connection.database:
            (reply,) = self.connection.ask([(b"SELECT", b"%d" % database)])
            if isinstance(reply, ReplyError):
                raise Refused(f"Redis answers SELECT {database} with {reply}")
            self.connection.database = database

    def call(self, *command: bytes, database: int = 0) -> Any:
        self.select(database)
        return checked(self.connection.ask([command])[0])

    def ask_each(self, commands: Mapping[bytes, Command]) -> dict[bytes, Any]:
        """Runs each in the database of the full name that it stands under."""
        replies: dict[bytes, Any] = {}
        for database, names in by_database(commands).items():
            self.select(database)
            answers = self.connection.ask([commands[name] for name in names])
            replies.update(zip(names, answers, strict=True))
        return replies

    def key_counts(self) -> dict[int, int]:
        """For each of the fabric's databases that may have keys."""
        counts = keyspace_of(self.connection.info(b"keyspace")) if self.databases > 1 else {}
        return {0: 1} | {n: keys for n, (keys, _) in sorted(counts.items()) if n < self.databases}

    def clock_ms(self) -> int:
        seconds, microseconds = self.call(b"TIME", database=self.connection.database)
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
