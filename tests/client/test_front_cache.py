"""What a client with a front cache promises, against a real shim and Redis."""

import asyncio
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import distcache
from distcache import FrontCache
from distcache._front.cache import SharedStore
from distcache_core.client_config import ClientConfig
from distcache_core.wire import Owner
from support.lab import eventually
from support.solo import running_solo

LONG_S = 3600


def front(**options):
    return FrontCache(**{"size": 16, "max_staleness": LONG_S, **options})


@pytest.fixture
def client(connect, solo):
    solo.redis.direct.flushall()
    return connect(solo.config, front_cache=front())


def heat(client, key):
    """Reads the key until the front cache has answered a few times, and returns its value."""
    wanted = client.stats()["front_hits"] + 4
    eventually(lambda: client.mget([key] * 8) and client.stats()["front_hits"] >= wanted)
    return client.get(key)


@pytest.mark.parametrize(
    ("key", "value"),
    [(b"k", b"v"), (b"k", b""), (b"k", None), (b"k", bytes(1 << 20)), (bytes(65536), b"v")],
    ids=["small", "empty", "missing", "large value", "long key"],
)
def test_hot_key_is_answered_with_no_request(client, solo, key, value):
    if value is not None:
        client.set(key, value)
    assert heat(client, key) == value
    before = client.stats()
    solo.redis.direct.set(key, "from another")
    assert [client.get(key), *client.mget(key, key)] == [value] * 3
    assert client.stats() == before | {"front_hits": before["front_hits"] + 3}


def test_value_is_at_most_max_staleness_old(connect, solo):
    client = connect(solo.config, front_cache=front(max_staleness=0.2))
    client.set("key", "old")
    heat(client, "key")
    solo.redis.direct.set("key", "new")
    time.sleep(0.2)
    assert client.get("key") == b"new"


def test_value_does_not_outlive_a_ttl_that_another_client_gave_it(client, solo):
    def served_and_then_gone():
        client.delete("key")
        solo.redis.direct.set("key", "value", px=300)
        end, hits = time.monotonic() + 0.301, client.stats()["front_hits"]
        values = [client.get("key") for _ in range(5)]
        was_cached = client.stats()["front_hits"] > hits and values[-1] == b"value"
        time.sleep(max(end - time.monotonic(), 0))
        assert client.get("key") is None
        return was_cached

    eventually(served_and_then_gone)


@pytest.mark.parametrize(
    ("write", "value"),
    [
        (lambda c: c.set("key", 5), b"5"),
        (lambda c: c.set("key", "5" * 5000, xx=True), b"5" * 5000),
        (lambda c: c.delete("other", "key"), None),
        (lambda c: c.incr("key"), b"2"),
        (lambda c: c.decr("key"), b"0"),
        (lambda c: c.expire("key", 0), None),
    ],
    ids=["set", "large set", "delete", "incr", "decr", "expire"],
)
def test_client_reads_its_own_write(client, write, value):
    client.set("key", 1)
    heat(client, "key")
    write(client)
    assert client.get("key") == value


@pytest.mark.parametrize(
    "write",
    [
        lambda c: c.hset("key", "field", 1),
        lambda c: c.hsetnx("key", "field", 1),
        lambda c: c.hincrby("key", "field"),
        lambda c: c.sadd("key", "member"),
    ],
    ids=["hset", "hsetnx", "hincrby", "sadd"],
)
def test_write_to_a_hash_or_set_drops_the_keys_cached_absence(client, write):
    assert heat(client, "key") is None
    write(client)
    with pytest.raises(distcache.ResponseError, match="WRONGTYPE"):
        client.get("key")


def test_reads_of_a_hash_pass_the_front_cache_by(client, solo):
    assert heat(client, "key") is None
    hits = client.stats()["front_hits"]
    for number in range(100):
        solo.redis.direct.hset("key", "field", number)
        assert (client.hget("key", "field"), client.exists("key")) == (b"%d" % number, 1)
    assert client.stats()["front_hits"] == hits


def test_pipelines_and_clients_that_share_a_cache_read_each_others_writes(solo):
    shared = front()

    async def run():
        async with distcache.AsyncClient(solo.config, timeout=30, front_cache=shared) as other:
            assert await other.get("key") == b"2" and other.stats()["front_hits"] == 1
            queued = other.pipeline().get("key").incr("key").mget("key", "nothing")
            assert await queued.execute() == [b"2", 3, [b"3", None]]

    with distcache.Client(solo.config, timeout=30, front_cache=shared) as client:
        client.set("key", 1)
        heat(client, "key")
        assert client.pipeline().get("key").set("key", 2).get("key").execute() == [b"1", True, b"2"]
        heat(client, "key")
        asyncio.run(run())
        assert client.get("key") == b"3"


def test_refused_write_and_wrong_type_give_the_errors_of_a_plain_client(client, solo):
    client.set("key", "word")
    heat(client, "key")
    with pytest.raises(distcache.ResponseError, match="not an integer"):
        client.incr("key")
    assert heat(client, "key") == b"word"
    solo.redis.direct.rpush("list", 1)
    for _ in range(3):
        with pytest.raises(distcache.ResponseError, match=r"^WRONGTYPE"):
            client.get("list")


@pytest.mark.parametrize("how", ["set", "pipeline", "cancelled"])
def test_write_that_takes_effect_after_its_call_has_failed_is_read(tmp_path, how):
    async def run(client):
        await client.set("key", "old")
        while client.stats()["front_hits"] < 5:
            await client.get("key")
        solo.stop()
        client._timeout_s = 0.1 if how != "cancelled" else 30
        if how == "pipeline":
            (outcome,) = await client.pipeline().set("key", "new").execute(raise_on_error=False)
            assert isinstance(outcome, distcache.OutcomeUnknown)
        else:
            with pytest.raises(distcache.OutcomeUnknown if how == "set" else TimeoutError):
                await asyncio.wait_for(client.set("key", "new"), 30 if how == "set" else 0.1)
        client._timeout_s = 30
        solo.start()
        assert [await client.get("key") for _ in range(5)] == [b"old"] * 5
        solo.redis.direct.set("key", "new")
        assert await client.get("key") == b"new"
        await client.aclose()

    with running_solo(tmp_path) as solo:
        asyncio.run(run(distcache.AsyncClient(solo.config, timeout=30, front_cache=front())))


def test_fill_that_another_threads_write_overtakes_is_not_kept(solo, monkeypatch):
    on_fill, overtaken = SharedStore.on_fill, []

    def late(*arguments):
        if not overtaken:
            overtaken.append(pool.submit(client.set, "key", "new").result())
        on_fill(*arguments)

    monkeypatch.setattr(SharedStore, "on_fill", late)
    client = distcache.Client(solo.config, timeout=30, front_cache=front())
    with client, ThreadPoolExecutor(1) as pool:
        client.set("key", "old")
        for _ in range(3):
            client._front.shared.store.note_read(client._id_of(b"key"))
        eventually(lambda: client.get("key") and overtaken)
        assert heat(client, "key") == b"new"


def test_writers_read_their_writes_while_other_threads_fill(solo):
    done = threading.Event()

    def keep_reading():
        while not done.wait(0.0002):
            client.mget(0, 1)

    def write(key):
        for turn in range(100):
            client.set(key, turn)
            assert [client.get(key) for _ in range(3)] == [b"%d" % turn] * 3

    client = distcache.Client(solo.config, timeout=30, front_cache=front())
    with client, ThreadPoolExecutor(4) as pool:
        readers = [pool.submit(keep_reading) for _ in range(2)]
        try:
            list(pool.map(write, range(2)))
        finally:
            done.set()
        assert [reader.result() for reader in readers] and client.stats()["front_hits"]


def test_writer_reads_its_writes_while_other_tasks_fill_and_spin_on_hits(solo):
    async def keep_reading(read):
        while True:
            await read("key")

    async def run():
        async with distcache.AsyncClient(solo.config, timeout=30, front_cache=front()) as client:
            readers = [asyncio.create_task(keep_reading(r)) for r in (client.get, client.mget)]
            for turn in range(30):
                await client.set("key", turn)
                assert [await client.get("key") for _ in range(3)] == [b"%d" % turn] * 3
            assert all(reader.cancel() for reader in readers) and client.stats()["front_hits"]

    asyncio.run(run())


def test_forked_child_starts_empty_though_the_lock_was_held(solo):
    script = """
        import os, sys, distcache

        front = distcache.FrontCache(size=4, max_staleness=3600)
        client = distcache.Client(sys.argv[1], timeout=30, front_cache=front)
        client.set("key", "old")
        while not client.stats()["front_hits"]:
            client.get("key")
        distcache.Client(sys.argv[1], timeout=30).set("key", "new")
        front._shared._lock.acquire()
        if not (pid := os.fork()):
            os._exit(client.get("key") != b"new" or client.stats()["front_hits"])
        front._shared._lock.release()
        assert os.waitpid(pid, 0)[1] == 0 and client.get("key") == b"old"
    """
    command = [sys.executable, "-c", textwrap.dedent(script), solo.config]
    subprocess.run(command, check=True, timeout=120)


def test_values_keep_within_the_cap_in_bytes(connect, solo):
    cache = front(max_bytes=2500)
    client, values = connect(solo.config, front_cache=cache), [b"%d" % n * 1000 for n in range(5)]
    solo.redis.direct.mset(dict(enumerate(values)))
    eventually(lambda: client.mget(range(5)) == values and client.stats()["front_hits"] > 4)
    assert 0 < cache.stats()["bytes"] <= 2500


def test_reads_count_for_the_server_that_has_their_key_now():
    shared = FrontCache(target_imbalance=1.1, max_staleness=1)._shared
    key_id = (150).to_bytes(2) + bytes(14)
    assert shared.read(b"k", key_id, [0]).probe, "its server is not known"
    for first, last, address in ((100, 199, b"old"), (0, 199, b"new")):
        shared.on_fill(None, None, 0, Owner(first, last, address, 0, 0, 0))
        shared.on_server_answer(key_id)
    assert shared.store.sizing.loads == {b"old": 1, b"new": 1}
    assert shared._owners.addresses() == {b"new"}
    misses = [shared.read(b"k", key_id[:2] + b"%14d" % n, [0]) for n in range(1024)]
    assert sum(miss.probe for miss in misses) == 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"size": None}, "either a size or"),
        ({"target_imbalance": 1.1}, "either a size or"),
        *(({"size": bad}, "size must be") for bad in (0, 1.5, True, 1 << 20)),
        *(({"size": None, "target_imbalance": bad}, "above 1") for bad in (1, "2")),
        *(({"max_staleness": bad}, "seconds") for bad in (0, None, float("nan"), float("inf"))),
        ({"max_bytes": 0}, "max_bytes"),
    ],
)
def test_bad_setting_is_named(options, words):
    with pytest.raises(distcache.DataError, match=words):
        front(**options)


def test_cache_is_for_one_fabric(solo, tmp_path):
    replace(ClientConfig.load(solo.config), key_seed="11" * 16).write(tmp_path / "other.json")
    distcache.Client(solo.config, front_cache=(cache := front()))
    with pytest.raises(distcache.DataError, match="another fabric"):
        distcache.Client(tmp_path / "other.json", front_cache=cache)
    with pytest.raises(distcache.DataError, match="must be a FrontCache, not int"):
        distcache.Client(solo.config, front_cache=512)
