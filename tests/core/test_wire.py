"""The wire format: equal to the P4's, fixed for good, and safe to parse."""

import re
import struct
from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_agent import entries
from distcache_agent.agent import DROP_REASONS
from distcache_core import keys, wire
from distcache_core.errors import WireError
from distcache_core.programs import source_dir
from distcache_core.wire import Op, Place, Update

P4 = "\n".join((source_dir() / f"{name}.p4").read_text() for name in ("constants", "headers"))
CONSTANTS = {name: int(text, 0) for name, text in re.findall(r"const \S+ (\w+) = (\w+);", P4)}
WIDTHS = {"PortId_t": 9} | {name: int(w) for w, name in re.findall(r"typedef bit<(\d+)> (\w+)", P4)}
seeded = settings(derandomize=True, deadline=None)


def p4_fields(*headers):
    bodies = "".join(re.search(rf"header {name} {{(.*?)}}", P4, re.S)[1] for name in headers)
    return [
        (name, WIDTHS.get(kind) or int(kind[4:-1]))
        for kind, name in re.findall(r"(\S+) (\w+);", bodies)
    ]


def test_numbers_are_the_p4s():
    ours = {"UDP_PORT": wire.UDP_PORT, "WIRE_VERSION": wire.WIRE_VERSION}
    ours |= {name: Op[name[3:]] for name in CONSTANTS if name.startswith("OP_")}
    ours |= {f"LAYER_{layer.name}": layer for layer in wire.Layer if layer}
    ours |= {f"DROP_{reason.upper()}": number for number, reason in DROP_REASONS.items()}
    ours |= {"SIDE_CLIENT": entries.SIDE_CLIENT, "SIDE_FABRIC": entries.SIDE_FABRIC}
    ours |= {"CLASS_REQUEST": entries.CLASS_REQUEST << 4, "CLASS_REPLY": entries.CLASS_REPLY << 4}
    assert ours == {name: CONSTANTS[name] for name in ours}
    assert f"#define PARTITIONS {keys.PARTITIONS}" in (source_dir() / "sizes.p4").read_text()


def test_query_header_is_the_p4s():
    widths = [
        8 * struct.calcsize(code)
        for code in re.findall(
            r"\d*[a-zA-Z]", wire.QUERY.format.replace("I", "4s").replace("Q", "8s")
        )
    ]
    assert list(zip(wire.Query._fields, widths, strict=True)) == p4_fields("base_h", "query_h")


def test_update_header_is_the_p4s():
    place = Place(ticket=11, entry=12, slot=13, arrays=14, home_port=0x10F)
    packed = wire.pack_update(Update(Op.FILL_LOW, place, version=16, time=17, value_length=18))
    number, found = int.from_bytes(packed), {}
    for name, width in reversed(p4_fields("base_h", "place_h", "update_h")[1:]):
        number, found[name] = number >> width, number % (1 << width)
    rest = {"op": Op.FILL_LOW, "layer": 0, "value_length": 18, "reserved": 0}
    assert found == {**place._asdict(), "version": 16, "time": 17, **rest}
    assert number == wire.WIRE_VERSION


def test_version_1_never_changes():
    """Stored keys are placed by these ids, and deployed clients send these bytes."""
    id_of = keys.KeyHasher(bytes(range(16))).id_of
    assert id_of(b"key").hex() == "6ae5770678ff5b3bbc7ad7f7e337104b"
    assert id_of(b"{user}:name").hex() == "fb3ec2ad47e6d81440d6a22bfc4baf59"
    assert wire.pack_request(Op.GET, 2, bytes([3] * 16), 4).hex() == (
        "01010000" + "0000000000000002" + "03" * 16 + "04000000" + "00" * 8
    )
    assert wire.pack_arguments([b"DEL", b""]) == b"\0\0\0\x03DEL\0\0\0\0"
    assert (wire.OWNER.format, wire.PASS.format) == ("!HH4sQQQ", "!QQ")


def test_hash_tag_places_keys_together_and_keeps_them_distinct():
    id_of = keys.KeyHasher(bytes(16)).id_of
    together = [id_of(key) for key in (b"user", b"{user}", b"a{user}b", b"{user}{other}")]
    assert len(set(together)) == 4 and len(set(map(keys.token_of, together))) == 1
    untagged = [b"{}%d{user}" % number for number in range(50)]
    assert len({keys.token_of(id_of(key)) for key in untagged}) > 45


@seeded
@given(st.lists(st.binary(), min_size=1))
def test_arguments_come_back(arguments):
    message = wire.pack_request(Op.COMMAND, 1, bytes(16), 0) + wire.PASS.pack(2, 3)
    assert wire.unpack_command(message + wire.pack_arguments(arguments)) == (2, 3, arguments)


@seeded
@given(st.binary(max_size=100).map(lambda rest: b"\x01" + rest.ljust(len(rest) * 2, b"\0")))
def test_what_parses_packs_to_the_same_bytes_and_the_rest_is_our_error(message):
    with suppress(WireError):
        assert message.startswith(wire.QUERY.pack(*wire.unpack_query(message)))
    with suppress(WireError):
        owner, payload = wire.unpack_owner(message)
        assert message[wire.QUERY.size :] == wire.OWNER.pack(*owner) + payload
    with suppress(WireError):
        assert message.endswith(wire.pack_arguments(wire.unpack_command(message)[2]))
    with suppress(WireError):
        assert wire.pack_update(wire.unpack_update(message))[14:] == message[14:]
