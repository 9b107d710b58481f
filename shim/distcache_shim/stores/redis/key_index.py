"""A move's source's keys by token and hash tag, which Redis finds only by going over every key.

The index is made while the move is planned. Redis's client tracking names each key that changes
meanwhile, whoever changes it, so the index is whole the moment that the move begins. It lies in
a temporary database, which takes a bounded amount of memory.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from distcache_core.databases import full_name
from distcache_core.keys import tag_of
from distcache_core.rpc import Refused, Unavailable
from distcache_shim.stores.errands import Index, Walk, Walked
from distcache_shim.stores.redis import walks
from distcache_shim.stores.redis.connection import FAILURES, Connection, ReplyError
from distcache_shim.stores.redis.session import Session

STEP_KEYS = 2000
ROWS_PER_INSERT = 250
CACHE_KIB = 32 << 10
MOST_KEYS_OF_A_TAG = 1024
MOST_KEYS = 4096
NEARLY = 0.999
_IN_INDEX = 1 << 61
"""With a token, it is the cursor of a walk that the index serves."""


class KeyIndex:
    def __init__(self, session: Session, tracker: Connection) -> None:
        self._session = session
        self._tracker = tracker
        self._database: sqlite3.Connection | None = None
        self._made_of = "", b""
        """The identity of the store, and the ledger whose marks it has too."""
        self._job = Index()
        """The one that began the index."""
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
        return self._step(job)

    def find(self, tags: Sequence[bytes]) -> dict[bytes, tuple[bytes, ...]]:
        found: dict[bytes, tuple[bytes, ...]] = {}
        room = MOST_KEYS
        query = "SELECT key FROM keys WHERE token = ? AND tag = ? LIMIT ?"
        for tag in tags if self._is_whole() else ():
            (token,) = self._tokens_of([b"{%b}" % tag])
            rows = self._query(query, token, tag, MOST_KEYS_OF_A_TAG + 1)
            if len(rows) <= min(MOST_KEYS_OF_A_TAG, room):
                found[tag], room = tuple([key for (key,) in rows]), room - len(rows)
        return found

    def walk(self, job: Walk) -> Walked:
        """From the index if that has every key, so that each portion of a move needs no scan."""
        is_fit = self._job.every_key and job.tag is None and self._is_whole()
        if not (job.tokens and is_fit and (job.cursor & _IN_INDEX or not job.cursor)):
            if job.cursor & _IN_INDEX:
                raise Refused("the index of keys has been dropped since the walk began")
            return walks.walk(self._session, job)
        first, last = job.tokens
        start = job.cursor - _IN_INDEX if job.cursor else first
        query = "SELECT token, key FROM keys WHERE token BETWEEN ? AND ? ORDER BY token LIMIT ?"
        rows = self._query(query, start, last, job.count + 1)
        if len(rows) <= job.count:
            return Walked(job.pick([key for _, key in rows]), 0, 1.0)
        if (following := rows[-1][0]) == start:
            self._job = replace(self._job, every_key=False)
            raise Refused("one token has too many keys for a walk over the index")
        keys = job.pick([key for token, key in rows if token < following])
        return Walked(keys, _IN_INDEX + following, (following - first) / (last + 1 - first))

    def _is_whole(self) -> bool:
        is_of_this_store = self._made_of[0] == self._session.connection.identity
        return (
            bool(self._database and self._frozen_for) and self._cursor is None and is_of_this_store
        )

    def _query(self, query: str, *values: object) -> list[Any]:
        assert self._database is not None
        try:
            return self._database.execute(query, values).fetchall()
        except sqlite3.Error as error:
            self.drop()
            raise Unavailable(f"cannot list the keys in a temporary file: {error}") from None

    def _tokens_of(self, keys: Sequence[bytes]) -> list[int]:
        assert self._job.tokens_of is not None
        return self._job.tokens_of(keys)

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
        walked = walks.walk(self._session, walk, b"*" if self._job.every_key else b"*{*}*")
        self._add(walked.keys)
        self._cursor = walked.cursor or None
        return min(walked.share, NEARLY) if walked.cursor else 1.0

    def _begin(self, job: Index) -> None:
        self.drop()
        self._database, self._job, self._cursor = (
            sqlite3.connect("", check_same_thread=False),
            job,
            0,
        )
        self._query("PRAGMA journal_mode = OFF")
        self._query(f"PRAGMA cache_size = -{CACHE_KIB}")
        self._query(
            "CREATE TABLE keys (token, tag, key, PRIMARY KEY (token, tag, key)) WITHOUT ROWID"
        )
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
        try:
            for changed in self._changes():
                # Redis does not say in which database a key has changed.
                for database in self._session.key_counts():
                    self._add([full_name(database, key) for key in changed])
        except FAILURES:
            self.drop()
            raise
        return self._tracker.is_open

    def _changes(self) -> Iterator[list[bytes]]:
        tracker = self._tracker
        changed: list[bytes] = []
        try:
            # Redis names a round's keys after that round's replies, hence the second.
            for _ in range(2 * tracker.is_open):
                tracker.send([(b"TIME",)])
                while (message := tracker.read()) and _is_push(message):
                    if message[1] is None:
                        # It has been emptied, and may have loaded other keys without naming them.
                        self.drop()
                        return
                    changed += message[1]
                    if len(changed) >= STEP_KEYS:
                        yield changed
                        changed = []
        except FAILURES:
            tracker.close()
        if changed:
            yield changed

    def _add(self, keys: Sequence[bytes]) -> None:
        if not self._job.every_key:
            keys = [key for key in keys if tag_of(key)]
        rows = zip(self._tokens_of(keys), [tag_of(key) or b"" for key in keys], keys, strict=True)
        fields = [field for row in rows for field in row]
        # A statement for each row would take the interpreter from the serving thread each time.
        for start in range(0, len(fields), 3 * ROWS_PER_INSERT):
            some = fields[start : start + 3 * ROWS_PER_INSERT]
            places = ",".join(["(?,?,?)"] * (len(some) // 3))
            self._query(f"INSERT OR IGNORE INTO keys VALUES {places}", *some)


def _is_push(message: object) -> bool:
    return isinstance(message, list) and message[0] == b"invalidate"
