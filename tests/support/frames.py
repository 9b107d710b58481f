"""Ethernet frames, built and taken apart with no help from the code under test."""

import struct
from socket import inet_aton, inet_ntoa
from typing import NamedTuple

UDP, TCP = 17, 6


class Datagram(NamedTuple):
    src: str
    dst: str
    src_port: int
    dst_port: int
    payload: bytes
    ttl: int
    src_mac: str
    dst_mac: str


def checksum(data):
    data += b"\0" * (len(data) % 2)
    return 0xFFFF - (int.from_bytes(data) % 0xFFFF or 0xFFFF)


def ip_frame(src, dst, protocol, body, ttl=64, options=b"", fragment=0, identification=1):
    start = struct.pack(
        "!BBHHHBB",
        *(0x45 + len(options) // 4, 0, 20 + len(options) + len(body)),
        *(identification, fragment, ttl, protocol),
    )
    rest = inet_aton(src) + inet_aton(dst) + options
    header = start + checksum(start + rest).to_bytes(2) + rest
    return b"\x02\0\0\0\0\x01\x02\0\0\0\0\x02\x08\x00" + header + body


def udp_frame(src, dst, src_port, dst_port, payload, **ip_options):
    header = struct.pack("!HHH", src_port, dst_port, 8 + len(payload))
    total = _udp_checksum(src, dst, header + b"\0\0" + payload) or 0xFFFF
    return ip_frame(src, dst, UDP, header + total.to_bytes(2) + payload, **ip_options)


def _udp_checksum(src, dst, segment):
    return checksum(
        inet_aton(src) + inet_aton(dst) + struct.pack("!HH", UDP, len(segment)) + segment
    )


def has_valid_ip_checksum(frame):
    return checksum(frame[14 : 14 + (frame[14] & 15) * 4]) == 0


def parse_udp(frame):
    """Asserts all that a host's stack would check."""
    assert frame[12:15] == b"\x08\x00\x45" and frame[23] == UDP
    assert has_valid_ip_checksum(frame)
    src, dst = inet_ntoa(frame[26:30]), inet_ntoa(frame[30:34])
    src_port, dst_port, length, total = struct.unpack_from("!HHHH", frame, 34)
    assert int.from_bytes(frame[16:18]) == 20 + length == len(frame) - 14
    assert total == 0 or _udp_checksum(src, dst, frame[34:]) == 0
    macs = frame[6:12].hex(":"), frame[:6].hex(":")
    return Datagram(src, dst, src_port, dst_port, frame[42:], frame[22], *macs)
