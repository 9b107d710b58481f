"""The bytes of a file or a pipe, with any compression taken off."""

from __future__ import annotations

import bz2
import io
import lzma
import os
import re
import select
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import zstandard

from distcache_lab.workloads.traces.reading import TraceError

STANDARD_INPUT = Path("-")
START_BYTES = 1536
CHUNK_BYTES = 1 << 16
SILENCE_S = 60.0
MAX_LAYERS = 3
MAX_BARREN_BYTES = 32 << 20
"""Of padding, skippable frames and empty members in a row."""
MAX_EMPTY_MEMBERS = 10_000
MAX_WINDOW_BYTES = 1 << 31
"""What `zstd --long=31` needs."""
MAX_RATIO = 500
FREE_BYTES = 256 << 20
"""So much may come out of a file whatever the ratio."""

Chunks = Iterator[bytes]

# Name, first bytes, decompressor, and how much input it gets at once. The last bounds the output
# of those that take no limit: a byte of deflate can stand for 1 KiB, and one of zstd for 32.
_CODECS: tuple[tuple[str, bytes, Callable[[], Any], int], ...] = (
    ("gzip", rb"\x1f\x8b\x08", lambda: zlib.decompressobj(31), 8192),
    ("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2Decompressor, 8192),
    ("xz", rb"\xfd7zXZ\x00", lambda: lzma.LZMADecompressor(memlimit=MAX_WINDOW_BYTES), 8192),
    (
        "zstd",
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda: zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW_BYTES).decompressobj(),
        512,
    ),
)
_FOREIGN = (
    (rb"PK\x03\x04", "a zip archive or a spreadsheet. Unpack it, or save it as CSV"),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet. Save it as CSV"),
    (rb"(?s).{257}ustar(\x00|  \x00)", "a tar archive. Unpack it, or pipe it from tar -xO"),
    (rb"\x04\x22\x4d\x18", "compressed with lz4. Unpack it, or pipe it from lz4cat"),
    (rb"7z\xbc\xaf|\x1f\x9d|\x5d\x00\x00..\xff{8}|LZIP\x01", "an archive. Unpack it"),
    (rb"PAR1\x15", "a Parquet file. Export it as CSV"),
    (rb"\xd4\xc3\xb2\xa1|\x0a\x0d\x0d\x0a...\x00", "a packet capture. Use redis-cli MONITOR"),
    (rb"REDIS\d{4}[\xfa-\xff]", "a snapshot of Redis, which has no requests. Use plan --from"),
    (rb"\*\d+\r\n\$\d+\r\n", "Redis's protocol, as in an append-only file. Use plan --from"),
)


class Stream(io.RawIOBase):
    """`start` has the first bytes, which reading gives too. All failures are TraceError."""

    def __init__(self, path: Path, name: str) -> None:
        self.compressions: list[str] = []
        self.stored_bytes = 0
        """Read so far from the file itself."""
        self._name = name
        self._ready = io.BytesIO()
        self.start, self._chunks = _peeked(self._stored(path))
        while codec := next((c for c in _CODECS if re.match(c[1], self.start)), None):
            self.compressions.append(codec[0])
            if len(self.compressions) > MAX_LAYERS:
                raise TraceError(f"{name} is compressed over {MAX_LAYERS} times. Unpack it.")
            self.start, self._chunks = _peeked(self._expanded(self._chunks, *codec[2:]))
        for mark, what in _FOREIGN:
            if re.match(mark, self.start):
                raise TraceError(f"{name} is {what}.")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (size := self._ready.readinto(buffer)) and (chunk := next(self._chunks, b"")):
            self._ready = io.BytesIO(chunk)
        return size

    def close(self) -> None:
        self._chunks = iter(())
        super().close()

    def _stored(self, path: Path) -> Chunks:
        try:
            # Without the flag, opening a named pipe waits for a writer for ever.
            flags = os.O_RDONLY | os.O_NONBLOCK
            descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, flags)
            try:
                if os.isatty(descriptor):
                    raise TraceError(f"{self._name} is a terminal. Name a file, or pipe one in.")
                poll = select.poll()
                poll.register(descriptor, select.POLLIN)
                while poll.poll(SILENCE_S * 1000):
                    if not (chunk := os.read(descriptor, CHUNK_BYTES)):
                        return
                    self.stored_bytes += len(chunk)
                    yield chunk
                raise TraceError(f"{self._name}: nothing has come for {SILENCE_S:g} s")
            finally:
                os.close(descriptor)
        except OSError as error:
            raise TraceError(f"{self._name}: cannot be read: {error.strerror}") from None

    def _expanded(self, chunks: Chunks, begin: Callable[[], Any], step: int) -> Chunks:
        """The libraries' file classes stop without a word at padding, rubbish or a cut."""
        member = None
        total = barren = empty = 0
        try:
            for data in (c[at : at + step] for c in chunks for at in range(0, len(c), step)):
                barren += len(data)
                while data := data if member else data.lstrip(b"\0"):
                    member = member or begin()
                    for piece in filter(None, _drained(member, data)):
                        total, barren, empty = total + len(piece), 0, 0
                        if total > FREE_BYTES + MAX_RATIO * self.stored_bytes:
                            raise TraceError(
                                f"{self._name} expands to over {MAX_RATIO} times its size. If it "
                                "is a trace all the same, unpack it first."
                            )
                        yield piece
                    if not member.eof:
                        break
                    data, member, empty = member.unused_data, None, empty + 1
                if barren > MAX_BARREN_BYTES or empty > MAX_EMPTY_MEMBERS:
                    raise TraceError(f"{self._name} goes on and on with nothing in it")
            if member:
                raise EOFError("its last part does not end")
        except (OSError, EOFError, lzma.LZMAError, zlib.error, zstandard.ZstdError) as error:
            raise TraceError(
                f"{self._name}: cannot be read: it is damaged or cut short ({error})"
            ) from None


def _drained(member: Any, data: bytes) -> Chunks:
    if not isinstance(member, bz2.BZ2Decompressor | lzma.LZMADecompressor):
        yield member.decompress(data)
        return
    yield member.decompress(data, CHUNK_BYTES)
    while not member.eof and not member.needs_input:
        yield member.decompress(b"", CHUNK_BYTES)


def _peeked(chunks: Chunks) -> tuple[bytes, Chunks]:
    """A pipe may give a byte at a time, so the start is gathered."""
    start = b""
    while len(start) < START_BYTES and (chunk := next(chunks, b"")):
        start += chunk
    return start[:START_BYTES], chain([start], chunks)
