"""Runs of alike updates and reads have the outcome that the same have one by one."""

import random

import pytest

from bfrt.probe import SOURCE, exits, frame, pb
from distcache_agent.bfrt import BatchError, Count, Entry, SchemaError
from distcache_core.bfrt.channel import ALL_PIPES
from distcache_softswitch.bfrt import Driver
from distcache_softswitch.device import build, open_device
from support.tna import needs_xdp

HOSTS = 24
FRESH = {"table_flags": {"from_hw": True}}


def updates_of_one_shape(raw, rng):
    """Now and then a key is absent, a table full, an index beyond the last or a value too wide."""

    def port():
        return rng.choice([1, 2, 129] * 10 + [512])

    def address():
        return rng.randrange(2 * HOSTS)

    aimed = rng.choice([{}, {"entry_tgt": {"pipe_id": 1}}])
    shape = rng.choice(
        [
            lambda: ("INSERT_OR_MODIFY", raw.host(address(), port())),
            lambda: ("INSERT_OR_MODIFY", raw.entry("hosts", address(), "to_host")),
            lambda: ("INSERT", raw.host(address(), port())),
            lambda: ("DELETE", raw.entry("hosts", address())),
            lambda: ("INSERT_OR_MODIFY", raw.entry("copies", port(), "copy", {"session": port()})),
            lambda: ("DELETE", raw.entry("copies", port())),
            lambda: ("MODIFY", raw.entry("tally", rng.randrange(17), data={"f1": port()}, **aimed)),
            lambda: ("MODIFY", raw.entry("pairs", address(), data={"high": port()}, **aimed)),
        ]
    )
    return [shape() for _ in range(rng.randrange(1, 12))]


def reads_of_one_shape(raw, rng):
    flags = rng.choice([FRESH, FRESH, {}])
    table, keys, data = rng.choice(
        [
            ("hosts", 2 * HOSTS, {"$COUNTER_SPEC_PKTS": b"", "$COUNTER_SPEC_BYTES": b""}),
            ("hosts", 2 * HOSTS, {}),
            ("tally", 17, {}),
            ("pairs", 2 * HOSTS, {}),
        ]
    )
    entities = [raw.entry(table, rng.randrange(keys), None, data, **flags) for _ in range(4)]
    for entity in entities:
        for field in entity.table_entry.data.fields:
            field.ClearField("stream")
    return entities


@pytest.mark.parametrize("engine", ["user", pytest.param("xdp", marks=needs_xdp)])
def test_runs_change_refuse_and_answer_as_single_items_do(engine, raw, monkeypatch):
    program, rng = build(SOURCE, engine, {"HOSTS": HOSTS}), random.Random(0)
    with open_device(program, engine) as first, open_device(program, engine) as second:
        by_runs, singly = Driver(first, pb), Driver(second, pb)
        monkeypatch.setattr(singly._tables, "_table_for_runs", lambda entry: None)
        for _ in range(300):
            head = {"p4_name": "probe", "target": {"pipe_id": rng.choice([ALL_PIPES] * 5 + [0])}}
            write = pb.WriteRequest(**head)
            for kind, entity in updates_of_one_shape(raw, rng) + updates_of_one_shape(raw, rng):
                write.updates.add(type=kind, entity=entity)
            read = pb.ReadRequest(**head, entities=reads_of_one_shape(raw, rng))
            packet = rng.choice([0, 128]), frame(rng.randrange(2 * HOSTS), rng.randrange(16))
            ours, theirs = (
                (
                    driver._tables.write(write, False, False),
                    driver.device.inject(*packet),
                    driver.read(read, error_in_resp=True),
                )
                for driver in (by_runs, singly)
            )
            assert ours == theirs


def test_a_long_batch_goes_to_the_device_in_one_piece(switch, device, monkeypatch):
    hosts, keys = switch.table("hosts"), [(address,) for address in range(600)]
    hosts.upsert([Entry((0,), "to_host", {"port": 1})])
    hosts.counters([(0,)])
    for single in "table_set", "direct_counter_read":
        monkeypatch.setattr(device, single, None)
    hosts.upsert(Entry(key, "to_host", {"port": 2}) for key in keys)
    assert exits(device, 599) == [2]
    assert hosts.counters(keys) == dict.fromkeys(keys, Count(0, 0)) | {(599,): Count(1, 64)}


def test_writes_together_share_a_call_and_keep_their_own_positions(switch, driver, monkeypatch):
    calls, write = [], driver.write
    monkeypatch.setattr(driver, "write", lambda *args: calls.append(args) or write(*args))
    tally = switch.register("tally")
    with pytest.raises(BatchError, match="tally: item 1: INVALID") as caught, switch.together():
        switch.table("hosts").delete([(1,)])
        tally.write({1: 10}, pipe=0)
        tally.write({1: 11, 16: 0}, pipe=1)
        switch.register("pairs").clear()
    assert (len(calls), list(caught.value.failures)) == (1, [1])
    assert (tally.read([1], pipe=0), tally.read([1], pipe=1)) == ({1: 10}, {1: 11})


def test_held_writes_go_before_a_read_and_not_after_an_exception(switch):
    tally = switch.register("tally")
    with pytest.raises(SchemaError), switch.together():
        tally.write({1: 10}, pipe=0)
        assert tally.read([1], pipe=0) == {1: 10}
        tally.write({1: 11}, pipe=0)
        tally.write({1: 1 << 16}, pipe=0)
    assert tally.read([1], pipe=0) == {1: 10}
