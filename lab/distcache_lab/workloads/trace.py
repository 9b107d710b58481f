"""Reads a trace: one key a line, or the seven-column CSV of Twitter's cache traces."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Literal

from distcache_lab.workloads.lines import TraceError, read_lines
from distcache_lab.workloads.request import Request, Verb

Format = Literal["auto", "keys", "twitter"]

COLUMNS = "timestamp,key,key size,value size,client id,operation,TTL"
SNIFFED_LINES = 8
_SEPARATORS = ",;\t"
_WRITES = ("set", "add", "replace", "cas", "append", "prepend", "incr", "decr")
_VERBS: dict[str, Verb] = {
    "get": "get",
    "gets": "get",
    "delete": "delete",
    **dict.fromkeys(_WRITES, "set"),
}
# A damaged row must not pass for a heading: a row starts with a number or has an operation.
_ROW = re.compile(rb'(?i)^[ "]*\d|[,;\t][ "]*(%s)[ "]*[,;\t]' % "|".join(_VERBS).encode())


def read_trace(path: Path, form: Format = "auto") -> Iterator[Request]:
    """Blank lines are passed over. Raises TraceError, with the line, at what cannot be read."""
    lines = ((number, line) for number, line in read_lines(path) if line.strip())
    head = list(islice(lines, SNIFFED_LINES))
    if not head:
        raise TraceError(f"{path} holds no requests")
    table = None if form == "keys" else _find_table([line for _, line in head])
    if table is None and form != "twitter":
        if form == "auto" and all(line.count(b",") >= 4 for _, line in head):
            raise TraceError(
                f"{path} looks like CSV, but its columns are not {COLUMNS}. "
                "If each line is one key, give --format keys."
            )
        yield from (Request("get", line.strip(b" \t")) for _, line in chain(head, lines))
        return
    separator, headings = table or (",", 0)
    for number, line in chain(head[headings:], lines):
        if line.strip(separator.encode() + b" "):
            try:
                yield _parse_row(line, separator)
            except ValueError as error:
                raise TraceError(f"{path}:{number}: {error}; the columns are {COLUMNS}") from None


def _find_table(head: list[bytes]) -> tuple[str, int] | None:
    """The separator, and how many lines of title and headings come before the rows."""
    for line in head:
        for separator in _SEPARATORS:
            try:
                _parse_row(line, separator)
            except ValueError:
                continue
            return separator, next(at for at, row in enumerate(head) if _ROW.search(row))
    return None


def _parse_row(line: bytes, separator: str) -> Request:
    text = line.decode(errors="surrogateescape")
    try:
        fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(error) from None
    while len(fields) > 7 and not fields[-1].strip():
        fields.pop()
    if len(fields) < 7:
        raise ValueError(f"the line has {len(fields)} columns, not 7")
    # The published traces do not quote a key that has a comma in it.
    timestamp, *key, _, size, _, operation, ttl = fields
    verb = _VERBS.get(operation.strip().lower())
    if verb is None:
        raise ValueError(f"the operation {operation[:40]!r} is none of {', '.join(_VERBS)}")
    if not timestamp[:1].isascii() or not timestamp[:1].isdigit():
        raise ValueError(f"the timestamp {timestamp[:40]!r} is not a number")
    name = separator.join(key).strip(" ").encode(errors="surrogateescape")
    return Request(verb, name, _whole(size, "value size"), _whole(ttl, "TTL"))


def _whole(text: str, column: str) -> int:
    digits = text.strip().removesuffix(".0")
    if not (digits.isascii() and digits.isdigit() and len(digits) <= 12):
        raise ValueError(f"the {column} {text[:40]!r} is not a whole number")
    return int(digits)
