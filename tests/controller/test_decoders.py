"""Whatever the bytes, a decoder returns a value of its type or raises the project's error."""

import contextlib
import zlib
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_controller import messages
from distcache_controller.detector import Detector
from distcache_controller.etcd_store import parse_reply
from distcache_controller.paxos.acceptor import AcceptorState
from distcache_controller.peers import Batch
from distcache_controller.record import Record
from distcache_controller.remap import Remapper, first_map
from distcache_controller.store import StoreError
from distcache_core.controller_api import Apply, SwitchReport, Sync
from distcache_core.errors import WireError
from distcache_core.fabric_map import Move
from distcache_core.map_codec import MAX_MAP_BYTES, decode_map, encode_map
from distcache_core.rpc import decode, encode
from support.control_plane import link, make_fabric

MAP = replace(first_map(make_fabric()), dead=("spine0",), broken_links=(link("leaf0", "spine1"),))
BEGUN, PLANNED = Move(0, 9, "server1", "server0", 5), Move(5, 99, "server0", "server1")
MOVING = {"moves": (BEGUN,), "planned": (PLANNED,), "next_fabric": make_fabric(racks=1)}
ENTRY = messages.Entry(3, b"value", {"a": 1}, 9)
BATCH = Batch(
    "test/0",
    [
        messages.Request("accept", 2, (1, 5), ENTRY),
        messages.Answer("prepare", 2, (1, 5), 1, (1, 5), (1, 4), ENTRY),
        messages.Behind(2),
        messages.Chosen(ENTRY),
        messages.Announce(1, 3),
        messages.Ack(1, 7, {"spine0": messages.Relayed(0.1, 3, SwitchReport(True, ("1/0",)))}),
        messages.Canvass(),
        messages.Support(),
    ],
)
SAMPLES = [
    BATCH,
    AcceptorState("a", 1, ENTRY, (2, 2), (1, 1), ENTRY),
    Sync("test/0", 3, "origin", 2, SwitchReport(True, ("1/0",), 2), 0.25),
    Apply(MAP.fabric),
]
thorough = settings(max_examples=150, deadline=None, derandomize=True, database=None)
edits = st.lists(st.tuples(st.integers(0, 1 << 16), st.binary(max_size=2)), min_size=1, max_size=3)


def edited(data, changes):
    for place, replacement in changes:
        at = place % len(data)
        data = data[:at] + replacement + data[at + 1 :]
    return data


def test_what_is_encoded_is_decoded():
    assert decode_map(encode_map(MAP)) == MAP
    for sample in SAMPLES:
        assert decode(encode(sample), type(sample)) == sample


@thorough
@given(st.sampled_from(SAMPLES), edits)
def test_a_damaged_message_is_a_wire_error_or_a_message(sample, changes):
    with contextlib.suppress(WireError):
        assert isinstance(decode(edited(encode(sample), changes), type(sample)), type(sample))


@thorough
@given(edits)
def test_a_damaged_map_is_refused_or_can_be_acted_on(changes):
    try:
        found = decode_map(zlib.compress(edited(encode(replace(MAP, **MOVING)), changes)))
    except WireError:
        return
    for key_id in (bytes(16), b"\xff" * 16):
        assert found.fabric.leaf_of(found.server_of(key_id)) in found.switch_ids
    Remapper().step(Detector(found.fabric, 0).assess(found, 0)[0], 0)


@thorough
@given(st.binary(max_size=64))
def test_noise_is_refused(noise):
    for decoder in (decode_map, Record.decode, lambda data: decode(data, Batch), parse_reply):
        with pytest.raises((WireError, StoreError)):
            decoder(noise)


@thorough
@given(edits)
def test_a_damaged_answer_from_etcd_is_a_store_error_or_an_answer(changes):
    body = b'{"header":{"revision":"7"},"kvs":[{"mod_revision":"5","value":"AAEC"}],"count":"1"}'
    with contextlib.suppress(StoreError):
        assert all(isinstance(kv.value, bytes) for kv in parse_reply(edited(body, changes)).kvs)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"partitions": b"\x01"}, "1 partitions"),
        ({"partitions": b"\x09" * 4096}, "belongs to no spine"),
        ({"switch_ids": MAP.switch_ids | {"spine1": 1}}, "used twice"),
        ({"ranges": MAP.ranges[:1]}, "do not cover"),
        ({"ranges": MAP.ranges[::-1]}, "do not fit"),
        ({"dead": ("spine9",)}, "unknown switch"),
        ({"broken_links": (link("leaf0", "leaf1"),)}, "unknown link"),
        ({"moves": (Move(0, 9, "server0", "server1", 5),)}, "its target does not have"),
        ({"moves": (Move(0, 1 << 15, "server1", "server0", 5),)}, "its target does not have"),
        ({"moves": (Move(0, 9, "server7", "server0", 5),)}, "not from another"),
        ({"moves": (Move(0, 9, "server1", "server0"),)}, "no number of its own"),
        ({"moves": (BEGUN, replace(BEGUN, first=20, last=29))}, "no number of its own"),
        ({"moves": (BEGUN, replace(BEGUN, first=9, number=6))}, "the same tokens"),
        ({"planned": (Move(0, 9, "server1", "server0"),)}, "its source does not have"),
        ({"planned": (Move(9, 0, "server0", "server1"),)}, "its source does not have"),
        ({"planned": (Move(0, 9, "server0", "server0"),)}, "not to another"),
        ({"planned": (PLANNED, PLANNED)}, "the same tokens"),
        ({"next_fabric": make_fabric(racks=3)}, "that it lacks"),
        ({"next_fabric": replace(MAP.fabric, name="other")}, "another name"),
        ({"next_fabric": replace(MAP.fabric, racks={})}, "in its next fabric"),
    ],
)
def test_a_map_that_does_not_hang_together_is_refused_with_the_cause(changes, cause):
    with pytest.raises(WireError, match=cause):
        decode_map(encode_map(replace(MAP, **changes)))


@pytest.mark.parametrize("part", [None, *MOVING])
def test_a_map_has_format_2_only_while_the_first_release_would_misread_it(part):
    sample = replace(MAP, **{part: MOVING[part]}) if part else MAP
    data = encode_map(sample)
    assert decode(zlib.decompress(data), dict)["format"] == (2 if part else 1)
    assert decode_map(data) == sample


def test_a_map_of_a_later_format_is_refused_whatever_its_shape():
    with pytest.raises(WireError, match="format 5"):
        decode_map(zlib.compress(encode({"format": 5, "ranges": "a later shape"})))


def test_a_record_of_a_later_format_is_refused():
    with pytest.raises(WireError, match="format 2"):
        Record.decode(Record("a", 1, b"", format=2).encode())


def test_input_that_is_endlessly_nested_or_inflates_without_bound_is_refused():
    with pytest.raises(WireError):
        decode(b"\x81\xa1x" + b"\x91" * 1_000_000, Sync)
    with pytest.raises(WireError, match="too large"):
        decode_map(zlib.compress(bytes(MAX_MAP_BYTES + 1), 1))
