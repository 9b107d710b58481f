"""Commands that name no key, and need every shard."""

from __future__ import annotations

import asyncio
from random import sample
from zlib import crc32

from distcache_core import resp
from distcache_core.commands import KEYS_MOVING, Plan
from distcache_core.wire import Commands
from distcache_proxy.fleet import Fleet, Turn
from distcache_proxy.jobs import (
    check_size,
    each,
    errors_in,
    partial_error,
    problem,
    total,
    worst,
)

MAX_CURSOR_DIGITS = 20
MARKS = 1 << 16
SCAN_PAUSE_S = 0.2
BROADCASTS = frozenset(
    b"dbsize flushdb function|delete function|flush function|load script|load".split()
)

_KEYS_MOVING = resp.error(KEYS_MOVING)


class WholeFleet:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    async def broadcast(self, plan: Plan, request: Commands, turn: Turn) -> bytes:
        command, fleet = plan.command, self._fleet
        name, shards = command.name, await fleet.all_shards()
        replies = await each(fleet.relay(shard, request, command.writes, turn) for shard in shards)
        good = [reply for reply in replies if not reply.startswith(b"-")]
        if good and name == b"script|load":
            # A shard that is down gets the script from another when it is needed there.
            replies = good
        if error := problem(name, command.writes, replies):
            return error
        if name == b"flushdb" and await fleet.all_shards() is not shards:
            return _KEYS_MOVING
        return total(replies) if name == b"dbsize" else replies[0]

    async def flush_all(self, arguments: list[bytes], turn: Turn) -> bytes:
        """One FLUSHDB for each of the fabric's databases. A store's others are left alone."""
        fleet = self._fleet
        count, shards = await fleet.count_databases(), await fleet.all_shards()
        replies = await each(
            fleet.relay(shard, Commands([arguments], database=database), True, turn)
            for shard in shards
            for database in range(count)
        )
        errors = errors_in(replies)
        if len(errors) == len(replies):
            return worst(errors)
        if errors:
            done = [not errors_in(replies[at : at + count]) for at in range(0, len(replies), count)]
            return partial_error(b"flushall", sum(done), len(shards), errors)
        return resp.OK if await fleet.all_shards() is shards else _KEYS_MOVING

    async def keys(self, request: Commands, turn: Turn) -> bytes:
        count, bodies, shards = 0, [], await self._fleet.all_shards()
        for shard in shards:
            reply = await self._fleet.relay(shard, request, False, turn)
            if not reply.startswith(b"*"):
                return reply
            head, _, body = reply.partition(b"\r\n")
            count += int(head[1:])
            bodies.append(body)
            check_size(self._fleet, sum(map(len, bodies)))
        if await self._fleet.all_shards() is not shards:
            return _KEYS_MOVING
        return b"*%d\r\n%b" % (count, b"".join(bodies))

    async def scan(self, request: Commands, turn: Turn) -> bytes:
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

    async def random_key(self, request: Commands, turn: Turn) -> bytes:
        shards = await self._fleet.all_shards()
        for shard in sample(shards, len(shards)):
            reply = await self._fleet.relay(shard, request, False, turn)
            if reply != resp.NULL[request.protocol]:
                return reply
        return resp.NULL[request.protocol]
