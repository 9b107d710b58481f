"""Cuts a Redis connection's input into whole replies, and leaves their bytes as they are."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import hiredis

# `recv` allocates this much each time, and from 128 KiB on the allocator asks the kernel for it.
CHUNK_BYTES = 1 << 16
_STRINGS, _LISTS, _PAIRS, _ATTRIBUTES = b"$=!", b"*~>", b"%|", ord("|")
_SIMPLE, _BULK = b"+$"

# Its declared type allows only a command of one word.
pack_command: Callable[..., bytes] = hiredis.pack_command


class Source(Protocol):
    def recv(self, size: int, /) -> bytes: ...


class Replies:
    def __init__(self, sock: Source) -> None:
        self._sock = sock
        self._buffer = b""
        self._at = 0

    def begin_with(self, read: bytes) -> None:
        """Takes what another reader of the connection has left over."""
        self._buffer, self._at = read, 0

    def take_string(self) -> bytes | None:
        """The next reply's content, if it is a string and has come whole. Otherwise `take` it."""
        buffer, at = self._buffer, self._at
        if at == len(buffer):
            buffer, at = self._buffer, self._at = self._sock.recv(CHUNK_BYTES), 0
        end = buffer.find(b"\r\n", at)
        if end < 0:
            return None
        if buffer[at] == _SIMPLE:
            self._at = end + 2
            return buffer[at + 1 : end]
        if (
            buffer[at] == _BULK
            and 0 <= (size := int(buffer[at + 1 : end])) <= len(buffer) - end - 4
        ):
            self._at = end + size + 4
            return buffer[end + 2 : end + 2 + size]
        return None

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
                buffer, at, start = buffer[cut:] + self._receive(CHUNK_BYTES), at - cut, 0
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

    def take_pieces(self, piece_bytes: int, max_bytes: int) -> tuple[list[bytes], bytes]:
        """The next reply, which is to be a string of any size: its content, and its first line.

        There are no pieces if it is something else, or is too long.
        """
        while (end := self._buffer.find(b"\r\n", self._at)) < 0:
            self._buffer, self._at = self._buffer[self._at :] + self._receive(CHUNK_BYTES), 0
        line = self._buffer[self._at : end]
        if not line.startswith(b"$") or not 0 < (size := int(line[1:])) <= max_bytes:
            self.take(0)
            return [], line
        piece, pieces = bytearray(self._buffer[end + 2 :]), []
        self._buffer, self._at = b"", 0
        while size:
            wanted = min(piece_bytes, size)
            while len(piece) < wanted + 2 * (wanted == size):
                piece += self._receive(piece_bytes)
            pieces.append(bytes(piece[:wanted]))
            piece, size = piece[wanted:], size - wanted
        self._buffer = bytes(piece[2:])
        return pieces, line

    def _receive(self, size: int) -> bytes:
        if not (chunk := self._sock.recv(size)):
            raise ConnectionError("it closed the connection")
        return chunk
