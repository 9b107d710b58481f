"""Hits, misses and coherence packets on the spine and the storage leaf."""

from random import Random

from distcache_agent.slots import arrays_needed
from distcache_core import wire
from distcache_core.fabric import MAX_LEASE_S, pipe_of
from distcache_core.wire import MAX_TICK, UDP_PORT, Layer, Op, Update
from distcache_shim.copies.coherence import COPY_LEASE_S
from packets.rig import CLIENT, CLIENT_PORT, FABRIC, MAP, id_of, query
from support.frames import udp_frame

SERVER = FABRIC.servers["server0"].address


def test_hit_is_a_reply_to_the_client_with_the_value_ahead_of_the_key(cache):
    key = cache.key()
    cache.fill(key, cache.install(key, arrays=0b101), b"seventeen bytes..")
    out, reply = cache.get(key, request_id=77)
    assert reply[:4] == (SERVER, CLIENT, UDP_PORT, CLIENT_PORT)
    assert (reply.src_mac, reply.dst_mac) == (cache.switch.mac, FABRIC.switches[out].mac)
    header = wire.unpack_query(reply.payload)
    assert header[:6] == (1, Op.HIT, cache.layer, 17, 77, id_of(key))
    assert reply.payload[wire.QUERY.size :] == b"seventeen bytes..".ljust(32, b"\0") + key


def test_every_length_comes_back_from_any_set_of_arrays(cache):
    key, random = cache.key(), Random(1)
    for length in range(wire.MAX_CACHED_BYTES + 1):
        arrays = sum(1 << array for array in random.sample(range(8), arrays_needed(length)))
        value = random.randbytes(length)
        cache.fill(key, cache.install(key, arrays, ticket=length + 1), value)
        assert cache.read(key) == value


def test_absent_key_is_a_hit_too(cache):
    key = cache.key()
    cache.fill(key, cache.install(key, arrays=1), None)
    assert cache.read(key) is None


def test_short_values_share_a_slot(cache):
    keys = [cache.key(skip=number) for number in range(8)]
    for number, key in enumerate(keys):
        cache.fill(key, cache.install(key, 1 << number, entry=number), key.ljust(16, b"."))
    assert [cache.read(key) for key in keys] == [key.ljust(16, b".") for key in keys]


def test_pipes_hold_different_keys_at_the_same_last_entry_and_slot(cache):
    assert cache.tables.slots * 2 >= 65536
    keys = [cache.key(server) for server in cache.homes]
    last = {"entry": cache.tables.entries - 1, "slot": cache.tables.slots - 1}
    places = [cache.install(key, **last) for key in keys]
    assert {pipe_of(place.home_port) for place in places} == {0, 1}
    for key, place in zip(keys, places, strict=True):
        cache.fill(key, place, key * 9)
    for via in cache.upstream:
        assert [cache.read(key, via) for key in keys] == [key * 9 for key in keys]


def test_invalidation_holds_for_reads_that_enter_on_any_pipe(cache):
    for server in cache.homes:
        key = cache.key(server)
        place = cache.install(key)
        version, _ = cache.fill(key, place, b"old")
        assert {cache.read(key, via) for via in cache.upstream} == {b"old"}
        ack = cache.update(key, Update(Op.LEASE, place._replace(arrays=0), version + 1, 0))
        assert (ack.op, ack.version, ack.place.ticket) == (Op.ACCEPTED, version + 1, place.ticket)
        assert {cache.read(key, via) for via in cache.upstream} == {"miss"}


def test_new_entry_misses_though_its_last_tenant_had_a_lease(cache):
    old, new = cache.key(), cache.key(skip=1)
    place = cache.install(old)
    cache.fill(old, place, b"old")
    cache.tables.remove([(id_of(old), place)])
    cache.install(new, ticket=2)
    assert (cache.read(old), cache.read(new)) == ("miss", "miss")


def test_update_that_arrives_after_a_later_invalidation_is_refused(cache):
    key = cache.key()
    place = cache.install(key, arrays=1)
    for version in (10, 2**31, 2**32 - 1):
        now = cache.update(key, Update(Op.LEASE, place._replace(arrays=0), version, 0)).time
        late = Update(Op.FILL_LOW, place, version - 1, now + 100_000, 5, b"stale".ljust(64))
        assert cache.update(key, late).op == Op.REFUSED
        assert cache.read(key) == "miss"


def test_update_that_arrives_after_its_slot_changed_hands_is_refused(cache):
    old, new = cache.key(), cache.key(skip=1)
    old_place = cache.install(old, arrays=1)
    cache.tables.remove([(id_of(old), old_place)])
    for entry in (old_place.entry + 1, old_place.entry):
        _, until = cache.fill(new, cache.install(new, 1, entry, ticket=entry), b"fresh")
        late = Update(Op.FILL_LOW, old_place, 1000, until, 5, b"stale".ljust(64))
        assert cache.update(old, late).op == Op.REFUSED
        assert cache.read(new) == b"fresh"


def test_read_that_was_looked_up_under_an_ended_ticket_misses(cache):
    old, new = cache.key(), cache.key(skip=1)
    cache.install(old)
    cache.fill(new, cache.install(new, ticket=2), b"not the old key's")
    assert cache.read(old) == "miss"


def test_repeated_update_is_acknowledged_again(cache):
    key = cache.key()
    place = cache.install(key, arrays=1)
    version, until = cache.fill(key, place, b"one")
    update = Update(Op.FILL_LOW, place, version + 1, until, 3, b"two".ljust(64))
    assert [cache.update(key, update).op for _ in range(2)] == [Op.ACCEPTED] * 2
    assert cache.read(key) == b"two"


def test_fill_that_is_cut_short_changes_nothing(cache):
    key = cache.key()
    place = cache.install(key, arrays=1)
    version, until = cache.fill(key, place, b"one")
    short = wire.pack_update(Update(Op.FILL_LOW, place, version + 1, until, 3, b"two".ljust(40)))
    frame = udp_frame(SERVER, cache.switch.address, UDP_PORT, UDP_PORT, short)
    assert cache.send(cache.homes["server0"], frame) == []
    assert cache.read(key) == b"one"


def test_lease_ends_by_the_switchs_clock_and_does_not_return_after_the_wrap(cache):
    key = cache.key()
    cache.set_ticks(5000)
    _, until = cache.fill(key, cache.install(key), b"value", lease_ticks=100)
    assert until == 5100
    for ticks, expected in ((5099, b"value"), (5100, "miss"), (2**32 + 5050, "miss")):
        cache.set_ticks(ticks)
        assert cache.read(key) == expected


def test_lease_from_before_the_wrap_ends_at_the_wrap(cache):
    key = cache.key()
    cache.set_ticks(MAX_TICK - 50)
    cache.fill(key, cache.install(key), b"value", lease_ticks=50)
    assert cache.read(key) == b"value"
    cache.set_ticks(MAX_TICK + 3)
    assert cache.read(key) == "miss"


def test_copy_that_shares_a_lease_is_served_only_while_both_last(cache):
    def renew(place, version, until):
        return cache.update(key, Update(Op.RENEW, place, version, until)).op

    key, number = cache.key(), 3
    cache.set_ticks(5000)
    place = cache.install(key, entry=600, ticket=number << wire.TICKET_SERIAL_BITS | 1)
    shared = wire.Place(place.ticket + 1, number, 0, 0, place.home_port)
    cache.tables.install_lease(shared)
    _, own_end = cache.fill(key, place, b"value", lease_ticks=int(COPY_LEASE_S / wire.TICK_S))
    assert cache.read(key) == "miss"
    assert renew(shared._replace(ticket=shared.ticket + 1), 1, 5100) == Op.REFUSED
    assert cache.read(key) == "miss"
    assert renew(shared, 1, 5100) == Op.ACCEPTED
    for ticks, expected in ((5099, b"value"), (5100, "miss"), (2**32 + 5050, "miss")):
        cache.set_ticks(ticks)
        assert cache.read(key) == expected
    cache.set_ticks(own_end - 1)
    renew(shared, 2, own_end + 100)
    assert cache.read(key) == b"value"
    cache.tables.install_lease(successor := shared._replace(ticket=shared.ticket + 1))
    assert (renew(shared, 3, own_end + 100), cache.read(key)) == (Op.REFUSED, "miss")
    renew(successor, 1, own_end + 100)
    cache.set_ticks(own_end)
    assert cache.read(key) == "miss"


def test_longest_lease_that_a_fabric_may_set_is_honoured(cache):
    key = cache.key()
    cache.fill(key, cache.install(key), b"value", lease_ticks=int(MAX_LEASE_S / wire.TICK_S))
    assert cache.read(key) == b"value"


def test_only_a_spine_passes_over_reads_that_are_aimed_at_the_leaf(cache):
    key = cache.key()
    cache.fill(key, cache.install(key), b"value")
    ops = [cache.get(key, layer=layer)[1].payload[1] for layer in (Layer.SPINE, Layer.LEAF)]
    assert ops == [Op.HIT, Op.GET if cache.layer == Layer.SPINE else Op.HIT]


def test_command_on_a_cached_key_goes_to_its_server(cache):
    key = cache.key()
    cache.fill(key, cache.install(key), b"value")
    payload = query(Op.COMMAND, key, body=b"arguments", layer=cache.layer)
    out, datagram = cache.send_udp(cache.upstream[0], CLIENT, SERVER, payload)
    assert (out, datagram.payload[1]) == (cache.homes["server0"], Op.COMMAND)
    assert datagram.payload.endswith(b"arguments")


def test_each_key_has_its_own_count_of_reads(cache):
    keys = [cache.key(server) for server in cache.homes]
    for reads, key in enumerate(keys, start=2):
        cache.fill(key, cache.install(key), b"value")
        for turn in range(reads):
            cache.read(key, cache.upstream[turn % len(cache.upstream)])
    assert cache.tables.read_counts(map(id_of, keys)) == {id_of(keys[0]): 2, id_of(keys[1]): 3}
    assert cache.tables.hits() == 5


def test_hits_and_servers_replies_carry_the_switchs_id_and_load(cache):
    key = cache.key()
    cache.fill(key, cache.install(key), b"value")
    cache.agent.step(MAP, 0.0)
    for _ in range(20):
        cache.read(key)
    cache.agent.step(MAP, 0.5)
    reply = query(Op.VALUE, key, body=b"value")
    _, passing = cache.send_udp(cache.homes["server0"], SERVER, CLIENT, reply, (UDP_PORT, 40000))
    field = "spine" if cache.layer == Layer.SPINE else "leaf"
    for datagram in (cache.get(key)[1], passing):
        header = wire.unpack_query(datagram.payload)._asdict()
        # 20 requests in the first half second, on a scale of 2048 to the octave.
        assert (header[field], header[f"{field}_load"]) == (MAP.switch_ids[cache.name], 10972)
