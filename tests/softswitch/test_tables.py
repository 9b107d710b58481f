"""Match tables as the control plane drives them, against a plain search of a list."""

import random

import pytest

from distcache_softswitch.device import Count, Lpm, Ternary
from distcache_softswitch.errors import InvalidArgumentError, NotFoundError, TableFullError
from support.tna import device_fixture, source

SIZE = 40
# Each table's match kind and width. All but `short` also match exactly on the 4-bit `tag`.
TABLES = {
    "short": ("exact", 6),
    "wide": ("exact", 128),
    "prefix": ("lpm", 32),
    "wide_prefix": ("lpm", 128),
    "masked": ("ternary", 70),
}
SET, FALLBACK = "Ingress.set", "Ingress.fallback"

switch = device_fixture(
    source(
        top="header h_t { bit<4> which; bit<4> tag; bit<128> key; bit<72> result; }",
        locals="""
        action set(bit<65> value) { hdr.h.result = (bit<72>) value; }
        action fallback(bit<8> value) { hdr.h.result = 8w0xff ++ 56w0 ++ value; }"""
        + "".join(
            f"""table {name} {{
                key = {{
                    hdr.h.key[{width - 1}:0]: {kind} @name("key");
                    {"" if name == "short" else 'hdr.h.tag: exact @name("tag");'}
                }}
                actions = {{ set; @defaultonly fallback; }}
                default_action = fallback(1);
                size = {SIZE};
            }}"""
            for name, (kind, width) in TABLES.items()
        )
        + """
        DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES) seen;
        action tally(bit<8> value) { seen.count(); hdr.h.result[7:0] = value; }
        table counted {
            key = { hdr.h.key: exact; }
            actions = { tally; NoAction; }
            const default_action = NoAction();
            counters = seen;
        }
        table fixed { key = { hdr.h.tag: exact; } actions = { set; }
                      const entries = { 1: set(2); } }""",
        apply="".join(
            f"if (hdr.h.which == {which}) {{ {name}.apply(); }}"
            for which, name in enumerate([*TABLES, "counted", "fixed"])
        ),
    )
)


def look_up(device, name, key, tag=0, port=0):
    which = [*TABLES, "counted"].index(name)
    [(_, frame)] = device.inject(port, bytes([which << 4 | tag]) + key.to_bytes(16) + bytes(9))
    return int.from_bytes(frame[17:])


def missed(value):
    return 0xFF << 64 | value


@pytest.mark.parametrize("name", TABLES)
def test_lookups_agree_with_a_search_through_inserts_changes_and_deletes(switch, name):
    rng, (kind, width), table = random.Random(name), TABLES[name], f"pipe.Ingress.{name}"
    full, tags = (1 << width) - 1, [0] if name == "short" else [0, 9]
    stems = [rng.getrandbits(width) for _ in range(2)]
    keys = [rng.choice(stems) ^ rng.getrandbits(rng.randint(1, width)) for _ in range(150)]
    model, hits, refusals = {}, 0, 0
    for step in range(900):
        value, tag, rank, mask = rng.choice(keys), rng.choice(tags), 0, full
        if kind == "lpm":
            rank = rng.choice([0, width, rng.randint(0, width), rng.randint(0, width)])
            mask = full >> rank << rank
        elif kind == "ternary":
            rank, mask = step, rng.getrandbits(width) & full << rng.randrange(width)
        if model and rng.random() < 0.4:
            rank, value, mask, tag = rng.choice(list(model))
        field = {"lpm": Lpm(value, width - rank), "ternary": Ternary(value, mask)}.get(kind, value)
        key = {"key": field} if name == "short" else {"key": field, "tag": tag}
        entry = (rank, value & mask, mask, tag)
        if step == 600:
            switch.table_clear(table)
            model.clear()
        elif entry in model and rng.random() < 0.4:
            switch.table_delete(table, key, rank)
            del model[entry]
        elif entry not in model and len(model) == SIZE:
            refusals += 1
            with pytest.raises(TableFullError, match=f"{table} is full"):
                switch.table_set(table, key, SET, {"value": 0}, rank)
        else:
            model[entry] = rng.getrandbits(65)
            switch.table_set(table, key, SET, {"value": model[entry]}, rank)
        for probe in (value, rng.choice(keys)):
            found = [e for e in model if probe & e[2] == e[1] and e[3] == tag]
            hits += bool(found)
            expected = model[min(found)] if found else missed(1)
            assert look_up(switch, name, probe, tag, port=step % 2 * 128) == expected
    assert 500 < hits < 1800
    assert refusals or name == "short"


def test_a_default_action_can_be_changed_and_restored(switch):
    table = "pipe.Ingress.wide"
    switch.table_set_default(table, FALLBACK, {"value": 7})
    switch.table_clear(table)
    assert look_up(switch, "wide", 5) == missed(7)
    assert switch.table_default(table) == (FALLBACK, {"value": 7})
    switch.table_reset_default(table)
    assert look_up(switch, "wide", 5) == missed(1)
    assert switch.table_default(table) == (FALLBACK, {"value": 1})


def test_a_direct_counter_is_per_pipe_survives_a_change_and_restarts_with_its_entry(switch):
    table, key = "pipe.Ingress.counted", {"hdr.h.key": 3}
    switch.table_set(table, key, "Ingress.tally", {"value": 1})
    for port in (0, 128, 129):
        look_up(switch, "counted", 3, port=port)
    switch.table_set(table, key, "Ingress.tally", {"value": 2})
    assert switch.direct_counter_read(table, key) == [Count(1, 30), Count(2, 60)]
    switch.direct_counter_write(table, key, Count(7, 8), pipe=0)
    assert switch.direct_counter_read(table, key) == [Count(7, 8), Count(2, 60)]
    switch.table_delete(table, key)
    with pytest.raises(NotFoundError):
        switch.direct_counter_read(table, key)
    switch.table_set(table, key, "Ingress.tally", {"value": 2})
    assert switch.direct_counter_read(table, key) == [Count(0, 0)] * 2


def test_a_bad_write_names_its_fault_and_changes_nothing(switch):
    short, one = "pipe.Ingress.short", {"value": 1}
    switch.table_set(short, {"key": 1}, SET, {"value": 5})
    for table, key, action, data, cause in [
        ("pipe.Ingress.absent", {"key": 1}, SET, one, "not among the tables"),
        (short, {"key": 64}, SET, one, "takes 6 bits"),
        (short, {"key": -1}, SET, one, "takes 6 bits"),
        (short, {}, SET, one, "key is exact"),
        (short, {"key": 1, "other": 1}, SET, one, "has the keys"),
        (short, {"key": Lpm(1, 6)}, SET, one, "key is exact"),
        ("pipe.Ingress.prefix", {"key": Lpm(0, 33), "tag": 0}, SET, one, "lpm on 32 bits"),
        (short, {"key": 1}, "Ingress.tally", one, "has no action"),
        (short, {"key": 1}, FALLBACK, one, "@defaultonly"),
        (short, {"key": 1}, SET, {}, "needs a value for value"),
        (short, {"key": 1}, SET, {"value": 1 << 65}, "takes 65 bits"),
        (short, {"key": 1}, SET, {"value": 1, "other": 1}, "has no field other"),
        ("pipe.Ingress.fixed", {"hdr.h.tag": 2}, SET, one, "are const"),
    ]:
        with pytest.raises(InvalidArgumentError, match=cause):
            switch.table_set(table, key, action, data)
    with pytest.raises(InvalidArgumentError, match="is const"):
        switch.table_set_default("pipe.Ingress.counted", "NoAction", {})
    with pytest.raises(NotFoundError):
        switch.table_delete(short, {"key": 2})
    assert look_up(switch, "short", 1) == 5
