"""Turns a command into the job that takes it to its shards and puts their replies together."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from random import sample
from typing import NamedTuple
from zlib import crc32

from distcache import Error, OutcomeUnknown, ResponseError, Unavailable
from distcache_core import resp
from distcache_core.commands import (
    CROSS_SHARD,
    KEYS_MOVING,
    SCRIPTS,
    Command,
    Plan,
    Rejected,
    wrong_arity,
)
from distcache_core.wire import Commands
from distcache_proxy.fleet import Fleet, Shard, Turn
from distcache_proxy.front import Front
from distcache_proxy.lane import FirstTry, Tried
from distcache_proxy.reads import BATCH_KEYS, Reads

MAX_MERGED_BYTES = 64 << 20
"""The largest reply that is put together from parts, unless one value may be larger."""
MAX_CURSOR_DIGITS = 20
MARKS = 1 << 16
SCAN_PAUSE_S = 0.2
REGROUP_PAUSES_S = (0.0, 0.05, 0.2, 0.5, 1.0)

_CROSS_SHARD, _KEYS_MOVING = resp.error(CROSS_SHARD), resp.error(KEYS_MOVING)
_SPLITS = b"request_policy:multi_shard"
_SUMS = b"response_policy:agg_sum"
_ALL_SUCCEED = b"response_policy:all_succeeded"
_BROADCASTS = frozenset(
    b"dbsize flushdb function|delete function|flush function|load script|exists script|flush "
    b"script|load".split()
)


class Job(NamedTuple):
    run: Callable[[Turn], Awaitable[bytes]]
    keys: Collection[bytes] | None
    """It starts once the connection's earlier jobs on these keys have ended. None means all."""
    size: int = 0


def failure(error: Error) -> bytes:
    if isinstance(error, Rejected):
        return error.reply
    codes = {Unavailable: "UNAVAILABLE ", OutcomeUnknown: "UNKNOWN "}
    return resp.error(codes.get(type(error), "") + str(error))


class Router:
    def __init__(self, fleet: Fleet, reads: Reads, front: Front | None) -> None:
        self.ask = (front or reads).ask
        """The first try of a batch of GETs."""
        self._fleet = fleet
        self._front = front
        self._max_merged_bytes = max(MAX_MERGED_BYTES, fleet.max_request_bytes)

    def job(self, plan: Plan, arguments: list[bytes], protocol: int) -> Job:
        command, keys, _ = plan
        name, request = command.name, Commands([arguments], protocol)
        run: Callable[[Turn], Awaitable[bytes]]
        self._judge_script(name, arguments)
        first = arguments.first_try if isinstance(arguments, Tried) else None
        if name == b"get":
            run = partial(self._get, keys[0], protocol, isinstance(arguments, Tried), first=first)
        elif name == b"mget":
            parts = arguments.parts if isinstance(arguments, Tried) else None
            run = partial(self._mget, keys, parts, protocol)
        elif len(keys) > 1 and _can_split(command):
            run = partial(self._split, plan, request)
        elif keys:
            run = partial(self._fleet.relay, keys[0], request, command.writes, first=first)
        elif name in _BROADCASTS:
            run = partial(self._broadcast, plan, request)
        elif name in (b"keys", b"scan", b"randomkey"):
            walks = {b"keys": self._keys, b"scan": self._scan, b"randomkey": self._random_key}
            run = partial(walks[name], request)
        elif command.writes or name in SCRIPTS:
            # Always the same shard, so that an EVALSHA finds what an EVAL has loaded.
            run = partial(self._fleet.relay, self._fleet.shards[0], request, command.writes)
        else:
            run = partial(self._anywhere, request)
        if self._front and command.writes:
            run = partial(self._front.write, [plan], run)
        ordered = keys if keys and name not in SCRIPTS else None
        return Job(run, ordered, sum(map(len, arguments)))

    def transaction(self, plans: list[Plan], request: Commands, watched: list[bytes]) -> Job:
        keys = [key for plan in plans for key in plan.keys] + watched
        writes = any(plan.command.writes for plan in plans)
        run: Callable[[Turn], Awaitable[bytes]] = partial(
            self._fleet.relay, keys[0] if keys else self._fleet.shards[0], request, writes
        )
        if self._front and writes:
            run = partial(self._front.write, plans, run)
        scripted = any(plan.command.name in SCRIPTS for plan in plans)
        size = sum(len(argument) for command in request.commands for argument in command)
        return Job(run, None if scripted else keys, size)

    async def mark(self, key: bytes, turn: Turn) -> bytes:
        """What a transaction must show to prove that a watched key has not changed."""
        mark = resp.decode(await self._fleet.relay(key, Commands([[b"WATCH", key]]), False, turn))
        if not isinstance(mark, bytes):
            raise ResponseError(getattr(mark, "text", "the shim gave no mark for WATCH"))
        return mark

    def _judge_script(self, name: bytes, arguments: list[bytes]) -> None:
        """`Express` takes a script only once it has been judged."""
        if (table := self._fleet.table) and name in SCRIPTS:
            self._fleet.scripts.confined(name, arguments, table)
        elif table and name == b"script|load":
            self._fleet.scripts.learn(arguments[2], table)

    async def _anywhere(self, request: Commands, turn: Turn) -> bytes:
        async with turn.streaming():
            return await self._fleet.relay_anywhere(request)

    async def _get(
        self, key: bytes, protocol: int, retried: bool, turn: Turn, first: FirstTry | None = None
    ) -> bytes:
        if self._front:
            return resp.bulk(await self._front.get(key, retried, turn), protocol)
        return resp.bulk(await self._fleet.get(key, turn, first=first), protocol)

    async def _mget(
        self, keys: list[bytes], parts: list[bytes] | None, protocol: int, turn: Turn
    ) -> bytes:
        """With `parts`, each key has had its first try, and belongs in one of their gaps."""
        replies: dict[bytes, bytes] = {}
        size = 0

        async def read_alone(key: bytes) -> None:
            nonlocal size
            try:
                replies[key] = await self._get(key, protocol, True, turn)
            except ResponseError as error:
                if not str(error).startswith("WRONGTYPE "):
                    raise
                replies[key] = resp.NULL[protocol]
            size += len(replies[key])
            self._check_size(size)

        distinct = list(dict.fromkeys(keys))
        if parts:
            await _all(map(read_alone, distinct))
            missing = iter(keys)
            parts = [part or replies[next(missing)] for part in parts]
            self._check_size(sum(map(len, parts)))
            return resp.array(parts)
        for start in range(0, len(distinct), BATCH_KEYS):
            batch = distinct[start : start + BATCH_KEYS]
            answered: asyncio.Future[list[bytes]] = asyncio.Future()
            self.ask(batch, partial(_resolve, answered))
            for key, reply in zip(batch, await answered, strict=True):
                replies[key] = resp.NULL[protocol] if reply == resp.NULL[2] else reply
                size += len(reply)
            self._check_size(size)
            await _all(read_alone(key) for key in batch if not replies[key])
        self._check_size(sum(len(replies[key]) for key in keys))
        return resp.array([replies[key] for key in keys])

    async def _split(self, plan: Plan, request: Commands, turn: Turn) -> bytes:
        (name, *rest), step, fleet = request.commands[0], plan.command.key_step, self._fleet
        if len(rest) % step:
            raise wrong_arity(plan.command.name)
        replies: list[bytes] = []
        for pause_s in (*REGROUP_PAUSES_S, None):
            parts: dict[int, list[bytes]] = {}
            for at in range(0, len(rest), step):
                shard = fleet.shard_of(fleet.id_of(rest[at]))
                parts.setdefault(shard.token, [name]).extend(rest[at : at + step])
            sent = [(part[1], request._replace(commands=[part])) for part in parts.values()]
            answers, rest = await self._each(sent, plan.command.writes, turn), []
            for part, reply in zip(parts.values(), answers, strict=True):
                # A boundary has moved, and nothing of this part has been done.
                if reply == _CROSS_SHARD and pause_s is not None:
                    rest += part[1:]
                else:
                    replies.append(reply)
            if not rest or pause_s is None:
                break
            await asyncio.sleep(pause_s)
            with suppress(Error):
                await fleet.all_shards()
        if problem := _problem(plan, replies):
            return problem
        return _sum(replies) if _SUMS in plan.command.tips else replies[0]

    async def _broadcast(self, plan: Plan, request: Commands, turn: Turn) -> bytes:
        name, shards = plan.command.name, await self._fleet.all_shards()
        replies = await self._each(
            [(shard, request) for shard in shards], plan.command.writes, turn
        )
        good = [reply for reply in replies if not reply.startswith(b"-")]
        if good and name in (b"script|load", b"script|exists"):
            # A shard that is down says NOSCRIPT when it returns, and clients then load again.
            replies = good
        if problem := _problem(plan, replies):
            return problem
        if name == b"flushdb" and await self._fleet.all_shards() is not shards:
            return _KEYS_MOVING
        if name == b"script|exists":
            columns = zip(*map(resp.decode, replies), strict=True)
            return resp.encode([min(column) for column in columns])
        return _sum(replies) if name == b"dbsize" else replies[0]

    async def _keys(self, request: Commands, turn: Turn) -> bytes:
        count, bodies, shards = 0, [], await self._fleet.all_shards()
        for shard in shards:
            reply = await self._fleet.relay(shard, request, False, turn)
            if not reply.startswith(b"*"):
                return reply
            head, _, body = reply.partition(b"\r\n")
            count += int(head[1:])
            bodies.append(body)
            self._check_size(sum(map(len, bodies)))
        if await self._fleet.all_shards() is not shards:
            return _KEYS_MOVING
        return b"*%d\r\n%b" % (count, b"".join(bodies))

    async def _scan(self, request: Commands, turn: Turn) -> bytes:
        """The cursor holds the store's, the shard's number and a mark of the layout.

        SCAN may repeat keys and may return none. So it starts again when a boundary has moved,
        and stands still at a shard whose keys are moving.
        """
        name, text, *options = request.commands[0]
        shards = await self._fleet.all_shards()
        mark, cursor, number = crc32(self._fleet.layout) % (MARKS - 1) + 1, 0, 0
        if text.isdigit() and len(text) <= MAX_CURSOR_DIGITS and int(text) < 1 << 64:
            if int(text) % MARKS == mark:
                cursor, number = divmod(int(text) // MARKS, len(shards))
            request = request._replace(commands=[[name, b"%d" % cursor, *options]])
        reply = await self._fleet.relay(shards[number], request, False, turn)
        if reply == _KEYS_MOVING:
            await asyncio.sleep(SCAN_PAUSE_S)
            keys = resp.array([])
        elif reply.startswith(b"*2\r\n"):
            _, _, text, keys = reply.split(b"\r\n", 3)
            cursor, number = int(text), number + (not int(text))
        else:
            return reply
        following = (cursor * len(shards) + number) * MARKS + mark
        if number == len(shards):
            following = 0 if await self._fleet.all_shards() is shards else mark
        return resp.array([resp.bulk(b"%d" % following), keys])

    async def _random_key(self, request: Commands, turn: Turn) -> bytes:
        shards = await self._fleet.all_shards()
        for shard in sample(shards, len(shards)):
            reply = await self._fleet.relay(shard, request, False, turn)
            if reply != resp.NULL[request.protocol]:
                return reply
        return resp.NULL[request.protocol]

    async def _each(
        self, parts: Sequence[tuple[bytes | Shard, Commands]], writes: bool, turn: Turn
    ) -> list[bytes]:
        """Every part runs to its end, whatever becomes of the others."""

        async def run(to: bytes | Shard, request: Commands) -> bytes:
            try:
                return await self._fleet.relay(to, request, writes, turn)
            except Error as error:
                return failure(error)

        return await asyncio.gather(*(run(*part) for part in parts))

    def _check_size(self, size: int) -> None:
        if size > self._max_merged_bytes:
            raise Rejected(f"the reply would be over {self._max_merged_bytes} bytes. Ask for less")


def _can_split(command: Command) -> bool:
    tips = command.tips
    return bool(command.key_step and _SPLITS in tips and {_SUMS, _ALL_SUCCEED} & tips)


def _problem(plan: Plan, replies: list[bytes]) -> bytes | None:
    """The error for a command of which some part failed."""
    errors = [reply for reply in replies if reply.startswith(b"-")]
    if not errors:
        return None
    worst = min(errors, key=lambda reply: not reply.startswith(b"-UNKNOWN "))
    if not plan.command.writes or len(errors) == len(replies):
        return worst
    done = len(replies) - len(errors)
    return resp.error(
        b"PARTIAL %b took effect on %d of its %d shards. Another said: %b"
        % (plan.command.name.upper(), done, len(replies), worst[1:-2])
    )


def _sum(replies: list[bytes]) -> bytes:
    return resp.integer(sum(map(resp.decode, replies)))


def _resolve(future: asyncio.Future[list[bytes]], replies: list[bytes]) -> None:
    if not future.done():
        future.set_result(replies)


async def _all(steps: Iterable[Awaitable[None]]) -> None:
    """The first error ends the rest."""
    tasks = [asyncio.ensure_future(step) for step in steps]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
