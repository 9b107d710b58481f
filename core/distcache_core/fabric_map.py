"""The versioned map that the controllers agree on and every daemon acts on."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from hashlib import blake2b

from distcache_core.fabric import Fabric, Link
from distcache_core.keys import TOKENS, partition_of, token_of

MAP_FORMAT = 1
MOVING_MAP_FORMAT = 2
"""That of a map with moves, so that a release which would overlook them refuses it."""
UNDOING_MAP_FORMAT = 3
"""That of a map with a move that takes another back, for the same reason."""
DATABASES_MAP_FORMAT = 4
"""That of a fabric with several databases, whose keys an earlier release would not move."""

MAX_SPREAD_KEYS = 64
LANES = 64
"""A client leaf divides the reads of a key with extra copies into so many equal parts."""
SPINE_LANES = LANES - 1
"""The last goes to the storage leaf, whose copy then stays, and catches what the spines miss."""


@dataclass(frozen=True)
class TokenRange:
    """The tokens from `first` to `last`, both included, and the server that stores them."""

    first: int
    last: int
    server: str


@dataclass(frozen=True)
class Move:
    """The keys of the tokens from `first` to `last` go from one server's store to another's."""

    first: int
    last: int
    source: str
    """Empty if the server that had the tokens is lost, and its keys with it."""
    target: str
    number: int = 0
    """Tells it from every other move of the fabric. 0 until it begins."""
    proposed: bool = False
    """Whether the servers asked for it to even out their loads, and not the operator."""
    checked: bool = False
    """Whether the target is to clear the tokens' old keys out of its store first. The controller
    sets it on a planned move that it has found nothing against, and the two shims then prepare."""
    undoes: int = 0
    """The number of the unfinished move that this one takes back, if any."""

    @property
    def tokens(self) -> int:
        return self.last - self.first + 1

    @property
    def begun_in(self) -> int:
        """The version of the map that began it, from which its number is made."""
        return self.number // TOKENS

    def __str__(self) -> str:
        source = self.source or "a lost server"
        return f"tokens {self.first} to {self.last} from {source} to {self.target}"


@dataclass(frozen=True)
class FabricMap:
    version: int
    """Grows with every change. Nobody acts on a lower one than it has seen."""
    fabric: Fabric
    switch_ids: dict[str, int]
    """Each switch's number within its layer, 1 to 255, kept for as long as the switch exists."""
    ranges: tuple[TokenRange, ...]
    """All tokens, in order."""
    partitions: bytes
    """For each partition the id of the spine that caches it, or 0 for none."""
    dead: tuple[str, ...] = ()
    """Switches that are not heard from. No route uses a dead spine while there is another."""
    broken_links: tuple[Link, ...] = ()
    """Links that an end reports down."""
    drained: tuple[str, ...] = ()
    """Spines that the operator took out of service: no partition, and routed around."""
    cache_enabled: bool = True
    format: int = MAP_FORMAT
    withdrawn: tuple[str, ...] = ()
    """Spines without a partition because they failed for the whole grace period, or are new."""
    origin: str = ""
    """Drawn at random for a cluster's first map, and again where its history is known to fork.
    It gains a `+` when keys first move."""
    extra_copies: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By key id in hex, the spines that cache a very hot key beside that of its partition."""
    moves: tuple[Move, ...] = ()
    """Those under way. `ranges` already gives their tokens to their targets."""
    planned: tuple[Move, ...] = ()
    """Those yet to begin. `ranges` still gives their tokens to their sources."""
    next_fabric: Fabric | None = None
    """What replaces `fabric` once the servers that it lacks have given up their keys."""
    vacated: tuple[TokenRange, ...] = ()
    """Tokens that a server once had and gave away. It deletes what it finds of their keys."""
    vouched: tuple[str, ...] = ()
    """Servers whose stores the operator has given new addresses. Their shims go by the map's."""
    moved_at: dict[str, int] = field(default_factory=dict)
    """By server, a version at which it already had its present tokens. See `ownership`."""
    store_set_at: dict[str, int] = field(default_factory=dict)
    """By server, a version at which it already had its present store."""
    forebears: dict[str, int] = field(default_factory=dict)
    """By earlier origin, without the `+`, the last version of it that this map takes account of."""

    def moving_servers(self) -> set[str]:
        """The servers that have a part in a move, begun or planned."""
        return {n for m in (*self.moves, *self.planned) for n in (m.source, m.target) if n}

    @property
    def intended(self) -> Fabric:
        """The fabric file that was last applied."""
        return self.next_fabric or self.fabric

    def leaving(self) -> list[str]:
        """The servers that stay only until they have given up their keys."""
        return [name for name in self.fabric.servers if name not in self.intended.servers]

    def token_counts(self) -> dict[str, int]:
        """How many tokens each server has, be it none."""
        counts = dict.fromkeys(self.fabric.servers, 0)
        for part in self.ranges:
            counts[part.server] += part.last - part.first + 1
        return counts

    def owner_of(self, first: int, last: int) -> str | None:
        """The server that has all these tokens, if one does."""
        if not 0 <= first <= last < TOKENS:
            return None
        start, end = (bisect_right(self.ranges, t, key=lambda r: r.first) for t in (first, last))
        owners = {part.server for part in self.ranges[start - 1 : end]}
        return owners.pop() if len(owners) == 1 else None

    def basis(self, servers: Collection[str]) -> int:
        """A digest of the tokens that some servers have."""
        held = [(r.first, r.last, r.server) for r in self.ranges if r.server in servers]
        return int.from_bytes(blake2b(repr(held).encode(), digest_size=7).digest())

    def spines_in_service(self) -> list[str]:
        out = {*self.dead, *self.drained, *self.withdrawn}
        return [name for name in self.fabric.named("spine") if name not in out]

    def range_of(self, key_id: bytes) -> TokenRange:
        token = token_of(key_id)
        return self.ranges[bisect_right(self.ranges, token, key=lambda r: r.first) - 1]

    def server_of(self, key_id: bytes) -> str:
        return self.range_of(key_id).server

    def caches(self, switch: str, key_id: bytes) -> bool:
        """Whether the key is in the partition of this switch, or has an extra copy there."""
        role = self.fabric.switches[switch].role
        if role == "spine":
            if self.partitions[partition_of(key_id)] == self.switch_ids[switch]:
                return True
            return switch in self.extra_copies.get(key_id.hex(), ())
        return self.fabric.leaf_of(self.server_of(key_id)) == switch


def aligned_blocks(first: int, last: int) -> Iterator[tuple[int, int]]:
    """The start and size of the fewest prefixes that cover some tokens: a table entry each."""
    while first <= last:
        size = min(1 << (last - first + 1).bit_length() - 1, first & -first or TOKENS)
        yield first, size
        first += size


def divide_tokens(fabric: Fabric) -> tuple[TokenRange, ...]:
    """One range for each server, by weight, in the order of their names. Spares get none."""
    names = sorted(name for name, server in fabric.servers.items() if not server.spare)
    total = sum(server.weight for server in fabric.servers.values() if not server.spare)
    ranges: list[TokenRange] = []
    first, share = 0, 0.0
    for later, name in zip(reversed(range(len(names))), names, strict=True):
        share += fabric.servers[name].weight
        end = min(max(round(TOKENS * share / total), first + 1), TOKENS - later)
        ranges.append(TokenRange(first, end - 1, name))
        first = end
    return tuple(ranges)
