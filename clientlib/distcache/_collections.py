"""The calls on hashes and sets, with redis-py's names, arguments and results.

Each is written once. The clients and the pipelines make methods of them, and supply the first
argument, `limit`, which is the fabric's `max_value_bytes`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any, TypeVar

from distcache._arguments import Encodable, encode_amount, encode_key, keyed_command, listed
from distcache._errors import DataError
from distcache._operations import Operation, Request, decoded
from distcache_core.wire import Commands

_T = TypeVar("_T")


def hget(limit: int, /, name: Encodable, key: Encodable) -> Operation[bytes | None]:
    """The field's value, or None if it has none."""
    return _read(keyed_command(b"HGET", name, [key], "field", limit), lambda value: value)


def hmget(
    limit: int, /, name: Encodable, keys: Encodable | Iterable[Encodable], *args: Encodable
) -> Operation[list[bytes | None]]:
    """The fields' values, in order, as they were at one moment."""
    return _read(keyed_command(b"HMGET", name, listed(keys, args), "field", limit), list)


def hgetall(limit: int, /, name: Encodable) -> Operation[dict[bytes, bytes]]:
    """Every field with its value."""
    return _read([b"HGETALL", encode_key(name)], _paired)


def hexists(limit: int, /, name: Encodable, key: Encodable) -> Operation[bool]:
    """Whether the hash has the field."""
    return _read(keyed_command(b"HEXISTS", name, [key], "field", limit), bool)


def hlen(limit: int, /, name: Encodable) -> Operation[int]:
    """How many fields the hash has."""
    return _read([b"HLEN", encode_key(name)], int)


def hkeys(limit: int, /, name: Encodable) -> Operation[list[bytes]]:
    """The hash's fields."""
    return _read([b"HKEYS", encode_key(name)], list)


def hvals(limit: int, /, name: Encodable) -> Operation[list[bytes]]:
    """The values of the hash's fields."""
    return _read([b"HVALS", encode_key(name)], list)


def hset(
    limit: int,
    /,
    name: Encodable,
    key: Encodable | None = None,
    value: Encodable | None = None,
    mapping: Mapping[Any, Encodable] | None = None,
    items: Iterable[Encodable] | None = None,
) -> Operation[int]:
    """Sets fields in one step, and returns how many are new.

    `items` has fields and values in turn. `key` and `value` override it, and `mapping` both.
    """
    if mapping is not None and not isinstance(mapping, Mapping):
        raise DataError(f"mapping must be a dict or the like, not {type(mapping).__name__}")
    pairs: list[Any] = [] if items is None else listed(items, ())
    if len(pairs) % 2:
        raise DataError("items must be a list of fields, each followed by its value")
    if key is not None:
        pairs += key, value
    elif value is not None:
        raise DataError("hset was given a value, and no key to name its field")
    pairs += chain.from_iterable((mapping or {}).items())
    return _write(keyed_command(b"HSET", name, pairs, "field or value", limit))


def hsetnx(limit: int, /, name: Encodable, key: Encodable, value: Encodable) -> Operation[int]:
    """Sets the field unless it is there. Returns 1 if it did, or else 0."""
    return _write(keyed_command(b"HSETNX", name, [key, value], "field or value", limit))


def hdel(limit: int, /, name: Encodable, *keys: Encodable) -> Operation[int]:
    """Removes the fields in one step, and returns how many existed."""
    return _write(keyed_command(b"HDEL", name, keys, "field", limit))


def hincrby(limit: int, /, name: Encodable, key: Encodable, amount: int = 1) -> Operation[int]:
    """Adds to a field, which starts at 0, and returns its new value."""
    return _write(keyed_command(b"HINCRBY", name, [key, encode_amount(amount)], "field", limit))


def sismember(limit: int, /, name: Encodable, value: Encodable) -> Operation[int]:
    """1 if the set has the member, or else 0."""
    return _read(keyed_command(b"SISMEMBER", name, [value], "member", limit), int)


def smismember(
    limit: int, /, name: Encodable, values: Encodable | Iterable[Encodable], *args: Encodable
) -> Operation[list[int]]:
    """For each value, 1 if it is a member of the set, or else 0."""
    return _read(keyed_command(b"SMISMEMBER", name, listed(values, args), "member", limit), list)


def smembers(limit: int, /, name: Encodable) -> Operation[set[bytes]]:
    """The set's members."""
    return _read([b"SMEMBERS", encode_key(name)], set)


def scard(limit: int, /, name: Encodable) -> Operation[int]:
    """How many members the set has."""
    return _read([b"SCARD", encode_key(name)], int)


def sadd(limit: int, /, name: Encodable, *values: Encodable) -> Operation[int]:
    """Adds the members in one step, and returns how many are new."""
    return _write(keyed_command(b"SADD", name, values, "member", limit))


def srem(limit: int, /, name: Encodable, *values: Encodable) -> Operation[int]:
    """Removes the members in one step, and returns how many existed."""
    return _write(keyed_command(b"SREM", name, values, "member", limit))


def _read(command: list[bytes], convert: Callable[[Any], _T]) -> Operation[_T]:
    request = Request(command[1], Commands([command]), writes=False, is_view=True)
    return Operation([request], lambda replies: convert(decoded(replies[0])))


def _write(command: list[bytes]) -> Operation[int]:
    request = Request(command[1], Commands([command]), writes=True)
    return Operation([request], lambda replies: int(decoded(replies[0])))


def _paired(flat: list[bytes]) -> dict[bytes, bytes]:
    return dict(zip(flat[::2], flat[1::2], strict=True))
