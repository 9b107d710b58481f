"""Work on several shards, in orders and with replies that a lab seldom gives."""

import asyncio
from contextlib import closing
from hashlib import sha1
from random import Random
from types import SimpleNamespace

import pytest

from distcache_core import resp
from distcache_core.commands import CROSS_SHARD
from distcache_core.wire import Commands
from distcache_proxy.census import add_up
from distcache_proxy.fleet import Shard
from distcache_proxy.scripting import Scripting
from distcache_proxy.splitting import Splitter
from support.express import TABLE

SOURCE = b"return 1"
DIGEST = sha1(SOURCE).hexdigest().encode()
NO_SCRIPT = b"-NOSCRIPT No matching script. Please use EVAL.\r\n"


class Shims:
    """Stands for a `Fleet` of two shards. A key is its id, and the first has those below `edge`."""

    table = None
    id_of = staticmethod(bytes)

    def __init__(self, random, edge=b"m", shows=True):
        self.shards = [Shard(0, None), Shard(1, None)]
        self.known_edge, self.edge = b"m", edge
        self.loaded, self.ran = {0}, []
        self._random, self._shows = random, shows

    def shard_of(self, key):
        return self.shards[key >= self.known_edge]

    async def all_shards(self):
        self.known_edge = self.edge
        return self.shards

    async def relay(self, to, request, writes, turn, first=None):
        await self._delay()
        reply = self._answer(to.token if isinstance(to, Shard) else int(to >= self.edge), request)
        await self._delay()
        return reply

    async def _delay(self):
        for _ in range(self._random.choice([0, 0, 1, 5, 60])):
            await asyncio.sleep(0)

    def _answer(self, token, request):
        has = token in self.loaded
        match request.commands:
            case [[b"SCRIPT", b"EXISTS", _]]:
                return resp.encode([int(has)])
            case [[b"SCRIPT", b"SHOW", _]] if not self._shows:
                return resp.error("unknown subcommand 'SHOW'")
            case [[b"SCRIPT", b"SHOW", _]]:
                return resp.bulk(SOURCE) if has else NO_SCRIPT
            case [[b"SCRIPT", verb, *_]]:
                (self.loaded.add if verb == b"LOAD" else self.loaded.discard)(token)
                return resp.OK
            case [[b"EVALSHA", *_]]:
                return resp.integer(1) if has else NO_SCRIPT
        if any((command[1] >= self.edge) != token for command in request.commands):
            return resp.error(CROSS_SHARD)
        self.ran += request.commands
        return resp.encode([command[2] for command in request.commands])


@pytest.fixture
def run():
    with closing(asyncio.new_event_loop()) as loop:
        yield loop.run_until_complete


@pytest.mark.parametrize("keys", [b"azdyadb", b"adad"])
def test_part_that_meets_a_moved_boundary_is_grouped_again_and_runs_once(run, keys):
    shims = Shims(Random(0), edge=b"c")
    commands = [[b"SET", b"%c" % key, b"%d" % at] for at, key in enumerate(keys)]
    splitter = Splitter(shims, Scripting(shims), splits_transactions=True)
    request = Commands(commands, transaction=True)
    reply = run(splitter.transaction([*map(TABLE.plan, commands)], request, [], None))
    assert resp.decode(reply) == [command[2] for command in commands]
    assert sorted(shims.ran, key=lambda command: command[1]) == sorted(commands)


def test_script_that_is_spread_during_a_flush_does_not_outlive_it(run):
    async def race(scripting):
        use = scripting.by_digest(b"z", Commands([[b"EVALSHA", DIGEST, b"1", b"z"]]), True, None)
        flush = scripting.flush(Commands([[b"SCRIPT", b"FLUSH"]]), None)
        return (await asyncio.gather(use, flush))[0]

    replies = set()
    for seed in range(500):
        shims = Shims(Random(seed))
        replies.add(run(race(Scripting(shims))))
        assert not shims.loaded, seed
    assert NO_SCRIPT in replies


def test_script_that_cannot_be_spread_does_not_exist(run):
    """Or a client would never load it on shims of an earlier release."""
    exists = Commands([[b"SCRIPT", b"EXISTS", DIGEST]])
    for shows in (False, True):
        reply = run(Scripting(Shims(Random(0), shows=shows)).exists(exists, None))
        assert reply == resp.encode([int(shows)])


@pytest.mark.parametrize(
    "replies",
    [
        [b"-UNKILLABLE wrote\r\n", resp.OK],
        [b"-NOTBUSY idle\r\n", b"-UNAVAILABLE silent\r\n", b"-UNKILLABLE wrote\r\n"],
        [b"-NOTBUSY idle\r\n", b"-UNAVAILABLE silent\r\n"],
    ],
)
def test_kill_gives_the_reply_that_says_the_most(run, replies):
    fleet = SimpleNamespace(
        all_shards=lambda: asyncio.sleep(0, replies), ask=lambda reply, *_: asyncio.sleep(0, reply)
    )
    assert run(Scripting(fleet).kill(None, None)) == replies[-1]


def test_silent_shard_keeps_its_counters_and_others_databases_are_left_out():
    live = {"db0": "keys=3,expires=1,avg_ttl=40", "db1": "keys=9,expires=0,avg_ttl=0"}
    other = {"db0": "keys=4,expires=3,avg_ttl=80,subexpiry=0", "keyspace_hits": "2"}
    silent = {"db0": "keys=100,expires=0,avg_ttl=0", "keyspace_hits": "5"}
    sections = add_up([live, other], [live, other, silent], databases=1)
    assert sections["Keyspace"] == {"db0": "keys=7,expires=4,avg_ttl=70"}
    assert sections["Stats"]["keyspace_hits"] == 7
