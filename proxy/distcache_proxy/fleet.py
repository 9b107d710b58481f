"""The proxy's view of the shards: where they are, whether they answer, and what they can run."""

from __future__ import annotations

import asyncio
import logging
import re
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from itertools import count
from random import random, randrange
from time import monotonic
from typing import Protocol, TypeVar, cast

from distcache import Error, OutcomeUnknown, ResponseError, Unavailable
from distcache._async_channel import AsyncChannel
from distcache._base import BaseClient, ConfigPath
from distcache._call import FIRST_RETRY_S, Call, Command, Inspect, Read
from distcache._owners import Owners
from distcache_core import resp, wire
from distcache_core.commands import MAX_TABLE_BYTES, NOT_IN_MEMCACHED, CommandTable
from distcache_core.databases import HOW_MANY, MAX_DATABASES
from distcache_core.keys import ID_BYTES, TOKENS, token_of
from distcache_core.scripts import Scripts
from distcache_proxy.lane import FirstTry

log = logging.getLogger(__name__)

PROBE_PERIOD_S = 1.0
HEDGE_S = 0.1
"""How long a question that any shard can answer waits before it is put to one more."""
LEARN_S = 5.0
"""The least time allowed for the command table, which is large."""
GOLDEN_STEP = 40503
"""Steps of this size reach every large range of tokens soon."""
NEVER_FAILED = float("-inf")

_T = TypeVar("_T")
MakeRead = Callable[[Owners, int, bytes, bytes, float], Read]


class Turn(Protocol):
    """A command's place among those of its connection."""

    @property
    def busy_since(self) -> float:
        """When the connection last had nothing to do."""

    def streaming(self) -> AbstractAsyncContextManager[object]:
        """Is entered once there is room for a large reply."""


@dataclass
class Shard:
    """Each has a channel of its own, so that calls to a dead one take no room from the others."""

    token: int
    channel: AsyncChannel
    answered_at: float = 0.0
    failed_at: float = NEVER_FAILED
    """When a client's command last ran out of time, if the shard has been silent since."""
    trouble: str | None = None
    """Why the last probe failed."""

    @property
    def key_id(self) -> bytes:
        return _id_at(self.token)


class Fleet(BaseClient):
    def __init__(self, config: ConfigPath, timeout_s: float, counts: memoryview) -> None:
        super().__init__(config, timeout=timeout_s)
        self.id_of, self.seed, self.owners = self._id_of, self._hasher.seed, self._owners
        self.hints = self._hints
        self.open_socket = self._open_socket
        self.max_request_bytes = self._max_frame_bytes - wire.MAX_DATAGRAM_BYTES
        self.tally = cast("list[int]", counts)
        """It begins with a count for each layer."""
        self.table: CommandTable | None = None
        self.scripts = Scripts()
        self.version = b"7.0.0"
        """The stores' version of Redis."""
        self.databases = 1
        self.trouble = "no shard has been asked yet"
        """Why there is no table."""
        self.shards: list[Shard] = []
        self.any_failed = False
        self.unanswered: set[bytes] = set()
        """Keys whose first try has just had no reply, so that the next is marked as a retry."""
        self.on_change: Callable[[], None] = lambda: None
        """Is called when there is a new layout or table, or a shard has failed or is back."""
        self.ranges: list[tuple[int, Shard]] = []
        """Each one's first token and its shard."""
        self._firsts: list[int] = []
        self.layout = b""
        self._last_token = randrange(TOKENS)
        self._channel: AsyncChannel | None = None
        self._spare_channels: list[AsyncChannel] = []

    def close(self) -> None:
        for channel in (
            self._channel,
            *self._spare_channels,
            *(shard.channel for shard in self.shards),
        ):
            if channel:
                channel.close()

    def _start_afresh(self) -> None:
        """The proxy forks only before it has a fleet."""

    def shard_of(self, key_id: bytes) -> Shard:
        return self.ranges[bisect_right(self._firsts, token_of(key_id)) - 1][1]

    async def get(
        self, key: bytes, turn: Turn, kind: MakeRead = Read, first: FirstTry | None = None
    ) -> bytes | None:
        key_id = self.id_of(key)
        shard = self.shard_of(key_id)
        request_id = first.request_id if first else next(shard.channel.ids)
        call = self._with_views(kind(self._owners, request_id, key, key_id, self._deadline()))
        if key in self.unanswered:
            self.unanswered.remove(key)
            call.note_sent(monotonic() - FIRST_RETRY_S)
        return cast("bytes | None", await self._run(call, shard, turn, first))

    async def relay(
        self,
        to: bytes | Shard,
        request: wire.Commands,
        writes: bool,
        turn: Turn,
        first: FirstTry | None = None,
    ) -> bytes:
        """Runs a request on a shard, or on that of a full name, and returns the store's reply."""
        key, key_id = (b"", to.key_id) if isinstance(to, Shard) else (to, self.id_of(to))
        shard = self.shard_of(key_id)
        kind = Command if writes else Inspect
        request_id = first.request_id if first else next(shard.channel.ids)
        call = kind(self._owners, request_id, key, key_id, self._deadline(), request)
        is_one = isinstance(to, bytes) and not request.transaction
        if (
            isinstance(call, Inspect)
            and is_one
            and self.table
            and self.table.is_viewable(request.commands[0])
        ):
            call.use_views(self._hints)
        return cast("bytes", await self._run(call, shard, turn, first))

    async def ask(self, shard: Shard, request: wire.Commands, within_s: float) -> bytes:
        """For a question that is no client's read. It is sent even to a shard that has failed, and
        its own failure is not held against the shard."""
        deadline = monotonic() + within_s
        call = Inspect(self._owners, next(shard.channel.ids), b"", shard.key_id, deadline, request)
        return cast("bytes", await shard.channel.run(call))

    async def relay_anywhere(self, request: wire.Commands | None, least_s: float = 0) -> bytes:
        """For a question that changes nothing, and that every shard answers alike."""
        channel = self._channel = self._channel or self._new_channel()
        deadline = max(self._deadline(), monotonic() + least_s)

        async def ask(token: int) -> bytes:
            call = Inspect(self._owners, next(channel.ids), b"", _id_at(token), deadline, request)
            reply = await channel.run(call)
            self._last_token = token
            return cast("bytes", reply)

        return await _first_answer(ask, self._tokens_to_try())

    def _tokens_to_try(self) -> Iterator[int]:
        first = self._last_token
        if not self.shards:
            return (token % TOKENS for token in count(first, GOLDEN_STEP))
        asked = self.shard_of(_id_at(first))
        others = [shard for shard in self.shards if shard is not asked]
        others.sort(key=lambda shard: (bool(shard.trouble), random()))
        return iter([first, *(shard.token for shard in others)])

    async def all_shards(self) -> list[Shard]:
        """As they are now: a command for the whole fleet must not miss a new one.

        It is the same list for as long as no boundary moves.
        """
        layout = await self.relay_anywhere(None)
        if layout != self.layout:
            ranges = list(wire.RANGE.iter_unpack(layout))
            tokens = {number: first for first, number in reversed(ranges)}
            # A channel that is left over may still have calls under way, so it stays open.
            channels = self._spare_channels
            channels += [shard.channel for shard in self.shards]
            shards = {
                number: Shard(tokens[number], channels.pop() if channels else self._new_channel())
                for number in sorted(tokens)
            }
            self.shards, self.layout = list(shards.values()), layout
            self._firsts = [first for first, _ in ranges]
            self.ranges = [(first, shards[number]) for first, number in ranges]
            self.on_change()
        return self.shards

    async def count_databases(self) -> int:
        """As the fabric has them now. A shim that refuses the question has only one."""
        match await self._decoded(*HOW_MANY):
            case [b"databases", bytes(number)] if number.isdigit():
                self.databases = min(max(int(number), 1), MAX_DATABASES)
        return self.databases

    async def learn(self) -> None:
        """Brings the layout, the databases and the command table up to date, if it can."""
        try:
            await self.all_shards()
            await self.count_databases()
            info = await self._decoded(b"INFO", b"server")
            found = isinstance(info, bytes) and re.search(rb"redis_version:([\w.]+)", info)
            version = found[1] if found else self.version
            if self.table is None or version != self.version:
                entries = await self._decoded(b"COMMAND")
                if not isinstance(entries, list):
                    raise ResponseError(getattr(entries, "text", "COMMAND gave no table"))
                memcached = isinstance(info, bytes) and b"memcached_version:" in info
                self.table = CommandTable(entries, NOT_IN_MEMCACHED if memcached else None)
                self.version = version
                self.on_change()
                log.info("the fabric has %d shards", len(self.shards))
        except Error as error:
            if self.table is None and str(error) != self.trouble:
                log.warning("cannot serve yet: %s", error)
            self.trouble = str(error)

    async def watch(self) -> None:
        """Probes the shards for as long as it is left to run."""
        while True:
            await asyncio.sleep(PROBE_PERIOD_S)
            await asyncio.gather(self.learn(), *map(self._probe, self.shards))
            self.any_failed = any(shard.failed_at != NEVER_FAILED for shard in self.shards)

    async def _probe(self, shard: Shard) -> None:
        try:
            await self.ask(shard, wire.Commands([[b"PING"]]), PROBE_PERIOD_S)
        except Error as error:
            if not shard.trouble:
                log.warning("the shard at token %d does not answer: %s", shard.token, error)
            shard.trouble = str(error)
        else:
            if shard.trouble:
                log.info("the shard at token %d answers again", shard.token)
            shard.trouble = None
            self._mark(shard, NEVER_FAILED)

    def _mark(self, shard: Shard, failed_at: float) -> None:
        was_up, shard.failed_at = shard.failed_at == NEVER_FAILED, failed_at
        if was_up != (failed_at == NEVER_FAILED):
            self.any_failed |= was_up
            self.on_change()

    async def _decoded(self, *arguments: bytes) -> object:
        return resp.decode(await self.relay_anywhere(wire.Commands([list(arguments)]), LEARN_S))

    async def _run(self, call: Call, shard: Shard, turn: Turn, first: FirstTry | None) -> object:
        started_at = monotonic()
        if first:
            call.take_up(first.owner, first.sent_at)
            if first.reply:
                call.receive(first.reply, started_at)
        # Or else each command of a pipeline would wait out a deadline of its own.
        if shard.failed_at > turn.busy_since and first:
            # It has been sent, so only the call can say what has become of it.
            call.deadline = started_at
        elif shard.failed_at > turn.busy_since:
            cause = shard.trouble or "an earlier command timed out"
            raise Unavailable(f"the key's shard is down, so the command was not sent: {cause}")
        try:
            await shard.channel.run(call, streams=False)
            if not call.done:
                left_s = call.deadline - monotonic()
                async with turn.streaming():
                    # Time spent waiting for the client to read is not the shard's.
                    waited_out = shard.failed_at > started_at
                    call.deadline = monotonic() + (0 if waited_out else left_s)
                    await shard.channel.run(call)
        except (Unavailable, OutcomeUnknown):
            if monotonic() >= call.deadline and shard.answered_at < started_at:
                self._mark(shard, monotonic())
            raise
        if not call.layer:
            shard.answered_at = monotonic()
            self._mark(shard, NEVER_FAILED)
        return call.result

    def _deadline(self) -> float:
        return monotonic() + self._timeout_s

    def _new_channel(self) -> AsyncChannel:
        most_bytes = max(self._max_frame_bytes, wire.max_frame_bytes(MAX_TABLE_BYTES))
        return AsyncChannel(self._open_socket(), most_bytes, self.tally)


def _id_at(token: int) -> bytes:
    return token.to_bytes(2).ljust(ID_BYTES, b"\0")


async def _first_answer(ask: Callable[[int], Awaitable[_T]], tokens: Iterator[int]) -> _T:
    """`ask` must end by itself."""
    tasks, pause_s = [], HEDGE_S
    try:
        while True:
            if (token := next(tokens, None)) is not None:
                tasks.append(asyncio.ensure_future(ask(token)))
            done, _ = await asyncio.wait(tasks, timeout=pause_s, return_when="FIRST_COMPLETED")
            if done:
                return min(done, key=lambda task: task.exception() is not None).result()
            pause_s *= 1.25
    finally:
        for task in tasks:
            if not task.cancel() and not task.cancelled():
                task.exception()
