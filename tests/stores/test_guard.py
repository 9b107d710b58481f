"""The shim between a client's Redis commands and its store, step by step, with Redis's table."""

import pytest

from distcache_core import resp, wire
from distcache_core.commands import CommandTable, Rejected
from distcache_core.scripts import is_confined
from distcache_core.wire import Commands, Op, Place, Status
from distcache_shim.stores.base import Changed, Changes, Executed, Fetch, Fetched, Relay
from shim.test_requests import CLIENT, INCARNATION, SWITCH, Bench, id_of
from support.proxy import Wire
from support.solo import RedisServer


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as running, Wire(running.socket) as link:
        yield link


@pytest.fixture(scope="module")
def table(server):
    return CommandTable(resp.decode(server("COMMAND")))


def words(command):
    return command.encode().split(b" ") if isinstance(command, str) else command


class Guarded(Bench):
    """Keys a and b are in a switch, and the store only takes note of what it is given."""

    reply = resp.OK

    def __init__(self, table):
        super().__init__()
        self.shim.commands.table, self.store, self.relayed, self._ids = table, self, [], 0
        for ticket, key in enumerate((b"a", b"b"), 1):
            self.place(key, ticket)
        self.updates.clear()

    def place(self, key, ticket):
        place = Place(ticket, ticket, ticket, 1, 8)
        self.shim.coherence.attach(key, id_of(key), SWITCH[0], place, self.now)
        self.settle()
        for _ in range(2):
            self.answer(ticket)

    def apply(self, operation):
        if isinstance(operation, Fetch):
            return Fetched(b"value")
        if isinstance(operation, Changes):
            return Changed(is_whole=True)
        self.relayed.append(operation)
        return Executed(self.reply)

    def answer(self, ticket):
        for update in [u for u in self.updates if u.place.ticket == ticket][-1:]:
            ack = update._replace(op=Op.ACCEPTED, time=5000)
            self.shim.dispatch.on_message(wire.pack_update(ack), SWITCH, self.now)
        return self.settle()

    def send(self, *commands, op=Op.EXECUTE, key=b"a"):
        self._ids += 1
        shown = wire.PASS.pack(INCARNATION, 1) if op == Op.EXECUTE else b""
        body = wire.pack_commands(Commands(list(map(words, commands)), 2, len(commands) > 1))
        header = wire.pack_request(op, self._ids, id_of(key), 0)
        self.shim.dispatch.on_message(header + shown + body, CLIENT, self.now)
        return self.settle()

    def leases(self):
        return [update for update in self.updates if update.time]


@pytest.mark.parametrize(
    "commands",
    [
        ["RENAME a b"],
        ["PFCOUNT a b"],
        ["SORT a STORE c STORE\0 b"],
        ["GEORADIUS a 0 0 1 km STORE c STORE b"],
        ["INCR a", "DEL b"],
        ["EVAL redis.call('rename',KEYS[1],KEYS[2]) 2 a b"],
        ["FCALL f 1 a"],
        ["FLUSHDB"],
    ],
    ids=ascii,
)
def test_write_waits_for_every_copy_and_none_is_refilled_meanwhile(table, commands):
    bench = Guarded(table)
    assert bench.send(*commands) == bench.answer(1) == []
    bench.now += 1.5
    assert bench.settle() == bench.relayed == bench.leases() == []
    assert bench.answer(2) == [Status.BYTES] and len(bench.relayed) == 1
    bench.settle()
    assert {update.place.ticket for update in bench.leases()} == {1, 2}


@pytest.mark.parametrize("command", ["MSET a 1 c 2", "FLUSHDB"])
def test_key_that_is_cached_while_a_write_waits_is_not_filled(table, command):
    bench = Guarded(table)
    bench.send(command)
    bench.now += 1.5
    bench.place(b"c", 3)
    assert bench.relayed == [] and not [u for u in bench.leases() if u.place.ticket == 3]


@pytest.mark.parametrize("source", ["redis.call('incr',KEYS[1])", "redis.call(ARGV[1],KEYS[1])"])
def test_script_that_keeps_to_its_keys_leaves_other_copies_in_service(table, source):
    bench = Guarded(table)
    bench.send(f"EVAL {source} 1 a incr")
    assert {update.place.ticket for update in bench.updates} == {1}
    assert bench.answer(1) == [Status.BYTES]


def test_script_that_strays_is_answered_once_all_copies_are_out_and_then_waits_for_that(table):
    bench, script = Guarded(table), "EVAL redis.call('del','b') 1 a"
    bench.reply = b"*1\r\n$15\r\ndistcache-guard\r\n"
    assert bench.send(script) == bench.answer(1) == [] and len(bench.relayed) == 1
    assert bench.answer(2) == [Status.BYTES]
    bench.now += 1.5
    bench.settle()
    for ticket in (1, 2) * 2:
        bench.answer(ticket)
    assert bench.send(script) == bench.answer(1) == [] and len(bench.relayed) == 1
    assert bench.answer(2) == [Status.BYTES] and len(bench.relayed) == 2


def test_script_that_the_shim_has_not_seen_never_runs(table):
    bench = Guarded(table)
    bench.send(f"EVALSHA {'1' * 40} 1 a")
    bench.answer(1)
    assert bench.relayed[0].commands == [[b"EVALSHA", b"0" * 40, b"1", b"a"]]


def test_read_needs_no_pass_and_a_write_does(table):
    bench = Guarded(table)
    assert bench.send("STRLEN a", op=Op.INSPECT) == [Status.BYTES] and not bench.updates
    assert bench.send("DEL a", op=Op.INSPECT) == [Status.ERROR]
    most = bench.relayed[0].max_reply_bytes
    assert bench.relayed == [Relay([[b"STRLEN", b"a"]], 2, most, False, [], doubts=[])]


@pytest.mark.parametrize(
    "command",
    """CONFIG GET dir;SELECT 1;MONITOR;DEBUG OBJECT a;SHUTDOWN;REPLICAOF NO ONE;SWAPDB 0 1;FLUSHALL
    MIGRATE 127.0.0.1 1 a 0 1;MOVE a 1;COPY a b db\0 1;SORT a BY w*;SORT_RO a GET *;BLPOP a 0
    XREAD block\0 0 STREAMS a $;WAIT 1 0;SUBSCRIBE a;SPUBLISH a b;MULTI;EXEC;WATCH a b c;HELLO 3
    AUTH a;QUIT;RESET;CLIENT REPLY OFF;SCRIPT DEBUG YES;ACL WHOAMI;DEL\0 a;SET b 1""".replace(
        "\n    ", ";"
    ).split(";"),
    ids=ascii,
)
def test_what_is_not_about_its_keys_never_reaches_the_store(table, command):
    bench = Guarded(table)
    bench.send(command)
    if command != "SET b 1":
        bench.send("GET a", command)
    assert not bench.relayed and not bench.updates
    assert bench.shim.traffic.events["refused_error"] == 1 + (command != "SET b 1")


def test_keys_are_those_that_redis_finds(table, server):
    compared = 0
    for name, command in table.commands.items():
        for count in (abs(command.arity), abs(command.arity) + 2):
            arguments = [name, *(b"%d" % (1 + at % 2) for at in range(count - 1))]
            try:
                plan = table.plan(arguments)
            except Rejected:
                continue
            theirs = resp.decode(server("COMMAND", "GETKEYS", *arguments))
            if isinstance(theirs, list):
                assert plan.keys == theirs, arguments
                compared += 1
    assert compared > 200


@pytest.mark.parametrize(
    ("confined", "source"),
    [
        (True, "return 1"),
        (True, 'if redis.call("get",KEYS[1]) == ARGV[1] then return redis.call("del",KEYS[1]) end'),
        (True, "local key = KEYS[1] -- the key\nredis.pcall('INCR', key) redis.call('TIME')"),
        (True, "return redis.error_reply('redis says no to KEYS')"),
        (False, "redis.call('set', 'other', 1)"),
        (False, "redis.call('set', KEYS[1] .. 'x', 1)"),
        (False, "redis.call('del', KEYS[1], 'other')"),
        (False, "redis.call('rename', KEYS[1], ARGV[1])"),
        (False, "redis.call('sort', KEYS[1], 'store', 'other')"),
        (False, "redis.call(ARGV[1], KEYS[1])"),
        (False, "redis.call('flushall')"),
        (False, "KEYS[1] = 'other' redis.call('del', KEYS[1])"),
        (False, "local k = KEYS[1] k = 'other' redis.call('del', k)"),
        (False, "local k = KEYS[2] or 'other' redis.call('del', k)"),
        (False, "local k = KEYS[1] .. 'x' redis.call('del', k)"),
        (False, "local call = redis.call call('del', 'other')"),
        (False, "_G['redis'].call('del', 'other')"),
        (False, "local s = '--' redis.call('del', 'other')"),
        (False, "--[[ \n ]] redis.call('del', 'other')"),
        (False, "-- \rredis.call('del', 'other')"),
    ],
)
def test_script_is_confined_only_if_it_cannot_name_another_key(table, confined, source):
    assert is_confined(source.encode(), table) == confined
