"""Delimited files: with headings, as Meta's kvcache traces are, or without, as Twitter's are.

Without headings, a layout is taken only if the first lines leave no other reading.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice

from distcache_lab.workloads.request import Request
from distcache_lab.workloads.traces.fields import (
    describe,
    find_roles,
    is_number,
    is_operation,
    names_key,
    names_role,
    plain,
    requests_in,
)
from distcache_lab.workloads.traces.reading import KEYS_HINT, Lines, Reading, TraceError

TWITTER_COLUMNS = "timestamp,key,key size,value size,client id,operation,TTL"
TITLE_LINES = 8
MAX_ROW_LINES = 1000
ANY_WIDTH = 1 << 20
_TWITTER = {"key": 1, "size": 3, "op": 5, "ttl": 6}
_KVCACHE = {"key": 0, "op": 1, "size": 2, "count": 3, "ttl": 5}
"""What CacheLib takes a file with no headings to have."""
_SEPARATORS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", " ": "spaces"}
_TIME = re.compile(r"\d+([.,]\d+)?|\d{4}[-/]\d\d[-/]\d\d.*|\d\d:\d\d:\d\d\S*")
_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_FIGURE = re.compile(r"^\W*\d|=\d|\d{6}|\d:\d\d:\d")

Head = Sequence[tuple[int, bytes]]
"""The first lines that are not blank."""


@dataclass(frozen=True)
class Table:
    separator: str
    width: int
    places: dict[str, int]
    """The column of each role."""
    skipped: int = 0
    """Lines of title and headings."""
    headings: list[str] | None = None
    is_twitter: bool = False

    def requests(self, fields: list[str]) -> Iterator[Request | None]:
        """Raises ValueError at once."""
        while len(fields) > self.width and not fields[-1]:
            fields.pop()
        if self.is_twitter and len(fields) > self.width:
            # The published traces do not quote a key that has a comma in it.
            fields[1:-5] = [self.separator.join(fields[1:-5])]
        if len(fields) != self.width:
            raise ValueError(f"the line has {len(fields)} columns, not {self.width}")
        if self.is_twitter and not fields[0][:1].isdigit():
            raise ValueError(f"the timestamp {fields[0][:40]!r} is not a number")
        return requests_in(fields, self.places)


def find_table(head: Head, reading: Reading, form: str) -> Table | None:
    """None if the lines are keys. Raises TraceError if that cannot be told."""
    lines = [line for _, line in head]
    if form == "twitter":
        return _twitter(lines, ANY_WIDTH) or Table(",", 7, _TWITTER, is_twitter=True)
    if table := _headed(head, reading):
        return table
    if form == "kvcache" and not reading.columns:
        width = max(len(_sniffed(lines[0], ",")), 3)
        return Table(",", width, {role: at for role, at in _KVCACHE.items() if at < width})
    if not reading.columns and (table := _twitter(lines, 7)):
        return table
    comments = next((at for at, line in enumerate(lines) if not line.startswith(b"#")), 0)
    doubt = None
    for separator, name in _SEPARATORS.items():
        rows = [_sniffed(line, separator) for line in lines[comments:]]
        if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            continue
        if reading.columns:
            return _chosen(rows, separator, comments, reading, head[comments][0])
        if places := _evident(rows):
            return Table(separator, len(rows[0]), places, comments)
        if _has_times(rows) if separator == "|" else not _is_free_text(rows):
            doubt = doubt or name
    if doubt:
        raise TraceError(
            f"{reading.name} seems to have columns divided by {doubt}, and no heading says which "
            "is the key. Name them, as in --columns key=2,size=3,op=4. If each line is one key, "
            "give --format keys."
        )
    if form != "auto" or reading.columns:
        raise TraceError(
            f"{reading.name} has no columns. If each line is a key, give --format keys"
        )
    return None


def read(lines: Lines, table: Table, reading: Reading) -> Iterator[Request | None]:
    reading.layout = (
        "Twitter's cache trace"
        if table.is_twitter
        else f"columns divided by {_SEPARATORS[table.separator]} "
        f"({describe(table.places, table.headings)})"
    )
    if not table.headings and not table.is_twitter and not reading.columns:
        reading.layout += ", a guess that --columns or --format keys overrides"
    if titles := table.skipped - bool(table.headings):
        reading.remarks["lines above the table passed over"] += titles
    rest = (line for _, line in lines)
    for number, line in islice(lines, table.skipped, None):
        try:
            fields = _split(line, table.separator, rest if table.headings else None)
            # Files that were joined have the headings again.
            if fields == table.headings or not any(fields):
                yield None
            else:
                yield from table.requests(fields)
        except ValueError as error:
            hint = f"; the columns are {TWITTER_COLUMNS}" if table.is_twitter else KEYS_HINT
            raise reading.error(number, f"{error}{hint}") from None


def _split(line: bytes, separator: str, rest: Iterable[bytes] | None = None) -> list[str]:
    """A quoted field may go on in the lines of `rest`."""
    text = line.decode(errors="surrogateescape")
    if separator == " ":
        text = text.strip(" \t")
    if '"' not in text:
        parts = re.split("[ \t]+", text) if separator == " " else text.split(separator)
        return [part.strip(" ") for part in parts]
    more = ("\n" + each.decode(errors="surrogateescape") for each in rest or ())
    source = chain([text], islice(more, MAX_ROW_LINES))
    try:
        strict = rest is not None
        fields = next(csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict))
    except csv.Error as error:
        raise ValueError(f"the quotes are wrong, or the file is cut short: {error}") from None
    return [each if f'"{each}"' in text else each.strip(" ") for each in fields]


def _sniffed(line: bytes, separator: str) -> list[str]:
    with suppress(ValueError):
        return _split(line, separator)
    return []


def _headed(head: Head, reading: Reading) -> Table | None:
    wanted = plain(reading.columns.get("key", ""))
    for at, (number, line) in enumerate(head[:TITLE_LINES]):
        for separator in _SEPARATORS:
            names = _sniffed(line.lstrip(b"# "), separator)
            rows = [row for _, each in head[at + 1 :] if any(row := _sniffed(each, separator))]
            if len(names) < 2 or any(map(is_number, names)):
                continue
            if not any(names_key(name) or plain(name) == wanted != "" for name in names):
                continue
            # A title may have the word "key" in it, but the rows do not fit it.
            fitting = sum(len(names) in (len(r), len(r) - (not r[-1])) for r in rows)
            fits = 2 * fitting >= len(rows) if rows else at == 0
            if not fits and sum(map(names_role, names)) < (3 if separator == " " else 2):
                continue
            if separator == " " and any(len(_sniffed(line, s)) > 1 for s in ",;"):
                continue
            if _is_like_a_row(names, rows, [_sniffed(each, separator) for _, each in head[:at]]):
                continue
            try:
                places = find_roles(names, reading.columns)
            except ValueError as error:
                raise reading.error(number, error) from None
            for column in () if "op" in places or "op" in reading.columns else range(len(names)):
                values = [row[column] for row in rows if len(row) > column]
                if column not in places.values() and values and all(map(is_operation, values)):
                    places["op"] = column
            is_twitter = len(names) == 7 and places | {"size": 3} == _TWITTER
            if is_twitter and not reading.columns and places.get("size", 3) == 3:
                twitter = _twitter([each for _, each in head[at + 1 :]], ANY_WIDTH)
                if twitter and ("size" in places or plain(names[3]).startswith("v")):
                    return Table(separator, 7, _TWITTER, at + 1, names, is_twitter=True)
            return Table(separator, len(names), places, at + 1, names)
    first = head[0][1].strip().strip(b'"').decode(errors="replace")
    if re.fullmatch(r"(?i)(cache.?)?keys?|obj(ect)?.?id", first) and not any(
        line == head[0][1] for _, line in head[1:]
    ):
        return Table("\t", 1, {"key": 0}, 1, [first])
    return None


def _is_like_a_row(names: list[str], rows: list[list[str]], above: list[list[str]]) -> bool:
    """Data may have a word such as "item" or "key" in it, and must not pass for headings."""
    if sum(map(names_role, names)) >= 2:
        return False
    if any(name.lower() in ("get", "set", "del", "delete") for name in names):
        return True
    if any(len(row) == len(names) and all(row) for row in above):
        return True
    at = next((at for at, name in enumerate(names) if names_key(name)), 0)
    others = [row for row in rows if row != names]
    repeats = sum(row[at : at + 1] == [names[at]] for row in others)
    # Words above a column of numbers are headings, unless most rows speak against it.
    has_numbers = any(is_number(field) for row in others for field in row)
    return 2 * repeats > len(others) if has_numbers else repeats > 0


def _has_times(rows: list[list[str]]) -> bool:
    """Bars are common in keys, so they divide columns only beside a time."""
    if all(_TIME.fullmatch(row[0]) for row in rows[1:] if row):
        return True
    for column in zip(*rows[1:], strict=False):
        if all(map(_TIME.fullmatch, column)) and column[0] != column[-1] and _rises(column):
            return True
    return False


def _rises(times: Sequence[str]) -> bool:
    numbers = [float(time.replace(",", ".")) if is_number(time) else 0.0 for time in times]
    return numbers == sorted(numbers)


def _is_free_text(rows: list[list[str]]) -> bool:
    """Such as search terms: no usual number of fields, and no place for figures or operations."""
    widths = Counter(map(len, rows))
    if 4 * max(widths.values()) > 3 * len(rows):
        return False
    for at in (-1, *range(max(widths))):
        fields = [row[at] for row in rows if len(row) > max(at, 0)]
        if 2 * sum(bool(_FIGURE.search(f)) or is_operation(f) for f in fields) >= len(rows):
            return False
    return True


def _twitter(lines: Sequence[bytes], widest: int) -> Table | None:
    """If some line of at most `widest` fields is one of Twitter's."""
    for separator in ",;\t ":
        rows = [_sniffed(line, separator) for line in lines]
        table = Table(separator, 7, _TWITTER, is_twitter=True)
        for row in rows:
            with suppress(ValueError):
                if len(row) <= widest or not any(row[widest:]):
                    table.requests(list(row))
                    # A damaged row must not pass for a heading.
                    skipped = next(at for at, each in enumerate(rows) if _is_data(each))
                    return Table(separator, 7, _TWITTER, skipped, is_twitter=True)
    return None


def _is_data(row: list[str]) -> bool:
    return bool(row) and (row[0][:1].isdigit() or (len(row) > 5 and any(map(is_operation, row))))


def _chosen(rows: list[list[str]], separator: str, at: int, reading: Reading, line: int) -> Table:
    first = rows[0]
    headed = not any(map(is_number, first)) and any(any(map(is_number, row)) for row in rows)
    try:
        places = find_roles(first if headed else [""] * len(first), reading.columns)
    except ValueError as error:
        raise reading.error(line, error) from None
    return Table(separator, len(first), places, at + headed, first if headed else None)


def _evident(rows: list[list[str]]) -> dict[str, int] | None:
    """A rising time or an operation, one column of text, and at most one of numbers after it."""
    columns = list(zip(*(row for row in rows if len(row) == len(rows[0])), strict=True))
    if len(columns) < 2 or len(columns[0]) < 0.9 * len(rows):
        return None
    rest = list(range(len(columns)))
    places = {}
    # A bare date is the start of a key, or of a time that has been divided.
    is_time = all(_TIME.fullmatch(each) and not _DATE.fullmatch(each) for each in columns[0])
    if is_time and _rises(columns[0]):
        rest.remove(0)
    if operations := [at for at in rest if all(map(is_operation, columns[at]))]:
        places["op"] = operations[0]
        rest.remove(operations[0])
    if not rest or len(rest) == len(columns) or len(rest) > 2:
        return None
    if all(map(is_number, columns[rest[0]])) and not (operations and len(rest) == 1):
        return None
    # The "key" may still have an operation in it, or the decimals of a time such as 0,5.
    starts = [re.split("[ \t;|,]", key, maxsplit=1) for key in columns[rest[0]]]
    if all(len(start) > 1 and (start[0].isdecimal() or is_operation(start[0])) for start in starts):
        return None
    if len(rest) == 2:
        # "0 user 17" may as well be a time and a key with a space in it.
        if not all(map(str.isdecimal, columns[rest[1]])) or len(set(columns[rest[0]])) == 1:
            return None
        places["size"] = rest[1]
    return {"key": rest[0], **places}
