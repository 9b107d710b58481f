"""What every switch does with other traffic, and with malformed packets of ours."""

import struct
from collections import Counter
from socket import inet_aton

import pytest

from distcache_core.wire import UDP_PORT, Op
from packets.rig import CLIENT, FABRIC, MAP, query
from support.frames import TCP, has_valid_ip_checksum, ip_frame, udp_frame

SERVER = FABRIC.servers["server0"].address
# Where a packet from the client to the server comes from, and where it may go.
WAYS = {
    "edge0": ("client0", {"spine0", "spine1"}),
    "spine0": ("edge0", {"leaf0"}),
    "leaf0": ("spine1", {"server0"}),
}


@pytest.fixture(params=WAYS)
def rig(request, open_rig):
    with open_rig(request.param) as opened:
        opened.source, opened.targets = WAYS[request.param]
        yield opened


def tcp(src_port, body=b"", **options):
    segment = struct.pack("!HH", src_port, UDP_PORT) + bytes(16) + body
    return ip_frame(CLIENT, SERVER, TCP, segment, **options)


def test_other_traffic_changes_only_in_macs_ttl_and_checksum(rig):
    looks_like_ours = query(Op.GET, b"key")
    for frame in (
        udp_frame(CLIENT, SERVER, 5353, UDP_PORT + 1, looks_like_ours),
        tcp(1234, looks_like_ours),
        tcp(1234, bytes(range(256)) * 5 + bytes(180)),
        ip_frame(CLIENT, SERVER, 1, b"\x08\0\xf7\xff" + bytes(40)),
        udp_frame(CLIENT, SERVER, 53, 53, bytes(30), options=b"\x01" * 8),
        udp_frame(CLIENT, SERVER, UDP_PORT, UDP_PORT, bytes(30), fragment=100),
    ):
        ((out, routed),) = rig.send(rig.source, frame)
        assert out in rig.targets
        assert routed[6:12].hex(":") == rig.switch.mac
        assert routed[22] == frame[22] - 1
        assert has_valid_ip_checksum(routed)
        assert (
            routed[12:22] + routed[23:24] + routed[26:] == frame[12:22] + frame[23:24] + frame[26:]
        )


def test_checksum_is_right_around_its_carry(rig):
    base = int.from_bytes(tcp(1, bytes(10), identification=0)[24:26])
    for wanted in (0x0000, 0x0001, 0xFEFE, 0xFEFF, 0xFF00, 0xFF01, 0xFFFE):
        identification = (base - wanted) % 0xFFFF
        frame = tcp(1, bytes(10), identification=identification)
        assert int.from_bytes(frame[24:26]) == wanted
        ((_, routed),) = rig.send(rig.source, frame)
        assert routed[14:] == tcp(1, bytes(10), identification=identification, ttl=63)[14:]


def test_bad_checksum_of_other_traffic_stays_bad(rig):
    frame = bytearray(tcp(1, bytes(10)))
    frame[25] ^= 1
    ((_, routed),) = rig.send(rig.source, bytes(frame))
    assert not has_valid_ip_checksum(routed)


def test_what_cannot_be_routed_is_counted_and_dropped(rig):
    for frame in (
        tcp(1, bytes(10), ttl=1),
        tcp(1, bytes(10), ttl=0),
        udp_frame(CLIENT, "10.99.0.1", 1, 2, bytes(30)),
        tcp(1)[:12] + b"\x86\xdd" + bytes(60),
    ):
        assert rig.send(rig.source, frame) == []
    assert rig.drops() == {"ttl": 2, "no_route": 1, "not_ipv4": 1}


def test_malformed_packets_of_ours_are_counted_and_dropped(rig):
    target = FABRIC.service_address if rig.name == "edge0" else SERVER
    good = query(Op.GET, b"key")
    payloads = [b"", good[:3], good[:39], b"\x02" + good[1:], good[:1] + b"\x40" + good[2:]]
    frames = [udp_frame(CLIENT, target, 40000, UDP_PORT, payload) for payload in payloads]
    frames.append(udp_frame(CLIENT, target, 40000, UDP_PORT, good, fragment=0x2000))
    damaged = bytearray(udp_frame(CLIENT, target, 40000, UDP_PORT, good))
    damaged[25] ^= 1
    for frame in (*frames, bytes(damaged)):
        assert rig.send(rig.source, frame) == []
    assert rig.drops() == {"malformed": 7}


def test_gateway_answers_arp_for_its_own_address_only(edge):
    asker = bytes.fromhex("020000000009")
    mac = bytes.fromhex(edge.switch.mac.replace(":", ""))

    def arp(dst, src, operation, sender, target_mac, target):
        body = bytes([0, 1, 8, 0, 6, 4, 0, operation]) + src + inet_aton(sender)
        return dst + src + b"\x08\x06" + body + target_mac + inet_aton(target) + bytes(18)

    question = arp(b"\xff" * 6, asker, 1, CLIENT, bytes(6), edge.switch.address)
    answer = arp(asker, mac, 2, edge.switch.address, asker, CLIENT)
    assert edge.send("client0", question) == [("client0", answer)]
    assert edge.send("client0", arp(b"\xff" * 6, asker, 1, CLIENT, bytes(6), SERVER)) == []


def paths_of_flows(edge):
    return [edge.send("client0", tcp(port, bytes(10)))[0][0] for port in range(2000, 2128)]


def test_flows_spread_over_the_paths_and_each_keeps_to_one(edge):
    paths = paths_of_flows(edge)
    assert paths == paths_of_flows(edge)
    assert 40 < Counter(paths)["spine0"] < 88


def test_traffic_shifts_to_the_less_loaded_path(edge):
    edge.agent.step(MAP, 1.0)
    before = Counter(paths_of_flows(edge))["spine0"]
    elephant = 2000 + paths_of_flows(edge).index("spine0")
    for _ in range(30):
        edge.send("client0", tcp(elephant, bytes(1400)))
    edge.agent.step(MAP, 2.0)
    assert 0 < Counter(paths_of_flows(edge))["spine0"] < before - 5
