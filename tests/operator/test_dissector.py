"""The Wireshark dissector, under tshark."""

import json
import re
import socket
import struct
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from distcache_core import bundles, pieces, views, wire
from distcache_core.keys import KeyHasher
from distcache_core.wire import Op, Status
from support.frames import udp_frame
from support.lab import eventually, on_host

DISSECTOR = Path(__file__).parents[2] / "wireshark/distcache.lua"
ETH_P_ALL = 3
SO_RCVBUFFORCE = 33


@pytest.fixture
def dissect(installed, tmp_path):
    """Gives for each frame of ours its fields, each a list, with the Info column under `info`."""

    def run(frames):
        capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, 1)
        for number, frame in enumerate(frames):
            capture += struct.pack("<IIII", 0, number, len(frame), len(frame)) + frame
        names = re.findall(r'^field\("\w+", "(\w+)"', DISSECTOR.read_text(), re.M)
        fields = [*(f"distcache.{name}" for name in (*names, "malformed")), "_ws.col.Info"]
        command = [installed("tshark"), "-n", "-r", "-", "-X", f"lua_script:{DISSECTOR}"]
        command += [
            "-Y",
            "distcache",
            "-T",
            "json",
            *(f"-e{f}" for f in (*fields, "_ws.lua.error")),
        ]
        result = subprocess.run(
            command, input=capture, capture_output=True, check=True, env={"HOME": str(tmp_path)}
        )
        packets = [
            {name.rpartition(".")[2].lower(): v for name, v in packet["_source"]["layers"].items()}
            for packet in json.loads(result.stdout)
        ]
        assert b"Lua" not in result.stderr and not [p for p in packets if "error" in p]
        return packets

    return run


def datagram(payload):
    return udp_frame("10.0.0.1", "10.0.0.2", 40000, wire.UDP_PORT, payload)


def test_constants_are_those_of_the_wire_format():
    source = DISSECTOR.read_text()
    for kind in (wire.Op, wire.Layer, wire.Status):
        body = re.search(rf"local {kind.__name__} = {{(.*?)}}", source, re.S)[1]
        found = {name: int(number, 0) for name, number in re.findall(r"(\w+) = (\w+),", body)}
        assert found == {member.name: member.value for member in kind}
    kinds = re.findall(r"(\w+) = (\d+),", re.search(r"local View = {(.*?)}", source, re.S)[1])
    assert len(kinds) == 3 and all(getattr(views, name) == int(number) for name, number in kinds)
    constants = re.findall(r"^local (?!SHOWN|TCP)([A-Z_]+) = (\d+)$", source, re.M)
    assert len(constants) >= 11
    for name, number in constants:
        wanted = getattr(wire, name, None) or getattr(views, name, None)
        wanted = wanted or getattr(wire, name.removesuffix("_BYTES")).size
        assert int(number) == wanted, name


def test_traffic_of_a_lab_is_read_as_it_was_meant(lab, client, dissect):
    frames, taps = [], []
    for node in ("client0", *lab.fabric.servers):
        with on_host(lab, node):
            taps.append(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        taps[-1].setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        taps[-1].bind(("fabric0", ETH_P_ALL))
    client.set("seen", "a value")
    eventually(lambda: client.get("seen") and client.stats()["switch_hits"])
    client.delete("seen")
    client.set("streamed", "x" * 5000)
    for tap in taps:
        with tap, suppress(BlockingIOError):
            while True:
                frames.append(tap.recv(1 << 18, socket.MSG_DONTWAIT))
    packets = dissect(frames)
    assert not [packet for packet in packets if "malformed" in packet]

    def one(start):
        return next(p for p in packets if re.match(start, p["info"][0]))

    key_id = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of(b"seen").hex()
    assert (
        one('GET "seen"')["key_id"] == one('HIT from (SPINE|LEAF) "a value"')["key_id"] == [key_id]
    )
    assert one('VALUE BYTES "a value"')["value"] == [b"a value".hex()]
    assert one('(COMMAND|EXECUTE) "SET" "streamed"')["argument"][1] == "78" * 5000
    assert one("RESULT LOCATED")["address"][0] in {s.address for s in lab.fabric.servers.values()}
    assert any(b"a value".hex() in packet.get("piece", [""])[0] for packet in packets)
    assert one("ACCEPTED") and one(r"LEASE .* \(no lease\)")


def test_each_field_is_where_the_wire_format_puts_it(dissect):
    query = wire.Query(1, Op.RESULT, 2, 3, 4, bytes([5] * 16), 6, Status.INTEGER, 7, 8, 9, 10)
    owner = wire.Owner(11, 12, bytes([10, 0, 0, 13]), 14, 15, 16)
    place = wire.Place(17, 18, 19, 20, 21)
    transaction = wire.pack_commands(wire.Commands([[b"INCR", b"a"], [b"PING"]], 3, True))
    get = wire.pack_request(Op.GET, 1, bytes(16), 0) + b"a"
    result, update, execute, forward = dissect(
        map(
            datagram,
            (
                wire.QUERY.pack(*query) + wire.OWNER.pack(*owner) + (-5).to_bytes(8, signed=True),
                wire.pack_update(wire.Update(Op.FILL_LOW, place, 22, 23, 24, b"piece")),
                wire.pack_request(Op.EXECUTE, 1, bytes(16), 0) + wire.PASS.pack(1, 2) + transaction,
                wire.pack_forward(wire.Forward(("10.0.0.25", 26), 27, bytes(16), get)),
            ),
        )
    )
    for packet, expected in (
        (result, {**query._asdict(), **owner._asdict(), "integer": -5}),
        (update, {**place._asdict(), "copy_version": 22, "time": 23, "value_length": 24}),
        (forward, {"client_port": 26, "salted_token": 27}),
    ):
        numbers = {name: value for name, value in expected.items() if isinstance(value, int)}
        assert {name: int(packet[name][0], 0) for name in numbers} == numbers
    assert (execute["info"], execute["protocol"]) == (['EXECUTE "INCR" "a" "PING"'], ["3"])
    assert forward["info"] == ['FORWARD to a replica: GET "a"']


def test_bundles_show_each_request_and_answer(dissect):
    incr = wire.pack_commands(wire.Commands([[b"INCR", b"a"]]))
    sent = bundles.pack(1, bytes(16), [(Op.EXECUTE, bytes(16), incr), (Op.GET, bytes(16), b"b")])
    head = wire.pack_reply(wire.unpack_query(sent), Op.BUNDLED, 0) + bytes(wire.OWNER.size)
    answered = head + bundles.ANSWER.pack(1, Status.BYTES, 2) + b"hi"
    request, answer, cut = dissect(map(datagram, (sent, answered, sent[:-1])))
    assert (request["info"], request["key"]) == (['BUNDLE of 2: "INCR" "a" ...'], ["b"])
    assert (answer["info"], answer["position"]) == (['BUNDLED of 1: "hi"'], ["1"])
    assert "malformed" in cut


def test_pieces_show_their_place_and_their_message(dissect):
    sent = pieces.cut(wire.pack_request(Op.COMMAND, 1, bytes(16), 0) + bytes(2000))
    answered = pieces.cut(wire.pack_request(Op.VALUE, 1, bytes(16), 0) + bytes(3000))
    shown = [packet["info"] for packet in dissect(map(datagram, (sent[0], answered[2])))]
    assert shown == [["PIECE 1 of 2 of COMMAND"], ["ANSWER_PIECE 3 of 3 of VALUE"]]


def view_request(kind, body=b""):
    return wire.pack_request(Op.GET, 1, bytes(16), 0, kind) + body


def view_hit(kind, entry):
    length = wire.ABSENT if entry is None else len(entry)
    head = wire.unpack_query(view_request(kind))._replace(op=Op.HIT, layer=1, value_length=length)
    return wire.QUERY.pack(*head) + (entry or b"").ljust(wire.MAX_CACHED_BYTES, b"\0")


def test_request_for_a_view_shows_its_kind_and_question(dissect):
    hget = wire.pack_commands(wire.Commands([[b"HGET", b"h", b"field"]], 3))
    requests = [
        view_request(views.OF_VALUE, b"page"),
        view_request(views.OF_COMMAND, hget),
        view_request(views.FURTHER_PART),
        view_request(views.OF_COMMAND | wire.KEY_OMITTED),
        view_request(0, b"page"),
        wire.pack_reply(wire.unpack_query(view_request(0)), Op.VALUE, Status.BUSY),
    ]
    packets = dissect(map(datagram, requests))
    assert [(packet["info"][0], packet.get("view")) for packet in packets] == [
        ('GET OF_VALUE "page"', ["2"]),
        ('GET OF_COMMAND "HGET" "h"', ["4"]),
        ("GET FURTHER_PART", ["6"]),
        ("GET OF_COMMAND (body omitted)", ["4"]),
        ('GET "page"', None),
        ("VALUE BUSY", None),
    ]
    assert packets[0]["key"] == ["page"] and packets[1]["protocol"] == ["3"]
    assert packets[1]["argument"] == [b"h".hex(), b"field".hex()]


@pytest.mark.parametrize(
    ("kind", "answer"),
    [
        (views.OF_VALUE, bytes(range(200))),
        (views.OF_COMMAND, b"$1024\r\n%b\r\n" % (b"abcd" * 256)),
    ],
    ids=["value", "longest reply"],
)
def test_hits_of_parts_show_the_mark_and_slices_that_make_up_the_answer(dissect, kind, answer):
    first, *rest = views.cut(kind == views.OF_COMMAND, answer, KeyHasher(bytes(16)).id_of)
    hits = [view_hit(kind, first), *(view_hit(views.FURTHER_PART, part) for part in rest)]
    packets = dissect(map(datagram, hits))
    assert "".join(packet["slice"][0] for packet in packets) == answer.hex()
    for packet in packets:
        assert packet["view_mark"] == [first[: views.MARK_BYTES].hex()]
        assert packet["total_length"] == [str(len(answer))] and "status" not in packet
    assert f"from SPINE 118 of {len(answer)} bytes" in packets[0]["info"][0]
    assert packets[-1]["info"][0].startswith("HIT FURTHER_PART from SPINE")


def test_hit_of_a_view_may_be_a_short_reply_or_absent_but_not_half_a_mark(dissect):
    hits = [view_hit(views.OF_COMMAND, b":1\r\n"), view_hit(views.OF_VALUE, None)]
    hits += [view_hit(views.OF_COMMAND, bytes(size)) for size in range(views.MARK_BYTES + 1)]
    short, absent, *cut, empty = dissect(map(datagram, hits))
    assert short["reply"] == [b":1\r\n".hex()] and "view_mark" not in short
    assert absent["info"] == ["HIT OF_VALUE from SPINE NIL"]
    assert all("malformed" in packet for packet in cut)
    assert empty["info"] == ["HIT OF_COMMAND from SPINE 0 of 0 bytes"]


def test_unknown_numbers_are_shown_and_no_length_breaks_it(dissect):
    request = wire.unpack_query(wire.pack_request(0x0F, 1, bytes(16), 0))
    unknown = [wire.QUERY.pack(*request), wire.pack_reply(request, Op.VALUE, 99), b"\x01\x77"]
    body = bytes([0, 0, 0, 2] * 16)
    whole = [wire.QUERY.pack(*request._replace(op=op, value_length=20)) + body for op in Op]
    cut = [message[:length] for message in whole for length in range(1, len(message))]
    packets = dissect(map(datagram, unknown + cut))
    assert [p["info"] for p in packets[:3]] == [["op 0x0f"], ["VALUE status 99"], ["op 0x77"]]
    assert len(packets) == len(unknown + cut)
    short = [p for p, m in zip(packets[3:], cut, strict=True) if len(m) < wire.UPDATE.size]
    assert all("malformed" in packet for packet in short)
