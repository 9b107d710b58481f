"""Numbered databases in real stores: kept apart, moved, purged, and left alone if not ours."""

import asyncio
from contextlib import closing

import pytest
import redis

import distcache
from distcache_core.databases import PREFIX, full_name
from distcache_core.fabric import Store
from distcache_core.wire import Op
from distcache_shim.shell import lane
from distcache_shim.stores.base import Fetch, Survey
from distcache_shim.stores.redis import exports
from shim.test_lane import asking
from shim.test_rollbacks import OLD, make  # noqa: F401
from support.real_store import RealStore
from support.shim_pair import SOURCE, TARGET
from support.solo import RedisServer, running_solo

OURS, FOREIGN = (1, 3), 4


def direct(server, number):
    return closing(redis.Redis(unix_socket_path=server.socket, db=number))


def contents(server, number):
    with direct(server, number) as link:
        return {key: link.get(key) for key in link.scan_iter(count=1000)}


def fill(server, number, count=2500):
    values = {b"key:%d" % n: b"of %d" % number for n in range(count)}
    with direct(server, number) as link:
        link.mset(values)
    return values


@pytest.mark.parametrize("is_prepared", [False, True])
def test_move_takes_each_of_the_fabrics_databases_and_no_other(make, monkeypatch, is_prepared):  # noqa: F811
    monkeypatch.setattr(exports, "LARGE_KEY_BYTES", 5000)
    fleet = make(databases=FOREIGN, move_keys_per_s=5000)
    source, target = fleet.servers[SOURCE], fleet.servers[TARGET]
    wanted = {0: OLD, 1: fill(source, 1), FOREIGN: fill(source, FOREIGN, 50)}
    if is_prepared:
        fleet.prepare_move()
    wanted[3] = fill(source, 3, 50) | {b"large": bytes(20_000), b"{t}b": b"1"}
    with direct(source, 3) as link:
        link.mset(wanted[3])
        link.expire("key:7", 1000)
    fleet.begin_move()
    assert fleet.result(fleet.begin(full_name(1, b"key:1"), b"DEL")) == 1
    assert fleet.ask(b"APPEND", b"key:1", b"!", key=b"key:1", database=3) == 5
    script = b"return redis.call('get', '{t}b')"
    assert fleet.ask(b"EVAL", script, b"1", b"{t}a", key=b"{t}a", database=3) == b"1"
    del wanted[1][b"key:1"]
    wanted[3][b"key:1"] += b"!"
    fleet.finish_move()
    fleet.run(1)
    for number in (0, *OURS):
        assert (contents(source, number), contents(target, number)) == ({}, wanted[number])
    assert (contents(source, FOREIGN), contents(target, FOREIGN)) == (wanted[FOREIGN], {})
    with direct(target, 3) as link:
        assert 900 < link.ttl("key:7") <= 1000


def test_keys_that_a_source_brings_back_are_purged_from_each_database(make):  # noqa: F811
    fleet = make(databases=FOREIGN, move_keys_per_s=5000)
    source = fleet.servers[SOURCE]
    kept = [fill(source, number, 50) for number in (*OURS, FOREIGN)][-1]
    go_back = fleet.snapshot(SOURCE)
    fleet.begin_move()
    fleet.finish_move()
    go_back()
    assert contents(source, 3)
    fleet.run(30, lambda: not contents(source, 3))
    assert [contents(source, number) for number in (0, *OURS, FOREIGN)] == [{}, {}, {}, kept]


def test_move_to_a_store_that_lacks_a_database_says_so_and_loses_nothing(make):  # noqa: F811
    fleet = make(databases=FOREIGN, move_keys_per_s=5000)
    wanted = fill(fleet.servers[SOURCE], 3, 50)
    fleet.db(TARGET).execute_command("ACL SETUSER default -select")
    fleet.begin_move()
    fleet.run(5)
    assert "SELECT 3" in fleet.progress.trouble and contents(fleet.servers[SOURCE], 3) == wanted
    fleet.db(TARGET).execute_command("ACL SETUSER default +select")
    fleet.finish_move()
    assert contents(fleet.servers[TARGET], 3) == wanted


def test_survey_tells_of_databases_that_a_store_lacks_or_that_are_anothers(tmp_path):
    with (
        RedisServer(tmp_path, "--databases", 8) as server,
        closing(RealStore(Store(socket=server.socket))) as store,
    ):
        for number in (0, 2, 5):
            fill(server, number, 10)
        facts = [store.apply(Survey(databases=count)).facts for count in (1, 3, 8, 9)]
        assert [(each.keys, each.foreign_database) for each in facts[:3]] == [
            (10, 2),
            (20, 5),
            (30, None),
        ]
        assert [bool(each.obstacle) for each in facts] == [False] * 3 + [True]
        assert "SELECT 8" in facts[3].obstacle and store.apply(Fetch(b"key:1")).value == b"of 0"


def test_clients_keep_to_their_databases(tmp_path):
    async def read(solo):
        async with distcache.AsyncClient(solo.config, db=2) as client:
            piped = await client.pipeline().get("k").hget("h", "f").execute()
            return [await client.get("k"), *await client.mget("k"), *piped, await client.incr("n")]

    with running_solo(tmp_path, databases=3) as solo:
        clients = [distcache.Client(solo.config, db=number) for number in range(3)]
        for number, client in enumerate(clients):
            assert client.set("k", number, ex=100) and client.hset("h", "f", number) == 1
            assert client.set("long", b"%d" % number * 50_000)
        assert clients[1].delete("k") == 1
        assert [c.mget("k", "k") for c in clients] == [[b"0"] * 2, [None] * 2, [b"2"] * 2]
        assert [c.pipeline().hget("h", "f").exists("k").execute() for c in clients] == [
            *([b"0", 1], [b"1", 0], [b"2", 1])
        ]
        assert [c.get("long")[:1] for c in clients] == [b"0", b"1", b"2"]
        assert asyncio.run(read(solo)) == [b"2"] * 4 + [1]
        with direct(solo.redis, 2) as link:
            assert sorted(link.keys()) == [b"h", b"k", b"long", b"n"] and link.ttl("k") > 0
        front = distcache.FrontCache(max_staleness=60, size=8)
        with distcache.Client(solo.config, db=2, front_cache=front) as client:
            assert {client.get("k") for _ in range(200)} == {b"2"} and client.stats()["front_hits"]
            assert client.set("k", "new") and client.get("k") == b"new"
        with distcache.Client(solo.config, db=3) as client:
            for call in (client.get, client.incr, client.hlen, client.delete):
                with pytest.raises(distcache.ResponseError, match="has databases 0 to 2"):
                    call("k")
        with pytest.raises(distcache.ResponseError, match="must not begin"):
            clients[0].incr(PREFIX + b"\2n")
    for wrong in (-1, 64, "1", True):
        with pytest.raises(distcache.DataError, match="db must be"):
            distcache.Client(solo.config, db=wrong)


def test_write_to_a_database_that_the_store_refuses_lands_in_no_other(tmp_path):
    with running_solo(tmp_path, databases=20) as solo, distcache.Client(solo.config, db=17) as c:
        for call in (lambda: c.set("k", 1), lambda: c.incr("k"), lambda: c.get("k")):
            with pytest.raises(distcache.ResponseError, match="DB index is out of range"):
                call()
        assert not solo.redis.direct.info("keyspace")


@pytest.mark.skipif(not lane.IS_BUILT, reason="the C modules are not built")
def test_lane_serves_the_database_that_was_used_last(tmp_path, monkeypatch):
    with asking(tmp_path, monkeypatch, databases=3) as (asker, given):
        for turn, database in enumerate((2, 0, 1)):
            name, first = full_name(database, b"k"), 100 * turn
            asker.ask([asker.get(first + 1, name)])
            given.clear()
            for n in range(first + 10, first + 50, 4):
                asker.ask([asker.command(n, b"SET", name, b"%d" % database)])
                asker.ask(
                    [asker.relay(n + 1, Op.EXECUTE, 2, b"APPEND", b"k", b"!", database=database)]
                )
                assert asker.ask([asker.get(n + 2, name)])[0][40:] == b"%d!" % database
            assert len(given) < 15
        assert [contents(asker.solo.redis, n) for n in range(3)] == [
            {b"k": b"%d!" % n} for n in range(3)
        ]
