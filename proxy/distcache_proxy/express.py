"""The lane for every plain command: the shell around the loop in `_express.c`.

A command is plain if `CommandTable.plain` has it and it fits 16 datagrams. The loop reads such
commands, sends each once, and puts the replies in order. Of one connection's commands on one key
only one is under way at a time, so no loss or delay can reorder them. A script that may touch any
key is under way alone, and no EVALSHA is beside an EVAL, which may load it. An MGET is a GET for
each key. GETs of one key that wait to be sent together share a datagram, and what is due for one
shard goes in bundles. A read that switches may hold as a view is asked for as one.

A connection's *seat* in the loop stops at a command that is not plain, or at a try that is late or
gets anything but a plain answer. Once its other tries are settled it is handed back, and such a try
goes on as a call with the same request id and pass.

A seat is either given some input and hands the replies back, as under TLS, or is *lent* the socket
and stays until it stops. That spares the interpreter, which costs as much as the kernel.
"""

from __future__ import annotations

import asyncio
import select
from array import array
from collections.abc import Collection
from time import monotonic
from typing import NamedTuple

from distcache._base import request_ids
from distcache._call import FIRST_RETRY_S
from distcache._first_tries import BundlingRule
from distcache_core import pieces, wire
from distcache_core.commands import CommandTable, Form, Plain
from distcache_core.databases import key_of
from distcache_core.keys import TOKENS
from distcache_core.wire import Op
from distcache_proxy.fleet import NEVER_FAILED, Fleet, Shard
from distcache_proxy.lane import UNANSWERED, Back, FirstTry, Tried

try:
    from distcache_proxy import _express
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

_IDLE, _AWAITING, _GATHERING, _MORE_TO_DO = range(4)


class Gathering(NamedTuple):
    """While many requests that could be bundled are in flight, further ones wait for company.

    Waking a shim and its store costs as much as ten requests. Without this a busy proxy, being
    quicker than they are, would wake them for every two or three.
    """

    longest_s: float = 0.002
    least_in_flight: int = 8
    least_in_flight_per_shard: int = 2
    most_waiting: int = 64


GATHERING = Gathering()

Unanswered = tuple[int, bytes, tuple[int, bytes, float, bytes | None] | None]
"""An op, the request's body, and a `FirstTry` with its owner block packed."""
Item = bytes | Unanswered
Leaver = tuple[Back, bytes, list[Item | list[Item]], bytes]
"""A list among its items has the parts of an MGET."""


class Express:
    def __init__(self, fleet: Fleet, counts: memoryview, withheld: Collection[bytes]) -> None:
        """`withheld` has the names, in lower case, that are more than a request to a shard."""
        self._fleet = fleet
        self._withheld = withheld
        self._loop = asyncio.get_running_loop()
        self._sock = fleet.open_socket()
        self._epoll = select.epoll()
        self._epoll.register(self._sock, select.EPOLLIN)
        self._leavers: list[Leaver] = []
        self._state = _express.create(
            self._epoll.fileno(),
            self._sock.fileno(),
            fleet.seed,
            self._owner_block,
            fleet.scripts.judged,
            counts,
            self._leavers,
            next(request_ids()),
            FIRST_RETRY_S,
            BundlingRule(),
            GATHERING,
        )
        self._table: CommandTable | None = None
        self._names: set[bytes] = set()
        self._shards: list[Shard] = []
        self._soon: asyncio.Handle | None = None
        self._gathering: asyncio.TimerHandle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._loop.add_reader(self._epoll.fileno(), self._turn)
        fleet.on_change = self._follow_fleet
        self._follow_fleet()

    def close(self) -> None:
        for handle in filter(None, (self._soon, self._gathering, self._timer)):
            handle.cancel()
        self._loop.remove_reader(self._epoll.fileno())
        self._epoll.close()
        self._sock.close()

    def takes(self, arguments: list[bytes]) -> bool:
        fits = sum(map(len, arguments)) < pieces.MAX_BODY_BYTES
        return fits and arguments[0].upper() in self._names

    def run(self, data: bytes, protocol: int, database: int, back: Back) -> bool:
        if not _express.run(self._state, data, protocol, database, back):
            return False
        self._turn_soon()
        return True

    def lend(self, descriptor: int, protocol: int, database: int, back: Back) -> bool:
        """If it is taken, nobody else may use the socket until `back` is called."""
        return _express.lend(self._state, descriptor, protocol, database, back)

    def recall(self, descriptor: int) -> None:
        """The socket may be closed at once. `back` follows when its tries are settled."""
        _express.recall(self._state, descriptor)
        self._turn_soon()

    def held_bytes(self, descriptor: int) -> int:
        return _express.held_bytes(self._state, descriptor)

    def _follow_fleet(self) -> None:
        fleet, state = self._fleet, self._state
        if fleet.shards is not self._shards:
            self._shards, numbers = fleet.shards, array("H")
            ends = [first for first, _ in fleet.ranges[1:]] + [TOKENS]
            by_token = {shard.token: number for number, shard in enumerate(fleet.shards)}
            for (first, shard), end in zip(fleet.ranges, ends, strict=False):
                numbers += array("H", [by_token[shard.token]]) * (end - first)
            if numbers:
                _express.set_layout(state, numbers.tobytes())
        for number, shard in enumerate(self._shards):
            _express.set_down(state, number, shard.failed_at != NEVER_FAILED)
        if fleet.table and fleet.table is not self._table:
            self._table = fleet.table
            commands = [
                _entry(name, plain, name in fleet.table.viewable)
                for name, plain in fleet.table.plain.items()
                if name.lower() not in self._withheld
            ]
            self._names = {name for name, *_ in commands}
            _express.set_commands(state, commands)

    def _owner_block(self, key_id: bytes) -> bytes | None:
        owner = self._fleet.owners.find(key_id)
        return wire.OWNER.pack(*owner) if owner else None

    def _turn_soon(self) -> None:
        self._soon = self._soon or self._loop.call_soon(self._turn_as_asked)

    def _turn_as_asked(self) -> None:
        self._soon = None
        self._turn()

    def _end_gathering(self) -> None:
        self._gathering = None
        self._turn()

    def _turn(self) -> None:
        outlook = _express.turn(self._state)
        if outlook != _IDLE and not self._timer:
            self._timer = self._loop.call_later(FIRST_RETRY_S, self._tick)
        if outlook == _MORE_TO_DO:
            self._turn_soon()
        elif outlook == _GATHERING and not self._gathering:
            self._gathering = self._loop.call_later(GATHERING.longest_s, self._end_gathering)
        if self._leavers:
            leavers, self._leavers[:] = self._leavers[:], []
            for back, replies, items, unread in leavers:
                back(replies, [_taken_back(item) for item in items], unread)

    def _tick(self) -> None:
        self._timer = None
        for number, has_answered, block in _express.tick(self._state):
            if has_answered:
                self._shards[number].answered_at = monotonic()
            if block:
                self._fleet.owners.learn(_owner_of(block))
        self._turn()


def _entry(name: bytes, plain: Plain, is_viewable: bool) -> tuple[bytes, int, int, bool, int, int]:
    if name == b"MGET":
        return name, Op.GET, Form.KEYS, False, plain.least, wire.MAX_ARGUMENTS
    op = Op.GET if name == b"GET" else Op.EXECUTE if plain.writes else Op.INSPECT
    return name, op, plain.form, is_viewable, plain.least, plain.most


def _owner_of(block: bytes) -> wire.Owner:
    return wire.Owner._make(wire.OWNER.unpack(block))


def _taken_back(item: Item | list[Item]) -> bytes | Tried:
    if isinstance(item, bytes):
        return item
    if isinstance(item, list):
        keys = [key_of(part[1]) for part in item if isinstance(part, tuple)]
        tried = Tried([b"MGET", *keys])
        tried.parts = [part if isinstance(part, bytes) else UNANSWERED for part in item]
        return tried
    op, body, sent = item
    if op == Op.GET:
        tried = Tried((b"GET", key_of(body)))
    else:
        tried = Tried(wire.unpack_commands(bytes([wire.WIRE_VERSION]) + body, 1).commands[0])
    if sent:
        request_id, block, sent_at, reply = sent
        tried.first_try = FirstTry(request_id, _owner_of(block), sent_at, reply)
    return tried
