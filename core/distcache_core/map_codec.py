"""The fabric map as bytes, for the wire and for disk."""

from __future__ import annotations

import re
import zlib
from dataclasses import dataclass
from hashlib import blake2b
from math import inf

from distcache_core.errors import WireError
from distcache_core.fabric import MAX_SWITCHES_PER_LAYER, Fabric
from distcache_core.fabric_map import MAP_FORMAT, MAX_SPREAD_KEYS, FabricMap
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
    return zlib.compress(encode(fabric_map), 1)


def decode_map(data: bytes) -> FabricMap:
    """Raises WireError unless the bytes are a map in this release's format that hangs together."""
    inflater = zlib.decompressobj()
    try:
        plain = inflater.decompress(data, MAX_MAP_BYTES)
    except zlib.error as error:
        raise WireError(f"malformed map: {error}") from None
    if not inflater.eof:
        raise WireError("malformed map: it is cut short or too large")
    if (found := decode(plain, _Format).format) != MAP_FORMAT:
        raise WireError(f"the map has format {found}, and this release reads format {MAP_FORMAT}")
    fabric_map = decode(plain, FabricMap)
    if flaw := fabric_flaw(fabric_map.fabric) or _map_flaw(fabric_map):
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
    tuning = fabric.tuning
    positive = [tuning.heartbeat_s, tuning.dead_after_s, tuning.lease_s]
    positive += [switch.weight for switch in fabric.switches.values()]
    if not all(0 < number < inf for number in positive) or not tuning.grace_s >= 0:
        return "a weight or a period is not a positive number"
    return None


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
    following = 0
    for part in fabric_map.ranges:
        if not following == part.first <= part.last or part.server not in fabric_map.fabric.servers:
            return "its token ranges do not fit together"
        following = part.last + 1
    return None if following == TOKENS else "its token ranges do not cover every token"
