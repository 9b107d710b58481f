"""The entries that a switch's forwarding tables should have. No I/O.

Names and numbers here are those of `p4_tofino/`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from ipaddress import IPv4Address, IPv4Network

from distcache_agent.bfrt import Key, Lpm, Ternary
from distcache_agent.paths import PathGroups
from distcache_agent.telemetry import JITTER_TICKS
from distcache_agent.wiring import Ports, Wiring
from distcache_core.fabric import pipe_of
from distcache_core.fabric_map import SPINE_LANES, FabricMap, aligned_blocks

Rows = dict[Key, tuple[str, Mapping[str, int]]]
"""A table's action and data by key."""

SIDE_CLIENT, SIDE_FABRIC = 1, 2
CLASS_REQUEST, CLASS_REPLY = 0, 1
TOKEN_BITS = 16
PATHS = "routing.paths"
PINNED_TICKS = 1 << 24
"""More than any load."""


def forwarding_tables(
    wiring: Wiring, groups: PathGroups, recirculation_ports: Sequence[int]
) -> dict[str, Rows]:
    """Every table's rows. A table comes after those that its rows rely on."""
    switch, routes = wiring.switch, wiring.routes()
    groups.provide(routes.values())
    address, mac = int(IPv4Address(switch.address)), _mac(switch.mac)
    sides = dict.fromkeys(wiring.neighbour_macs, SIDE_FABRIC)
    sides |= dict.fromkeys(wiring.client_ports, SIDE_CLIENT)
    tables: dict[str, Rows] = {
        "next_hop.neighbours": {
            (port,): ("rewrite", {"src": mac, "dst": _mac(neighbour)})
            for port, neighbour in wiring.neighbour_macs.items()
        },
        "arp.gateways": {(address,): ("answer", {"mac": mac})},
        PATHS: path_rows(groups),
        "routing.routes": {
            (Lpm(int(prefix.network_address), prefix.prefixlen),): _route(prefix, ports, groups)
            for prefix, ports in routes.items()
        },
    }
    if switch.role == "client_leaf":
        relays = {pipe_of(port): port for port in reversed(recirculation_ports)}
        sides |= dict.fromkeys(relays.values(), SIDE_FABRIC)
        tables |= _steering_tables(wiring, relays)
    else:
        tables["own_address"] = {(address,): ("turn_back", {})}
        tables["hit_reply.sessions"] = {
            (port,): ("reply", {"session": session})
            for session, port in mirror_sessions(wiring).items()
        }
    tables["admission.ports"] = {
        (port,): ("set_side", {"port_side": side}) for port, side in sides.items()
    }
    return tables


def mirror_sessions(wiring: Wiring) -> dict[int, int]:
    """The port of each session. Reads come in from other switches, so hits go back to them."""
    if wiring.switch.role == "client_leaf":
        return {}
    return dict(enumerate(sorted(wiring.link_ports), start=1))


def path_rows(groups: PathGroups) -> Rows:
    return {key: ("forward", {"port": port}) for key, port in groups.buckets().items()}


def lanes(fabric_map: FabricMap, key_id: bytes, askable: Iterable[str]) -> list[int]:
    """For a key with extra copies, the id of each lane's spine; 0 is the storage leaf."""
    ids = [fabric_map.switch_ids[name] for name in askable if fabric_map.caches(name, key_id)]
    return [ids[lane % len(ids)] if ids else 0 for lane in range(SPINE_LANES)] + [0]


def token_prefixes(first: int, last: int) -> Iterator[Lpm]:
    """The fewest prefixes that cover a range of tokens exactly."""
    for start, size in aligned_blocks(first, last):
        yield Lpm(start, TOKEN_BITS + 1 - size.bit_length())


def _route(prefix: IPv4Network, ports: Ports, groups: PathGroups) -> tuple[str, dict[str, int]]:
    if ports in groups.numbers:
        return "spread", {"path_group": groups.numbers[ports]}
    return "forward", {"port": ports[int(prefix.network_address) % len(ports)]}


def _steering_tables(wiring: Wiring, relays: Mapping[int, int]) -> dict[str, Rows]:
    fabric_map, fabric = wiring.map, wiring.map.fabric
    service = int(IPv4Address(fabric.service_address))
    owners: Rows = {}
    for tokens in fabric_map.ranges:
        owner = {
            "server": int(IPv4Address(fabric.servers[tokens.server].address)),
            "leaf": fabric_map.switch_ids[fabric.leaf_of(tokens.server)],
        }
        for prefix in token_prefixes(tokens.first, tokens.last):
            owners[prefix,] = "set_owner", owner
    askable = wiring.askable_spines()
    return {
        "two_choices.jitter_range": {
            (0,): ("limit_jitter", {"mask": JITTER_TICKS - 1, "offset": 2**32 - JITTER_TICKS // 2}),
            (1,): ("limit_jitter", {"mask": 0, "offset": PINNED_TICKS}),
        },
        "placement.owners": owners,
        "placement.uplinks": {
            (fabric_map.switch_ids[spine],): ("set_uplink", {"port": port})
            for spine, port in askable.items()
        },
        "placement.partitions": {
            (partition,): ("set_spine", {"spine": spine})
            for partition, spine in enumerate(fabric_map.partitions)
            if spine
        },
        "placement.lanes": {
            (int(key, 16), lane): ("pin", {"spine": spine})
            for key in fabric_map.extra_copies
            for lane, spine in enumerate(lanes(fabric_map, bytes.fromhex(key), askable))
        },
        "load_relay.crossings": {
            (source, target): ("relay", {"pipe_index": target, "port": port})
            for target, port in relays.items()
            for source in relays
            if source != target
        },
        "service": {
            (Ternary(CLASS_REQUEST, 0xF), Ternary(service, 0xFFFFFFFF), 1): ("take_request", {}),
            (Ternary(CLASS_REPLY, 0xF), Ternary(0, 0), 2): (
                "take_reply",
                {"service_address": service},
            ),
        },
    }


def _mac(text: str) -> int:
    return int(text.replace(":", ""), 16)
