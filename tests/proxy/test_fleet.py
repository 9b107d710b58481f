"""What spans shards, what happens when one is down, and unchanged clients in front of it all."""

import json
import os
import shutil
import subprocess
import time
from itertools import islice
from pathlib import Path

import pytest
import redis

from support.lab import eventually, python, store
from support.proxy import keys_on, running_proxy

IOREDIS = "5.8.2"
OK = b"+OK\r\n"


def test_scan_keys_dbsize_and_flushdb_cover_every_shard(lab, lab_proxy, ours):
    client = redis.Redis(unix_socket_path=str(lab_proxy.path))
    keys = {b"key%d" % number for number in range(600)}
    assert client.randomkey() is None
    client.mset(dict.fromkeys(keys, 1))
    assert all(store(lab, server).dbsize() for server in lab.fabric.servers)
    assert set(client.scan_iter(count=40)) == set(client.keys()) == keys
    assert set(client.scan_iter("key1?", _type="string")) == {b"key1%d" % n for n in range(10)}
    assert client.dbsize() == client.exists(*keys) == 600 and client.randomkey() in keys
    assert client.mget(keys) == [b"1"] * 600
    assert ours("SCAN", "x") == b"-ERR invalid cursor\r\n"
    digest = client.script_load("return redis.call('incr', KEYS[1])")
    assert [client.evalsha(digest, 1, key) for key in islice(keys, 30)] == [2] * 30
    assert client.script_exists(digest, "0" * 40) == [True, False]
    client.flushdb()
    assert not any(store(lab, server).dbsize() for server in lab.fabric.servers)


def test_keys_of_two_shards_are_refused_together_and_nothing_changes(lab, ours):
    a, b = next(keys_on(lab, "server0")), next(keys_on(lab, "server1"))
    ours("SET", a, 1)
    for commands in (
        [["RENAME", a, b]],
        [["MSETNX", b, 1, a, 2]],
        [["SORT", a, "STORE", b]],
        [["EVAL", "return redis.call('del', KEYS[1])", 2, a, b]],
        [["MULTI"], ["DEL", a], ["SET", b, 1], ["EXEC"]],
        [["WATCH", b], ["MULTI"], ["DEL", a], ["EXEC"]],
    ):
        assert ours.pipeline(commands)[-1].startswith(b"-CROSSSLOT "), commands
        assert ours("MGET", a, b) == b"*2\r\n$1\r\n1\r\n$-1\r\n"


def test_transaction_is_split_only_on_request_and_never_with_watch(lab, ours, splitting):
    a, b = next(keys_on(lab, "server0")), next(keys_on(lab, "server1"))
    both = [["MULTI"], ["SET", a, 1], ["SET", b, 1]]
    for wire, commands, words in (
        (ours, both, b"start the proxy with --split-transactions"),
        (splitting, [["WATCH", a], *both], b"never splits a transaction with WATCH"),
        (splitting, [*both, ["RENAME", a, b]], b"One command of the transaction"),
    ):
        refusal = wire.pipeline([*commands, ["EXEC"]])[-1]
        assert refusal.startswith(b"-CROSSSLOT ") and words in refusal
        assert ours("EXISTS", a, b) == b":0\r\n"


def test_split_transaction_that_one_shard_refuses_is_partial(lab, splitting):
    a, b = next(keys_on(lab, "server0")), next(keys_on(lab, "server1"))
    store(lab, "server1").config_set("maxmemory", 1)
    try:
        partial = splitting.pipeline([["MULTI"], ["MSET", a, 1, b, 1], ["EXEC"]])[-1]
        nothing = splitting.pipeline([["MULTI"], ["GET", a], ["SET", b, 1], ["EXEC"]])[-1]
    finally:
        store(lab, "server1").config_set("maxmemory", 0)
    assert partial.startswith(b"-PARTIAL EXEC took effect on 1 of its 2 shards. Another said: ")
    assert nothing.startswith(b"-") and nothing[1:] in partial
    assert splitting("MGET", a, b) == b"*2\r\n$1\r\n1\r\n$-1\r\n"


def test_info_adds_up_the_stores(lab, lab_proxy, ours):
    ours.pipeline([["SET", number, 1] for number in range(30)])
    ours.pipeline([["SELECT", 2], *(["SETEX", number, 9000, 1] for number in range(20))])
    client = redis.Redis(unix_socket_path=str(lab_proxy.path))
    info, one = client.info(), store(lab, "server0").info()
    assert client.info("keyspace").keys() == {"db0", "db2"} and info["shards_not_counted"] == 0
    assert (info["db0"]["keys"], info["db2"]["keys"], info["db2"]["expires"]) == (30, 20, 20)
    assert info["used_memory"] > 2 * one["used_memory_startup"]
    for name in ("arch_bits", "maxmemory", "maxmemory_human", "maxmemory_policy", "evicted_keys"):
        assert info[name] == one[name]
    ours.heat(0)
    before = ours.figure("keyspace_hits")
    ours.pipeline([["GET", 0]] * 50)
    assert ours.figure("keyspace_hits") >= before + 50


def test_endless_script_is_killed_while_its_shard_fails_other_commands(lab, ours, folder):
    key = next(keys_on(lab, "server1"))
    store(lab, "server1").config_set("busy-reply-threshold", 50)
    with running_proxy(folder, "--timeout", 1, lab=lab) as proxy, proxy.connect() as wire:
        endless = ["EVAL", "while true do end", 1, key]
        assert all(reply[:1] == b"-" for reply in wire.pipeline([endless, ["INCR", key]]))
        assert wire("SCRIPT", "KILL") == OK
        eventually(lambda: wire("SCRIPT", "KILL").startswith(b"-NOTBUSY"))
        eventually(lambda: wire("SET", key, 1) == OK)


def test_shard_that_is_down_fails_only_its_keys_and_then_returns(lab, ours, folder):
    live, dead = next(keys_on(lab, "server0")), next(keys_on(lab, "server1"))
    with running_proxy(folder, "--timeout", 1.5, lab=lab) as proxy, proxy.connect() as wire:
        ours("MSET", live, 0, dead, 0)
        ours.heat(dead)
        lab.kill("server1")
        # Were each to wait for its own deadline, this would outlast the connection's timeout.
        replies = wire.pipeline([["INCR", dead], ["INCR", live]] * 200 + [["GET", dead]])
        assert replies[1::2] == [b":%d\r\n" % number for number in range(1, 201)]
        assert all(reply.startswith((b"-UNAVAILABLE ", b"-UNKNOWN ")) for reply in replies[::2])
        partial, size, value = wire.pipeline(
            [["MSET", live, "new", dead, 1], ["DBSIZE"], ["GET", live]]
        )
        assert partial.startswith(b"-PARTIAL MSET took effect on 1 of its 2 shards")
        assert size.startswith(b"-UNAVAILABLE ") and value == b"$3\r\nnew\r\n"
        eventually(lambda: wire.figure("shards_up") == 2)
        eventually(lambda: wire.figure("shards_not_counted") == 1)
        lab.start("server1")
        eventually(lambda: wire("SETNX", dead, 1) == b":0\r\n")
        assert wire.pipeline([["INCR", dead], ["GET", dead]]) == [b":1\r\n", b"$1\r\n1\r\n"]
        eventually(lambda: wire.figure("shards_up") == 3)


def test_answer_that_shows_an_eviction_takes_the_copy_out_first(lab, ours):
    key = next(keys_on(lab, "server2"))
    for _ in range(2):
        ours("SET", key, "value")
        ours.heat(key)
        store(lab, "server2").delete(key)
        assert ours.pipeline([["EXISTS", key], ["GET", key]]) == [b":0\r\n", b"$-1\r\n"]


def test_write_waits_for_a_switch_that_cannot_be_told(lab, ours):
    ours("MSET", "{t}a", "old", "{t}b", "old")
    ours.heat("{t}a", "{t}b")
    lab.cut("spine0:leaf0")
    time.sleep(0.05)
    ours.sock.sendall(b"MSET {t}a new {t}b new\r\n")
    lab.heal("spine0:leaf0")
    assert ours.read() == OK
    assert ours("MGET", "{t}a", "{t}b") == b"*2\r\n$3\r\nnew\r\n$3\r\nnew\r\n"


def run(lab, *command, **options):
    result = lab.run(command, capture_output=True, text=True, timeout=120, **options)
    assert result.returncode == 0 and not result.stderr, result.stdout + result.stderr
    return result.stdout


def test_redis_cli(lab, ours):
    script = "set greeting 'hello there'\nget greeting\nhset h f v\nhgetall h\n"
    assert run(lab, "redis-cli", input=script) == "OK\nhello there\n1\nf\nv\n"
    assert json.loads(run(lab, "redis-cli", "-3", "--json", "hgetall", "h")) == {"f": "v"}
    bulk = "".join(f"SET key{number} {number}\r\n" for number in range(500))
    assert "errors: 0, replies: 500" in run(lab, "redis-cli", "--pipe", input=bulk)
    assert len(run(lab, "redis-cli", "--scan").split()) == 502


def test_redis_benchmark(lab, ours):
    tests = "ping,set,get,incr,lpush,rpop,sadd,hset,spop,zadd,zpopmin,mset"
    for options in (["-c", "10"], ["-c", "2", "-P", "16", "-r", "100"]):
        report = run(lab, "redis-benchmark", "-t", tests, "-n", "160", "--csv", *options)
        assert len(report.splitlines()) == 14
    assert ours("GET", "counter:__rand_int__") == b"$3\r\n160\r\n"


def test_redis_py_with_its_defaults(lab, ours):
    source = """
        import asyncio, redis, redis.asyncio

        client = redis.Redis()
        assert client.set("n", 1, ex=100) and client.incr("n") == 2 and client.ttl("n") > 50
        assert client.pipeline().incr("n").get("n").execute() == [3, b"3"]
        loose = client.pipeline(transaction=False)
        for number in range(300):
            loose.set(number, number).get(number)
        assert loose.execute()[1::2] == [b"%d" % number for number in range(300)]
        with client.lock("lock", timeout=60) as lock:
            assert lock.extend(10) and not client.lock("lock").acquire(blocking=False)
        assert client.info()["role"] == "master" and "get" in client.command()

        async def main():
            client = redis.asyncio.Redis()

            async def add_one(pipe):
                seen = int(await pipe.get("n"))
                pipe.multi()
                pipe.set("n", seen + 1)

            await asyncio.gather(*(client.transaction(add_one, "n") for _ in range(12)))
            await client.hset("h", mapping={"f": "v"})
            print(await client.get("n"), await client.hgetall("h"))
            await client.aclose()

        asyncio.run(main())
    """
    assert python(lab, source) == "b'15' {b'f': b'v'}\n"


@pytest.fixture
def node_modules():
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("ioredis needs node and npm")
    prefix = Path(__file__).parents[2] / "build" / f"ioredis-{IOREDIS}"
    if not (prefix / "node_modules" / "ioredis").exists():
        options = ["--prefix", prefix, "--no-audit", "--no-fund", "--ignore-scripts"]
        subprocess.run(["npm", "install", *options, f"ioredis@{IOREDIS}"], check=True, timeout=120)
    return prefix / "node_modules"


def test_ioredis(lab, ours, node_modules):
    source = """
        const client = new (require("ioredis"))();
        client.defineCommand("bump", {numberOfKeys: 1, lua: "return redis.call('incr', KEYS[1])"});
        (async () => {
            await client.mset({a: 1, b: 2, c: 3, d: 4});
            const seen = [
                await client.bump("a"),
                await client.multi().incr("b").get("b").exec(),
                await Promise.all(["a", "b", "c", "none"].map((key) => client.get(key))),
                (await client.scanStream().toArray()).flat().sort(),
                await client.blpop("list", 1).catch((error) => error.message.slice(0, 26)),
                await client.quit(),
            ];
            console.log(JSON.stringify(seen));
        })();
    """
    environment = {**os.environ, "NODE_PATH": str(node_modules)}
    assert json.loads(run(lab, "node", "-e", source, env=environment)) == [
        2,
        [[None, 3], [None, "3"]],
        ["2", "3", "3", None],
        ["a", "b", "c", "d"],
        "ERR BLPOP is not supported",
        "OK",
    ]
