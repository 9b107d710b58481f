"""libCacheSim's oracleGeneral: packed records with no header, all of them reads."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator

from distcache_lab.workloads.request import Request
from distcache_lab.workloads.traces.reading import Reading, TraceError
from distcache_lab.workloads.traces.streams import Stream

RECORD = struct.Struct("<IQIq")
"""The time, the object's id, its size, and the number of the next request for it."""
_NO_NEXT = (-1, -2, (1 << 63) - 1)
_MAX_NEXT = 1 << 35
"""No eight bytes of text, in any encoding, make so small a number."""


def recognises(start: bytes) -> bool:
    whole = start[: len(start) - len(start) % RECORD.size]
    nexts = [record[3] for record in RECORD.iter_unpack(whole)]
    return bool(nexts) and all(each in _NO_NEXT or 0 < each < _MAX_NEXT for each in nexts)


def read(stream: Stream, reading: Reading) -> Iterator[Request | None]:
    reading.layout = "libCacheSim's oracleGeneral"
    file, number = io.BufferedReader(stream), 0
    while record := file.read(RECORD.size):
        number += 1
        if len(record) < RECORD.size:
            raise TraceError(f"{reading.name} is cut short, within record {number:,}")
        _, object_id, size, following = RECORD.unpack(record)
        if not (0 <= following < _MAX_NEXT or following in _NO_NEXT):
            raise TraceError(f"{reading.name}: record {number:,} is damaged, or not oracleGeneral")
        if not size:
            reading.remark("records of size 0 passed over, as libCacheSim does")
        yield Request("get", b"%d" % object_id, size) if size else None
