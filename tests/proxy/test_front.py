"""A proxy with a front cache."""

import re
import signal
import time
from itertools import islice
from pathlib import Path
from random import Random
from urllib.request import ProxyHandler, build_opener

import pytest

from distcache_core.databases import full_name
from distcache_core.resp import NULL, bulk
from distcache_core.views import MAX_VALUE_BYTES
from support.differential import Generator, play
from support.lab import distcache, eventually
from support.proxy import keys_on, running_proxy
from support.solo import loopback_address, running_solo

FRONT = ["--front-size", 64, "--front-max-staleness", 3600]
SET_KEY = "redis.call('SET', 'key', 'new')"


@pytest.fixture(scope="module")
def proxy(solo, folder):
    with running_proxy(folder, "--config", solo.config, *FRONT) as running:
        yield running


@pytest.fixture
def wire(proxy):
    with proxy.connect() as connection:
        connection("FLUSHALL")
        yield connection


def heat(wire, key):
    wanted = wire.figure("front_hits") + 4
    eventually(lambda: [wire("GET", key) for _ in range(8)] and wire.figure("front_hits") >= wanted)


@pytest.mark.parametrize("value", [b"small", bytes(100_000), None], ids=["small", "large", "none"])
@pytest.mark.parametrize("protocol", [2, 3])
def test_hot_key_is_answered_from_memory_on_every_path(wire, solo, value, protocol):
    wire("HELLO", protocol)
    if value:
        wire("SET", "key", value)
    heat(wire, "key")
    solo.redis.direct.set("key", "from another")
    hits, reply = wire.figure("front_hits"), bulk(value, protocol)
    assert wire("GET", "key") == reply
    assert wire("MGET", "key", "cold") == b"*2\r\n" + reply + NULL[protocol]
    assert wire.pipeline([["SET", "other", 1], ["GET", "key"]])[1] == reply
    assert wire.figure("front_hits") == hits + 3


@pytest.mark.parametrize(
    ("commands", "value"),
    [
        ([["SET", "key", "new"]], b"new"),
        ([["APPEND", "key", "er"]], b"older"),
        ([["MSET", "other", 1, "key", "new"]], b"new"),
        ([["SET", "other", "new"], ["RENAME", "other", "key"]], b"new"),
        ([["GETDEL", "key"]], None),
        ([["GETEX", "key", "PXAT", 1]], None),
        ([["MULTI"], ["GET", "other"], ["SET", "key", "new"], ["EXEC"]], b"new"),
        ([["EVAL", SET_KEY, 0]], b"new"),
        ([["EVAL", SET_KEY + " error('late')", 1, "other"]], b"new"),
        ([["MULTI"], ["EVAL", SET_KEY, 0], ["EXEC"]], b"new"),
        (
            [
                [
                    *("FUNCTION", "LOAD", "REPLACE"),
                    f"#!lua name=l\nredis.register_function('f', function() {SET_KEY} end)",
                ],
                ["FCALL", "f", 0],
            ],
            b"new",
        ),
        ([["FLUSHDB"]], None),
        ([["FLUSHALL", "ASYNC"]], None),
    ],
)
def test_write_is_read_behind_it_in_the_pipeline_and_on_other_connections(
    proxy, wire, commands, value
):
    wire("SET", "key", "old")
    heat(wire, "key")
    assert wire.pipeline([*commands, ["GET", "key"]])[-1] == bulk(value)
    with proxy.connect() as other:
        assert other("GET", "key") == bulk(value)


def test_databases_are_cached_apart(lab, folder):
    with running_proxy(folder, *FRONT, lab=lab) as proxy, proxy.connect() as wire:
        for database in (0, 1):
            wire.pipeline([["SELECT", database], ["SET", "key", database]])
            heat(wire, "key")
        reads = [["SELECT", 0], ["GET", "key"], ["SELECT", 1], ["GET", "key"]]
        assert wire.pipeline(reads)[1::2] == [bulk(b"0"), bulk(b"1")]
        assert wire.pipeline([["SET", "key", 2], *reads])[2::2] == [bulk(b"0"), bulk(b"2")]
        assert wire("GET", full_name(1, b"key")).startswith(b"-ERR a key must not begin")
        assert wire.pipeline([["FLUSHALL"], *reads])[2::2] == [NULL[2]] * 2


def test_read_behind_a_watch_is_current(wire, solo):
    wire("SET", "key", "old")
    heat(wire, "key")
    solo.redis.direct.set("key", "from another")
    assert wire.pipeline([["WATCH", "key"], ["GET", "key"]])[1] == bulk(b"from another")


def test_replies_are_those_of_one_redis(wire, theirs):
    figure = wire.figure
    wire.figure = lambda name: figure(name.replace("switch", "front"))
    wire.heat = lambda *keys: [wire("GET", key) for key in keys * 6]
    play(wire, theirs, Generator(Random(8), everything=False), 1, pipelines=150)


def test_value_does_not_outlive_its_ttl(wire):
    wire("SET", "key", "value")
    heat(wire, "key")

    def served_and_then_gone():
        wire("SET", "key", "value", "PX", 300)
        end, hits = time.monotonic() + 0.301, wire.figure("front_hits")
        replies = [wire("GET", "key") for _ in range(5)]
        was_cached = wire.figure("front_hits") > hits and replies[-1] == bulk(b"value")
        time.sleep(max(end - time.monotonic(), 0))
        assert wire("GET", "key") == NULL[2]
        return was_cached

    eventually(served_and_then_gone)


@pytest.mark.parametrize("write", [["SET", "key", "lost"], ["MSET", "a", 1, "key", "lost"]])
def test_key_stays_out_after_a_write_with_an_unknown_outcome(tmp_path, write):
    with (
        running_solo(tmp_path) as solo,
        running_proxy(tmp_path, "--config", solo.config, "--timeout", 0.5, *FRONT) as proxy,
        proxy.connect() as wire,
    ):
        eventually(lambda: wire("SET", "other", 1) == b"+OK\r\n")
        heat(wire, "key")
        solo.redis.process.send_signal(signal.SIGSTOP)
        assert wire(*write).startswith(b"-UNKNOWN ")
        solo.redis.process.send_signal(signal.SIGCONT)
        eventually(lambda: all(wire("GET", "key")[:1] == b"$" for _ in range(5)))
        solo.redis.direct.set("key", "late")
        eventually(lambda: wire("GET", "key") == bulk(b"late"), timeout=30)


def test_staleness_is_bounded_and_every_metric_is_documented(solo, tmp_path):
    address = f"{loopback_address()}:9394"
    options = ["--front-target-imbalance", 1.1, "--front-max-staleness", 0.2, "--metrics", address]
    with running_proxy(tmp_path, "--config", solo.config, *options) as p, p.connect() as wire:
        wire("SET", "key", "old")
        heat(wire, "key")
        solo.redis.direct.set("key", "new")
        time.sleep(0.2)
        assert wire("GET", "key") == bulk(b"new")
        with build_opener(ProxyHandler({})).open(f"http://{address}/metrics", timeout=30) as page:
            metrics = page.read().decode()
        assert f'answers_total{{source="front"}} {wire.figure("front_hits")}.0' in metrics
    names = re.findall(r"^distcache_proxy_front_(\w+) ", metrics, re.M)
    manual = (Path(__file__).parents[2] / "docs" / "monitoring.md").read_text()
    section = manual.partition("distcache_proxy_front_")[2]
    assert len(names) == 6 and all(f"`{name}`" in section for name in names)


def test_elastic_cache_grows_until_it_holds_what_overloads_one_server(lab, tmp_path):
    # Switches must not be able to take the load off the server first.
    keys, value = list(islice(keys_on(lab, "server0"), 8)), bytes(MAX_VALUE_BYTES + 1)
    options = "--front-target-imbalance", 1.1, "--front-max-staleness", 3600

    def all_are_hits():
        hits = wire.figure("front_hits")
        assert wire.pipeline([["GET", key] for key in keys] * 128) == [bulk(value)] * 1024
        return wire.figure("front_hits") == hits + 1024

    with running_proxy(tmp_path, *options, lab=lab) as proxy, proxy.connect() as wire:
        wire.pipeline([["SET", key, value] for key in keys])
        assert not all_are_hits() and not all_are_hits()
        eventually(all_are_hits)


def test_incomplete_options_are_named(solo, tmp_path):
    for options, cause in (
        (["--front-size", 8], "needs --front-max-staleness"),
        ([*FRONT, "--front-target-imbalance", 2], "either --front-size or"),
        ([*FRONT, "--front-size", 1 << 20], "1 to 65536 keys"),
    ):
        result = distcache("proxy", "--config", solo.config, "--socket", tmp_path / "s", *options)
        assert result.returncode and cause in result.stderr and "Traceback" not in result.stderr
