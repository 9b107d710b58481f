"""Redis's commands on strings, carried out on memcached with Redis's replies.

The shim runs one command at a time, so a read followed by a write is atomic to its clients.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from distcache_core import resp
from distcache_core.commands import NOT_IN_MEMCACHED, Arguments, CommandTable, Rejected, wrong_arity
from distcache_core.resp import OK, integer, keyword
from distcache_shim.stores.memcached.link import Item, Link, now_ms

# The oldest Redis whose replies these are.
REDIS_VERSION = b"7.0.0"
MAX_MGET_BYTES = 64 << 20

_SYNTAX = "ERR syntax error"
_SUM, _ALL = b"response_policy:agg_sum", b"response_policy:all_succeeded"
# For each way to give an expiry: the milliseconds in its unit, and whether it counts from now.
_EXPIRIES = {b"EX": (1000, True), b"PX": (1, True), b"EXAT": (1000, False), b"PXAT": (1, False)}

Handler = Callable[["Runner", Arguments], bytes]
_handlers: dict[bytes, Handler] = {}
_entries: list[list[Any]] = []


def _command(
    arities: dict[str, int], flag: bytes, keys: tuple[int, int, int] = (1, 1, 1), merge: bytes = b""
) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        tips = [b"request_policy:multi_shard", merge] if merge else []
        for name, arity in arities.items():
            _handlers[name.encode()] = handler
            _entries.append([name.encode(), arity, [flag], *keys, [], tips, [], []])
        return handler

    return register


class Runner:
    """Runs one command that has passed the table's checks."""

    def __init__(self, link: Link, name: bytes, protocol: int) -> None:
        self._link = link
        self._name = name.lower()
        self._protocol = protocol

    def run(self, arguments: Arguments) -> bytes:
        try:
            return _handlers[self._name](self, arguments)
        except Rejected as rejection:
            return rejection.reply

    @_command({"get": 2}, b"readonly")
    def _get(self, arguments: Arguments) -> bytes:
        return self._value(self._link.read(arguments[1]))

    @_command({"mget": -2}, b"readonly", (1, -1, 1))
    def _mget(self, arguments: Arguments) -> bytes:
        replies, size = [], 0
        for key in arguments[1:]:
            replies.append(self._value(self._link.read(key)))
            if (size := size + len(replies[-1])) > MAX_MGET_BYTES:
                raise Rejected(f"the reply would be over {MAX_MGET_BYTES} bytes. Ask for less")
        return resp.array(replies)

    @_command({"set": -3}, b"write")
    def _set(self, arguments: Arguments) -> bytes:
        _, key, value, *rest = arguments
        options, expiry = _parse_options(rest, (b"NX", b"XX", b"GET", b"KEEPTTL"))
        expires_ms = self._positive_expiry(*expiry) if expiry else None
        if not options:
            self._link.write(key, value, expires_ms)
            return OK
        old = self._link.read(key)
        skipped = (b"XX" if old.value is None else b"NX") in options
        if not skipped:
            self._link.write(
                key, value, old.expires_ms if b"KEEPTTL" in options else expires_ms, old
            )
        if b"GET" in options:
            return self._value(old)
        return resp.NULL[self._protocol] if skipped else OK

    @_command({"setnx": 3}, b"write")
    def _setnx(self, arguments: Arguments) -> bytes:
        return integer(self._set([*arguments, b"NX"]) == OK)

    @_command({"setex": 4, "psetex": 4}, b"write")
    def _setex(self, arguments: Arguments) -> bytes:
        name, key, expiry, value = arguments
        return self._set([name, key, value, b"EX" if self._name == b"setex" else b"PX", expiry])

    @_command({"getset": 3}, b"write")
    def _getset(self, arguments: Arguments) -> bytes:
        return self._set([*arguments, b"GET"])

    @_command({"mset": -3}, b"write", (1, -1, 2), _ALL)
    def _mset(self, arguments: Arguments) -> bytes:
        if len(arguments) % 2 == 0:
            raise wrong_arity(self._name)
        pairs = list(zip(arguments[1::2], arguments[2::2], strict=True))
        for key, value in pairs:
            self._link.check_size(key, value)
        for key, value in pairs:
            self._link.write(key, value, None)
        return OK

    @_command({"getdel": 2}, b"write")
    def _getdel(self, arguments: Arguments) -> bytes:
        return self._value(self._remove(arguments[1]))

    @_command({"getex": -2}, b"write")
    def _getex(self, arguments: Arguments) -> bytes:
        key = arguments[1]
        options, expiry = _parse_options(arguments[2:], (b"PERSIST",))
        old = self._link.read(key)
        if old.value is not None and (options or expiry):
            self._link.write(
                key, old.value, self._positive_expiry(*expiry) if expiry else None, old
            )
        return self._value(old)

    @_command({"del": -2, "unlink": -2}, b"write", (1, -1, 1), _SUM)
    def _delete(self, arguments: Arguments) -> bytes:
        return integer(sum(self._remove(key).value is not None for key in arguments[1:]))

    @_command({"exists": -2, "touch": -2}, b"readonly", (1, -1, 1), _SUM)
    def _exists(self, arguments: Arguments) -> bytes:
        return integer(sum(item.value is not None for item in self._link.read_each(arguments[1:])))

    @_command({"incr": 2, "decr": 2, "incrby": 3, "decrby": 3}, b"write")
    def _count(self, arguments: Arguments) -> bytes:
        step = _integer(arguments[2]) if len(arguments) > 2 else 1
        step = -step if self._name.startswith(b"decr") else step
        if step > resp.MAX_INTEGER:
            raise Rejected("ERR decrement would overflow")
        old = self._link.read(arguments[1])
        total = (0 if old.value is None else _integer(old.value)) + step
        if not -resp.MAX_INTEGER - 1 <= total <= resp.MAX_INTEGER:
            raise Rejected("ERR increment or decrement would overflow")
        self._link.write(arguments[1], b"%d" % total, old.expires_ms, old)
        return integer(total)

    @_command({"append": 3}, b"write")
    def _append(self, arguments: Arguments) -> bytes:
        old = self._link.read(arguments[1])
        value = (old.value or b"") + arguments[2]
        self._link.write(arguments[1], value, old.expires_ms, old)
        return integer(len(value))

    @_command({"strlen": 2}, b"readonly")
    def _strlen(self, arguments: Arguments) -> bytes:
        return integer(len(self._link.read(arguments[1]).value or b""))

    @_command({"type": 2}, b"readonly")
    def _type(self, arguments: Arguments) -> bytes:
        return b"+none\r\n" if self._link.read(arguments[1]).value is None else b"+string\r\n"

    @_command({"expire": -3, "pexpire": -3, "expireat": -3, "pexpireat": -3}, b"write")
    def _expire(self, arguments: Arguments) -> bytes:
        key, conditions = arguments[1], _expire_conditions(arguments[3:])
        unit = b"PX" if self._name.startswith(b"p") else b"EX"
        new_ms = self._expiry(unit + b"AT" * self._name.endswith(b"at"), _integer(arguments[2]))
        old = self._link.read(key)
        holds = {
            b"NX": old.expires_ms is None,
            b"XX": old.expires_ms is not None,
            b"GT": old.expires_ms is not None and new_ms > old.expires_ms,
            b"LT": old.expires_ms is None or new_ms < old.expires_ms,
        }
        if old.value is None or not all(holds[condition] for condition in conditions):
            return integer(0)
        if new_ms <= now_ms():
            self._link.delete(key)
        else:
            self._link.write(key, old.value, new_ms, old)
        return integer(1)

    @_command({"persist": 2}, b"write")
    def _persist(self, arguments: Arguments) -> bytes:
        old = self._link.read(arguments[1])
        if old.value is None or old.expires_ms is None:
            return integer(0)
        self._link.write(arguments[1], old.value, None, old)
        return integer(1)

    @_command({"ttl": 2, "pttl": 2, "expiretime": 2, "pexpiretime": 2}, b"readonly")
    def _ttl(self, arguments: Arguments) -> bytes:
        item = self._link.read(arguments[1])
        if item.expires_ms is None:
            return integer(-2 if item.value is None else -1)
        ms = max(item.expires_ms - (now_ms() if self._name.endswith(b"ttl") else 0), 0)
        return integer(ms if self._name.startswith(b"p") else (ms + 500) // 1000)

    @_command({"flushdb": -1}, b"write", (0, 0, 0))
    def _flushdb(self, arguments: Arguments) -> bytes:
        if [keyword(argument) for argument in arguments[1:]] not in ([], [b"SYNC"], [b"ASYNC"]):
            raise Rejected(_SYNTAX)
        self._link.flush()
        return OK

    @_command({"ping": 1}, b"fast", (0, 0, 0))
    def _ping(self, arguments: Arguments) -> bytes:
        self._link.ping()
        return b"+PONG\r\n"

    @_command({"info": -1}, b"fast", (0, 0, 0))
    def _info(self, arguments: Arguments) -> bytes:
        text = b"# Server\r\nredis_version:%b\r\nmemcached_version:%b\r\n"
        return resp.bulk(text % (REDIS_VERSION, self._link.version))

    @_command({"command": -1}, b"fast", (0, 0, 0))
    def _describe(self, arguments: Arguments) -> bytes:
        what = keyword(arguments[1]) if len(arguments) > 1 else b"INFO"
        if what == b"COUNT":
            return integer(len(_entries))
        if what == b"DOCS":
            return b"%0\r\n" if self._protocol == 3 else b"*0\r\n"
        if what != b"INFO":
            raise Rejected("ERR with memcached as the store, COMMAND has only COUNT, DOCS and INFO")
        known = {entry[0]: resp.encode(entry) for entry in _entries}
        names = [name.lower() for name in arguments[2:]] or list(known)
        return resp.array([known.get(name, resp.NULL[self._protocol]) for name in names])

    def _value(self, item: Item) -> bytes:
        return resp.bulk(item.value, self._protocol)

    def _remove(self, key: bytes) -> Item:
        old = self._link.read(key)
        if old.cas:
            self._link.delete(key)
        return old

    def _positive_expiry(self, unit: bytes, text: bytes) -> int:
        if (count := _integer(text)) <= 0:
            raise self._bad_expiry()
        return self._expiry(unit, count)

    def _expiry(self, unit: bytes, count: int) -> int:
        unit_ms, relative = _EXPIRIES[unit]
        expires_ms = count * unit_ms + (now_ms() if relative else 0)
        if count * unit_ms < -resp.MAX_INTEGER - 1 or expires_ms > resp.MAX_INTEGER:
            raise self._bad_expiry()
        return expires_ms

    def _bad_expiry(self) -> Rejected:
        return Rejected(b"ERR invalid expire time in '%b' command" % self._name)


TABLE = CommandTable(_entries, NOT_IN_MEMCACHED)


def _integer(text: bytes) -> int:
    if (number := resp.to_integer(text)) is None:
        raise Rejected("ERR value is not an integer or out of range")
    return number


def _parse_options(
    words: Arguments, known: Sequence[bytes]
) -> tuple[set[bytes], tuple[bytes, bytes] | None]:
    """SET's or GETEX's plain options, and the unit and count of an expiry."""
    options, expiry, rest = set(), None, iter(words)
    for word in map(keyword, rest):
        if word in _EXPIRIES and (count := next(rest, None)) is not None:
            expiry = word, count
        elif word not in known:
            raise Rejected(_SYNTAX)
        options.add(word)
    if {b"NX", b"XX"} <= options or len(options & {*_EXPIRIES, b"KEEPTTL", b"PERSIST"}) > 1:
        raise Rejected(_SYNTAX)
    return options - set(_EXPIRIES), expiry


def _expire_conditions(words: Arguments) -> set[bytes]:
    for word in words:
        if keyword(word) not in (b"NX", b"XX", b"GT", b"LT"):
            raise Rejected(b"ERR Unsupported option " + word[:128].partition(b"\0")[0])
    conditions = set(map(keyword, words))
    if b"NX" in conditions and len(conditions) > 1:
        raise Rejected("ERR NX and XX, GT or LT options at the same time are not compatible")
    if {b"GT", b"LT"} <= conditions:
        raise Rejected("ERR GT and LT options at the same time are not compatible")
    return conditions
