"""A move's ledger in Redis: a set of its marks, and of one or two words for its state."""

from __future__ import annotations

from collections.abc import Sequence

from distcache_shim.stores.errands import Ledger, LedgerState
from distcache_shim.stores.redis.session import Session

MARK = b"k"
"""A mark is this and the key."""
OPEN, SEALED = b"open", b"sealed"


def mark_of(key: bytes) -> bytes:
    return MARK + key


def run(session: Session, job: Ledger) -> LedgerState:
    if job.change:
        session.call(b"SADD", job.name, OPEN if job.change == "open" else SEALED)
    is_open, is_sealed = session.call(b"SMISMEMBER", job.name, OPEN, SEALED)
    return "sealed" if is_sealed else "open" if is_open else "missing"


def marked(session: Session, name: bytes, keys: Sequence[bytes]) -> set[bytes] | None:
    """Those of the keys that have a mark; or None if the ledger is missing."""
    is_open, is_sealed, *marks = session.call(
        b"SMISMEMBER", name, OPEN, SEALED, *map(mark_of, keys)
    )
    found = {key for key, has_mark in zip(keys, marks, strict=True) if has_mark}
    return found if is_open or is_sealed else None
