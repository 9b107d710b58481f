"""The fabric map as bytes, for the wire and for disk."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from hashlib import blake2b
from itertools import pairwise
from math import inf

from distcache_core.databases import MAX_DATABASES
from distcache_core.errors import WireError
from distcache_core.fabric import MAX_SWITCHES_PER_LAYER, Fabric
from distcache_core.fabric_map import (
    DATABASES_MAP_FORMAT,
    MAP_FORMAT,
    MAX_SPREAD_KEYS,
    MOVING_MAP_FORMAT,
    UNDOING_MAP_FORMAT,
    FabricMap,
    Move,
)
from distcache_core.keys import PARTITIONS, TOKENS
from distcache_core.rpc import decode, encode

MAX_MAP_BYTES = 64 << 20


@dataclass(frozen=True)
class _Format:
    format: int


def fingerprint(fabric: Fabric) -> str:
    """What tells one fabric from another: its name and a digest of its key seed."""
    return f"{fabric.name}/{blake2b(fabric.key_seed.lower().encode(), digest_size=6).hexdigest()}"


def encode_map(fabric_map: FabricMap) -> bytes:
    """In the oldest format that can hold it, so that older releases read it while nothing moves."""
    moving = fabric_map.moves or fabric_map.planned or fabric_map.next_fabric
    stamped = replace(fabric_map, format=MOVING_MAP_FORMAT if moving else MAP_FORMAT)
    if any(move.undoes for move in fabric_map.moves):
        stamped = replace(stamped, format=UNDOING_MAP_FORMAT)
    if fabric_map.fabric.databases > 1:
        stamped = replace(stamped, format=DATABASES_MAP_FORMAT)
    return zlib.compress(encode(stamped), 1)


def decode_map(data: bytes) -> FabricMap:
    """Raises WireError unless the bytes are a map in a known format that hangs together."""
    inflater = zlib.decompressobj()
    try:
        plain = inflater.decompress(data, MAX_MAP_BYTES)
    except zlib.error as error:
        raise WireError(f"malformed map: {error}") from None
    if not inflater.eof:
        raise WireError("malformed map: it is cut short or too large")
    if not MAP_FORMAT <= (found := decode(plain, _Format).format) <= DATABASES_MAP_FORMAT:
        raise WireError(
            f"the map has format {found}, and this release reads up to "
            f"format {DATABASES_MAP_FORMAT}"
        )
    # The format belongs to the bytes: a map is equal to itself after the journey.
    fabric_map = replace(decode(plain, FabricMap), format=MAP_FORMAT)
    if flaw := fabric_flaw(fabric_map.fabric) or _map_flaw(fabric_map) or _moves_flaw(fabric_map):
        raise WireError(f"malformed map: {flaw}")
    return fabric_map


def fabric_flaw(fabric: Fabric) -> str | None:
    """The first thing in a fabric from the wire that would make code which walks it fail."""
    ends = [(end.switch, end.port) for link in fabric.links for end in (link.a, link.b)]
    ends += [(client.leaf, client.port) for client in fabric.clients.values()]
    for name, rack in fabric.racks.items():
        if rack.leaf not in fabric.switches:
            return f'rack "{name}" names the unknown leaf "{rack.leaf}"'
    for name, server in fabric.servers.items():
        if server.rack not in fabric.racks:
            return f'server "{name}" names the unknown rack "{server.rack}"'
        ends.append((fabric.leaf_of(name), server.port))
    for switch, port in ends:
        if switch not in fabric.switches or port not in fabric.switches[switch].ports:
            return f'there is no port "{switch}:{port}"'
    if not fabric.servers or not fabric.controllers:
        return "it needs a server and a controller"
    if all(server.spare for server in fabric.servers.values()):
        return "every server is a spare"
    if not 1 <= fabric.databases <= MAX_DATABASES:
        return f"it must have 1 to {MAX_DATABASES} databases"
    tuning = fabric.tuning
    positive = [tuning.heartbeat_s, tuning.dead_after_s, tuning.lease_s]
    positive += [switch.weight for switch in fabric.switches.values()]
    positive += [server.weight for server in fabric.servers.values()]
    if not all(0 < number < inf for number in positive) or not tuning.grace_s >= 0:
        return "a weight or a period is not a positive number"
    return None


def overlap(moves: Iterable[Move]) -> bool:
    return any(a.last >= b.first for a, b in pairwise(sorted(moves, key=lambda m: m.first)))


def _moves_flaw(fabric_map: FabricMap) -> str | None:
    servers, following = fabric_map.fabric.servers, fabric_map.next_fabric
    for move in fabric_map.moves:
        if fabric_map.owner_of(move.first, move.last) != move.target:
            return "a move under way is of tokens that its target does not have"
        if move.source == move.target or (move.source and move.source not in servers):
            return "a move under way is not from another of its servers"
    for move in fabric_map.planned:
        if fabric_map.owner_of(move.first, move.last) != move.source:
            return "a planned move is of tokens that its source does not have"
        if move.source == move.target or move.target not in servers:
            return "a planned move is not to another of its servers"
    if len({move.number for move in fabric_map.moves if move.number > 0}) < len(fabric_map.moves):
        return "a move under way has no number of its own"
    if overlap(fabric_map.moves) or overlap(fabric_map.planned):
        return "two moves are of the same tokens"
    if following is None:
        return None
    if fingerprint(following) != fingerprint(fabric_map.fabric):
        return "its next fabric has another name or key_seed"
    if following.servers.keys() - servers or following.switches.keys() - fabric_map.switch_ids:
        return "its next fabric has a server or a switch that it lacks"
    flaw = fabric_flaw(following)
    return flaw and f"in its next fabric, {flaw}"


def _map_flaw(fabric_map: FabricMap) -> str | None:
    switches, ids = fabric_map.fabric.switches, fabric_map.switch_ids
    if ids.keys() != switches.keys():
        return "its switch ids are not those of its switches"
    numbered = {(switches[n].role, i) for n, i in ids.items() if 1 <= i <= MAX_SWITCHES_PER_LAYER}
    if len(numbered) != len(switches):
        return "a switch id is out of range or used twice"
    if len(fabric_map.partitions) != PARTITIONS:
        return f"it has {len(fabric_map.partitions)} partitions"
    if any(owner and ("spine", owner) not in numbered for owner in set(fabric_map.partitions)):
        return "a partition belongs to no spine"
    if not {*fabric_map.dead, *fabric_map.drained, *fabric_map.withdrawn} <= switches.keys():
        return "it gives the state of an unknown switch"
    if fabric_map.broken_links and not set(fabric_map.broken_links) <= set(fabric_map.fabric.links):
        return "it gives the state of an unknown link"
    if len(fabric_map.extra_copies) > MAX_SPREAD_KEYS:
        return f"more than {MAX_SPREAD_KEYS} keys have extra copies"
    spines = set(fabric_map.fabric.named("spine"))
    for key, holders in fabric_map.extra_copies.items():
        if not re.fullmatch("[0-9a-f]{32}", key) or not spines.issuperset(holders):
            return "an extra copy is not of a key id, or not on a spine"
    if not all(0 <= part.first <= part.last < TOKENS for part in fabric_map.vacated):
        return "its vacated tokens are out of range"
    following = 0
    for part in fabric_map.ranges:
        if not following == part.first <= part.last or part.server not in fabric_map.fabric.servers:
            return "its token ranges do not fit together"
        following = part.last + 1
    return None if following == TOKENS else "its token ranges do not cover every token"
