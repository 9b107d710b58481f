"""The lines of a text file as bytes, whatever its compression, byte-order mark and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import zstandard

from distcache_core.errors import Error

MAX_LINE_CHARACTERS = 1 << 17
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zstandard.ZstdError)


class TraceError(Error):
    """A trace cannot be read."""


def read_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Each line with its number. UTF-16 and UTF-32 become UTF-8; other bytes stay as they are."""
    number = 0
    try:
        with ExitStack() as stack:
            plain = stack.enter_context(_decompressed(stack.enter_context(open(path, "rb")), path))
            text = stack.enter_context(_decoded(plain, path))
            while line := text.readline(MAX_LINE_CHARACTERS + 1):
                number += 1
                if len(line) > MAX_LINE_CHARACTERS:
                    raise TraceError(f"{path}:{number}: the line is too long; is this a trace?")
                # Files that were joined have a mark at the start of each part.
                yield number, line.rstrip("\n").lstrip("\ufeff").encode(errors="surrogateescape")
    except UnicodeError as error:
        raise TraceError(f"{path}: not the text that its byte-order mark says: {error}") from None
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise TraceError(f"{path}: cannot be read: {cause}") from None


class _Zstd(io.RawIOBase):
    """Unlike the library's own reader, this tells a file that is cut short from one that ends."""

    # One input byte can stand for tens of kilobytes, so input is taken in small steps.
    STEP_BYTES = 1024

    def __init__(self, file: io.BufferedReader) -> None:
        self._file = file
        self._frame = zstandard.ZstdDecompressor().decompressobj()
        self._ready = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (size := self._ready.readinto(buffer)):
            ended = self._frame.eof
            data = (ended and self._frame.unused_data) or self._file.read(self.STEP_BYTES)
            if not data and ended:
                break
            if not data:
                raise EOFError("the last frame does not end")
            if ended:
                self._frame = zstandard.ZstdDecompressor().decompressobj()
            self._ready = io.BytesIO(self._frame.decompress(data))
        return size


def _decompressed(file: io.BufferedReader, path: Path) -> io.BufferedReader:
    start = file.peek(10)
    stream: Any
    if start.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=file)
    elif start.startswith(b"BZh") and start[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        stream = bz2.BZ2File(file)
    elif start.startswith(b"\xfd7zXZ\x00"):
        stream = lzma.LZMAFile(file)  # noqa: SIM115
    elif start.startswith(b"\x28\xb5\x2f\xfd"):
        stream = _Zstd(file)
    elif start.startswith(b"PK\x03\x04"):
        raise TraceError(f"{path} is a zip archive or a spreadsheet. Unpack it, or save it as CSV.")
    else:
        return file
    return io.BufferedReader(stream)


def _decoded(file: io.BufferedReader, path: Path) -> io.TextIOWrapper:
    start = file.peek(512)[:512]
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return io.TextIOWrapper(file, encoding)
    if start.count(0) * 4 > len(start):
        raise TraceError(
            f"{path} is full of zero bytes: it is binary, or UTF-16 with no byte-order mark. "
            "Save it as UTF-8."
        )
    return io.TextIOWrapper(file, "utf-8", errors="surrogateescape")
