"""Placement, loads and the power of two choices, and what a client's port may not send."""

from collections import Counter
from dataclasses import replace
from itertools import islice

from distcache_agent.telemetry import load_figure
from distcache_core import wire
from distcache_core.fabric_map import LANES, MAX_SPREAD_KEYS
from distcache_core.wire import UDP_PORT, Layer, Op, Place, Update
from packets.rig import CLIENT, CLIENT_PORT, FABRIC, MAP, id_of, keys_of, query
from support.frames import udp_frame

SERVICE = FABRIC.service_address
SERVER = FABRIC.servers["server0"].address
KEY = next(keys_of("server0", "spine0"))
BUSY, CALM = load_figure(100_000), load_figure(10_000)


def loads(spine_load, leaf_load):
    ids = {"spine": MAP.switch_ids["spine0"], "leaf": MAP.switch_ids["leaf0"]}
    return query(Op.VALUE, KEY, spine_load=spine_load, leaf_load=leaf_load, **ids)


def teach(edge, spine_load, leaf_load, client="client0", via="spine0"):
    address, ports = FABRIC.clients[client].address, (UDP_PORT, CLIENT_PORT)
    out, reply = edge.send_udp(via, SERVER, address, loads(spine_load, leaf_load), ports)
    assert (out, reply.src, reply.ttl) == (client, SERVICE, 63)


def aims(edge, client="client0", op=Op.GET, count=64, **fields):
    """How many requests go to each layer by each spine."""
    seen, address = Counter(), FABRIC.clients[client].address
    for request_id in range(count):
        out, request = edge.send_udp(client, address, SERVICE, query(op, KEY, request_id, **fields))
        seen[Layer(request.payload[2]), out] += 1
    return seen


def layers(edge, client="client0"):
    return {layer for layer, _ in aims(edge, client, count=16)}


def test_request_is_addressed_to_its_keys_server(edge):
    for name, server in FABRIC.servers.items():
        key = next(keys_of(name))
        _, request = edge.send_udp("client0", CLIENT, SERVICE, query(Op.GET, key))
        assert (request.src, request.dst) == (CLIENT, server.address)
        assert request.payload[wire.QUERY.size :] == key


def test_read_goes_to_the_less_loaded_switch(edge):
    edge.set_ticks(1000)
    teach(edge, spine_load=CALM, leaf_load=BUSY)
    assert aims(edge) == {(Layer.SPINE, "spine0"): 64}
    teach(edge, spine_load=BUSY, leaf_load=CALM)
    assert aims(edge) == {(Layer.LEAF, "spine0"): 32, (Layer.LEAF, "spine1"): 32}


def test_close_loads_split_the_reads(edge):
    edge.set_ticks(1000)
    teach(edge, spine_load=BUSY, leaf_load=load_figure(101_000))
    assert 0.45 < aims(edge, count=256)[Layer.SPINE, "spine0"] / 256 < 0.7


def test_a_tenth_more_load_sends_all_reads_the_other_way(edge):
    edge.set_ticks(1000)
    teach(edge, spine_load=BUSY, leaf_load=load_figure(110_000))
    assert aims(edge) == {(Layer.SPINE, "spine0"): 64}
    assert edge.session.counter("two_choices.aimed").read([0])[0].packets == 64


def spread(edge, version=2, **fields):
    copies = {id_of(KEY).hex(): ("spine1",)}
    edge.agent.step(replace(MAP, version=version, extra_copies=copies, **fields), 0.0)


def test_reads_of_a_spread_key_go_to_all_its_copies_whatever_the_loads(edge):
    spread(edge)
    edge.set_ticks(1000)
    teach(edge, spine_load=BUSY, leaf_load=CALM)
    seen = aims(edge, count=256)
    assert (seen[Layer.SPINE, "spine0"], seen[Layer.SPINE, "spine1"]) == (128, 124)
    assert seen[Layer.LEAF, "spine0"] + seen[Layer.LEAF, "spine1"] == 4


def test_writes_and_retries_of_a_spread_key_are_not_aimed(edge):
    spread(edge)
    for request in ({"op": Op.COMMAND}, {"attempt": 1}):
        assert {layer for layer, _ in aims(edge, **request)} == {Layer.LEAF}


def test_lanes_leave_a_dead_spine_and_end_with_the_extra_copies(edge):
    spread(edge, dead=("spine0",))
    assert aims(edge, count=256) == {(Layer.SPINE, "spine1"): 252, (Layer.LEAF, "spine1"): 4}
    edge.agent.step(replace(MAP, version=3), 0.0)
    assert edge.session.table("placement.lanes").entries() == []
    edge.set_ticks(1000)
    teach(edge, spine_load=CALM, leaf_load=BUSY)
    assert aims(edge) == {(Layer.SPINE, "spine0"): 64}


def test_lanes_of_the_most_keys_fit_and_leave_other_keys_alone(edge):
    others = islice(keys_of("server1"), MAX_SPREAD_KEYS)
    copies = {id_of(key).hex(): ("spine1",) for key in others}
    edge.agent.step(replace(MAP, version=2, extra_copies=copies), 0.0)
    assert edge.session.table("placement.lanes").size == MAX_SPREAD_KEYS * LANES
    edge.set_ticks(1000)
    teach(edge, spine_load=BUSY, leaf_load=CALM)
    assert layers(edge) == {Layer.LEAF}


def test_load_ages_when_no_reply_renews_it(edge):
    edge.set_ticks(1000)
    teach(edge, spine_load=BUSY, leaf_load=CALM)
    edge.set_ticks(1000 + round(1.0 / wire.TICK_S))
    leaf_only = query(Op.HIT, KEY, leaf=MAP.switch_ids["leaf0"], leaf_load=CALM)
    edge.send_udp("spine0", SERVER, CLIENT, leaf_only, (UDP_PORT, CLIENT_PORT))
    assert layers(edge) == {Layer.SPINE}


def test_load_reaches_the_clients_pipe_from_an_uplink_in_any_pipe(edge):
    ticks = 1000
    for client in FABRIC.clients:
        for via in ("spine0", "spine1"):
            for figures, layer in (((CALM, BUSY), Layer.SPINE), ((BUSY, CALM), Layer.LEAF)):
                edge.set_ticks(ticks := ticks + 1)
                teach(edge, *figures, client, via)
                assert layers(edge, client) == {layer}


def test_each_of_256_switches_has_its_own_load(edge):
    edge.set_ticks(1000)
    for number in range(256):
        reply = query(Op.VALUE, KEY, spine=number, spine_load=number + 1)
        edge.send_udp("spine0", SERVER, CLIENT, reply, (UDP_PORT, CLIENT_PORT))
    stored = edge.session.register("spine_loads.busy_until").read(pipe=0)
    assert stored == {number: 1001 + number for number in range(256)}


def test_writes_and_retries_are_not_aimed_at_the_spine(edge):
    teach(edge, spine_load=CALM, leaf_load=BUSY)
    for request in ({"op": Op.COMMAND}, {"attempt": 1}):
        assert set(aims(edge, **request)) == {(Layer.LEAF, "spine0"), (Layer.LEAF, "spine1")}


def test_successive_retries_take_different_paths(edge):
    assert aims(edge, count=1, attempt=1) != aims(edge, count=1, attempt=2)


def test_dead_or_drained_spine_gets_nothing(edge):
    for version, state in enumerate(("dead", "drained"), start=2):
        edge.agent.step(replace(MAP, version=version, **{state: ("spine0",)}), 0.0)
        assert aims(edge) == {(Layer.LEAF, "spine1"): 64}


def test_client_cannot_forge_a_load(edge):
    edge.set_ticks(1000)
    teach(edge, spine_load=BUSY, leaf_load=CALM)
    other = FABRIC.clients["client1"].address
    for ports in ((UDP_PORT, CLIENT_PORT), (CLIENT_PORT, UDP_PORT)):
        assert edge.send("client0", udp_frame(SERVER, other, *ports, loads(0, BUSY))) == []
    forged = query(Op.GET, KEY, layer=Layer.SPINE, spine_load=1, leaf_load=BUSY)
    header = wire.unpack_query(edge.send_udp("client0", CLIENT, SERVICE, forged)[1].payload)
    assert (header.layer, header.spine_load, header.leaf_load) == (Layer.LEAF, 0, 0)
    assert layers(edge) == {Layer.LEAF}
    assert edge.drops() == {"forbidden": 2}


def test_client_cannot_fill_invalidate_or_acknowledge(edge):
    ops = (Op.LEASE, Op.FILL_LOW, Op.FILL_HIGH, Op.ACCEPTED, Op.REFUSED)
    targets = (SERVICE, SERVER, FABRIC.switches["spine0"].address)
    for op in ops:
        update = wire.pack_update(Update(op, Place(1, 1, 1, 1, 8), 1, 1, 0, bytes(64)))
        for target in targets:
            assert edge.send("client0", udp_frame(SERVER, target, UDP_PORT, UDP_PORT, update)) == []
    assert edge.drops() == {"forbidden": len(ops) * len(targets)}


def test_client_cannot_go_around_the_service_address(edge):
    frame = udp_frame(CLIENT, SERVER, CLIENT_PORT, UDP_PORT, query(Op.GET, KEY))
    assert edge.send("client0", frame) == []
    assert edge.drops() == {"forbidden": 1}
