"""A move's source's keys by their hash tags, which Redis can find only by going over every key.

The index is made while the move is planned. Redis's client tracking names each key that changes
meanwhile, whoever changes it, so the index is whole the moment that the move begins. It lies in
a temporary database, which takes a bounded amount of memory.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Sequence

from distcache_core.keys import tag_of
from distcache_core.rpc import Unavailable
from distcache_shim.stores.errands import Index, Walk
from distcache_shim.stores.redis import walks
from distcache_shim.stores.redis.connection import FAILURES, Connection, ReplyError
from distcache_shim.stores.redis.session import Session

STEP_KEYS = 2000
ROWS_PER_INSERT = 250
CACHE_KIB = 32 << 10
MOST_KEYS_OF_A_TAG = 1024
MOST_KEYS = 4096
NEARLY = 0.999


class TagIndex:
    def __init__(self, session: Session, tracker: Connection) -> None:
        self._session = session
        self._tracker = tracker
        self._database: sqlite3.Connection | None = None
        self._made_of = "", b""
        """The identity of the store, and the ledger whose marks it has too."""
        self._cursor: int | None = 0
        """None when the walk is over."""
        self._frozen_for = 0
        """The move of which the index, or the walk that is making it, misses no key."""

    def drop(self) -> None:
        if self._database:
            self._database.close()
        self._tracker.close()
        self._database, self._frozen_for = None, 0

    def step(self, job: Index) -> float:
        if job == Index():
            self.drop()
            return 1.0
        try:
            return self._step(job)
        except sqlite3.Error as error:
            self.drop()
            raise Unavailable(f"cannot list the hash tags in a temporary file: {error}") from None

    def find(self, tags: Sequence[bytes]) -> dict[bytes, tuple[bytes, ...]]:
        found: dict[bytes, tuple[bytes, ...]] = {}
        room = MOST_KEYS
        if self._database and self._frozen_for and self._cursor is None:
            for tag in tags:
                query = "SELECT key FROM keys WHERE tag = ? LIMIT ?"
                try:
                    rows = self._database.execute(query, (tag, MOST_KEYS_OF_A_TAG + 1)).fetchall()
                except sqlite3.Error:
                    break
                if len(rows) <= min(MOST_KEYS_OF_A_TAG, room):
                    found[tag], room = tuple([key for (key,) in rows]), room - len(rows)
        return found

    def _step(self, job: Index) -> float:
        is_tracked = self._follow()
        is_whole = is_tracked or job.frozen_for == self._frozen_for
        made_of = self._session.connection.identity, job.ledger
        if not (self._database and is_whole and made_of == self._made_of):
            self._made_of = made_of
            self._begin(job)
        self._frozen_for = job.frozen_for
        if not job.follows:
            self._tracker.close()
        if not (job.frozen_for or self._tracker.is_open):
            # It can be made only once the keys have stopped changing.
            return 1.0
        if self._cursor is None:
            return 1.0
        walk = Walk(self._cursor, STEP_KEYS, ledger=job.ledger)
        walked = walks.walk(self._session, walk, b"*{*}*")
        self._add(walked.keys)
        self._cursor = walked.cursor or None
        return min(walked.share, NEARLY) if walked.cursor else 1.0

    def _begin(self, job: Index) -> None:
        self.drop()
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.executescript(
            f"PRAGMA journal_mode = OFF; PRAGMA cache_size = -{CACHE_KIB};"
            "CREATE TABLE keys (tag BLOB, key BLOB, PRIMARY KEY (tag, key)) WITHOUT ROWID"
        )
        self._cursor = 0
        try:
            if job.follows:
                tracker = self._tracker
                tracker.open()
                answers = tracker.ask([(b"HELLO", b"3"), (b"CLIENT", b"TRACKING", b"ON", b"BCAST")])
                is_refused = any(isinstance(answer, ReplyError) for answer in answers)
                if is_refused or tracker.identity != self._made_of[0]:
                    tracker.close()
        except FAILURES:
            self._tracker.close()

    def _follow(self) -> bool:
        """Adds the keys that have changed so far. Returns False if some may have been missed."""
        tracker = self._tracker
        try:
            # Redis names a round's keys after that round's replies, hence the second.
            for _ in range(2 * tracker.is_open):
                tracker.send([(b"TIME",)])
                while (message := tracker.read()) and _is_push(message):
                    self._add(message[1] or ())
        except FAILURES:
            tracker.close()
        return tracker.is_open

    def _add(self, keys: Iterable[bytes]) -> None:
        assert self._database is not None
        fields = [field for key in keys if (tag := tag_of(key)) for field in (tag, key)]
        # A statement for each row would take the interpreter from the serving thread each time.
        for start in range(0, len(fields), 2 * ROWS_PER_INSERT):
            some = fields[start : start + 2 * ROWS_PER_INSERT]
            rows = ",".join(["(?,?)"] * (len(some) // 2))
            self._database.execute(f"INSERT OR IGNORE INTO keys VALUES {rows}", some)


def _is_push(message: object) -> bool:
    return isinstance(message, list) and message[0] == b"invalidate"
