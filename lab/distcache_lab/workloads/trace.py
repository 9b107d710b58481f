"""Reads a trace in any layout, and says how it was read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Literal

from distcache_lab.workloads.lines import read_lines
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.traces import json_lines, monitor, oracle_general, tables
from distcache_lab.workloads.traces.reading import Lines, Reading, TraceError
from distcache_lab.workloads.traces.streams import STANDARD_INPUT, Stream
from distcache_lab.workloads.traces.summary import Summary

Format = Literal["auto", "keys", "twitter", "monitor", "csv", "kvcache", "jsonl", "oracle-general"]

SNIFFED_LINES = 64
SNIFFED_BYTES = 4096
"""Of each line."""
MAX_IDLE_RECORDS = 250_000
"""So many lines or records in a row may hold no request."""
MAX_BLANK_BYTES = 16 << 20
FREE_REQUESTS = 1_000_000
MAX_REQUESTS_PER_BYTE = 20
"""With no limit, a file may have FREE_REQUESTS, and so many more for each byte that it takes."""


class Trace:
    """Each iteration reads the file anew, and raises TraceError at what cannot be read.

    trace = Trace(path, limit=1000)
    requests = list(trace)
    print(trace.summary.text())
    """

    def __init__(
        self,
        path: Path,
        form: Format = "auto",
        limit: int | None = None,
        columns: Mapping[str, str] | None = None,
        database: int | None = None,
    ) -> None:
        self._path, self._form, self._limit = path, form, limit
        name = "standard input" if path == STANDARD_INPUT else str(path)
        self._choices = name, columns or {}, database
        self.summary = Summary(Reading(*self._choices))
        """Of the latest iteration."""

    @property
    def is_repeatable(self) -> bool:
        return self._path != STANDARD_INPUT and self._path.is_file()

    def __iter__(self) -> Iterator[Request]:
        self.summary = Summary(Reading(*self._choices))
        return self.summary.counted(self.uncounted(self.summary.reading), self._limit)

    def uncounted(self, reading: Reading | None = None) -> Iterator[Request]:
        """The same requests, without the time and memory that a summary takes."""
        return islice(self._requests(reading or Reading(*self._choices)), self._limit)

    def _requests(self, reading: Reading) -> Iterator[Request]:
        count = idle = 0
        with Stream(self._path, reading.name) as stream:
            reading.compressions = stream.compressions
            for request in _records(stream, reading, self._form):
                if request is None:
                    if (idle := idle + 1) > MAX_IDLE_RECORDS:
                        raise _idle(reading)
                    continue
                count, idle = count + 1, 0
                if (
                    self._limit is None
                    and count > FREE_REQUESTS + MAX_REQUESTS_PER_BYTE * stream.stored_bytes
                ):
                    raise TraceError(
                        f"{reading.name} expands to over {count - 1:,} requests from "
                        f"{stream.stored_bytes:,} bytes. Say how many to take, with --limit."
                    )
                yield request
        if not count:
            remarks = "".join(f"; {text}: {n:,}" for text, n in reading.remarks.items())
            raise TraceError(f"{reading.name} holds no requests{remarks}")


def read_trace(path: Path, form: Format = "auto") -> Iterator[Request]:
    """Raises TraceError, with the line, at what cannot be read."""
    return Trace(path, form).uncounted()


def _records(stream: Stream, reading: Reading, form: Format) -> Iterable[Request | None]:
    """None stands for a line or record that holds no request."""
    if form == "oracle-general" or (form == "auto" and oracle_general.recognises(stream.start)):
        return oracle_general.read(stream, reading)
    rest = _filled(read_lines(stream, reading.name), reading)
    head: list[tuple[int, bytes]] = []
    for number, line in islice(rest, SNIFFED_LINES):
        head.append((number, line))
        if len(line) > SNIFFED_BYTES * SNIFFED_LINES:
            break
    if not head:
        return ()
    lines, starts = chain(head, rest), [(number, line[:SNIFFED_BYTES]) for number, line in head]
    if form == "monitor" or (form == "auto" and monitor.recognises([s for _, s in starts])):
        return monitor.read(lines, reading)
    if reading.database is not None:
        raise TraceError(f"--database is for the output of MONITOR, which {reading.name} is not")
    if form == "jsonl" or (form == "auto" and json_lines.recognises(starts[0][1])):
        return json_lines.read(lines, reading)
    if form != "keys" and (table := tables.find_table(starts, reading, form)):
        return tables.read(lines, table, reading)
    reading.layout = "one key a line"
    return (Request("get", line.strip(b" \t")) for _, line in lines)


def _filled(lines: Lines, reading: Reading) -> Lines:
    blanks = size = 0
    for number, line in lines:
        if line.strip():
            blanks = size = 0
            yield number, line
        else:
            blanks, size = blanks + 1, size + len(line)
            if blanks > MAX_IDLE_RECORDS or size > MAX_BLANK_BYTES:
                raise _idle(reading)


def _idle(reading: Reading) -> TraceError:
    return TraceError(f"{reading.name} goes on and on with no request in it; is this a trace?")
