"""Reads keys out of a move's source."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from distcache_core import resp
from distcache_core.databases import by_database, key_of, split_name
from distcache_core.peer_api import MAX_PARCEL_BYTES, Parcel, with_tagged
from distcache_core.rpc import Refused
from distcache_shim.stores.errands import Dump, Dumped, Export, Exported, cannot_move
from distcache_shim.stores.redis.connection import NOT_NOW, ReplyError, Unusable
from distcache_shim.stores.redis.key_index import KeyIndex
from distcache_shim.stores.redis.ledger import Ledgers
from distcache_shim.stores.redis.session import Session, checked

LARGE_KEY_BYTES = 1 << 20
PIECE_BYTES = 1 << 20
KEYS_PER_ROUND = 1024
MAX_OVERSIZED = 1024
NO_EXPIRY, NO_KEY = -1, -2


class Exporter:
    def __init__(self, session: Session, index: KeyIndex, ledgers: Ledgers) -> None:
        self._ledgers = ledgers
        self._session = session
        self._index = index
        self._oversized: dict[bytes, tuple[int, str]] = {}
        """By key, the memory that it took when it was found too large, and the refusal."""

    def export(self, job: Export) -> Exported:
        tagged = self._index.find(job.tags)
        keys = with_tagged(job.keys, tagged) if job.tags else job.keys
        marked = self._ledgers.marked(job.ledger, keys) if job.ledger else None
        if job.needs_ledger and marked is None:
            return Exported([], len(keys), tagged)
        found, covered, room = Exported([], 0, tagged), 0, job.max_bytes
        for batch, sizes in self._rounds(keys, job):
            estimate = sum(sizes.values())
            if found.parcels and estimate > max(room, LARGE_KEY_BYTES):
                break
            before = len(found.parcels)
            with self._session.allowing_for(estimate):
                count = self._dump_each(batch, sizes, room, job.whole, found)
            covered += count
            room -= sum(len(parcel.key) + len(parcel.content) for parcel in found.parcels[before:])
            if count < len(batch):
                break
        written = [key for key in keys[:covered] if marked and key in marked]
        return replace(found, covered=covered, written=written)

    def dump(self, job: Dump) -> Dumped:
        session, key = self._session, job.key
        if job.needs_ledger and self._ledgers.marked(job.needs_ledger, []) is None:
            return Dumped(None)
        database, stored = split_name(key)
        size = session.call(b"MEMORY", b"USAGE", stored, database=database) or 0
        if key in self._oversized and self._oversized[key][0] == size:
            raise Refused(self._oversized[key][1])
        now_ms, expiry = session.clock_ms(), session.call(b"PEXPIRETIME", stored, database=database)
        with session.allowing_for(max(size, MAX_PARCEL_BYTES // 8)):
            session.connection.send([(b"DUMP", stored)])
            pieces, line = session.connection.replies.take_pieces(PIECE_BYTES, MAX_PARCEL_BYTES)
        if line.startswith(b"-"):
            checked(_error(line + b"\r\n"))
        if not pieces and int(line[1:]) > 0:
            if len(self._oversized) >= MAX_OVERSIZED:
                self._oversized.clear()
            self._oversized[key] = size, _too_large(int(line[1:]))
            raise Refused(self._oversized[key][1])
        exists = pieces and expiry != NO_KEY
        return Dumped(_parcel(key, b"", expiry, now_ms), pieces) if exists else Dumped(None)

    def _rounds(
        self, keys: Sequence[bytes], job: Export
    ) -> Iterator[tuple[list[bytes], dict[bytes, int]]]:
        """Keys to deal with at once, and about the size of each that is to be dumped.

        Redis buffers all that it is asked for, and serves nobody while it dumps a key.
        """
        for start in range(0, len(keys), KEYS_PER_ROUND):
            some = keys[start : start + KEYS_PER_ROUND]
            answers = self._session.ask_each({k: (b"MEMORY", b"USAGE", key_of(k)) for k in some})
            batch: list[bytes] = []
            sizes: dict[bytes, int] = {}
            total = 0
            for key in some:
                size = answers[key] if isinstance(answers[key], int) else 0
                is_dumped = job.whole or size <= LARGE_KEY_BYTES
                if is_dumped and sizes and total + size > job.max_bytes:
                    yield batch, sizes
                    batch, sizes, total = [], {}, 0
                batch.append(key)
                if is_dumped:
                    sizes[key], total = size, total + size
            yield batch, sizes

    def _dump_each(
        self,
        keys: Sequence[bytes],
        sizes: dict[bytes, int],
        room: int,
        whole: bool,
        found: Exported,
    ) -> int:
        """Adds to `found`, up to the first key that does not fit. Returns how many came before."""
        session, dumped = self._session, [key for key in keys if key in sizes]
        # The expiry comes first: of a key that expired after its DUMP, Redis would name none.
        now_ms = session.clock_ms()
        expiries = session.ask_each({key: (b"PEXPIRETIME", key_of(key)) for key in dumped})
        most = MAX_PARCEL_BYTES if whole else 2 * LARGE_KEY_BYTES
        answers: dict[bytes, tuple[Any, tuple[bytes, int]]] = {}
        for database, names in by_database(dumped).items():
            session.select(database)
            session.connection.send([(b"DUMP", key_of(name)) for name in names])
            answers |= {n: (expiries[n], session.connection.replies.take(most)) for n in names}
        for count, key in enumerate(keys):
            expiry, (reply, size) = answers.get(key, (NO_EXPIRY, (b"", 0)))
            if isinstance(expiry, ReplyError) or reply.startswith(b"-"):
                cause = expiry if isinstance(expiry, ReplyError) else _error(reply)
                found.refused[key] = cannot_move(key, cause)
            elif not reply and whole:
                found.refused[key] = cannot_move(key, _too_large(size))
            elif not reply:
                found.large.append(key)
            elif expiry != NO_KEY and (content := resp.decode(reply)) is not None:
                if (room := room - len(key) - len(content)) < 0 and found.parcels:
                    return count
                found.parcels.append(_parcel(key, content, expiry, now_ms))
        return len(keys)


def _parcel(key: bytes, content: bytes, expiry_ms: int, now_ms: int) -> Parcel:
    if expiry_ms == NO_EXPIRY:
        return Parcel(key, content)
    return Parcel(key, content, expiry_ms - now_ms, expiry_ms)


def _error(reply: bytes) -> Exception:
    text = reply[1:-2].decode(errors="replace")
    if text.startswith(NOT_NOW):
        raise Unusable(text)
    return ReplyError(text)


def _too_large(size: int) -> str:
    return (
        f"its dump of about {size} bytes is over the limit of {MAX_PARCEL_BYTES}. Delete it in "
        "the source's store, or take the move back"
    )
