"""The proxy, with its keys in the switches, against a plain Redis: the same bytes come back."""

import csv
import os
import time
from hashlib import sha1
from itertools import accumulate
from pathlib import Path
from random import Random

import pytest

from distcache_core import resp, wire
from distcache_core.databases import full_name
from distcache_core.keys import MAX_KEY_BYTES
from proxy.conftest import TUNING
from support.differential import ACROSS_SHARDS, NEAR, UNDECLARED, Generator, assert_same, play
from support.lab import eventually, python, running_lab, store
from support.proxy import Wire, packed, running_proxy
from support.solo import RedisServer, valkey_program

ROUNDS = int(os.environ.get("DISTCACHE_ROUNDS", "2"))
CLUSTERS = Path(__file__).parents[3] / "shared" / "traces" / "twitter-clusters.csv"
PREPEND = "return redis.call('set', KEYS[1], ARGV[1] .. (redis.call('get', KEYS[1]) or ''))"
LIBRARY = "#!lua name=l\nredis.register_function('f', function() redis.call('del', '{t}b') end)"


@pytest.mark.parametrize(("protocol", "database"), [(2, 0), (3, 5)])
def test_random_commands(ours, theirs, protocol, database):
    for side in (ours, theirs):
        side.pipeline([["HELLO", protocol], ["SELECT", database]])
    play(ours, theirs, Generator(Random(protocol), database=database), ROUNDS, pipelines=250)


def test_random_commands_on_valkey(tmp_path, monkeypatch):
    (tmp_path / "redis-server").symlink_to(valkey_program())
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with (
        running_lab(spines=0, racks=1, servers=2, controllers=1, tuning=TUNING) as lab,
        running_proxy(tmp_path, lab=lab) as proxy,
        RedisServer(tmp_path) as plain,
        proxy.connect() as ours,
        Wire(plain.socket) as theirs,
        store(lab, "server0") as direct,
    ):
        assert "valkey_version" in direct.info() and "valkey_version" in plain.direct.info()
        for protocol, database in ((2, 0), (3, 5)):
            for side in (ours, theirs):
                side.pipeline([["HELLO", protocol], ["SELECT", database]])
            play(ours, theirs, Generator(Random(protocol), database=database), 1, pipelines=250)


@pytest.mark.parametrize(("protocol", "database"), [(2, 1), (3, 0)])
def test_random_transactions_across_shards(splitting, theirs, protocol, database):
    generator = Generator(Random(protocol))
    for side in (splitting, theirs):
        side.pipeline([["HELLO", protocol], ["SELECT", database]])
    for _ in range(60 * ROUNDS):
        commands = generator.transaction(ACROSS_SHARDS, most=9)
        assert_same(splitting, theirs, [*commands, ["MGET", *generator.keys]])


def test_databases_are_kept_apart(ours, theirs):
    random, keys = Random(0), [f"key{number}" for number in range(8)]
    for _ in range(150):
        a, b = random.sample(keys, 2)
        choices = [["SET", a, random.random()], ["MSET", a, 1, b, 2], ["DEL", a, b], ["DBSIZE"]]
        choices += [["MGET", *keys], ["GET", a], ["STRLEN", a], ["KEYS", a]]
        choices += [["SELECT", random.choice([0, 1, 15])]] * 2
        commands = random.choices([*choices * 12, ["FLUSHDB"], ["RESET"]], k=6)
        assert_same(ours, theirs, commands)
    last = [["SELECT", 15], ["FLUSHDB"], ["SET", "only", 1], ["RANDOMKEY"], ["SELECT", 0]]
    assert_same(ours, theirs, [*last, ["FLUSHALL"], ["SELECT", 15], ["DBSIZE"], ["GET", "only"]])
    assert_same(ours, theirs, [["CONFIG", "GET", "databases"], ["FLUSHALL", "what"]])
    assert ours("SELECT", 16).startswith(b"-ERR DB index is out of range")
    assert b" db=15 " in ours("CLIENT", "INFO") and ours("SELECT", 0)
    for verb in ("GET", "MGET", "DEL", "WATCH"):
        assert ours(verb, full_name(1, b"key")).startswith(b"-ERR a key must not begin")


def test_switches_and_the_fast_path_serve_any_database(ours):
    ours.pipeline([["SET", "key", "zero"], ["SELECT", 1], ["SET", "key", "one"]])
    ours.pipeline([["SET", "long", bytes(500)], ["HSET", "hash", "field", "value"]])
    reads = [["GET", "key"], ["MGET", "key", "long"], ["HGET", "hash", "field"]]
    replies = [resp.bulk(b"one"), resp.encode([b"one", bytes(500)]), resp.bulk(b"value")]

    def all_are_fast_hits():
        before = [ours.figure("switch_hits") + 4, ours.figure("express_commands") + 3]
        assert [ours(*read) for read in reads] == replies
        return [ours.figure("switch_hits"), ours.figure("express_commands")] == before

    eventually(lambda: [ours.pipeline(reads) for _ in range(6)] and all_are_fast_hits())
    assert ours.pipeline([["SELECT", 0], ["GET", "key"]])[1] == resp.bulk(b"zero")


def test_transaction_keeps_to_one_database(ours, theirs, lab_proxy):
    watch = [["SELECT", 5], ["SET", "x", 1], ["WATCH", "x"], ["SELECT", 1], ["SET", "x", 2]]
    run = [["MULTI"], ["SELECT", 5], ["INCR", "x"], ["UNWATCH"], ["EXEC"]]
    assert_same(ours, theirs, [*watch, ["SELECT", 5], *run])
    assert_same(ours, theirs, [*watch, ["SELECT", 5], ["SET", "x", 7], *run])
    refused = ours.pipeline([*watch, ["MULTI"], ["INCR", "x"], ["EXEC"], *run, ["GET", "x"]])
    assert b"watches a key of database 5" in refused[7] and b"SELECT before MULTI" in refused[9]
    assert refused[-2].startswith(b"-EXECABORT") and refused[-1] == resp.bulk(b"2")


def test_scripts_are_those_of_one_redis(ours, splitting, theirs):
    """`splitting` is another proxy, which has seen none of the sources."""
    keys = [f"key{number}" for number in range(12)]
    for number, use in enumerate(
        (
            lambda digest: [["EVALSHA", digest, 1, key] for key in keys],
            lambda digest: [["EVALSHA", digest.upper(), 0], ["EVALSHA", digest, 1, keys[-1]]],
            lambda digest: [["MULTI"], *(["EVALSHA", digest, 1, key] for key in keys), ["EXEC"]],
            lambda digest: [["SCRIPT", "EXISTS", digest, "0" * 40, digest, "x"]],
        )
    ):
        source = f"return KEYS[1] and redis.call('incrby', KEYS[1], {number})"
        commands = use(sha1(source.encode()).hexdigest())
        assert_same(splitting, theirs, commands)
        assert_same(ours, theirs, [["EVAL", source, 1, keys[number]]])
        assert_same(splitting, theirs, commands * 2)
        assert_same(ours, theirs, [["SCRIPT", "FLUSH"]])
        assert_same(splitting, theirs, commands)
    later = [["EVALSHA", sha1(source.encode()).hexdigest(), 1, key] for key in keys]
    assert_same(splitting, theirs, [["MULTI"], ["EVAL", source, 1, keys[0]], *later, ["EXEC"]])
    assert_same(ours, theirs, [["SCRIPT", "KILL"], ["FUNCTION", "KILL"], ["SCRIPT", "FLUSH", "x"]])


def test_lengths_around_every_slot_datagram_and_buffer_edge(ours, theirs, module_lab):
    random = Random(0)
    edges = [*NEAR, 254, 255, 256, 257, 2047, 2048, 2049, 65535, MAX_KEY_BYTES]
    # A datagram's edge lies at another length for each kind of request and reply.
    edges += range(wire.MAX_INLINE_KEY_BYTES - 2, wire.MAX_INLINE_KEY_BYTES + 3)
    edges += range(1300, wire.MAX_DATAGRAM_BYTES - wire.QUERY.size + 3)
    for size in edges:
        key = random.randbytes(size)
        verbs = [["GET", key], ["APPEND", key, "v"], ["STRLEN", key], ["MGET", key, "x"]]
        assert_same(ours, theirs, [*verbs, ["GETDEL", key]])
    assert_same(ours, theirs, [["SET", "key", bytes(128)]])
    ours.heat("key")
    for size in (*edges, (256 << 10) - 1, 256 << 10, module_lab.fabric.tuning.max_value_bytes):
        value = random.randbytes(size)
        reads = [["GET", "key"], ["GETRANGE", "key", 0, -1], ["MGET", "key", "key"]]
        assert_same(ours, theirs, [["SET", "key", value, "GET"], *reads])


def test_requests_split_at_any_byte(ours, theirs):
    commands = [["SET", "k\r\n", "*1\r\n$"], ["GET", "k\r\n"], ["GET", ""], ["GET", "*2"]]
    data = b"".join(packed(*command) for command in commands) + b'\r\nECHO "a b"\r\n'
    theirs.sock.sendall(data)
    expected = [theirs.read() for _ in range(5)]
    for at in range(1, len(data)):
        ours.sock.sendall(data[:at])
        time.sleep(0.002)
        ours.sock.sendall(data[at:])
        assert [ours.read() for _ in range(5)] == expected, at


def test_every_command_with_too_few_arguments(ours, theirs, plain):
    table = plain.direct.command()
    commands = [
        [name] + ["x"] * (abs(c["arity"]) - 2) for name, c in table.items() if abs(c["arity"]) > 1
    ]
    commands += [[name] + ["x"] * c["arity"] for name, c in table.items() if c["arity"] > 0]
    assert len(commands) > 250
    assert_same(ours, theirs, commands)


@pytest.mark.parametrize(
    "writes",
    [
        [["FLUSHDB"]],
        [["RENAME", "{t}a", "{t}b"]],
        [["EVAL", UNDECLARED, 1, "{t}a", "{t}b", "new"]],
        [["MULTI"], ["SET", "{t}a", "new"], ["PEXPIREAT", "{t}b", 1], ["EXEC"]],
        [["FUNCTION", "LOAD", "REPLACE", LIBRARY], ["FCALL", "f", 1, "{t}a"]],
    ],
    ids=lambda writes: writes[-1][0],
)
def test_write_to_several_keys_leaves_no_stale_copy(ours, theirs, writes):
    keys = ["{t}a", "{t}b", "other"]
    assert_same(ours, theirs, [["SET", key, key] for key in keys])
    ours.heat(*keys)
    assert_same(ours, theirs, writes + [["GET", key] for key in keys] * 3)


def test_cached_absence_of_a_long_key_is_not_taken_for_a_value(lab, ours):
    """A hit ends with the key, so it can be as long as the length that stands for absence."""
    ours.heat("k" * 300)
    assert ours("GET", "k" * 300) == b"$-1\r\n"
    source = """
        import distcache
        client = distcache.Client(timeout=30)
        print({client.get("k" * 300) for _ in range(200)}, client.stats()["switch_hits"] > 0)
    """
    assert python(lab, source) == "{None} True\n"


def test_copy_does_not_outlive_its_ttl(ours):
    ours("SET", "brief", "value")
    ours.heat("brief")
    for _ in range(3):
        ours("SET", "brief", "value", "PX", 120)
        gone_by = time.monotonic() + 0.122
        while True:
            late = time.monotonic() > gone_by
            if ours("GET", "brief") == b"$-1\r\n":
                break
            assert not late


def test_watch_fails_a_transaction_as_in_redis(ours, theirs, lab_proxy, plain):
    def attempt(wire, other, meddling):
        wire.pipeline([["SET", "{w}a", 1], ["DEL", "{w}b"], ["WATCH", "{w}a", "{w}b"]])
        other.pipeline(meddling)
        return wire.pipeline([["MULTI"], ["INCR", "{w}a"], ["EXEC"], ["GET", "{w}a"]])

    with lab_proxy.connect() as our_other, type(theirs)(plain.socket) as their_other:
        for meddling in (
            [["GET", "{w}a"], ["SET", "{w}c", 1]],
            [["SET", "{w}a", 1]],
            [["SET", "{w}b", 1], ["DEL", "{w}b"]],
            [["EVAL", UNDECLARED, 1, "{w}c", "{w}a", 5]],
            [["FLUSHDB"]],
        ):
            assert attempt(ours, our_other, meddling) == attempt(theirs, their_other, meddling)
        ours.pipeline([["SET", "{w}a", 1, "PX", 300], ["WATCH", "{w}a"]])
        existed = ours("EXISTS", "{w}a") == b":1\r\n"
        eventually(lambda: our_other("EXISTS", "{w}a") == b":0\r\n")
        assert ours.pipeline([["MULTI"], ["PING"], ["EXEC"]])[2] == b"*-1\r\n" or not existed


def shares(text):
    pairs = [item.rsplit(":", 1) for item in text.replace(",", " ").split()]
    return [name for name, _ in pairs], [float(share) for _, share in pairs]


def workload(row, random, operations):
    """A cluster's mean sizes, TTLs, mix of operations and skew, as Redis commands."""
    key_bytes, value_bytes = int(row["key_bytes"]), int(row["value_bytes"])
    alpha = 0 if row["zipf_alpha"] == "NA" else float(row["zipf_alpha"])
    weights = list(accumulate(rank**-alpha for rank in range(1, 31)))
    keys = [f"{rank}/{row['cluster'][7:]}/".ljust(key_bytes, "k") for rank in range(30)]

    def store(key, *options):
        (ttl,) = random.choices(*shares(row["common_ttls"]))
        seconds = float(ttl[:-1]) * {"s": 1, "h": 3600, "d": 86400}[ttl[-1]]
        value = bytes(random.choices(b"123456789", k=8)) * (value_bytes // 8 + 1)
        # The shortest of these TTLs could end between the two sides' runs of one command.
        return ["SET", key, value[:value_bytes], "EX", max(int(seconds), 600), *options]

    commands = [store(key) for key in keys[:5]]
    for verb in random.choices(*shares(row["operations"]), k=operations):
        (key,) = random.choices(keys, cum_weights=weights)
        commands += {
            "get": [["GET", key]],
            "gets": [["GET", key]],
            "set": [store(key)],
            "add": [store(key, "NX")],
            "delete": [["DEL", key]],
            "incr": [["INCR", key]],
            "cas": [["WATCH", key], ["GET", key], ["MULTI"], store(key), ["EXEC"]],
            "prepend": [["EVAL", PREPEND, 1, key, "12"]],
        }[verb]
    return keys[0], commands


def test_workloads_shaped_like_twitters_clusters(ours, theirs):
    if not CLUSTERS.exists():
        pytest.skip("../shared/traces/twitter-clusters.csv is not beside this checkout")
    rows = list(csv.DictReader(CLUSTERS.read_text().splitlines()))
    loads = [workload(row, Random(row["cluster"]), 120) for row in rows]
    assert_same(ours, theirs, [commands[0] for _, commands in loads])
    small = [int(row["value_bytes"]) <= wire.MAX_CACHED_BYTES for row in rows]
    ours.heat(*(hottest for (hottest, _), fits in zip(loads, small, strict=True) if fits))
    hits = ours.figure("switch_hits")
    for _, commands in loads:
        for start in range(0, len(commands), 8):
            assert_same(ours, theirs, commands[start : start + 8])
    assert len(rows) == 53 and ours.figure("switch_hits") > hits
