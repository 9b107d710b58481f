"""A command as its connection runs it, and how the replies of several shards become one."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import NamedTuple

from distcache import Error, OutcomeUnknown, Unavailable
from distcache_core import resp
from distcache_core.commands import Rejected
from distcache_proxy.fleet import Fleet, Turn

MAX_MERGED_BYTES = 64 << 20
"""The largest reply that is put together from parts, unless one value may be larger."""

Run = Callable[[Turn], Awaitable[bytes]]


class Job(NamedTuple):
    run: Run
    keys: Collection[bytes] | None
    """It starts once the connection's earlier jobs on these keys have ended. None means all."""
    size: int = 0


def failure(error: Error) -> bytes:
    if isinstance(error, Rejected):
        return error.reply
    codes = {Unavailable: "UNAVAILABLE ", OutcomeUnknown: "UNKNOWN "}
    return resp.error(codes.get(type(error), "") + str(error))


async def settled(part: Awaitable[bytes]) -> bytes:
    """Its reply, or the reply for its error."""
    try:
        return await part
    except Error as error:
        return failure(error)


async def each(parts: Iterable[Awaitable[bytes]]) -> list[bytes]:
    """Every part runs to its end, whatever becomes of the others."""
    return await asyncio.gather(*map(settled, parts))


def errors_in(replies: Iterable[bytes]) -> list[bytes]:
    return [reply for reply in replies if reply.startswith(b"-")]


def worst(errors: list[bytes]) -> bytes:
    """One whose write may yet take effect must not be hidden by one that changed nothing."""
    return min(errors, key=lambda reply: not reply.startswith(b"-UNKNOWN "))


def partial_error(name: bytes, done: int, shards: int, errors: list[bytes]) -> bytes:
    return resp.error(
        b"PARTIAL %b took effect on %d of its %d shards. Another said: %b"
        % (name.upper(), done, shards, worst(errors)[1:-2])
    )


def problem(name: bytes, writes: bool, replies: list[bytes]) -> bytes | None:
    """The error for a command of which some part failed."""
    if not (errors := errors_in(replies)):
        return None
    if not writes or len(errors) == len(replies):
        return worst(errors)
    return partial_error(name, len(replies) - len(errors), len(replies), errors)


def total(replies: list[bytes]) -> bytes:
    return resp.integer(sum(map(resp.decode, replies)))


def check_size(fleet: Fleet, size: int) -> None:
    """For a reply that is being put together."""
    if size > (most := max(MAX_MERGED_BYTES, fleet.max_request_bytes)):
        raise Rejected(f"the reply would be over {most} bytes. Ask for less")
