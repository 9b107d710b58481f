"""A real Redis names every change to a cached key, or the store says that it may miss some."""

from contextlib import closing

import pytest

from distcache_core.fabric import Store
from distcache_shim.stores import open_store
from distcache_shim.stores.base import Changed, Changes, Execute, Fetch, Fetched, Refused
from support.lab import eventually
from support.solo import RedisServer


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path, "--enable-debug-command", "yes") as server:
        server.direct.set("key", "old")
        yield server


@pytest.fixture
def store(server):
    with closing(open_store(Store(socket=server.socket), "distcache-shim-server0")) as store:
        yield store


def changes(store, *touch):
    (outcome,) = store.run([Changes(touch)])
    return isinstance(outcome, Changed) and outcome.is_whole and set(outcome.keys)


def follow(store):
    changes(store)
    fetches = [Fetch(key, for_copy=True) for key in (b"key", b"absent")]
    assert list(store.run(fetches)) == [Fetched(b"old"), Fetched(None)]
    assert changes(store) == set()


@pytest.mark.parametrize(
    "command",
    [
        "SET key new",
        "APPEND key er",
        "UNLINK key",
        "EXPIRE key 100",
        "RENAME key other",
        "MOVE key 1",
        "EVAL redis.call('del','key') 0",
        "CONFIG SET maxmemory-policy allkeys-lru maxmemory 1",
    ],
)
def test_a_change_is_named_once(server, store, command):
    follow(store)
    server.direct.execute_command(*command.split())
    assert [changes(store), changes(store)] == [{b"key"}, set()]


def test_a_key_that_comes_to_be_is_named_and_an_uncached_one_is_not(server, store):
    follow(store)
    list(store.run([Fetch(b"other")]))
    server.direct.mset({"other": 1, "absent": 1})
    assert changes(store) == {b"absent"}


def test_the_shims_own_write_is_not_named_once_the_key_is_fetched_again(store):
    follow(store)
    _, fetched = store.run([Execute([b"SET", b"key", b"new"]), Fetch(b"key", for_copy=True)])
    assert fetched == Fetched(b"new") and changes(store) == set()


@pytest.mark.parametrize(
    "command",
    ["FLUSHALL", "FLUSHDB ASYNC", "SWAPDB 0 1", "DEBUG RELOAD", "CLIENT KILL TYPE normal"],
)
def test_what_names_no_key_has_all_read_again(server, store, command):
    follow(store)
    server.direct.execute_command(*command.split())
    assert changes(store) is False


def test_a_restart_has_all_read_again_and_tracking_returns(server, store):
    follow(store)
    server.restart()
    server.direct.set("key", "old")
    assert changes(store) is False
    eventually(lambda: changes(store) == set())
    follow(store)


@pytest.mark.parametrize("denied", ["client|tracking", "info"])
def test_a_redis_that_will_not_track_is_read_again_each_time(server, store, denied):
    server.direct.acl_setuser("default", True, True, commands=[f"-{denied}"])
    for _ in range(3):
        assert list(store.run([Fetch(b"key", for_copy=True)])) == [Fetched(b"old")]
        assert changes(store) is False


def test_a_key_of_another_type_fails_no_neighbour(server, store):
    server.direct.rpush("list", 1)
    refused, fetched = store.run([Fetch(key, for_copy=True) for key in (b"list", b"key")])
    assert isinstance(refused, Refused) and fetched == Fetched(b"old")


def test_touched_keys_count_as_read(server, store):
    follow(store)
    before = server.direct.info("stats")["keyspace_hits"]
    assert changes(store, b"key") == set()
    assert server.direct.info("stats")["keyspace_hits"] == before + 1
