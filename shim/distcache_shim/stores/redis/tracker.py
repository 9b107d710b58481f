"""Has Redis name the cached keys that change, whoever changes them, by its client tracking.

Redis names a key once, to the connection that last read it, and ahead of that connection's later
replies. So a reply shows that every earlier change has been named. The connection is apart from
the one that serves clients, whose replies are passed on unread.

Redis does not say in which database, so a name counts for each in which keys have been read.
"""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any

from distcache_core import fabric
from distcache_core.databases import by_database, full_name, key_of, split_name
from distcache_shim.stores.base import Changed, Fetched, Outcome, Refused
from distcache_shim.stores.redis.connection import FAILURES, Connection, ReplyError, is_denial

log = logging.getLogger(__name__)

REPLY_TIMEOUT_S = 2.0
REDIAL_S = 5.0
UNUSED_S = 30.0
MAX_CHANGED_BYTES = 16 << 20
MAX_WATCHED_BYTES = 4 << 20
# Redis keeps expiry times in whole milliseconds.
TTL_ROUNDING_S = 0.001
NO_EXPIRY, NO_KEY = -1, -2

_SWAPS = re.compile(rb"cmdstat_swapdb:calls=(\d+)")


class Tracker:
    """When it cannot track, it fetches nothing, and says that it may have missed changes."""

    def __init__(self, options: fabric.Store, serving: Connection) -> None:
        self._serving = serving
        self._connection = Connection(options, f"{serving.name}:changes", REPLY_TIMEOUT_S)
        self._connection.is_patient = lambda: serving.is_patient()
        self._changed: dict[bytes, None] = {}
        self._changed_bytes = 0
        self._databases = {0}
        self._unchanged_since: dict[bytes, int] = {}
        """For keys that clients watch."""
        self._watched_bytes = 0
        self._has_missed = True
        self._may_touch = self._may_ping = True
        self._swaps: list[bytes] = []
        self._dial_at = self._used_at = 0.0

    def close(self) -> None:
        self._connection.close()
        self._miss()

    def close_if_unused(self) -> None:
        """Or Redis would hold the names of changed keys for it without end."""
        if self._connection.is_open and time.monotonic() - self._used_at > UNUSED_S:
            self.close()

    def on_connect(self) -> None:
        """The serving connection may lead to another Redis now, or have other rights."""
        if self._connection.identity != self._serving.identity:
            self.close()
        self._dial_at, self._may_touch, self._may_ping = 0.0, True, True

    def fetch(self, names: Sequence[bytes]) -> list[Outcome]:
        """For keys of one database. An outcome for each, or none at all."""
        found: list[Outcome] = []
        try:
            if self._open():
                keys = self._select(names)
                self._connection.send([(verb, k) for k in keys for verb in (b"GET", b"PTTL")])
                found = [self._read_one(name) for name in names]
        except FAILURES as error:
            self._give_up(error)
        return found

    def follow(self, names: Sequence[bytes]) -> None:
        """For keys of one database that are about to be read on the serving connection, which has
        the replies in either version of RESP."""
        self._track(names, lambda name: self._changed.pop(name, None))

    def watch(self, name: bytes, time: int) -> None:
        if self._watched_bytes > MAX_WATCHED_BYTES:
            self._unchanged_since, self._watched_bytes = {}, 0
        self._watched_bytes += (len(name) + 100) * (name not in self._unchanged_since)
        self._track([name], lambda name: self._unchanged_since.setdefault(name, time))

    def knows_unchanged(self, watched: Sequence[tuple[bytes, int]]) -> bool:
        """Since the times that `watch` was given, and up to now."""
        self._track([name for name, _ in watched], bool)
        return all(self._unchanged_since.get(name, time + 1) <= time for name, time in watched)

    def _track(self, names: Sequence[bytes], then: Callable[[bytes], object]) -> None:
        """Calls `then` for each key as its reply is read, and so after its earlier changes."""
        try:
            if names and self._open():
                self._connection.send([(b"PTTL", key) for key in self._select(names)])
                for name in names:
                    if isinstance(reply := self._read(), ReplyError):
                        raise ValueError(str(reply))
                    then(name)
        except FAILURES as error:
            self._give_up(error)

    def _select(self, names: Sequence[bytes]) -> Sequence[bytes]:
        """Returns the keys as their one database has them."""
        database = split_name(names[0])[0]
        if database != self._connection.database:
            self._connection.send([(b"SELECT", b"%d" % database)])
            if isinstance(reply := self._read(), ReplyError):
                raise ValueError(str(reply))
            self._connection.database = database
            self._databases.add(database)
        return [*map(key_of, names)] if database else names

    def descriptor(self) -> tuple[int, Collection[bytes]] | None:
        connection = self._connection
        is_whole = connection.is_open and not (self._has_missed or connection.has_unread)
        return (connection.sock.fileno(), self._changed) if is_whole and self._may_ping else None

    def catch_up(self) -> None:
        try:
            self._may_ping = not is_denial(self._read())
        except FAILURES as error:
            self._give_up(error)

    def changes(self, touch: Sequence[bytes]) -> Changed:
        try:
            if self._open():
                for names in by_database(touch).values() if self._may_touch else ():
                    self._connection.send([(b"TOUCH", *self._select(names))])
                    self._may_touch = not is_denial(self._read())
                self._connection.send([(b"INFO", b"commandstats")])
                if not isinstance(statistics := self._read(), bytes):
                    raise ValueError(f"it answers INFO with {statistics}")
                # Redis names no key for a SWAPDB.
                if (swaps := _SWAPS.findall(statistics)) != self._swaps:
                    self._swaps = swaps
                    self._miss()
        except FAILURES as error:
            self._give_up(error)
        outcome = Changed(self._changed, not self._has_missed)
        self._changed, self._changed_bytes, self._has_missed = {}, 0, not self._connection.is_open
        return outcome

    def _open(self) -> bool:
        connection, self._used_at = self._connection, time.monotonic()
        if connection.is_open or self._used_at < self._dial_at or not self._serving.identity:
            return connection.is_open
        connection.open()
        connection.if_allowed(b"CLIENT", b"NO-EVICT", b"on")
        if connection.identity != self._serving.identity:
            raise ValueError("its name has come to lead to another Redis")
        for command in ((b"HELLO", b"3"), (b"CLIENT", b"TRACKING", b"ON")):
            if isinstance(answer := connection.ask([command])[0], ReplyError):
                if not is_denial(answer):
                    raise ValueError(str(answer))
                log.warning(
                    "Redis refuses HELLO or CLIENT TRACKING. Allow them: without them each cached "
                    "key is read again twice a lease"
                )
                self._dial_at = float("inf")
                self.close()
                break
        return connection.is_open

    def _read_one(self, key: bytes) -> Outcome:
        value = self._read()
        # Whatever was named before this reply, the reply shows.
        self._changed.pop(key, None)
        ttl_ms = self._read()
        if isinstance(value, ReplyError) and str(value).startswith("WRONGTYPE "):
            return Refused(str(value))
        for reply in (value, ttl_ms):
            if isinstance(reply, ReplyError):
                raise ValueError(str(reply))
        return fetched(value, ttl_ms)

    def _read(self) -> Any:
        """The next reply. None of ours is a list, so a list is a message of Redis's own."""
        while isinstance(reply := self._connection.read(), list):
            keys = reply[1] and [full_name(n, key) for n in self._databases for key in reply[1]]
            self._changed_bytes += sum(map(len, keys or ())) + 100
            # With no keys, it has been emptied.
            if keys is None or self._changed_bytes > MAX_CHANGED_BYTES:
                self._miss()
            else:
                self._changed.update(dict.fromkeys(keys))
                for key in keys if self._unchanged_since else ():
                    self._unchanged_since.pop(key, None)
        return reply

    def _miss(self) -> None:
        self._changed, self._changed_bytes, self._has_missed = {}, 0, True
        self._unchanged_since, self._watched_bytes = {}, 0

    def _give_up(self, error: Exception) -> None:
        log.debug("no changes are tracked for a while: %s", self._connection.explain(error))
        self.close()
        self._dial_at = time.monotonic() + REDIAL_S


def fetched(value: bytes | None, ttl_ms: int) -> Fetched:
    """From the replies to a GET and then a PTTL."""
    if value is None or ttl_ms == NO_EXPIRY:
        return Fetched(value)
    return Fetched(value, 0 if ttl_ms == NO_KEY else ttl_ms / 1000 - TTL_ROUNDING_S)
