"""Tells which of two maps has the newer ownership, whatever their versions.

A map's *ownership* is its ranges and its moves under way. Within one history a higher version never
has older ownership. But controllers that start again from an old map begin a second history, whose
versions soon pass those of the first.

So a map has a *stamp* for each server: a version at which the server already had its present
*holding*, which is its ranges and the moves that it has a part in. Stamps are compared only where
holdings differ, so any such version will do. A move begins only between shims that agree with the
controllers' map. A second history therefore cannot pass the stamp of a server that knows better.
Where origins show that a stamp was made after the fork, it is ahead however low it is.

The end of a move needs no stamp. Both histories may note it, and they then say the same.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Literal

from distcache_core.fabric_map import FabricMap, Move

MOVED = "+"
"""Ends a map's origin from its cluster's first move on."""
UNLISTED = ""
"""In place of a server's name, stands for every server that has no stamp of its own."""
MAX_STAMPS = 8192

Standing = Literal["same", "ahead", "behind", "diverged"]
_Part = tuple[int, int, str, str, int]
"""A range, or a move without the fields that an older release drops."""


@dataclass(frozen=True)
class Claim:
    """What a heartbeat says of the node's newest map."""

    version: int
    origin: str
    digest: str = ""
    """Of its ownership and stamps. Empty from a release that can neither give it nor the map."""


def claim_of(found: FabricMap) -> Claim:
    parts = [(r.first, r.last, r.server) for r in found.ranges], sorted(map(_part, found.moves))
    stamped = sorted(stamps(found).items()), sorted(found.store_set_at.items())
    digest = blake2b(repr((parts, stamped)).encode(), digest_size=12).hexdigest()
    return Claim(found.version, found.origin, digest)


def is_ahead(one: FabricMap, other: FabricMap) -> bool:
    """Whether going from `one` to `other` would take back any change of ownership."""
    return compare(one, other) in ("ahead", "diverged") or bool(ended_in(one, other))


def compare(one: FabricMap, other: FabricMap) -> Standing:
    """Where `one` stands, leaving aside the moves that either knows to have ended."""
    if not (servers := differing(one, other)):
        return "same"
    if _is_forebear(one, other):
        return "behind"
    if _is_forebear(other, one):
        return "ahead"
    ours, theirs = stamps(one), stamps(other)
    # Two zeros only say that the first maps were made from different fabric files.
    pairs = {(stamp_of(ours, name), stamp_of(theirs, name)) for name in servers} - {(0, 0)}
    ahead = any(a >= b or not _has_passed(other, one, a) for a, b in pairs)
    behind = any(b >= a or not _has_passed(one, other, b) for a, b in pairs)
    return "diverged" if ahead == behind else "ahead" if ahead else "behind"


def differing(one: FabricMap, other: FabricMap) -> list[str]:
    """The servers whose holdings differ by more than the end of a move."""
    if (one.ranges, one.moves) == (other.ranges, other.moves):
        return []
    ours, theirs = _holdings(one, ended_in(other, one)), _holdings(other, ended_in(one, other))
    return sorted(name for name in {*ours, *theirs} if ours[name] != theirs[name])


def ended_in(one: FabricMap, other: FabricMap) -> list[Move]:
    """The moves under way in `other` that `one` has seen to their end."""
    going, ours, theirs = set(map(_part, one.moves)), stamps(one), stamps(other)
    ended = []
    for move in other.moves:
        since = stamp_of(ours, move.target)
        arrived = one.owner_of(move.first, move.last) == move.target
        gone_on = since > stamp_of(theirs, move.target)
        if _part(move) not in going and since >= move.begun_in and (arrived or gone_on):
            ended.append(move)
    return ended


def includes(found: FabricMap, origin: str, version: int) -> bool:
    """Whether, going by origins and versions alone, that map is in the past of this one."""
    origin = origin.removesuffix(MOVED)
    if origin == found.origin.removesuffix(MOVED):
        return version <= found.version
    return version <= found.forebears.get(origin, 0)


def is_unstamped(found: FabricMap) -> bool:
    """Whether keys have moved, and an older release has written or saved the map since."""
    return found.origin.endswith(MOVED) and not found.moved_at


def stamps(found: FabricMap) -> dict[str, int]:
    if is_unstamped(found):
        return {UNLISTED: found.version}
    return {name: min(version, found.version) for name, version in found.moved_at.items()}


def store_stamps(found: FabricMap) -> dict[str, int]:
    """Stamps of the same kind for the servers' stores."""
    return dict(found.store_set_at) or {UNLISTED: found.version}


def stamp_of(stamped: Mapping[str, int], server: str) -> int:
    return stamped.get(server, stamped.get(UNLISTED, 0))


def stamp(before: FabricMap, after: FabricMap, silent: Collection[str] = ()) -> FabricMap:
    """`after`, which follows `before` and already has its version, with its stamps.

    The `silent` servers have had no say in the change, as when one inherits from a lost server.
    They may know better, so their stamps grow by as little as they can.
    """
    moved_at = stamps(before)
    if (before.ranges, before.moves) != (after.ranges, after.moves):
        going = set(map(_part, after.moves))
        ended = [move for move in before.moves if _part(move) not in going]
        old, new = _holdings(before, ended), _holdings(after)
        for move in ended:
            moved_at[move.target] = max(stamp_of(moved_at, move.target), move.begun_in)
        for name in sorted({*old, *new}):
            if old[name] != new[name]:
                moved_at[name] = stamp_of(moved_at, name) + 1 if name in silent else after.version
    store_set_at, known = store_stamps(before), before.fabric.servers
    for name, server in after.fabric.servers.items():
        newly_vouched = name in after.vouched and name not in before.vouched
        if newly_vouched or name not in known or known[name].store != server.store:
            store_set_at[name] = after.version
    return with_stamps(after, moved_at, store_set_at)


def with_stamps(
    found: FabricMap, moved_at: Mapping[str, int], store_set_at: Mapping[str, int]
) -> FabricMap:
    """A server's stamps outlive it, since a node may still have a map with it. The oldest go."""
    kept = newest(moved_at, MAX_STAMPS)
    if dropped := moved_at.keys() - kept.keys():
        kept[UNLISTED] = max(moved_at.get(name, 0) for name in (UNLISTED, *dropped))
    return replace(found, moved_at=kept, store_set_at=newest(store_set_at, MAX_STAMPS))


def newest(versions: Mapping[str, int], count: int) -> dict[str, int]:
    return dict(sorted(versions.items(), key=lambda item: (-item[1], item[0]))[:count])


def _has_passed(one: FabricMap, other: FabricMap, version: int) -> bool:
    """Whether that version of `other`'s history may be in `one`'s too."""
    origins = [other.origin, *(name for name, last in other.forebears.items() if last >= version)]
    return any(includes(one, origin, version) for origin in origins)


def _is_forebear(old: FabricMap, new: FabricMap) -> bool:
    """The version of a map without stamps may have grown in a history that was given up."""
    return is_unstamped(old) and old.version <= new.forebears.get(old.origin.removesuffix(MOVED), 0)


def _part(move: Move) -> _Part:
    return move.first, move.last, move.source, move.target, move.number


def _holdings(found: FabricMap, ended: Collection[Move] = ()) -> defaultdict[str, set[_Part]]:
    held = defaultdict[str, set[_Part]](set)
    for part in found.ranges:
        held[part.server].add((part.first, part.last, "", "", 0))
    for move in set(found.moves).difference(ended):
        for name in filter(None, (move.source, move.target)):
            held[name].add(_part(move))
    return held
