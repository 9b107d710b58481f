"""Commands and transactions whose keys lie on several shards, run as one part on each.

The proxy's layout may be behind the fabric's. A shim refuses a part that has another's key with
CROSSSLOT, and does none of it. That part is then grouped again by a newer layout.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

from distcache import Error
from distcache_core import resp
from distcache_core.commands import CROSS_SHARD, Command, Plan, wrong_arity
from distcache_core.databases import full_name
from distcache_core.wire import Commands
from distcache_proxy.fleet import Fleet, Turn
from distcache_proxy.jobs import each, errors_in, problem, total
from distcache_proxy.scripting import Scripting, with_sources

REGROUP_PAUSES_S = (0.0, 0.05, 0.2, 0.5, 1.0)

_CROSS_SHARD = resp.error(CROSS_SHARD)
_NOT_SPLIT = resp.error(
    f"{CROSS_SHARD}, or start the proxy with --split-transactions to run a transaction on each"
)
_WATCHED = resp.error(f"{CROSS_SHARD}. --split-transactions never splits a transaction with WATCH")
_INDIVISIBLE = resp.error(f"{CROSS_SHARD}. One command of the transaction needs them on one shard")
_SPLITS = b"request_policy:multi_shard"
_SUMS = b"response_policy:agg_sum"
_ALL_SUCCEED = b"response_policy:all_succeeded"


class Step(NamedTuple):
    """The least of a transaction that can go to a shard: a command, or one key of a list."""

    position: int
    """That of its command in the transaction."""
    item: int
    """That of its key in the list."""
    operands: list[bytes]
    keys: list[bytes]


def can_split(command: Command) -> bool:
    tips = command.tips
    return bool(command.key_step and _SPLITS in tips and {_SUMS, _ALL_SUCCEED} & tips)


class Splitter:
    def __init__(self, fleet: Fleet, scripting: Scripting, splits_transactions: bool) -> None:
        self._fleet = fleet
        self._scripting = scripting
        self._splits_transactions = splits_transactions

    async def command(self, plan: Plan, request: Commands, turn: Turn) -> bytes:
        """For one that `can_split`."""
        (name, *rest), command, database = request.commands[0], plan.command, request.database
        if len(rest) % (step := command.key_step):
            raise wrong_arity(command.name)
        replies: list[bytes] = []
        for pause_s in (*REGROUP_PAUSES_S, None):
            parts: dict[int, list[bytes]] = {}
            for at in range(0, len(rest), step):
                token = self._token_of(full_name(database, rest[at]))
                parts.setdefault(token, [name]).extend(rest[at : at + step])
            sent = [(full_name(database, part[1]), [part]) for part in parts.values()]
            answers = await each(
                self._fleet.relay(to, request._replace(commands=commands), command.writes, turn)
                for to, commands in sent
            )
            rest = []
            for part, reply in zip(parts.values(), answers, strict=True):
                if reply == _CROSS_SHARD and pause_s is not None:
                    rest += part[1:]
                else:
                    replies.append(reply)
            if not rest or pause_s is None:
                break
            await self._learn_layout(pause_s)
        return _merged(command, replies)

    async def transaction(
        self, plans: list[Plan], request: Commands, watched: list[bytes], turn: Turn
    ) -> bytes:
        keys = [key for plan in plans for key in plan.keys] + watched
        may_split = self._splits_transactions and not watched
        if not may_split or len(set(map(self._token_of, keys))) <= 1:
            reply = await self._run(plans, keys, request, turn)
            if reply != _CROSS_SHARD:
                return reply
            if not may_split:
                return _WATCHED if watched else _NOT_SPLIT
        request = request._replace(commands=with_sources(request.commands))
        return await self._split(Division(plans, request), turn)

    async def _split(self, division: Division, turn: Turn) -> bytes:
        rest, outcomes, has_written, has_doubted = division.steps, [], False, False
        for pause_s in (*REGROUP_PAUSES_S, None):
            if (parts := self._grouped(rest)) is None:
                # Once, it may be the layout that is wrong.
                if has_doubted or pause_s is None:
                    outcomes.append(_INDIVISIBLE)
                    break
                has_doubted = True
                await self._learn_layout(pause_s)
                continue
            answers = await each(self._run(*division.request(part), turn) for part in parts)
            rest = []
            for part, reply in zip(parts, answers, strict=True):
                if reply == _CROSS_SHARD and pause_s is not None:
                    rest += part
                    continue
                outcomes.append(reply)
                if not errors_in([reply]):
                    division.take(part, reply)
                    has_written |= division.writes(part)
            if not rest or pause_s is None:
                break
            await self._learn_layout(pause_s)
            rest.sort()
        return problem(b"exec", has_written, outcomes) or division.reply()

    def _grouped(self, steps: list[Step]) -> list[list[Step]] | None:
        """None if one step has keys of several shards. Those with no key join the first key."""
        first = next((step.keys[:1] for step in steps if step.keys), [b""])
        parts: dict[int, list[Step]] = {}
        for step in steps:
            token, *others = set(map(self._token_of, step.keys or first))
            if others:
                return None
            parts.setdefault(token, []).append(step)
        return list(parts.values())

    async def _run(
        self, plans: list[Plan], keys: list[bytes], request: Commands, turn: Turn
    ) -> bytes:
        """One transaction on one shard."""
        to = keys[0] if keys else self._fleet.shards[0]
        await self._scripting.prepare(to, request, turn)
        writes = any(plan.command.writes for plan in plans)
        return await self._fleet.relay(to, request, writes, turn)

    async def _learn_layout(self, pause_s: float) -> None:
        await asyncio.sleep(pause_s)
        with suppress(Error):
            await self._fleet.all_shards()

    def _token_of(self, name: bytes) -> int:
        return self._fleet.shard_of(self._fleet.id_of(name)).token


class Division:
    """A transaction as steps, and the replies to them so far. No I/O."""

    def __init__(self, plans: list[Plan], request: Commands) -> None:
        self.steps: list[Step] = []
        self._plans = plans
        self._request = request
        self._replies: list[dict[int, bytes]] = [{} for _ in plans]
        """For each command, by the first item that they answer."""
        for position, (command, keys, _) in enumerate(plans):
            operands, step = request.commands[position][1:], command.key_step
            if not (can_split(command) or command.name == b"mget"):
                self.steps.append(Step(position, 0, operands, keys))
            elif len(operands) % step:
                self._replies[position][0] = wrong_arity(command.name).reply
            else:
                self.steps += [
                    Step(position, item, operands[item * step : (item + 1) * step], [key])
                    for item, key in enumerate(keys)
                ]

    def request(self, part: list[Step]) -> tuple[list[Plan], list[bytes], Commands]:
        """The transaction of some steps, behind its plans and its keys."""
        plans, commands = [], []
        for position, steps in _by_command(part):
            name = self._request.commands[position][0]
            plans.append(self._plans[position])
            commands.append([name, *(operand for step in steps for operand in step.operands)])
        keys = [key for step in part for key in step.keys]
        return plans, keys, self._request._replace(commands=commands)

    def writes(self, part: list[Step]) -> bool:
        return any(self._plans[step.position].command.writes for step in part)

    def take(self, part: list[Step], reply: bytes) -> None:
        """Takes the reply to `request(part)`."""
        for (position, steps), answer in zip(_by_command(part), resp.items_of(reply), strict=True):
            is_list = self._plans[position].command.name == b"mget" and not errors_in([answer])
            answers = resp.items_of(answer) if is_list else [answer]
            self._replies[position].update(
                zip((step.item for step in steps), answers, strict=False)
            )

    def reply(self) -> bytes:
        """Once all steps have been answered."""
        merged = []
        for plan, by_item in zip(self._plans, self._replies, strict=True):
            merged.append(_merged(plan.command, [by_item[item] for item in sorted(by_item)]))
        return resp.array(merged)


def _by_command(part: list[Step]) -> list[tuple[int, list[Step]]]:
    return [(at, list(steps)) for at, steps in groupby(part, key=lambda step: step.position)]


def _merged(command: Command, replies: list[bytes]) -> bytes:
    """One command's reply from those of its parts, or for MGET from those of its keys."""
    if error := problem(command.name, command.writes, replies):
        return error
    if command.name == b"mget":
        return resp.array(replies)
    return total(replies) if len(replies) > 1 and _SUMS in command.tips else replies[0]
