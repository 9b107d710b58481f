"""Moves keys out of a memcached and into one."""

from __future__ import annotations

import logging
import re
import secrets
import struct
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar
from urllib.parse import unquote_to_bytes

from distcache_core import fabric
from distcache_core.commands import Rejected
from distcache_core.controller_api import StoreFacts
from distcache_core.peer_api import MAX_PARCEL_BYTES, Parcel
from distcache_shim.stores.base import (
    Discard,
    Executed,
    Export,
    Exported,
    Import,
    Outcome,
    Refused,
    Survey,
    Surveyed,
    Transfer,
    Walk,
    Walked,
    shown,
)
from distcache_shim.stores.memcached_link import (
    COMPANION,
    HASHED,
    MAX_RELATIVE_EXPIRY_S,
    READS_IN_FLIGHT,
    Item,
    Link,
    expiry_options,
    name_of,
    now_ms,
)
from distcache_shim.stores.memcached_listing import Lister, Listing

log = logging.getLogger(__name__)

MAX_WALKS = 64
MAX_IDLE_S = 600.0
"""A walk that has taken no step for this long is forgotten."""
STEP_WAIT_S = 0.005
"""Serving stands still while a step waits for names, so it soon returns with none."""
MAX_STEP_KEYS, MAX_STEP_BYTES = 10_000, 1 << 20
FEW_ITEMS = 10_000

_WALK_NUMBERS, _OFFSETS = 1 << 23, 1 << 40
_HASHED_NAME = re.compile(rb"(%b[0-9a-f]{64})(%b)?" % (HASHED, COMPANION))
# A parcel's content begins with its form and, for another client's item, the flags.
_HEADER = struct.Struct("!BI")
_OURS, _FOREIGN = 1, 2
_NEEDED_SETTINGS = {b"lru_crawler": "-o no_lru_crawler", b"dump_enabled": "-X"}

T = TypeVar("T")


class MemcachedTransfer:
    """An operation raises what `Link` does if the connection is no longer of use."""

    def __init__(self, options: fabric.Store, link: Link) -> None:
        self._link = link
        self._lister = Lister(options)
        self._walks: dict[int, tuple[Listing, float]] = {}
        """By number, with the time of the last step, and in that order."""

    def close(self) -> None:
        self._forget_walks(0)

    def run(self, operation: Transfer, asked_at: float) -> Outcome:
        """`asked_at` is when the store was handed the operation, by the monotonic clock."""
        match operation:
            case Survey():
                return self._survey()
            case Walk():
                return self._walk(operation)
            case Export():
                return self._export(operation)
            case Import():
                return self._import(operation, asked_at)
            case Discard():
                for keys in _groups(operation.keys):
                    self._link.remove([name_of(key) for key in keys])
                return Executed(None)

    def _survey(self) -> Outcome:
        self._forget_walks(MAX_WALKS)
        stats, obstacle = self._link.stats(), self._obstacle()
        items = int(stats[b"curr_items"])
        # memcached counts expired items until it comes upon them, which can take it an hour.
        crawler_is_free = stats.get(b"lru_crawler_running") == b"0" and not self._lister.at_work
        if 0 < items <= FEW_ITEMS and crawler_is_free:
            self._link.reclaim()
        version = tuple(map(int, re.findall(rb"\d+", self._link.version)[:3]))
        return Surveyed(StoreFacts(version, items, obstacle))

    def _obstacle(self) -> str | None:
        for setting, option in _NEEDED_SETTINGS.items():
            if self._link.settings.get(setting) == b"no":
                return f"memcached will not list its keys for a move. Start it without {option}"
        return None

    def _walk(self, walk: Walk) -> Outcome:
        number, offset = divmod(walk.cursor, _OFFSETS)
        if not walk.cursor:
            if obstacle := self._obstacle():
                return Refused(obstacle)
            expected = int(self._link.stats()[b"curr_items"])
            try:
                number = self._begin_walk(Listing(walk.tag, expected))
            except OSError as error:
                return Refused(f"cannot make a file for the names of memcached's keys: {error}")
        if number not in self._walks:
            return Refused("the walk over memcached's keys has been forgotten. Begin it again")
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
            return Walked(keys, number * _OFFSETS + offset, listing.share(offset))
        self._lister.forget(self._walks.pop(number)[0])
        if listing.trouble:
            return Refused(f"cannot list memcached's keys: {listing.trouble}")
        return Walked(keys, 0, 1.0)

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
        keys = [name for name in names if name_of(name) == name]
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

    def _export(self, export: Export) -> Outcome:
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
                        return Refused(
                            f"key {shown(key)} cannot move: its {size} bytes are over the limit "
                            f"of {MAX_PARCEL_BYTES}. Delete it, or make it smaller"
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

    def _import(self, load: Import, asked_at: float) -> Outcome:
        for parcels in _groups(load.parcels):
            now, age_s = now_ms(), load.age_now(asked_at)
            writes, expired = [], []
            for parcel in parcels:
                expires_ms = parcel.expiry_ms(now, age_s)
                if expires_ms is not None and expires_ms <= now:
                    expired.append(name_of(parcel.key))
                    continue
                try:
                    options = _options(parcel.content, expires_ms, now)
                except Rejected as rejection:
                    return Refused(f"key {shown(parcel.key)} cannot move: {rejection}")
                writes.append((parcel.key, parcel.content[_HEADER.size :], options))
            self._link.remove(expired)
            for key, reason in self._link.write_each(writes):
                return Refused(f"key {shown(key)} cannot move: memcached answered {reason!r}")
        return Executed(len(load.parcels))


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
