"""Runs the errands of moves in a memcached."""

from __future__ import annotations

import logging
import re
import secrets
import struct
import time
from collections.abc import Iterator, Sequence
from hashlib import blake2b
from typing import TypeVar
from urllib.parse import unquote_to_bytes

from distcache_core import fabric
from distcache_core.commands import Rejected
from distcache_core.peer_api import MAX_PARCEL_BYTES, Parcel
from distcache_core.rpc import Refused, Unavailable
from distcache_shim.memory import Memory
from distcache_shim.stores.errands import (
    Admit,
    Admitted,
    Discard,
    Errand,
    Export,
    Exported,
    Functions,
    Index,
    Ledger,
    LedgerState,
    Save,
    Spoiled,
    Walk,
    Walked,
    cannot_move,
)
from distcache_shim.stores.memcached.link import (
    COMPANION,
    HASHED,
    MAX_RELATIVE_EXPIRY_S,
    READS_IN_FLIGHT,
    Item,
    Link,
    LinkError,
    expiry_options,
    name_of,
    now_ms,
)
from distcache_shim.stores.memcached.listing import Lister, Listing
from distcache_shim.stores.memcached.survey import IDENTITY, obstacle

log = logging.getLogger(__name__)

MAX_WALKS = 64
MAX_IDLE_S = 600.0
"""A walk that has taken no step for this long is forgotten."""
STEP_WAIT_S = 0.005
"""Other errands stand still while a step waits for names, so it soon returns with none."""
MAX_STEP_KEYS, MAX_STEP_BYTES = 10_000, 1 << 20

_WALK_NUMBERS, _OFFSETS = 1 << 23, 1 << 40
_HASHED_NAME = re.compile(rb"(%b[0-9a-f]{64})(%b)?" % (HASHED, COMPANION))
# A parcel's content begins with its form and, for another client's item, the flags.
_HEADER = struct.Struct("!BI")
_OURS, _FOREIGN = 1, 2

T = TypeVar("T")


class MemcachedPorter:
    """A ledger is an item that holds its state. memcached may evict any item, so a key is deleted
    at the source before it is written, and its mark matters only for parcels under way."""

    def __init__(self, options: fabric.Store) -> None:
        self._where = options.socket or f"{options.host}:{options.port}"
        self._link = Link(options)
        self._lister = Lister(options)
        self._marks = Memory()
        self._last_ledger = ("", b""), b""
        """The process and the name of the one last seen, and its state."""
        self._walks: dict[int, tuple[Listing, float]] = {}
        """By number, with the time of the last step, and in that order."""

    def close(self) -> None:
        self._forget_walks(0)
        self._link.close()

    def run(self, errand: Errand) -> object:
        self._forget_walks(MAX_WALKS)
        try:
            self._link.connect()
            if not self._link.is_process(errand.on):
                raise Spoiled(f"memcached at {self._where} has been restarted or replaced")
            return self._run(errand.job)
        except (LinkError, OSError, ValueError, LookupError) as error:
            self._link.abandon()
            raise Unavailable(f"memcached at {self._where} is unavailable: {error}") from None

    def _run(self, job: object) -> object:
        match job:
            case Walk():
                return self._walk(job)
            case Export():
                return self._export(job)
            case Admit():
                return self._admit(job)
            case Ledger():
                return self._ledger(job)
            case Discard():
                for keys in _groups(job.keys):
                    self._link.remove([name_of(key) for key in keys])
                return len(job.keys)
        # It has no scripts and no disk, and no key is left for `Dump`.
        return {Index: 1.0, Functions: b"", Save: None}[type(job)]

    def _ledger(self, job: Ledger) -> LedgerState:
        which = self._link.process, job.name
        (state,) = self._link.values([job.name])
        is_known = job.mends and self._last_ledger[0] == which
        if job.change == "open" and not is_known:
            self._marks = Memory()
        wanted = job.change.encode() if job.change else state or is_known * self._last_ledger[1]
        if wanted and wanted != state:
            for _, reason in self._link.write_each([(job.name, wanted, b"")]):
                raise Refused(f"memcached answered {reason!r}")
        if wanted:
            self._last_ledger = which, wanted
        return "missing" if not wanted else "sealed" if wanted == b"seal" else "open"

    def _walk(self, walk: Walk) -> Walked:
        number, offset = divmod(walk.cursor, _OFFSETS)
        if not walk.cursor:
            if cause := obstacle(self._link):
                raise Refused(cause)
            expected = int(self._link.stats()[b"curr_items"])
            try:
                number = self._begin_walk(Listing(walk.tag, expected))
            except OSError as error:
                raise Refused(
                    f"cannot make a file for the names of memcached's keys: {error}"
                ) from None
        if number not in self._walks:
            raise Refused("the walk over memcached's keys has been forgotten. Begin it again")
        listing, _ = self._walks.pop(number)
        self._walks[number] = listing, time.monotonic()
        keys: list[bytes] = []
        size = 0
        for lines in _groups(
            listing.read(offset, min(walk.count, MAX_STEP_KEYS) or 1, STEP_WAIT_S)
        ):
            found = self._keys_of([unquote_to_bytes(line) for line in lines])
            keys += found
            offset += sum(map(len, lines)) + len(lines)
            if (size := size + sum(map(len, found))) > MAX_STEP_BYTES:
                break
        if not (listing.trouble or listing.is_end(offset)):
            return Walked(walk.pick(keys), number * _OFFSETS + offset, listing.share(offset))
        self._lister.forget(self._walks.pop(number)[0])
        if listing.trouble:
            raise Refused(f"cannot list memcached's keys: {listing.trouble}")
        return Walked(walk.pick(keys), 0, 1.0)

    def _begin_walk(self, listing: Listing) -> int:
        self._forget_walks(MAX_WALKS - 1)
        # At random, so that a cursor from before the shim's restart is not taken for one of ours.
        while not (number := secrets.randbelow(_WALK_NUMBERS)) or number in self._walks:
            pass
        self._walks[number] = listing, time.monotonic()
        self._lister.fill(listing)
        return number

    def _forget_walks(self, keep: int) -> None:
        for number, (listing, stepped_at) in list(self._walks.items()):
            if len(self._walks) > keep or time.monotonic() - stepped_at > MAX_IDLE_S:
                del self._walks[number]
                self._lister.forget(listing)

    def _keys_of(self, names: Sequence[bytes]) -> list[bytes]:
        """Evicts an item whose key is lost: its token could leave and return with it stale."""
        # No key leads to the other names, so their items are some other client's.
        keys = [name for name in names if name_of(name) == name != IDENTITY]
        matches = [match for name in names if (match := _HASHED_NAME.fullmatch(name))]
        if not matches:
            return keys
        hashed = [match[1] for match in matches]
        sizes = self._link.sizes(hashed)
        companions = self._link.values([name + COMPANION for name in hashed])
        useless, lost = set(), set()
        for (name, is_companion), size, key in zip(
            (match.groups() for match in matches), sizes, companions, strict=True
        ):
            if size is None:
                useless.add(name)
            elif key is None or name_of(key) != name:
                lost.add(name)
            elif not is_companion:
                keys.append(key)
        self._link.remove([*useless, *lost])
        if lost:
            log.warning("evicted %d items of memcached whose keys are not known", len(lost))
        return keys

    def _export(self, export: Export) -> Exported:
        if export.needs_ledger and self._ledger(Ledger(export.ledger)) == "missing":
            return Exported([], len(export.keys))
        parcels: list[Parcel] = []
        covered, room = 0, export.max_bytes
        while keys := export.keys[covered : covered + READS_IN_FLIGHT]:
            sizes = self._link.sizes([name_of(key) for key in keys])
            fitting, needs_one = 0, not parcels
            planned_room = room
            for key, size in zip(keys, sizes, strict=True):
                if size is not None:
                    too_large = _HEADER.size + size > MAX_PARCEL_BYTES
                    planned_room -= len(key) + _HEADER.size + size
                    if too_large and needs_one:
                        cause = f"its {size} bytes are over the limit of {MAX_PARCEL_BYTES}"
                        return Exported(
                            [], covered + fitting + 1, refused={key: cannot_move(key, cause)}
                        )
                    if too_large or (planned_room < 0 and not needs_one):
                        break
                    needs_one = False
                fitting += 1
            if not fitting:
                break
            for key, item in zip(keys[:fitting], self._link.read_each(keys[:fitting]), strict=True):
                if item.value is not None:
                    parcels.append(_parcel(key, item.value, item))
                    room -= len(key) + len(parcels[-1].content)
            covered += fitting
        return Exported(parcels, covered)

    def _admit(self, job: Admit) -> Admitted:
        if self._ledger(Ledger(job.ledger, mends=job.mends)) == "missing":
            raise Spoiled("the move's ledger is gone")
        unsettled = [key for key in job.keys if _mark_of(key) not in self._marks]
        if job.fetched or not job.takes_back:
            sizes = (
                s for keys in _groups(unsettled) for s in self._link.sizes([*map(name_of, keys)])
            )
            pairs = zip(unsettled, sizes, strict=True)
            unsettled = [key for key, size in pairs if size is None or key in job.newer]
        result = self._store(job, set(unsettled)) if job.fetched else Admitted(unsettled, {}, {})
        left_out = {*result.lacking, *result.refused}
        for key in job.to_mark:
            if key not in left_out:
                self._marks.add(_mark_of(key))
        return result

    def _store(self, job: Admit, unsettled: set[bytes]) -> Admitted:
        wanted, refused = [parcel for parcel in job.parcels if parcel.key in unsettled], {}
        for parcels in _groups(wanted):
            now, age_s = now_ms(), job.age.now()
            writes, expired = [], []
            for parcel in parcels:
                expires_ms = parcel.expiry_ms(now, age_s)
                if expires_ms is not None and expires_ms <= now:
                    expired.append(name_of(parcel.key))
                    continue
                try:
                    options = _options(parcel.content, expires_ms, now)
                except Rejected as rejection:
                    refused[parcel.key] = cannot_move(parcel.key, rejection)
                else:
                    writes.append((parcel.key, parcel.content[_HEADER.size :], options))
            self._link.remove(expired)
            for key, reason in self._link.write_each(writes):
                refused[key] = cannot_move(key, f"memcached answered {reason!r}")
        sizes = [len(p.key) + len(p.content) for p in wanted if p.key not in refused]
        return Admitted([], refused, {}, (len(sizes), sum(sizes)))


def _mark_of(key: bytes) -> bytes:
    return blake2b(key, digest_size=16).digest()


def _groups(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[at : at + READS_IN_FLIGHT] for at in range(0, len(items), READS_IN_FLIGHT))


def _parcel(key: bytes, value: bytes, item: Item) -> Parcel:
    header = _HEADER.pack(_FOREIGN if item.flags or not item.exact else _OURS, item.flags)
    ttl_ms = None if item.expires_ms is None else item.expires_ms - now_ms()
    return Parcel(key, header + value, ttl_ms, item.expires_ms)


def _options(content: bytes, expires_ms: int | None, now: int) -> bytes:
    if len(content) < _HEADER.size or content[0] not in (_OURS, _FOREIGN):
        raise Rejected("it was not exported from memcached by a release that this one knows")
    form, flags = _HEADER.unpack_from(content)
    if expires_ms is None:
        return b" F%d" % flags
    ours = expiry_options(expires_ms)
    if form == _OURS:
        return ours
    left_s = max(round((expires_ms - now) / 1000), 1)
    return b" T%d F%d" % (left_s if left_s <= MAX_RELATIVE_EXPIRY_S else expires_ms // 1000, flags)
