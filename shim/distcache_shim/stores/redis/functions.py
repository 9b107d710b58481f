"""Cuts what FUNCTION DUMP gives into one payload a library.

FUNCTION RESTORE either replaces the libraries that a Redis has, or takes nothing from a payload
that names one of them. A payload is a record for each library, a version and a checksum.
"""

from __future__ import annotations

_VERSION_BYTES, _CHECKSUM_BYTES = 2, 8
TRAILER_BYTES = _VERSION_BYTES + _CHECKSUM_BYTES
_LIBRARY, _COMPRESSED, _LENGTH_32 = 0xF5, 0xC3, 0x80
_JONES_REFLECTED = 0x95AC9329AC4BC9B5


def libraries(payload: bytes) -> list[bytes]:
    """A payload that is damaged, or of an unknown form, stays whole for Redis to judge."""
    body, version = payload[:-TRAILER_BYTES], payload[-TRAILER_BYTES:-_CHECKSUM_BYTES]
    if _sealed(body + version) != payload:
        return [payload]
    parts, start = [], 0
    while start < len(body):
        if (end := _record_end(body, start)) is None:
            return [payload]
        parts.append(_sealed(body[start:end] + version))
        start = end
    return parts


def _record_end(body: bytes, start: int) -> int | None:
    try:
        if body[start] != _LIBRARY:
            return None
        compressed = body[start + 1] == _COMPRESSED
        size, at = _length(body, start + 1 + compressed)
        if compressed:
            _, at = _length(body, at)
    except (IndexError, ValueError):
        return None
    return at + size


def _length(body: bytes, at: int) -> tuple[int, int]:
    """A length as RDB files write one, and where it ends."""
    first = body[at]
    if first < 0x40:
        return first, at + 1
    if first < _LENGTH_32:
        return (first & 0x3F) << 8 | body[at + 1], at + 2
    if first != _LENGTH_32:
        raise ValueError
    return int.from_bytes(body[at + 1 : at + 5]), at + 5


def _remainder(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ _JONES_REFLECTED * (value & 1)
    return value


_REMAINDERS = [_remainder(byte) for byte in range(256)]


def _sealed(content: bytes) -> bytes:
    crc = 0
    for byte in content:
        crc = _REMAINDERS[crc & 0xFF ^ byte] ^ crc >> 8
    return content + crc.to_bytes(_CHECKSUM_BYTES, "little")
