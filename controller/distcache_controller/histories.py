"""Joins the controllers' map with one from a history that they have lost.

Wherever a history is known to fork, the map gets a new origin and lists the old among its
`forebears`. A version and an origin, which is all that an older release reports, then still say
whether a map is in this one's past.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from distcache_core import ownership
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.ownership import (
    MOVED,
    compare,
    ended_in,
    includes,
    stamp_of,
    stamps,
    store_stamps,
)

MAX_FOREBEARS = 64
MAX_VERSION = 1 << 46
"""No version beyond this is overtaken: the numbers of moves would not fit in 64 bits."""


def branch(current: FabricMap, origin: str, *others: FabricMap) -> FabricMap:
    """The next map under a new origin, with `current` and the others in its past."""
    past = (current, *others)
    forebears = _highest(
        *(found.forebears for found in past),
        *({found.origin.removesuffix(MOVED): found.version} for found in past),
    )
    return replace(
        current,
        version=max(found.version for found in past) + 1,
        origin=origin + MOVED * any(found.origin.endswith(MOVED) for found in past),
        moved_at=stamps(current),
        store_set_at=store_stamps(current),
        forebears=ownership.newest(forebears, MAX_FOREBEARS),
    )


def distrusted(saved: FabricMap) -> FabricMap:
    """A map from a file, without all that lets a shim delete keys on its word.

    Since it was saved, tokens that it has as given away may have come back, and a move that it
    lists may have ended, and left its target with the only copies.
    """
    return replace(
        saved,
        vacated=(),
        moves=tuple(replace(move, checked=False) for move in saved.moves),
        planned=tuple(replace(move, checked=False) for move in saved.planned),
    )


def is_newer(theirs: FabricMap, ours: FabricMap) -> bool:
    """Whether their map is the one to go on from."""
    standing = compare(theirs, ours)
    return standing == "ahead" or (standing == "same" and bool(ended_in(theirs, ours)))


def has_news(theirs: FabricMap, ours: FabricMap) -> bool:
    """Whether a map that has not diverged must be joined before its holder takes ours."""
    if ownership.is_ahead(theirs, ours) or _newer_stores(theirs, ours):
        return True
    if not includes(ours, theirs.origin, theirs.version):
        return theirs.origin.endswith(MOVED)
    if theirs.version >= ours.version and ownership.is_ahead(ours, theirs):
        return True
    # Tokens that went and came back leave only stamps, and a node may have a map from between.
    known = stamps(ours)
    return any(version > stamp_of(known, name) for name, version in theirs.moved_at.items())


def join(ours: FabricMap, theirs: FabricMap, origin: str) -> FabricMap:
    """The next map, with all that two maps that have not diverged know of ownership."""
    base, other = (theirs, ours) if is_newer(theirs, ours) else (ours, theirs)
    ended, vouched = ended_in(other, base), _newer_stores(other, base)

    def mend(fabric: Fabric) -> Fabric:
        servers = dict(fabric.servers)
        for name in servers.keys() & vouched:
            placed = other.fabric.servers[name]
            servers[name] = replace(servers[name], host=placed.host, store=placed.store)
        return with_own_settings(replace(fabric, servers=servers), ours.fabric)

    joined = replace(
        branch(base, origin, other),
        fabric=mend(base.fabric),
        next_fabric=base.next_fabric and mend(base.next_fabric),
        moves=tuple(move for move in base.moves if move not in ended),
        vouched=tuple(sorted({*base.vouched, *vouched})),
    )
    # The stamps stay as they were. New ones would pass those of a node that knows better still.
    both = stamps(base), stamps(other)
    moved_at = {name: max(stamp_of(each, name) for each in both) for name in _highest(*both)}
    store_set_at = store_stamps(base) | {n: stamp_of(store_stamps(other), n) for n in vouched}
    return ownership.with_stamps(joined, moved_at, store_set_at)


def with_own_settings(fabric: Fabric, own: Fabric) -> Fabric:
    """With what running controllers cannot take from another map."""
    tuning = replace(fabric.tuning, lease_s=own.tuning.lease_s)
    fabric = replace(fabric, databases=max(fabric.databases, own.databases))
    return replace(fabric, controllers=own.controllers, etcd=own.etcd, tls=own.tls, tuning=tuning)


def _newer_stores(one: FabricMap, other: FabricMap) -> list[str]:
    """The servers whose stores got their addresses in `one` later than in `other`."""
    ours, theirs = store_stamps(one), store_stamps(other)
    common = one.fabric.servers.keys() & other.fabric.servers.keys()
    return [n for n in one.vouched if n in common and stamp_of(ours, n) > stamp_of(theirs, n)]


def _highest(*versions: Mapping[str, int]) -> dict[str, int]:
    names = sorted({name for each in versions for name in each})
    return {name: max(each.get(name, 0) for each in versions) for name in names}
