"""Each of the clients' methods as the requests to send, and what to make of their results."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, NamedTuple, TypeVar

from distcache._arguments import Encodable, Expiry, count, encode_amount, encode_key, set_command
from distcache._errors import DataError, ResponseError
from distcache_core import resp
from distcache_core.databases import full_name
from distcache_core.wire import Commands

_T = TypeVar("_T")


class Request(NamedTuple):
    key: bytes
    body: list[bytes] | Commands | None = None
    """None for a GET."""
    writes: bool = False
    is_view: bool = False
    """Whether it is a command whose reply switches may hold."""

    def into(self, database: int) -> Request:
        name, body = full_name(database, self.key), self.body
        if isinstance(body, Commands):
            body = body._replace(database=database)
        elif body:
            body = [body[0], name, *body[2:]]
        return Request(name, body, self.writes, self.is_view)


@dataclass(slots=True)
class Operation(Generic[_T]):
    requests: list[Request]
    finish: Callable[[list[Any]], _T]


def get(name: Encodable) -> Operation[bytes | None]:
    return Operation([Request(encode_key(name))], lambda results: results[0])


def mget(keys: list[bytes]) -> Operation[list[bytes | None]]:
    return Operation([Request(key) for key in keys], list)


def store(
    name: Encodable,
    value: Encodable,
    ex: Expiry | None,
    px: Expiry | None,
    nx: bool,
    xx: bool,
    max_value_bytes: int,
) -> Operation[bool | None]:
    if nx and xx:
        raise DataError("give nx or xx, not both")
    command = set_command(name, value, ex, px, max_value_bytes)
    if nx or xx:
        command.append(b"NX" if nx else b"XX")
    return Operation([Request(command[1], command, True)], _stored)


def _stored(results: list[Any]) -> bool | None:
    return results[0] == b"OK" or None


def delete(names: Iterable[Encodable]) -> Operation[int]:
    return Operation([Request(key, [b"DEL", key], True) for key in map(encode_key, names)], sum)


def exists(names: Iterable[Encodable]) -> Operation[int]:
    return Operation(
        [_redis(b"EXISTS", name, writes=False, is_view=True) for name in names], _total
    )


def add(verb: bytes, name: Encodable, amount: int) -> Operation[int]:
    return Operation([_redis(verb, name, encode_amount(amount))], _total)


def expire(name: Encodable, time: Expiry) -> Operation[bool]:
    seconds = count(time, timedelta(seconds=1), "time")
    return Operation([_redis(b"EXPIRE", name, seconds)], lambda results: bool(_total(results)))


def persist(name: Encodable) -> Operation[bool]:
    return Operation([_redis(b"PERSIST", name)], lambda results: bool(_total(results)))


def ttl(name: Encodable) -> Operation[int]:
    return Operation([_redis(b"TTL", name, writes=False)], _total)


def _redis(
    verb: bytes, name: Encodable, *operands: bytes, writes: bool = True, is_view: bool = False
) -> Request:
    key = encode_key(name)
    return Request(key, Commands([[verb, key, *operands]]), writes, is_view)


def decoded(reply: bytes) -> Any:
    """Raises ResponseError if the store's reply is an error."""
    if isinstance(item := resp.decode(reply), resp.ErrorReply):
        raise ResponseError(item.text)
    return item


def _total(replies: list[bytes]) -> int:
    total = 0
    for reply in map(decoded, replies):
        if not isinstance(reply, int):
            raise ResponseError(repr(reply))
        total += reply
    return total
