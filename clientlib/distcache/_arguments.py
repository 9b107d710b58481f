"""Turns a caller's arguments into bytes, as redis-py does."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import timedelta
from operator import countOf

from distcache._errors import DataError
from distcache_core import wire
from distcache_core.keys import MAX_KEY_BYTES

Encodable = bytes | bytearray | memoryview | str | int | float
Expiry = int | timedelta

_MAX_AMOUNT_BYTES = 32
_HEADERS_BYTES = 256
"""More than a message ever has before its command's arguments."""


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
    return [encode_key(key) for key in listed(keys, more)]


def listed(first: Encodable | Iterable[Encodable], more: Iterable[Encodable]) -> list[Encodable]:
    """One item or several, and then some more."""
    if isinstance(first, Encodable) or not isinstance(first, Iterable):
        return [first, *more]
    return [*first, *more]


def encode_amount(amount: int) -> bytes:
    encoded = encode(amount, "counter's amount")
    if len(encoded) > _MAX_AMOUNT_BYTES:
        raise DataError("a counter's amount must fit 64 bits")
    return encoded


def keyed_command(
    verb: bytes, key: Encodable, operands: Sequence[Encodable], what: str, max_value_bytes: int
) -> list[bytes]:
    """A command on one key that needs an operand or more. An error calls each of them `what`."""
    if not operands:
        raise DataError(f"{verb.decode().lower()} needs at least one {what}")
    command = [verb, encode_key(key)]
    for operand in operands:
        command.append(encoded := encode(operand, what))
        if len(encoded) > max_value_bytes:
            raise _over_limit(what, len(encoded), max_value_bytes)
    # A shim drops a longer message unanswered, which would leave a write's outcome unknown.
    size = sum(map(len, command)) + wire.LENGTH.size * len(command)
    most = wire.max_frame_bytes(max_value_bytes) - _HEADERS_BYTES
    if size > most or len(command) > wire.MAX_ARGUMENTS:
        raise DataError(
            f"this {verb.decode().lower()} has {len(command)} arguments in {size} bytes. A call "
            f"may have {wire.MAX_ARGUMENTS}, and {most} bytes at this fabric's max_value_bytes. "
            "Split it into several"
        )
    return command


def _over_limit(what: str, size: int, max_value_bytes: int) -> DataError:
    return DataError(
        f"a {what} of {size} bytes is over this fabric's max_value_bytes, {max_value_bytes}"
    )


def set_command(
    key: Encodable, value: Encodable, ex: Expiry | None, px: Expiry | None, max_value_bytes: int
) -> list[bytes]:
    encoded = value if type(value) is bytes else encode(value, "value")
    if len(encoded) > max_value_bytes:
        raise _over_limit("value", len(encoded), max_value_bytes)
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
