"""Under the guard a script answers as it does alone, unless it reaches beyond its shard."""

from hashlib import sha1

import pytest

from distcache_core import resp
from distcache_core.commands import CommandTable
from distcache_shim.serving.script_guard import unwrap, wrap
from support.proxy import Wire
from support.solo import RedisServer, valkey_program

KEEP_TO_THEIR_KEYS = [
    *("return", "return nil", "return {1, {2, 'x'}, false, 3}", "return 3.7 -- no newline"),
    *("return {ok = 'FINE'}", "return redis.error_reply('MINE no')", "return {map = {a = 1}}"),
    "redis.setresp(3) return redis.call('hgetall', KEYS[2])",
    "return {KEYS, ARGV, select('#', ...), redis.sha1hex(''), redis.REDIS_VERSION_NUM}",
    "redis.call('rename', KEYS[1], KEYS[2]) return redis.call('mget', unpack(KEYS))",
    "local call = redis.call return call('IN' .. 'CR', KEYS[1])",
    "return redis.call('sort', KEYS[2], 'by', 'nosort', 'store', KEYS[1])",
    "return {redis.call('ping'), redis.call('echo', 'b'), redis.call('publish', 'b', 1)}",
    "\nredis.call('lpush', KEYS[1], 1)\nreturn 1\n",
    "local n = 1\nreturn redis.call('lpush', KEYS[1], n)",
    "\n\nlocal t = nil\nreturn t.x\n-- the end",
    *("error('mine')", "error({err = 'MINE no'})", "return nothing", "x = 1"),
    *("return redis.call('nonsense', 'b')", "return redis.call('get')", "return redis.call()"),
    "return redis.call('set', KEYS[1], {})",
    "return redis.pcall('lpush', KEYS[1], 1)",
    "return {pcall(redis.call, 'lpush', KEYS[1], 1)}",
    "#!lua flags=no-writes\nreturn redis.call('get', KEYS[1])",
    "#!lua flags=no-writes\nredis.call('del', KEYS[1])\nreturn 1",
    "local meta = getmetatable(_G) meta.__index = {}",
    "local t = setmetatable({}, {__index = _G}) return t.tostring(1)",
    "return {loadstring('return ...')(7), _G.redis.call('get', KEYS[1])}",
]
STRAY = [
    "redis.call('set', '{t}other', 2) error('cut\\0short')",
    "redis.call('set', '{t}other', 2)",
    "return {redis.call('mget', KEYS[1], 'x{t}'), 5}",
    "redis.call('set', '{t}other', 2) return redis.error_reply('MINE no')",
    "redis.call('set', '{t}other', 2)\nerror('mine')\n",
]
REACH_OUT = [
    *("return redis.call('get', 'b')", "redis.call('set', ARGV[1], 1)", "redis.call('incr', 5)"),
    *("redis.call('set', '{}t', 1)", "redis.call('set', 't', 1)", "redis.call('del', '{u}{t}')"),
    *("redis.call('mset', KEYS[1], 2, 'b', 2)", "redis.call('rename', KEYS[1], 'b')"),
    *("return redis.call('keys', '*')", "redis.call('FLUSHDB')", "redis.call('flushall')"),
    *("return redis.call('scan', 0)", "return redis.call('dbsize')", "redis.call('select', 1)"),
    *("redis.call('move', KEYS[1], 1)", "redis.call('copy', KEYS[1], KEYS[1], 'DB', 1)"),
    "return redis.call('sort', KEYS[2], 'get', 'w*')",
    "return redis.call('xread', 'streams', 'b', 0)",
    "redis.pcall('del', 'b') redis.pcall('del', KEYS[1]) return 1",
    "pcall(redis.call, 'del', 'b') return 1",
    "redis.call('del', 'b\\0b')",
    "return redis.call('INFO', 'Keyspace')",
    "KEYS[1] = 'b' redis.call('del', KEYS[1])",
    "_G['re' .. 'dis'].call('del', 'b')",
    "loadstring(\"redis.call('del', 'b')\")()",
    "load(string.gmatch(\"redis.call('del', 'b')\", '.'))()",
    "getfenv().redis.call('del', 'b')",
]


class Store:
    def __init__(self, link, direct):
        self.link, self.direct = link, direct
        self.table = CommandTable(resp.decode(link("COMMAND")))

    def contents(self):
        return {key: self.direct.dump(key) for key in self.direct.scan_iter()}

    def run(self, source, protocol=2, anywhere=None):
        """Without `anywhere` it runs alone. Returns the reply, the keys and whether it strayed."""
        self.link.pipeline([["HELLO", protocol], ["FLUSHALL"], ["MSET", "{t}a", 1, "b", 1]])
        source, strayed = source.encode(), False
        text = source if anywhere is None else wrap(source, self.table, anywhere)
        reply = self.link("EVAL", text, 2, "{t}a", "c", "d")
        if anywhere is not None:
            reply, strayed = unwrap(reply, sha1(source).hexdigest().encode(), protocol)
        return reply, self.contents(), strayed


@pytest.fixture(scope="module", params=["redis", "valkey"])
def store(request, tmp_path_factory):
    program = valkey_program() if request.param == "valkey" else None
    with (
        RedisServer(tmp_path_factory.mktemp("redis"), program=program) as server,
        Wire(server.socket) as link,
    ):
        yield Store(link, server.direct)


@pytest.mark.parametrize("source", KEEP_TO_THEIR_KEYS + STRAY, ids=ascii)
def test_script_on_its_own_shard_answers_as_without_the_guard(store, source):
    for protocol in (2, 3):
        reply, keys, _ = store.run(source, protocol)
        assert store.run(source, protocol, False) == (reply, keys, source in STRAY)


@pytest.mark.parametrize("source", REACH_OUT, ids=ascii)
def test_script_that_reaches_out_is_refused_unless_there_is_one_server(store, source):
    alone, keys, _ = store.run(source)
    if b"nonexistent global variable" in alone:
        pytest.skip("this store's Lua has no such function")
    reply, left, _ = store.run(source, anywhere=False)
    assert reply.startswith(b"-CROSSSLOT the script ") and left == store.run("return")[1]
    assert store.run(source, anywhere=True) == (alone, keys, True)


@pytest.mark.parametrize("source", ["redis = 1", "_G = {}", "setmetatable(_G, {})", "redis.x = 1"])
def test_globals_cannot_be_changed_under_the_guard_either(store, source):
    for anywhere in (None, False):
        assert b"Attempt to modify a readonly table" in store.run(source, 2, anywhere)[0]


def test_command_whose_keys_cannot_be_asked_for_is_refused(store):
    store.link("ACL", "SETUSER", "default", "-command|getkeys")
    try:
        reply, left, _ = store.run("redis.call('del', KEYS[1], 'b')", anywhere=False)
    finally:
        store.link("ACL", "SETUSER", "default", "+command|getkeys")
    assert b"DEL, whose keys the store does not tell" in reply and b"b" in left
