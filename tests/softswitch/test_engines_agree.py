"""Seeded random tables and packets leave both engines with the same output and state.

Addresses, ports and ids are drawn from a few values each, so that packets meet the entries.
"""

import random
from collections import Counter
from socket import inet_ntoa

import pytest

from distcache_core import wire
from distcache_core.programs import source_dir
from distcache_softswitch.device import Lpm, Ternary, build, open_device
from support.frames import TCP, ip_frame, udp_frame
from support.tna import needs_xdp

PORTS = [1, 2, 129, 130]
ADDRESSES = [0x0A000001, 0x0A000102, 0x0A010203, 0xC0A80001]
KEY_IDS = [0, 1, *(random.Random(seed).getrandbits(128) for seed in range(10))]


def draw(rng, name, width):
    if width == 9:
        return rng.choice([*PORTS * 4, 68, 196])
    if width == 128:
        return rng.choice(KEY_IDS)
    if width == 32 and any(word in name for word in ("address", "destination", "server")):
        return rng.choice(ADDRESSES)
    if "side" in name:
        return rng.choice([1, 2, 2, 2])
    if "arrays" in name or rng.random() < 0.1:
        return rng.getrandbits(width)
    return rng.choice([0, 1, 1, 1, 2]) % (1 << width)


def draw_data(rng, fields):
    return {field["name"]: draw(rng, field["name"], field["type"]["width"]) for field in fields}


def draw_entry(rng, table):
    key = {}
    for field in table["key"]:
        if width := field["type"].get("width"):
            value = draw(rng, field["name"], width)
            key[field["name"]] = {
                "Exact": value,
                "LPM": Lpm(value, rng.randint(0, width)),
                "Ternary": Ternary(value, rng.choice([0, (1 << width) - 1])),
            }[field["match_type"]]
    actions = [a for a in table["action_specs"] if a["action_scope"] != "DefaultOnly"]
    action = rng.choice(actions)
    return key, action["name"], draw_data(rng, action["data"])


def configure(rng, schema, both):
    """Returns the entries that have direct counters."""
    counted = []
    for session in (1, 2):
        both("mirror_set", session, rng.choice(PORTS))
    for table in schema["tables"]:
        name = table["name"]
        if table["table_type"] == "Register":
            for index in range(min(3, table["size"])):
                fields = draw_data(rng, [item["singleton"] for item in table["data"]])
                both("register_write", name, index, fields)
        elif table["table_type"] == "Counter" or "ConstTable" in table["attributes"]:
            continue
        elif table["key"]:
            both("table_clear", name)
            few = any(field["type"].get("width") in (32, 128) for field in table["key"])
            for priority in range(min(table["size"], 5 if few else 24)):
                key, action, data = draw_entry(rng, table)
                both("table_set", name, key, action, data, priority)
                counted += [(name, key, priority)] if table["data"] else []
        elif not table["has_const_default_action"]:
            both("table_set_default", name, *draw_entry(rng, table)[1:])
    return counted


def draw_frame(rng, tick):
    src, dst = (inet_ntoa(rng.choice(ADDRESSES).to_bytes(4)) for _ in range(2))
    kind, small = rng.random(), lambda: draw(rng, "", 8)
    if kind < 0.05:
        frame = rng.randbytes(rng.randint(14, 1514))
    elif kind < 0.1:
        arp = bytes.fromhex("0806 000108000604 0001") + rng.randbytes(16)
        frame = rng.randbytes(12) + arp + rng.choice(ADDRESSES).to_bytes(4)
    elif kind < 0.2:
        body, options = rng.randbytes(rng.randrange(1470)), bytes(rng.choice([0, 4]))
        frame = ip_frame(src, dst, TCP, body, ttl=rng.choice([1, 64]), options=options)
    else:
        if kind < 0.45:
            op = rng.choice([wire.Op.LEASE, wire.Op.FILL_LOW, wire.Op.FILL_HIGH, wire.Op.ACCEPTED])
            place = wire.Place(small(), small(), small(), rng.randrange(256), rng.choice(PORTS))
            update = wire.Update(op, place, 300, tick + rng.randrange(9000), 9, rng.randbytes(64))
            message = wire.pack_update(update)
        else:
            op = rng.choice([wire.Op.GET] * 4 + [wire.Op.COMMAND, wire.Op.VALUE])
            key_id = rng.choice(KEY_IDS).to_bytes(16)
            tail = [small() for _ in range(6)]
            message = wire.QUERY.pack(wire.WIRE_VERSION, op, small(), 0, small(), key_id, *tail)
        frame = udp_frame(src, dst, rng.randrange(65536), wire.UDP_PORT, message)
    mutant = bytearray(frame)
    if rng.random() < 0.2:
        mutant[rng.randrange(min(len(mutant), 90))] ^= 1 << rng.randrange(8)
    if rng.random() < 0.1:
        del mutant[rng.randint(14, len(mutant)) :]
    return bytes(mutant)


@needs_xdp
@pytest.mark.parametrize("name", ["spine", "storage_leaf", "client_leaf"])
def test_user_and_xdp_give_the_same_frames_digests_registers_and_counters(name):
    rng, seen, tick = random.Random(name), Counter(), 0
    programs = [build(source_dir() / f"{name}.p4", engine) for engine in ("user", "xdp")]
    schema = programs[0].schema
    with open_device(programs[0], "user") as user, open_device(programs[1], "xdp") as xdp:

        def both(method, *arguments):
            result = getattr(user, method)(*arguments)
            assert getattr(xdp, method)(*arguments) == result, (method, arguments)
            return result

        for _ in range(16):
            counted = configure(rng, schema, both)
            for _ in range(1000):
                tick += rng.randrange(3)
                both("set_clock", tick << 16)
                frame = draw_frame(rng, tick)
                for _, output in both("inject", rng.choice(PORTS), frame):
                    seen["frames"] += 1
                    seen["grown"] += len(output) > len(frame)
            seen["digests"] += len(both("poll_digests"))
            for entry in counted:
                both("direct_counter_read", *entry)
            for table in schema["tables"]:
                if table["table_type"] in ("Register", "Counter"):
                    for index in range(min(3, table["size"])):
                        both(f"{table['table_type'].lower()}_read", table["name"], index)
        both("drops")
        # Every cell of every register, as raw bytes: reading them one by one would take minutes.
        for register in programs[0].layout["registers"].values():
            start, size = register["offset"], register["size"] * register["cell_bytes"]
            for offset in range(start, start + size, 256):
                seen["written"] += any(b"".join(both("_read", register["gress"], offset, 256)))
    assert seen["frames"] > 2000 and seen["written"], seen
    assert not schema["learn_filters"] or (seen["digests"] and seen["grown"]), seen
