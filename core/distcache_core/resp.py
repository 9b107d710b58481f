"""The pieces of the Redis protocol that the client, the shim and the proxy share."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distcache_core.errors import WireError

OK = b"+OK\r\n"
NULL = {2: b"$-1\r\n", 3: b"_\r\n"}
NULL_ARRAY = {2: b"*-1\r\n", 3: b"_\r\n"}
MAX_INTEGER = (1 << 63) - 1

_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_CODE = re.compile(rb"[A-Z]{3,} ")


@dataclass(frozen=True)
class ErrorReply:
    text: str


def integer(number: int) -> bytes:
    return b":%d\r\n" % number


def bulk(value: bytes | None, protocol: int = 2) -> bytes:
    return NULL[protocol] if value is None else b"$%d\r\n%b\r\n" % (len(value), value)


def array(replies: Sequence[bytes]) -> bytes:
    """An array of items that are encoded already."""
    return b"*%d\r\n%b" % (len(replies), b"".join(replies))


def error(text: str | bytes) -> bytes:
    """An error reply, under the code ERR unless the text begins with one."""
    line = text.encode(errors="replace") if isinstance(text, str) else text
    line = line.replace(b"\r", b" ").replace(b"\n", b" ")
    return b"-%b%b\r\n" % (b"" if _CODE.match(line) else b"ERR ", line)


def encode(item: Any) -> bytes:
    """Bytes, integers and lists of them, in RESP2."""
    if isinstance(item, int):
        return integer(item)
    return bulk(item) if isinstance(item, bytes) else array([encode(part) for part in item])


def decode(reply: bytes) -> Any:
    """A whole RESP2 reply as bytes, an int, None, an `ErrorReply` or a list of those."""
    try:
        return _decode(reply, 0)[0]
    except (ValueError, RecursionError):
        raise WireError(f"a reply is not RESP2: {reply[:40]!r}") from None


def _decode(data: bytes, at: int) -> tuple[Any, int]:
    end = data.index(b"\r\n", at)
    kind, line, at = data[at : at + 1], data[at + 1 : end], end + 2
    if kind == b"+":
        return line, at
    if kind == b"-":
        return ErrorReply(line.decode(errors="replace")), at
    number = int(line)
    if kind == b":":
        return number, at
    if number < 0:
        return None, at
    if kind == b"$":
        return data[at : at + number], at + number + 2
    if kind != b"*":
        raise ValueError
    items = []
    for _ in range(number):
        item, at = _decode(data, at)
        items.append(item)
    return items, at


def items_of(reply: bytes) -> list[bytes]:
    """The items of a whole array in either version of RESP, each as it is."""
    at = reply.index(b"\r\n") + 2
    items = []
    while at < len(reply):
        start, wanted = at, 1
        while wanted:
            end = reply.index(b"\r\n", at)
            kind, line, at, wanted = reply[at : at + 1], reply[at + 1 : end], end + 2, wanted - 1
            if kind in b"$=!" and line != b"-1":
                at += int(line) + 2
            elif kind in b"*~>%|":
                wanted += max(int(line), 0) * (1 + (kind in b"%|")) + (kind == b"|")
        items.append(reply[start:at])
    return items


def to_integer(text: bytes) -> int | None:
    """The number as Redis reads one: 64 bits, with no plus sign, space or leading zero."""
    if _INTEGER.fullmatch(text) and -MAX_INTEGER - 1 <= (number := int(text)) <= MAX_INTEGER:
        return number
    return None


def keyword(argument: bytes) -> bytes:
    """An option as Redis compares one: in any case, and only up to a zero byte."""
    return argument[:32].partition(b"\0")[0].upper()
