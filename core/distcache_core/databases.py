"""Numbered databases. A store has them as Redis does; all above it knows a key by its full name.

A key of database 0 is its own full name. That of any other has a prefix, which gives it an id of
its own and leaves its hash tag as it is.
"""

from __future__ import annotations

from collections.abc import Iterable

MAX_DATABASES = 64
USUAL_DATABASES = 16
"""As many as Redis has by default."""
PREFIX = b"\xff\x00\xdcdb\xfe\x91\xff"
"""With the database's number in one byte behind it."""
PREFIX_BYTES = len(PREFIX) + 1
HOW_MANY = [b"CONFIG", b"GET", b"databases"]
"""A shim answers this itself, with the fabric's number."""
RESERVED_NAME = f"ERR a key must not begin with the bytes {PREFIX.hex(' ')}"


def full_name(database: int, key: bytes) -> bytes:
    return b"%b%c%b" % (PREFIX, database, key) if database else key


def split_name(name: bytes) -> tuple[int, bytes]:
    """The database and the key."""
    if name.startswith(PREFIX) and len(name) >= PREFIX_BYTES and name[len(PREFIX)]:
        return name[len(PREFIX)], name[PREFIX_BYTES:]
    return 0, name


def key_of(name: bytes) -> bytes:
    return split_name(name)[1]


def by_database(names: Iterable[bytes]) -> dict[int, list[bytes]]:
    groups: dict[int, list[bytes]] = {}
    for name in names:
        groups.setdefault(split_name(name)[0], []).append(name)
    return groups


def out_of_range(count: int) -> str:
    """The error for a database that a fabric with so many lacks."""
    has = "only database 0" if count == 1 else f"databases 0 to {count - 1}"
    return f"ERR DB index is out of range: this fabric has {has}. See `databases` in its file"
