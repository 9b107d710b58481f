"""A message of up to 16 datagrams. See docs/wire-protocol.md.

Pieces only spare a first try the stream. If one is lost, the retry takes the stream after all. So
only the loops in C ask for them, and only those put them together.
"""

from __future__ import annotations

from struct import Struct
from zlib import crc32

from distcache_core import wire
from distcache_core.wire import Op

MAX_PIECES = 16
PIECE = Struct("!BBBxI")
"""The message's op, the piece's position, how many there are, and the message's mark."""
PIECE_BYTES = wire.MAX_DATAGRAM_BYTES - wire.QUERY.size - PIECE.size
MAX_BODY_BYTES = MAX_PIECES * PIECE_BYTES
INLINE_BYTES = wire.MAX_DATAGRAM_BYTES - wire.QUERY.size

_COUNT_SHIFT = 4


def offer(count: int) -> int:
    """The status byte of a request whose answer may have so many datagrams."""
    return count - 1 << _COUNT_SHIFT


def room_for_answer(request: wire.Query) -> int:
    """The most bytes that may follow the answer's header."""
    further = request.status >> _COUNT_SHIFT
    return (further + 1) * PIECE_BYTES if further else INLINE_BYTES


def cut(message: bytes) -> list[bytes]:
    """The datagrams that carry a request or an answer."""
    if len(message) <= wire.MAX_DATAGRAM_BYTES:
        return [message]
    op, mark = message[1], crc32(message)
    head = bytes([message[0], Op.PIECE if op < Op.VALUE else Op.ANSWER_PIECE])
    head += message[len(head) : wire.QUERY.size]
    starts = range(wire.QUERY.size, len(message), PIECE_BYTES)
    return [
        head + PIECE.pack(op, position, len(starts), mark) + message[at : at + PIECE_BYTES]
        for position, at in enumerate(starts)
    ]
