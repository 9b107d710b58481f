"""The output of Redis's MONITOR: `1700000000.000037 [0 10.0.0.1:50412] "GET" "item:5"`.

No error quotes a line, since it may have a value or a password in it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from distcache_lab.workloads.request import Request
from distcache_lab.workloads.traces.reading import Lines, Reading
from distcache_lab.workloads.traces.redis_commands import KEYLESS, SCRIPTS, requests_of

MAX_OPEN_TRANSACTIONS = 100_000
_START = rb"\+?\d+\.\d+ (?:\[(\d{1,9}) ([^\"]*)\] |\(db (\d{1,9})\) )?"
_QUOTED = rb'"((?:[^"\\]++|\\x[0-9a-fA-F]{2}|\\[\\"nrtab])*+)"'
_ARGUMENT = re.compile(_QUOTED)
_LINE = re.compile(rb"\s*%b((?:%b\s*+)++)" % (_START, _QUOTED))
_SIGN = re.compile(rb'\s*\+?\d+\.\d+ (\[\d+ [^"]*\] "|\(db \d+\) "|"\w+" ")')
_REFUSAL = re.compile(rb"(\(error\) |-)?(NOAUTH|NOPERM|ERR unknown command) ")
# What redis-cli itself prints.
_CHATTER = re.compile(rb"\s*(\+?OK\s*$|Warning: |Error: |\^C|\S+> (?i:monitor)|\(\d+\.\d+s\))")


def recognises(lines: Sequence[bytes]) -> bool:
    """Also the capture of a server that had no traffic, or that refused the command."""
    return any(map(_SIGN.match, lines)) or lines == [b"OK"] or bool(_REFUSAL.match(lines[0]))


class Monitor:
    """Turns the lines of one server into requests."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._in_transaction: set[bytes] = set()

    def requests(self, line: bytes) -> list[Request] | None:
        """None if the line is not MONITOR's."""
        if not (found := _LINE.fullmatch(line)):
            return None
        database, client = int(found[1] or found[3] or 0), found[2]
        name, *arguments = map(_unescaped, _ARGUMENT.findall(found[4]))
        name, remark = name.lower(), self._reading.remark
        if name == b"multi" and len(self._in_transaction) < MAX_OPEN_TRANSACTIONS:
            self._in_transaction.add(client)
        elif name in (b"exec", b"discard", b"reset"):
            self._in_transaction.discard(client)
        if name in KEYLESS:
            remark("commands with no key passed over")
        elif name in SCRIPTS:
            remark("scripts, counted as the commands that they ran")
        elif self._reading.database not in (None, database):
            remark(f"commands in database {database} passed over")
        elif (requests := requests_of(name, arguments)) is None:
            remark(f"unknown command {name[:24].upper().decode(errors='replace')} passed over")
        else:
            if client == b"lua" or client in self._in_transaction:
                requests = [
                    each._replace(needs_server=each.verb == "get", question=()) for each in requests
                ]
            if database and self._reading.database is None:
                remark(f"commands in database {database}, whose keys count apart (see --database)")
                prefix = b"\0db%d/" % database
                requests = [each._replace(key=prefix + each.key) for each in requests]
            return requests
        return []

    def origin_of(self, key: bytes) -> tuple[int, bytes]:
        """The database of a request's key, and its name there."""
        if self._reading.database is None and (found := re.match(rb"\0db(\d{1,9})/", key)):
            return int(found[1]), key[found.end() :]
        return self._reading.database or 0, key


def read(lines: Lines, reading: Reading) -> Iterator[Request | None]:
    reading.layout = "the output of MONITOR"
    monitor, begun = Monitor(reading), False
    for number, line in lines:
        if (requests := monitor.requests(line)) is not None:
            begun = True
            yield from requests
            if not requests:
                yield None
        elif _CHATTER.match(line):
            yield None
        elif _REFUSAL.match(line):
            raise reading.error(number, "the server refused MONITOR, so nothing was captured")
        elif begun and line.lstrip(b"+")[:1].isdigit() and next(lines, None) is None:
            reading.remark("last line passed over, as it is cut short")
        else:
            raise reading.error(
                number, 'this is not a whole line of MONITOR: TIME [DB CLIENT] "COMMAND" "KEY" ...'
            )


def _unescaped(text: bytes) -> bytes:
    return text.decode("unicode_escape").encode("latin-1") if b"\\" in text else text
