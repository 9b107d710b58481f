"""A move's ledger in Redis: a set of its marks, and of one or two words for its state."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from distcache_shim.stores.errands import Ledger, LedgerState
from distcache_shim.stores.redis.session import Session

MARK = b"k"
"""A mark is this and the key."""
OPEN, SEALED = b"open", b"sealed"
REMEMBERED_BYTES = 16 << 20
MEMBERS_PER_ADD = 1024


def mark_of(key: bytes) -> bytes:
    return MARK + key


class Ledgers:
    """Remembers the latest marks of the one last used, since Redis may evict it."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._of = "", b""
        """The store's identity, and the ledger's name."""
        self._state = OPEN
        self._marks: deque[bytes] = deque()
        self._bytes = 0

    def run(self, job: Ledger) -> LedgerState:
        if job.change == "open" and not job.mends:
            self._of = "", b""
        state, _ = self._look(job.name, (), job.mends)
        if job.change:
            self._session.call(b"SADD", job.name, OPEN if job.change == "open" else SEALED)
            state, _ = self._look(job.name, (), False)
        return state

    def marked(self, name: bytes, keys: Sequence[bytes], mends: bool = False) -> set[bytes] | None:
        """Those of the keys that have a mark; or None if the ledger is missing."""
        state, found = self._look(name, keys, mends)
        return None if state == "missing" else found

    def mark(self, name: bytes, keys: Sequence[bytes]) -> None:
        """For a ledger that has just been looked at. Raises `Refused`."""
        marks = [*map(mark_of, keys)]
        self._session.call(b"SADD", name, *marks)
        self._marks += marks
        self._bytes += sum(map(_weight, marks))
        while self._bytes > REMEMBERED_BYTES:
            self._bytes -= _weight(self._marks.popleft())

    def _look(
        self, name: bytes, keys: Sequence[bytes], mends: bool
    ) -> tuple[LedgerState, set[bytes]]:
        session, which = self._session, (self._session.connection.identity, name)
        asked = b"SMISMEMBER", name, OPEN, SEALED, *map(mark_of, keys)
        is_open, is_sealed, *marks = session.call(*asked)
        if not (is_open or is_sealed) and mends and which == self._of:
            members = [*self._marks, self._state]
            for start in range(0, len(members), MEMBERS_PER_ADD):
                session.call(b"SADD", name, *members[start : start + MEMBERS_PER_ADD])
            is_open, is_sealed, *marks = session.call(*asked)
        if not (is_open or is_sealed):
            return "missing", set()
        if which != self._of:
            self._of, self._marks, self._bytes = which, deque(), 0
        self._state = SEALED if is_sealed else OPEN
        found = {key for key, has_mark in zip(keys, marks, strict=True) if has_mark}
        return "sealed" if is_sealed else "open", found


def _weight(mark: bytes) -> int:
    return len(mark) + 48
