"""Routes, path groups and token prefixes, from the map alone."""

from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Network

from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_agent.entries import token_prefixes
from distcache_agent.paths import BUCKETS, PathGroups
from distcache_agent.wiring import Wiring
from distcache_controller.remap import first_map
from distcache_lab.network.topology import lab_fabric

FABRIC = lab_fabric(spines=3)
MAP = first_map(FABRIC)
EDGE_PORTS = {name: port.dev_port for name, port in FABRIC.switches["edge0"].ports.items()}


def spines_to(server, down=(), **fields):
    wiring = Wiring(replace(MAP, **fields), "edge0", [EDGE_PORTS[name] for name in down])
    ports = wiring.routes().get(IPv4Network(FABRIC.servers[server].address), ())
    return {int(name[-1]) for name, port in EDGE_PORTS.items() if port in ports}


def test_routes_avoid_dead_and_drained_spines_and_ports_that_are_down():
    assert spines_to("server0") == {0, 1, 2}
    assert spines_to("server0", dead=("spine0",), drained=("spine1",)) == {2}
    assert spines_to("server0", down=["spine2"]) == {0, 1}


def test_spine_that_lost_one_rack_carries_only_the_others_traffic_and_is_not_asked():
    broken = tuple(k for k in FABRIC.links if {k.a.switch, k.b.switch} == {"spine1", "leaf0"})
    assert spines_to("server0", broken_links=broken) == {0, 2}
    assert spines_to("server2", broken_links=broken) == {0, 1, 2}
    askable = Wiring(replace(MAP, broken_links=broken), "edge0").askable_spines()
    assert set(askable) == {"spine0", "spine2"}


def test_spine_called_dead_is_used_when_there_is_no_other():
    assert spines_to("server0", down=["spine0", "spine1"], dead=("spine2",)) == {2}
    assert spines_to("server0", down=["spine0", "spine1", "spine2"]) == set()


def test_prefixes_behind_a_client_are_routed_to_it():
    clients = {"client0": replace(FABRIC.clients["client0"], routes=("0.0.0.0/0",))}
    fabric_map = first_map(replace(FABRIC, clients=clients))
    everything = IPv4Network("0.0.0.0/0")
    assert Wiring(fabric_map, "edge0").routes()[everything] == (EDGE_PORTS["client0"],)
    assert len(Wiring(fabric_map, "leaf0").routes()[everything]) == 3


def test_rebalancing_levels_the_ports_and_then_stops():
    groups = PathGroups({})
    groups.provide([(1, 2, 3)])
    for _ in range(30):
        shares = Counter(groups.buckets().values())
        loads = {port: shares[port] / BUCKETS + (0.3 if port == 1 else 0) for port in shares}
        moved = groups.rebalance(loads)
    assert moved == 0 and max(loads.values()) <= 1.25 * min(loads.values())


def test_overloaded_port_keeps_some_buckets_and_a_new_agent_keeps_the_split():
    groups = PathGroups({})
    groups.provide([(1, 2)])
    for _ in range(50):
        groups.rebalance({1: 1.0, 2: 0.0})
    assert Counter(groups.buckets().values()) == {1: 32, 2: 224}
    successor = PathGroups(groups.buckets())
    successor.provide([(1, 2)])
    assert successor.buckets() == groups.buckets()


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 65535), st.integers(0, 65535))
def test_prefixes_cover_their_range_exactly(one, other):
    at, last = sorted((one, other))
    for value, length in token_prefixes(at, last):
        assert value == at and value % (1 << 16 - length) == 0
        at += 1 << 16 - length
    assert at == last + 1


def test_buckets_make_way_for_aimed_reads_to_within_one_and_then_stay():
    ports, groups = tuple(range(32)), PathGroups({})
    groups.provide([ports])
    aimed = {port: 1.0 if port == 0 else 0.65 + port / 400 for port in ports}
    bucket = (32 - sum(aimed.values())) / BUCKETS
    for _ in range(20):
        shares = Counter(groups.buckets().values())
        loads = {port: aimed[port] + shares[port] * bucket for port in ports}
        moved = groups.rebalance(loads, sum(aimed.values()) / 32, aimed_reads=1e7)
    assert moved == 0 and shares[0] == 1
    assert max(loads[port] for port in ports[1:]) - min(loads.values()) <= 1.1 * bucket


def test_a_difference_that_few_reads_could_make_by_chance_moves_no_bucket():
    groups = PathGroups({})
    groups.provide([(1, 2)])
    assert groups.rebalance({1: 1.1, 2: 1.0}, 0.5, aimed_reads=200) == 0
    assert groups.rebalance({1: 1.1, 2: 1.0}, 0.5, aimed_reads=1e6) > 0
