"""`distcache import`, from real Redis servers into a real shim."""

import json
import signal
import subprocess

import pytest

import distcache
from distcache_cli.main import main
from distcache_cli.migration.source import Source
from distcache_cli.migration.target import Target
from support.lab import DISTCACHE, eventually
from support.solo import RedisServer


@pytest.fixture
def source(plain, solo):
    plain.direct.flushall()
    solo.redis.direct.flushall()
    return plain.direct


@pytest.fixture
def arguments(plain, solo, tmp_path):
    options = ["--config", solo.config, "--state", tmp_path / "state", "--json", "--timeout", 30]
    return ["import", *map(str, options), f"unix://{plain.socket}"]


@pytest.fixture
def run(arguments, capsys):
    """Returns the report, or the message if there is none."""
    handler = signal.getsignal(signal.SIGTERM)

    def run_import(*more, status=0):
        assert main([*arguments, *more]) == status
        output, errors = capsys.readouterr()
        return json.loads(output) if output else errors

    yield run_import
    signal.signal(signal.SIGTERM, handler)


def contents(server):
    readers = {
        b"string": server.get,
        b"list": lambda key: server.lrange(key, 0, -1),
        b"set": server.smembers,
        b"hash": server.hgetall,
        b"zset": lambda key: server.zrange(key, 0, -1, withscores=True),
        b"stream": lambda key: (server.xrange(key), server.xinfo_groups(key)),
    }
    return {key: readers[server.type(key)](key) for key in server.scan_iter()}


def fill(server, prefix):
    server.set(prefix + b"\0\r\n", b"", px=500_000)
    server.rpush(prefix + b"list", *range(700))
    server.sadd(prefix + b"set", *(b"m%d" % n for n in range(700)))
    server.hset(prefix + b"hash", mapping={n: -n for n in range(700)})
    server.zadd(prefix + b"zset", {"a": 0.1, "b": float("inf"), "c": -1e300})
    server.expire(prefix + b"hash", 500)


def test_types_and_ttls_of_several_sources_arrive(source, solo, run, tmp_path):
    with RedisServer(tmp_path) as second:
        fill(source, b"a")
        fill(second.direct, b"b")
        source.xadd("stream", {"field": 1})
        source.xgroup_create("stream", "group")
        source.set("", "empty name")
        report = run(f"unix://{second.socket}")
        assert (report["copied"], report["failed"]) == (12, 0)
        assert contents(solo.redis.direct) == contents(source) | contents(second.direct)
    for key in (b"a\0\r\n", b"ahash"):
        assert 0 <= solo.redis.direct.pexpiretime(key) - source.pexpiretime(key) + 5000 < 65000
    assert solo.redis.direct.ttl("alist") == -1 and not (tmp_path / "state").exists()


def test_keys_that_the_fabric_has_are_kept_unless_replaced(source, solo, run):
    fill(source, b"")
    solo.redis.direct.mset({b"\0\r\n": "newer", "list": "newer"})
    assert run("--match", "l*")["kept"] == 1 and solo.redis.direct.dbsize() == 2
    assert run()["kept"] == 2 and solo.redis.direct.get("list") == b"newer"
    assert run("--replace")["copied"] == 5 and contents(solo.redis.direct) == contents(source)


def test_dump_that_the_store_cannot_read_is_copied_in_pieces(source, solo, run, monkeypatch):
    read = Source._contents

    def as_a_newer_redis(self, group):
        spoil = lambda dump: dump[:-10] + b"\xff" + dump[-9:]  # noqa: E731
        entries = read(self, group)
        return [e if e.kind == b"string" else e._replace(content=spoil(e.content)) for e in entries]

    monkeypatch.setattr(Source, "_contents", as_a_newer_redis)
    fill(source, b"")
    assert run()["copied"] == 5 and contents(solo.redis.direct) == contents(source)
    assert solo.redis.direct.ttl("hash") in range(400, 560) and solo.redis.direct.ttl("set") == -1


def test_what_is_too_large_is_listed_and_the_rest_is_copied(source, solo, run):
    source.config_set("rdbcompression", "no")
    source.rpush("long", *[bytes(100_000)] * 15)
    source.rpush("wide", "small", bytes(2 << 20))
    source.mset({"large": bytes(2 << 20), "k" * 70_000: 1, "small": 1})
    report = run(status=1)
    assert (report["copied"], report["failed"]) == (2, 3)
    assert "max_value_bytes" in report["failures"]["large"]
    assert contents(solo.redis.direct) == {b"small": b"1", b"long": [bytes(100_000)] * 15}


def test_import_goes_on_where_a_failure_stopped_it(source, solo, run, monkeypatch):
    source.mset({number: number for number in range(2000)})
    write, batches = Target.write, []

    def failing(self, entries, origin):
        batches.append(len(entries))
        if len(batches) == 3:
            raise distcache.Unavailable("the shard is down")
        return write(self, entries, origin)

    monkeypatch.setattr(Target, "write", failing)
    assert "Run the same command again" in run(status=1)
    assert "other sources, options or fabric" in run("--replace", status=1)
    report = run()
    assert report["resumed"] and (report["copied"], report["kept"]) == (2000, 0)
    assert sum(batches) == 2000 + batches[2] and solo.redis.direct.dbsize() == 2000


def test_import_that_was_killed_starts_a_restarted_source_again(
    source, solo, plain, arguments, run
):
    source.mset({number: number for number in range(3000)})
    with subprocess.Popen([*DISTCACHE, *arguments], stderr=subprocess.PIPE) as process:
        assert b"of 3,000 keys" in process.stderr.readline()
        process.terminate()
    plain.__exit__()
    plain.__enter__()
    eventually(lambda: source.dbsize() == 3000)
    report = run()
    assert report["copied"] + report["kept"] == solo.redis.direct.dbsize() == 3000


def test_bad_source_is_named_without_its_password(run, tmp_path):
    assert "not HOST:PORT" in run("http://127.0.0.1", status=1)
    message = run(f"unix://user:secret@{tmp_path}/none", status=1)
    assert "cannot read unix://" in message and "secret" not in message
