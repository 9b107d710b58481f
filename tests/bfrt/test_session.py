"""What the agent can do with a session, on every transport."""

import pytest

from bfrt.probe import ETHER_TYPE, eventually, exits, frame
from distcache_agent.bfrt import (
    BatchError,
    Code,
    Count,
    DeviceConfig,
    Entry,
    Lpm,
    MirrorSession,
    PortSettings,
    SchemaError,
    Ternary,
)

ANY = (ETHER_TYPE, Ternary(0, 0), 9)


def host(address, port=1):
    return Entry((address,), "to_host", {"port": port})


def test_entries_of_every_match_kind_forward_and_read_back(switch, device):
    tables = {
        "hosts": [host(1, 129)],
        "routes": [Entry((Lpm(10 << 24, 8),), "forward", {"port": 2})],
        "rules": [
            Entry((ETHER_TYPE, Ternary(0x40, 0xF0), 2), "forward", {"port": 3}),
            Entry((ETHER_TYPE, Ternary(0x44, 0xFF), 1), "forward", {"port": 4}),
        ],
    }
    for name, entries in tables.items():
        switch.table(name).upsert(entries)
        assert switch.table(name).entries() == entries
    addresses = (1, 10 << 24 | 5, 0x41, 0x44)
    assert [exits(device, address) for address in addresses] == [[129], [2], [3], [4]]
    for name, entries in tables.items():
        switch.table(name).delete(entry.key for entry in entries)
    assert not any(exits(device, address) for address in addresses)


def test_neither_an_empty_batch_nor_an_empty_key_clears_the_table(switch):
    hosts = switch.table("hosts")
    hosts.upsert([host(1)])
    hosts.delete([])
    hosts.delete(iter(()))
    hosts.delete([(2,)])
    with pytest.raises(SchemaError):
        hosts.delete([()])
    assert hosts.counters([]) == {}
    assert hosts.entries() == [host(1)]
    hosts.clear()
    assert hosts.entries() == []


def test_failures_keep_their_positions_across_calls_and_large_trailers(switch):
    hosts = switch.table("hosts")
    with pytest.raises(BatchError, match="hosts: item 8192: RESOURCE_EXHAUSTED") as caught:
        hosts.upsert([*map(host, range(hosts.size + 2000)), host(0, 9)])
    assert list(caught.value.failures) == list(range(hosts.size, hosts.size + 2000))
    assert {failure.code for failure in caught.value.failures.values()} == {Code.RESOURCE_EXHAUSTED}
    assert host(0, 9) in hosts.entries()


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (host(2, 512), "port takes an integer of 9 bits, not 512"),
        (host(-1), "address takes an integer of 32 bits"),
        (Entry(2, "to_host", {"port": 1}), r"is a tuple \(address\)"),
        (Entry((2,), "to_host", {}), "needs port"),
        (Entry((2,), "to_hots", {"port": 1}), 'Did you mean "to_host"'),
    ],
)
@pytest.mark.parametrize("switch", ["in-process"], indirect=True)
def test_one_bad_entry_keeps_the_whole_batch_from_being_sent(switch, entry, cause):
    with pytest.raises(SchemaError, match=cause):
        switch.table("hosts").upsert([host(1), entry])
    assert switch.table("hosts").entries() == []


def test_a_default_action_applies_and_reads_back(switch, device):
    switch.table("routes").set_default("forward", {"port": 6})
    assert exits(device, 1) == [6]
    assert switch.table("routes").default() == Entry((), "forward", {"port": 6})


def test_counters_are_fresh_and_summed_over_pipes(switch, device):
    hosts = switch.table("hosts")
    hosts.upsert([host(1), host(2)])
    device.inject(0, frame(1, 4))
    assert hosts.counters() == {(1,): Count(1, 64), (2,): Count(0, 0)}
    assert switch.counter("seen").read([4]) == {4: Count(1, 0)}
    device.inject(128, frame(1, 4))
    assert hosts.counters([(3,), (1,)]) == {(1,): Count(2, 128)}
    assert switch.counter("seen").read()[4] == Count(2, 0)


def test_registers_are_written_and_read_in_one_pipe(switch, device):
    tally, pairs = switch.register("tally"), switch.register("pairs")
    tally.write({2: 50}, pipe=1)
    pairs.write({2: {"low": 1, "high": 2}}, pipe=None)
    device.inject(128, frame(99, 2))
    assert (tally.read([2], pipe=0), tally.read(pipe=1)[2]) == ({2: 7}, 51)
    assert pairs.read([2], pipe=0) == {2: {"low": 1, "high": 2}}
    assert pairs.read([2], pipe=1) == {2: {"low": 99, "high": 2}}
    with pytest.raises(SchemaError, match="has low, high"):
        pairs.write({2: {"low": 1}}, pipe=0)
    tally.clear()
    assert tally.read(pipe=1) == dict.fromkeys(range(16), 7)


def test_digests_give_their_pipe_and_fields(switch, device):
    switch.table("rules").upsert([Entry(ANY, "report", {})])
    device.inject(128, frame(5, 6))
    assert eventually(lambda: switch.digests(1.0)) == [(1, {"address": 5, "index": 6})]
    assert switch.digests() == []


def test_the_device_describes_itself(switch):
    assert switch.chip.config() == DeviceConfig("tf1", 2, (68, 69, 70, 71, 196, 197, 198, 199))


def test_a_mirror_session_is_set_replaced_and_deleted(switch, device):
    switch.table("copies").upsert([Entry((1,), "copy", {"session": 3})])
    switch.table("hosts").upsert([host(1)])
    for port in 5, 130:
        switch.chip.set_mirror_sessions({3: MirrorSession(port)})
        assert sorted(exits(device, 1)) == [1, port]
    switch.chip.delete_mirror_sessions([3, 4])
    assert exits(device, 1) == [1]
    with pytest.raises(BatchError, match="no port 300"):
        switch.chip.set_mirror_sessions({3: MirrorSession(300)})


def test_adding_ports_again_disturbs_only_those_that_change(switch, device, monkeypatch):
    switch.chip.add_ports({port: PortSettings() for port in (1, 2, 3)})
    changes = []
    monkeypatch.setattr(device, "port_enable", lambda *change: changes.append(change))
    with pytest.raises(SchemaError, match="BF_SPEED_100G"):
        switch.chip.add_ports({1: PortSettings(speed="100G")})
    switch.chip.add_ports(
        {1: PortSettings(), 2: PortSettings(speed="BF_SPEED_10G"), 3: PortSettings(enabled=False)}
    )
    assert changes == [(2, False), (3, False), (2, True)]
    switch.chip.delete_ports([2, 4])
    assert switch.chip.ports_up() == {1: False, 3: False}
