"""Cuts a Redis connection's input into whole replies, and leaves their bytes as they are."""

from __future__ import annotations

import socket

CHUNK_BYTES = 1 << 18
_STRINGS, _LISTS, _PAIRS, _ATTRIBUTES = b"$=!", b"*~>", b"%|", ord("|")


class Replies:
    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._buffer = b""
        self._at = 0

    def take(self, max_bytes: int = 1 << 30) -> tuple[bytes, int]:
        """The next reply, in RESP2 or RESP3, and its size. One that is too long comes back empty.

        Raises OSError, or ValueError for what is not RESP.
        """
        buffer, start = self._buffer, self._at
        at, wanted, size, parts = start, 1, 0, []
        while wanted or at > len(buffer):
            end = buffer.find(b"\r\n", at)
            if end < 0:
                cut = min(at, len(buffer))
                size += cut - start
                if size <= max_bytes:
                    parts.append(buffer[start:cut])
                if not (chunk := self._sock.recv(CHUNK_BYTES)):
                    raise ConnectionError("it closed the connection")
                buffer, at, start = buffer[cut:] + chunk, at - cut, 0
                continue
            kind = buffer[at]
            wanted -= 1
            if kind in _STRINGS:
                length = int(buffer[at + 1 : end])
                end += length + 2 if length >= 0 else 0
            elif kind in _LISTS:
                wanted += max(int(buffer[at + 1 : end]), 0)
            elif kind in _PAIRS:
                wanted += 2 * int(buffer[at + 1 : end]) + (kind == _ATTRIBUTES)
            at = end + 2
        self._buffer, self._at = buffer, at
        size += at - start
        parts.append(buffer[start:at])
        return b"".join(parts) if size <= max_bytes else b"", size
