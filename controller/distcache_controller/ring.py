"""Consistent hashing of partitions onto spines, with weighted virtual nodes.

Each spine has the same number of virtual nodes on a ring, placed by its name. A partition goes to
the virtual node with the least clockwise distance divided by its spine's weight. So shares follow
the weights at any scale, and a spine that comes, goes or changes its weight moves partitions only
to or from itself.
"""

from __future__ import annotations

import struct
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from hashlib import shake_128
from math import inf

from distcache_core.keys import PARTITIONS

VIRTUAL_NODES = 1024
_RING = 1 << 32


@dataclass(frozen=True)
class Spine:
    name: str
    id: int
    weight: float


def assign(spines: Iterable[Spine]) -> bytes:
    """The id of each partition's spine; all zero when there is none."""
    return _assign(tuple(sorted(spines, key=lambda spine: spine.name)))


@lru_cache(maxsize=8)
def _assign(ordered: tuple[Spine, ...]) -> bytes:
    if not ordered:
        return bytes(PARTITIONS)
    # A virtual node is one integer, which sorts fast: its place, and below it its spine's index.
    nodes = sorted(
        place << 8 | index
        for index, spine in enumerate(ordered)
        for place in struct.unpack(
            f">{VIRTUAL_NODES}I", shake_128(spine.name.encode()).digest(4 * VIRTUAL_NODES)
        )
    )
    heaviest = max(spine.weight for spine in ordered)
    owners = bytearray()
    for start in range(0, _RING, _RING // PARTITIONS):
        at = bisect_left(nodes, start << 8) - len(nodes)
        best, owner = inf, ordered[0]
        for step in range(at, at + len(nodes)):
            distance = ((nodes[step] >> 8) - start) % _RING
            if distance / heaviest >= best:
                break
            spine = ordered[nodes[step] & 0xFF]
            if distance / spine.weight < best:
                best, owner = distance / spine.weight, spine
        owners.append(owner.id)
    return bytes(owners)
