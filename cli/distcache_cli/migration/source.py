"""A Redis that keys are copied from. It is only ever read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from time import monotonic
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import redis

from distcache_core.errors import ConfigError, Error

SCAN_COUNT = 500
PIECE_ITEMS = 256
GROUP_BYTES = 16 << 20
"""About the most that is read in one round trip."""
MAX_DUMP_BYTES = 256 << 20
ASSUMED_BYTES = 64 << 10
REPLY_TIMEOUT_S = 30.0


class NotCopied(Error):
    """One key cannot be copied; the others can."""


class Entry(NamedTuple):
    key: bytes
    kind: bytes
    content: bytes | None
    """A string's value, or else what DUMP gave. None when it is too large, or DUMP is refused."""
    expires_at: float | None
    """On this machine's monotonic clock."""


class Source:
    def __init__(self, address: str, password: str | None) -> None:
        url = address if "://" in address else f"redis://{address}"
        try:
            parts = urlsplit(url)
            self.name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
            """Without the password."""
            if parts.scheme != "unix" and not (
                parts.hostname and (parts.path.strip("/") or "0").isdecimal()
            ):
                raise ValueError("it needs a host, and a number for the database")
            self._redis: Any = redis.Redis.from_url(
                url, password=password, protocol=2, socket_timeout=REPLY_TIMEOUT_S
            )
            self._redis.connection_pool.make_connection()
        except (ValueError, TypeError) as error:
            raise ConfigError(
                f"a source is not HOST:PORT or a redis://, rediss:// or unix:// URL: {error}"
            ) from None
        self.database = int(self._redis.connection_pool.connection_kwargs.get("db", 0))
        if parts.scheme == "unix" and self.database:
            self.name += f"?db={self.database}"

    def run_id(self) -> str:
        """A cursor means nothing to another process than the one that gave it."""
        with suppress(redis.ResponseError):
            return str(self._redis.info("server").get("run_id", ""))
        return ""

    def size(self) -> int:
        return int(self._redis.dbsize())

    def scan(self, cursor: int, match: bytes | None) -> tuple[int, list[bytes]]:
        cursor, keys = self._redis.scan(cursor, match, SCAN_COUNT)
        return cursor, list(dict.fromkeys(keys))

    def read(self, keys: list[bytes], max_value_bytes: int) -> Iterator[list[Entry]]:
        """The keys that still exist, in groups of a bounded size."""
        facts = self._ask([c for key in keys for c in (("TYPE", key), ("MEMORY USAGE", key))])
        group: list[tuple[bytes, bytes, bool]] = []
        held = 0
        for key, kind, size in zip(keys, facts[::2], facts[1::2], strict=True):
            if isinstance(kind, Exception):
                raise kind
            size = size if isinstance(size, int) else ASSUMED_BYTES
            # Redis's figure includes the key, and spare room of up to the value's own size.
            most = 2 * max_value_bytes + GROUP_BYTES if kind == b"string" else MAX_DUMP_BYTES
            if kind != b"none":
                group.append((key, kind, size <= most))
                held += size
            if held >= GROUP_BYTES:
                yield self._contents(group)
                group, held = [], 0
        yield self._contents(group)

    def pieces(self, key: bytes, kind: bytes) -> Iterator[tuple[bytes, list[list[bytes]]]]:
        """A command that adds to a collection, and the arguments for each of some items."""
        if kind == b"list":
            start = 0
            while items := self._redis.lrange(key, start, start + PIECE_ITEMS - 1):
                yield b"RPUSH", [[item] for item in items]
                start += len(items)
            return
        if kind not in (b"hash", b"set", b"zset"):
            raise NotCopied(f"a {kind.decode()} can be copied only whole, by RESTORE")
        cursor = None
        while cursor != 0:
            if kind == b"set":
                cursor, members = self._redis.sscan(key, cursor or 0, count=PIECE_ITEMS)
                yield b"SADD", [[member] for member in members]
            elif kind == b"zset":
                cursor, pairs = self._redis.zscan(key, cursor or 0, count=PIECE_ITEMS)
                yield b"ZADD", [[repr(score).encode(), member] for member, score in pairs]
            else:
                cursor, fields = self._redis.hscan(key, cursor or 0, count=PIECE_ITEMS)
                (ttls,) = self._ask([("HPTTL", key, "FIELDS", len(fields), *fields)])
                if isinstance(ttls, list) and max(ttls) >= 0:
                    raise NotCopied("a hash whose fields expire can be copied only whole")
                yield b"HSET", [list(pair) for pair in fields.items()]

    def _contents(self, group: list[tuple[bytes, bytes, bool]]) -> list[Entry]:
        asked_at = monotonic()
        reads = [
            ("TYPE" if not fits else "GET" if kind == b"string" else "DUMP", key)
            for key, kind, fits in group
        ]
        replies = self._ask(list(chain(*((read, ("PTTL", read[1])) for read in reads))))
        entries = []
        for (key, kind, fits), content, ttl in zip(group, replies[::2], replies[1::2], strict=True):
            if isinstance(ttl, Exception):
                raise ttl
            if content is not None and ttl != -2:
                content = content if fits and isinstance(content, bytes) else None
                entries.append(
                    Entry(key, kind, content, None if ttl < 0 else asked_at + ttl / 1000)
                )
        return entries

    def _ask(self, commands: Sequence[tuple[Any, ...]]) -> list[Any]:
        pipeline = self._redis.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        return list(pipeline.execute(raise_on_error=False))
