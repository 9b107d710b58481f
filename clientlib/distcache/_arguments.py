"""Turns a caller's arguments into bytes, as redis-py does."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import timedelta
from operator import countOf

from distcache._errors import DataError
from distcache_core.keys import MAX_KEY_BYTES

Encodable = bytes | bytearray | memoryview | str | int | float
Expiry = int | timedelta


def encode(item: Encodable, what: str) -> bytes:
    if isinstance(item, bytes | bytearray | memoryview):
        return bytes(item)
    if isinstance(item, str):
        try:
            return item.encode()
        except UnicodeEncodeError as error:
            raise DataError(f"the {what} cannot be encoded as UTF-8: {error.reason}") from None
    if isinstance(item, int | float) and not isinstance(item, bool):
        return repr(item).encode()
    raise DataError(f"a {what} must be bytes, str, int or float, not {type(item).__name__}")


def encode_key(key: Encodable) -> bytes:
    encoded = key if type(key) is bytes else encode(key, "key")
    if len(encoded) > MAX_KEY_BYTES:
        raise DataError(f"a key of {len(encoded)} bytes is over the limit of {MAX_KEY_BYTES}")
    return encoded


def encode_keys(keys: Encodable | Iterable[Encodable], more: Iterable[Encodable]) -> list[bytes]:
    """Takes both `mget(["a", "b"])` and `mget("a", "b")`."""
    if (
        type(keys) is list
        and not more
        and countOf(map(type, keys), bytes) == len(keys)
        and sum(map(len, keys)) <= MAX_KEY_BYTES
    ):
        return keys
    if isinstance(keys, Encodable) or not isinstance(keys, Iterable):
        keys = [keys]
    return [encode_key(key) for key in (*keys, *more)]


def set_command(
    key: Encodable, value: Encodable, ex: Expiry | None, px: Expiry | None, max_value_bytes: int
) -> list[bytes]:
    encoded = value if type(value) is bytes else encode(value, "value")
    if len(encoded) > max_value_bytes:
        raise DataError(
            f"a value of {len(encoded)} bytes is over this fabric's max_value_bytes, "
            f"{max_value_bytes}"
        )
    command = [b"SET", encode_key(key), encoded]
    if ex is not None and px is not None:
        raise DataError("give ex or px, not both")
    if ex is not None:
        command += [b"EX", count(ex, timedelta(seconds=1), "ex")]
    if px is not None:
        command += [b"PX", count(px, timedelta(milliseconds=1), "px")]
    return command


def count(expiry: Expiry | str, unit: timedelta, name: str) -> bytes:
    if isinstance(expiry, timedelta):
        return b"%d" % (expiry // unit)
    if isinstance(expiry, int) and not isinstance(expiry, bool):
        return b"%d" % expiry
    if isinstance(expiry, str) and expiry.isascii() and expiry.isdigit():
        return expiry.encode()
    raise DataError(f"{name} must be an int or a timedelta, not {type(expiry).__name__}")
