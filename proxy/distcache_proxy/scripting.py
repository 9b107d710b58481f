"""Makes the shards' scripts look like those of one Redis.

EVAL teaches a script to one shard. When another turns out to lack it, the script is *spread*: one
shard that knows it shows its source, and all others load it. The proxy keeps no source, so this
holds across workers and proxies.

A script that is spread while SCRIPT FLUSH goes round could outlive it. So a flush goes round twice,
and the shard that gave a source is asked again after the loads. A load either comes before the
second round, or finds the source gone and is flushed by its sender.
"""

from __future__ import annotations

from collections.abc import Sequence
from hashlib import sha1

from distcache import Unavailable
from distcache_core import resp
from distcache_core.wire import Commands
from distcache_proxy.fleet import Fleet, Shard, Turn
from distcache_proxy.jobs import each, errors_in, failure, problem, settled
from distcache_proxy.lane import FirstTry

BY_DIGEST = frozenset((b"evalsha", b"evalsha_ro"))
DIGEST_BYTES = 40
KILL_S = 8.0
"""A store hears of a kill only once its script has run for 5 s, whatever the proxy's timeout."""

_NO_SCRIPT = b"-NOSCRIPT No matching script"
_FLUSH = Commands([[b"SCRIPT", b"FLUSH"]])
_UNKNOWN_HERE = resp.encode([0])


class Scripting:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    async def by_digest(
        self,
        to: bytes | Shard,
        request: Commands,
        writes: bool,
        turn: Turn,
        first: FirstTry | None = None,
    ) -> bytes:
        """`Fleet.relay` for an EVALSHA."""
        fleet, digest = self._fleet, request.commands[0][1]
        reply = await fleet.relay(to, request, writes, turn, first)
        is_missing = reply.startswith(_NO_SCRIPT) and len(digest) == DIGEST_BYTES
        if is_missing and len(fleet.shards) > 1 and await self._spread([digest], turn):
            return await fleet.relay(to, request, writes, turn)
        return reply

    async def prepare(self, to: bytes | Shard, transaction: Commands, turn: Turn) -> None:
        """An EVALSHA in a transaction cannot be tried again, so its script must be there first."""
        named = {c[1] for c in transaction.commands if c[0].lower() in BY_DIGEST}
        digests = [digest for digest in named if len(digest) == DIGEST_BYTES]
        if digests and len(self._fleet.shards) > 1:
            reply = await self._fleet.relay(to, _exists(digests), False, turn)
            if reply != resp.encode([1] * len(digests)):
                await self._spread(digests, turn)

    async def exists(self, request: Commands, turn: Turn) -> bytes:
        """A script exists if EVALSHA would find it on any shard."""
        digests = request.commands[0][2:]
        await self._fleet.all_shards()
        known = await self._spread(list(dict.fromkeys(digests)), turn)
        if known is None:
            return failure(Unavailable("no shard could tell which scripts it has"))
        return resp.encode([int(digest in known) for digest in digests])

    async def flush(self, request: Commands, turn: Turn) -> bytes:
        fleet = self._fleet
        shards = await fleet.all_shards()
        for _ in range(2 if len(shards) > 1 else 1):
            replies = await each(fleet.relay(shard, request, True, turn) for shard in shards)
            if error := problem(b"script flush", True, replies):
                return error
        return resp.OK

    async def kill(self, request: Commands, turn: Turn) -> bytes:
        """The shard that it is meant for looks as if it were down."""
        shards = await self._fleet.all_shards()
        replies = await each(self._fleet.ask(shard, request, KILL_S) for shard in shards)

        def rank(reply: bytes) -> tuple[bool, bool, bool]:
            # NOTBUSY is true only if all say so.
            return reply != resp.OK, reply[:11] != b"-UNKILLABLE", reply[:8] == b"-NOTBUSY"

        return min(replies, key=rank)

    async def _spread(self, digests: list[bytes], turn: Turn) -> set[bytes] | None:
        """Returns those that all shards which answer have by now, or None if none answers."""
        fleet, question = self._fleet, _exists(digests)
        shards = [shard for shard in fleet.shards if not shard.trouble] or fleet.shards
        replies = await each(fleet.relay(shard, question, False, turn) for shard in shards)
        answers = [
            (shard, resp.decode(reply))
            for shard, reply in zip(shards, replies, strict=True)
            if reply.startswith(b"*%d\r\n" % len(digests))
        ]
        known = set()
        for at, digest in enumerate(digests):
            having = [shard for shard, has in answers if has[at]]
            lacking = [shard for shard, has in answers if not has[at]]
            if having and (not lacking or await self._copy(digest, having[0], lacking, turn)):
                known.add(digest)
        return known if answers else None

    async def _copy(self, digest: bytes, giver: Shard, takers: list[Shard], turn: Turn) -> bool:
        fleet, show = self._fleet, Commands([[b"SCRIPT", b"SHOW", digest]])
        # A shim of an earlier release refuses this. Clients then load the script themselves.
        source = resp.decode(await settled(fleet.relay(giver, show, False, turn)))
        if not isinstance(source, bytes):
            return False
        load = Commands([[b"SCRIPT", b"LOAD", source]])
        loads = await each(fleet.relay(shard, load, False, turn) for shard in takers)
        if await settled(fleet.relay(giver, _exists([digest]), False, turn)) == _UNKNOWN_HERE:
            await each(fleet.relay(shard, _FLUSH, True, turn) for shard in takers)
            return False
        if fleet.table:
            fleet.scripts.learn(source, fleet.table)
        return len(errors_in(loads)) < len(loads)


def with_sources(commands: Sequence[list[bytes]]) -> list[list[bytes]]:
    """For a transaction that is split: an EVALSHA must not rest on another shard's EVAL in it."""
    sources: dict[bytes, bytes] = {}
    changed = []
    for command in commands:
        name = command[0].lower()
        if name in (b"eval", b"eval_ro"):
            sources[sha1(command[1], usedforsecurity=False).hexdigest().encode()] = command[1]
        source = sources.get(command[1].lower()) if name in BY_DIGEST else None
        as_eval = source is not None and [name.replace(b"sha", b""), source, *command[2:]]
        changed.append(as_eval or command)
    return changed


def _exists(digests: list[bytes]) -> Commands:
    return Commands([[b"SCRIPT", b"EXISTS", *digests]])
