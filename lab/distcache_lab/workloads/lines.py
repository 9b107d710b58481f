"""The lines of a text as bytes, whatever its byte-order mark and line ends."""

from __future__ import annotations

import codecs
import io
import re

from distcache_lab.workloads.traces.reading import Lines
from distcache_lab.workloads.traces.reading import TraceError as TraceError
from distcache_lab.workloads.traces.streams import Stream

MAX_LINE_CHARACTERS = 1 << 17
MAX_VALUE_LINE_CHARACTERS = 1 << 26
"""For a line of MONITOR or of JSON, which may have a whole value in it."""
_HAS_VALUES = re.compile(r'\ufeff?(\+?\d+\.\d+ [\[("]|\{\s*")')
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x1a]")


def read_lines(stream: Stream, name: str) -> Lines:
    """UTF-16 and UTF-32 become UTF-8; other bytes stay as they are."""
    number = 0
    text = _decoded(stream, name)
    try:
        while line := text.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            if len(line) > MAX_LINE_CHARACTERS:
                if _HAS_VALUES.match(line) and not line.endswith("\n"):
                    line += text.readline(MAX_VALUE_LINE_CHARACTERS)
                if not _HAS_VALUES.match(line) or len(line) > MAX_VALUE_LINE_CHARACTERS:
                    raise TraceError(f"{name}:{number}: the line is too long; is this a trace?")
            if "\0\0\0\0" in line:
                raise TraceError(
                    f"{name}:{number}: the line has a run of zero bytes; it is damaged"
                )
            # Files that were joined have a mark at the start of each part.
            yield number, line.rstrip("\n").lstrip("\ufeff").encode(errors="surrogateescape")
    except UnicodeError as error:
        raise TraceError(f"{name}: not the text that its byte-order mark says: {error}") from None


def _decoded(stream: Stream, name: str) -> io.TextIOWrapper:
    start = stream.start
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return io.TextIOWrapper(io.BufferedReader(stream), encoding)
    if start.count(0) * 4 > len(start):
        raise TraceError(
            f"{name} is full of zero bytes: it is binary, or UTF-16 with no byte-order mark. "
            "Save it as UTF-8. If it is libCacheSim's, give --format oracle-general."
        )
    if len(set(_CONTROLS.findall(start))) > 12:
        raise TraceError(f"{name} is binary. If it is libCacheSim's, give --format oracle-general.")
    return io.TextIOWrapper(io.BufferedReader(stream), "utf-8", errors="surrogateescape")
