"""Cuts a client's input into commands, and finds in it the faults that Redis finds. No I/O."""

from __future__ import annotations

import re
from collections import deque
from typing import NamedTuple

from distcache_core import resp
from distcache_core.databases import PREFIX
from distcache_core.wire import LENGTH, MAX_ARGUMENTS

MAX_LINE_BYTES = 64 << 10
MAX_BULK_BYTES = 512 << 20
JOIN_BYTES = 256 << 10
"""A long backlog is put together in steps of this size, so that it is never held twice."""
SMALL_CHUNK_BYTES = 4096
MAX_COUNT = (1 << 31) - 1
# Before AUTH, as in Redis.
STRANGER_ARGUMENTS = 10
STRANGER_BULK_BYTES = 16384

_COUNTS = {b"%d" % count: count for count in range(2048)}
_GET_HEAD = re.compile(rb"\*2\r\n\$3\r\nGET\r\n\$(0|[1-9][0-9]{0,3})\r\n", re.IGNORECASE)
_WORD = re.compile(
    rb"""\s*+([^ \t\r\n"']*+)(?:(?:"((?:\\.|[^"\\])*+)"|'((?:\\'|[^'])*+)')(?!\S)|(?!["']))""",
    re.DOTALL,
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.DOTALL)
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}


class Fault(NamedTuple):
    reply: bytes
    fatal: bool = True
    """Whether the input makes no sense from here on."""


def leading_gets(data: bytes, most: int) -> tuple[list[bytes], bytes]:
    """The keys of whole GETs at the start of the data, and what follows them."""
    keys: list[bytes] = []
    at = 0
    while len(keys) < most and (head := _GET_HEAD.match(data, at)):
        end = head.end() + int(head[1])
        if not data.startswith(b"\r\n", end) or data.startswith(PREFIX, head.end()):
            break
        keys.append(data[head.end() : end])
        at = end + 2
    return keys, data[at:]


class Parser:
    """A request over the limit is read to its end and dropped, so that the next is whole."""

    def __init__(self, max_request_bytes: int) -> None:
        self._max_request_bytes = max_request_bytes
        self._buffer = b""
        self._at = 0
        self._chunks: deque[bytes] = deque()
        self._chunk_bytes = 0
        self._needed = 0
        """How much must be unread before it is worth looking again."""
        self._arguments: list[bytes] = []
        self._missing = 0
        self._size = 0
        self._skip = 0

    @property
    def unread_bytes(self) -> int:
        return len(self._buffer) - self._at + self._chunk_bytes

    @property
    def held_bytes(self) -> int:
        return self.unread_bytes + (self._size if self._arguments else 0)

    @property
    def is_idle(self) -> bool:
        has_unread = self._at < len(self._buffer) or self._chunk_bytes
        return not (has_unread or self._missing or self._skip)

    def feed(self, data: bytes) -> None:
        if self._buffer or self._chunks:
            self._chunk_bytes += len(data)
            # Or a trickle of input would take many times the memory that is counted for it.
            if self._chunks and len(self._chunks[-1]) + len(data) <= SMALL_CHUNK_BYTES:
                data = self._chunks.pop() + data
            self._chunks.append(data)
        else:
            self._buffer = data

    def peek(self, most_bytes: int) -> bytes:
        """The start of the unread input, if a command begins there."""
        if self._missing or self._skip:
            return b""
        if self._chunks and len(self._buffer) - self._at < most_bytes:
            self._join()
        return self._buffer[self._at : self._at + most_bytes]

    def pass_by(self, size: int) -> None:
        """Drops whole commands that the last `peek` has shown."""
        self._at += size
        if self._at == len(self._buffer):
            self._buffer, self._at = b"", 0

    def next(self, trusted: bool = True) -> list[bytes] | Fault | None:
        """The next command, or None if it has not all come."""
        while (item := self._parse(trusted)) is None:
            self._buffer, self._at = self._buffer[self._at :], 0
            if not self._chunks or self.unread_bytes < self._needed:
                return None
            self._join()
        return item

    def _join(self) -> None:
        parts, size = [self._buffer[self._at :]], 0
        while self._chunks and size < max(self._needed, JOIN_BYTES):
            parts.append(self._chunks.popleft())
            size += len(parts[-1])
        self._buffer, self._at, self._needed = b"".join(parts), 0, 0
        self._chunk_bytes -= size

    def _parse(self, trusted: bool) -> list[bytes] | Fault | None:
        buffer = self._buffer
        while not self._missing:
            if not self._pass_over() or self._at == len(buffer):
                return None
            start = self._begin_array(trusted) if buffer[self._at] == 42 else self._inline()
            if start != []:
                return start
        arguments = self._arguments
        while self._missing:
            if self._skip and not self._pass_over():
                return None
            at = self._at
            end = buffer.find(b"\r", at, len(buffer) - 1)
            if not 0 <= end <= at + MAX_LINE_BYTES:
                return self._no_line(b"bulk count string")
            if buffer[at] != 36:
                return _protocol_error(b"expected '$', got '%c'" % buffer[at])
            size = _COUNTS.get(buffer[at + 1 : end])
            if size is None:
                size = resp.to_integer(buffer[at + 1 : end])
                if size is None or not 0 <= size <= MAX_BULK_BYTES:
                    return _protocol_error(b"invalid bulk length")
                if size > STRANGER_BULK_BYTES and not trusted:
                    return _protocol_error(b"unauthenticated bulk length")
            stop = end + 2 + size
            if self._size + size > self._max_request_bytes or len(arguments) == MAX_ARGUMENTS:
                self._at, self._skip, self._size = end + 2, size + 2, self._max_request_bytes + 1
                arguments.clear()
            elif stop + 2 > len(buffer):
                self._needed = stop + 2 - at
                return None
            else:
                arguments.append(buffer[end + 2 : stop])
                self._at = stop + 2
                self._size += size + LENGTH.size
            self._missing -= 1
        self._arguments = []
        return arguments or Fault(too_large(self._max_request_bytes), fatal=False)

    def _pass_over(self) -> bool:
        step = min(self._skip, len(self._buffer) - self._at)
        self._at += step
        self._skip -= step
        return not self._skip

    def _begin_array(self, trusted: bool) -> list[bytes] | Fault | None:
        """Like `_inline`, it returns an empty list when parsing is to go on."""
        end = self._buffer.find(b"\r", self._at, len(self._buffer) - 1)
        if not 0 <= end <= self._at + MAX_LINE_BYTES:
            return self._no_line(b"mbulk count string")
        text = self._buffer[self._at + 1 : end]
        count = _COUNTS.get(text) or resp.to_integer(text)
        if count is None or count > MAX_COUNT:
            return _protocol_error(b"invalid multibulk length")
        if count > STRANGER_ARGUMENTS and not trusted:
            return _protocol_error(b"unauthenticated multibulk length")
        self._at, self._missing, self._size = end + 2, max(count, 0), 0
        return []

    def _inline(self) -> list[bytes] | Fault | None:
        end = self._buffer.find(b"\n", self._at)
        if not 0 <= end <= self._at + MAX_LINE_BYTES:
            return self._no_line(b"inline request")
        line = self._buffer[self._at : end].removesuffix(b"\r")
        self._at, at, words = end + 1, 0, []
        while line[at : at + 2].strip() or line[at:].strip():
            word = _WORD.match(line, at)
            if not word:
                return _protocol_error(b"unbalanced quotes in request")
            bare, double, single = word.groups(b"")
            words.append(bare + _ESCAPE.sub(_unescape, double) + single.replace(b"\\'", b"'"))
            at = word.end()
        return words

    def _no_line(self, what: bytes) -> Fault | None:
        if len(self._buffer) - self._at > MAX_LINE_BYTES:
            return _protocol_error(b"too big " + what)
        return None


def too_large(max_request_bytes: int) -> bytes:
    return resp.error(
        f"a request or transaction may have {max_request_bytes} bytes and {MAX_ARGUMENTS} "
        "arguments at most. The fabric's max_value_bytes sets the first"
    )


def _unescape(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 16)]) if escape[1] else _ESCAPED.get(escape[2], escape[2])


def _protocol_error(cause: bytes) -> Fault:
    return Fault(resp.error(b"Protocol error: " + cause))
