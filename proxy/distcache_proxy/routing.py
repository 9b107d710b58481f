"""Turns a command into the job that takes it to its shards and puts their replies together."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Iterable
from functools import partial

from distcache import ResponseError
from distcache_core import resp
from distcache_core.commands import SCRIPTS, Plan
from distcache_core.databases import split_name
from distcache_core.wire import Commands
from distcache_proxy.fleet import Fleet, Turn
from distcache_proxy.front import Front
from distcache_proxy.jobs import Job, Run, check_size
from distcache_proxy.lane import FirstTry, Tried
from distcache_proxy.reads import BATCH_KEYS, Reads
from distcache_proxy.scripting import BY_DIGEST, Scripting
from distcache_proxy.splitting import Splitter, can_split
from distcache_proxy.whole_fleet import BROADCASTS, WholeFleet


class Router:
    def __init__(
        self, fleet: Fleet, reads: Reads, front: Front | None, split_transactions: bool
    ) -> None:
        self.ask = (front or reads).ask
        """The first try of a batch of GETs."""
        self._fleet = fleet
        self._front = front
        self._scripting = scripting = Scripting(fleet)
        self._splitter = Splitter(fleet, scripting, split_transactions)
        self._whole = whole = WholeFleet(fleet)
        self._keyless = {
            b"keys": whole.keys,
            b"scan": whole.scan,
            b"randomkey": whole.random_key,
            b"script|exists": scripting.exists,
            b"script|flush": scripting.flush,
            b"script|kill": scripting.kill,
            b"function|kill": scripting.kill,
        }

    def job(self, plan: Plan, arguments: list[bytes], protocol: int, database: int) -> Job:
        command, keys, _ = plan
        name, request = command.name, Commands([arguments], protocol, database=database)
        run: Run
        self._judge_script(name, arguments)
        first = arguments.first_try if isinstance(arguments, Tried) else None
        if name == b"get":
            run = partial(self._get, keys[0], protocol, isinstance(arguments, Tried), first=first)
        elif name == b"mget":
            parts = arguments.parts if isinstance(arguments, Tried) else None
            run = partial(self._mget, keys, parts, protocol)
        elif len(keys) > 1 and can_split(command):
            run = partial(self._splitter.command, plan, request)
        elif name in self._keyless:
            run = partial(self._keyless[name], request)
        elif name in BROADCASTS:
            run = partial(self._whole.broadcast, plan, request)
        elif keys or command.writes or name in SCRIPTS:
            relay = self._scripting.by_digest if name in BY_DIGEST else self._fleet.relay
            to = keys[0] if keys else self._fleet.shards[0]
            run = partial(relay, to, request, command.writes, first=first)
        else:
            run = partial(self._anywhere, request)
        ordered = keys if keys and name not in SCRIPTS else None
        return Job(self._past_front([plan], run), ordered, sum(map(len, arguments)))

    def flush_all(self, plan: Plan, arguments: list[bytes]) -> Job:
        """Takes the FLUSHDB that each database is to get."""
        return Job(self._past_front([plan], partial(self._whole.flush_all, arguments)), None)

    def transaction(self, plans: list[Plan], request: Commands, watched: list[bytes]) -> Job:
        keys = [key for plan in plans for key in plan.keys] + watched
        run = partial(self._splitter.transaction, plans, request, watched)
        scripted = any(plan.command.name in SCRIPTS for plan in plans)
        size = sum(len(argument) for command in request.commands for argument in command)
        return Job(self._past_front(plans, run), None if scripted else keys, size)

    async def mark(self, name: bytes, turn: Turn) -> bytes:
        """What a transaction must show to prove that a watched key has not changed."""
        database, key = split_name(name)
        request = Commands([[b"WATCH", key]], database=database)
        mark = resp.decode(await self._fleet.relay(name, request, False, turn))
        if not isinstance(mark, bytes):
            raise ResponseError(getattr(mark, "text", "the shim gave no mark for WATCH"))
        return mark

    def _past_front(self, plans: list[Plan], run: Run) -> Run:
        if self._front and any(plan.command.writes for plan in plans):
            return partial(self._front.write, plans, run)
        return run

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
            check_size(self._fleet, size)

        distinct = list(dict.fromkeys(keys))
        if parts:
            await _all(map(read_alone, distinct))
            missing = iter(keys)
            parts = [part or replies[next(missing)] for part in parts]
            check_size(self._fleet, sum(map(len, parts)))
            return resp.array(parts)
        for start in range(0, len(distinct), BATCH_KEYS):
            batch = distinct[start : start + BATCH_KEYS]
            answered: asyncio.Future[list[bytes]] = asyncio.Future()
            self.ask(batch, partial(_resolve, answered))
            for key, reply in zip(batch, await answered, strict=True):
                replies[key] = resp.NULL[protocol] if reply == resp.NULL[2] else reply
                size += len(reply)
            check_size(self._fleet, size)
            await _all(read_alone(key) for key in batch if not replies[key])
        check_size(self._fleet, sum(len(replies[key]) for key in keys))
        return resp.array([replies[key] for key in keys])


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
