"""A store's name that leads to another server's store costs no keys."""

from contextlib import ExitStack, closing

import pytest

from distcache_core.fabric import Store
from distcache_shim.stores.redis import porter
from shim.test_rollbacks import OLD, Fleet
from stores.test_memcached import memcached
from support.real_store import RealStore
from support.shim_pair import NAMES, SOURCE, TARGET, Pair
from support.solo import RedisServer


@pytest.fixture
def stack(monkeypatch):
    monkeypatch.setattr(porter, "ALONE_S", 0)
    with ExitStack() as stack:
        yield stack


def point(fleet, stack, name, server):
    """Restarts a shim with its record of stores, and with its name leading to that server."""
    reached = fleet.logics[name].site.known_stores.reached
    fleet.stores[name].close()
    store = RealStore(Store(socket=server.socket), f"distcache-shim-{name}")
    fleet.stores[name] = stack.enter_context(closing(store))
    fleet.restart(name)
    fleet.logics[name].site.known_stores.reached = reached


def moved_fleet(folder, stack):
    fleet = Fleet(folder, stack, move_keys_per_s=1000)
    fleet.begin_move()
    fleet.finish_move()
    fleet.run(1)
    return fleet


def trouble(fleet, name=SOURCE):
    return fleet.logics[name].sweeper.status(fleet.now).trouble


@pytest.mark.parametrize("side", NAMES)
def test_move_stands_still_while_a_name_leads_to_a_third_servers_store(tmp_path, stack, side):
    fleet = Fleet(tmp_path, stack)
    (tmp_path / "third").mkdir()
    third = stack.enter_context(RedisServer(tmp_path / "third"))
    stack.enter_context(closing(RealStore(Store(socket=third.socket), "distcache-shim-third")))
    fleet.begin_move()
    fleet.reach("copying")
    point(fleet, stack, side, third)
    fleet.run(10)
    assert "the shim of third uses this Redis too" in fleet.progress.trouble
    assert third.direct.dbsize() == 0
    point(fleet, stack, side, fleet.servers[side])
    fleet.check_end()


@pytest.mark.parametrize("whose", NAMES)
@pytest.mark.parametrize("mishap", ["store restarts", "record is lost"])
def test_either_servers_memory_shows_that_names_are_swapped(tmp_path, stack, whose, mishap):
    fleet = moved_fleet(tmp_path, stack)
    if mishap == "store restarts":
        fleet.servers[whose].restart()
    else:
        fleet.logics[whose].site.known_stores.reached = {}
    point(fleet, stack, SOURCE, fleet.servers[TARGET])
    point(fleet, stack, TARGET, fleet.servers[SOURCE])
    fleet.run(3)
    assert "may be swapped" in trouble(fleet) and "remove the file `stores`" in trouble(fleet)
    assert fleet.db(TARGET).mget(list(OLD)) == list(OLD.values())


def test_owner_that_has_yet_to_notice_its_stores_restart_keeps_its_keys(tmp_path, stack):
    fleet = moved_fleet(tmp_path, stack)
    fleet.logics[TARGET]._survey_at = float("inf")
    fleet.servers[TARGET].restart()
    point(fleet, stack, SOURCE, fleet.servers[TARGET])
    fleet.run(3)
    assert fleet.db(TARGET).mget(list(OLD)) == list(OLD.values()) and trouble(fleet)


def test_nothing_is_purged_from_a_memcached_that_two_servers_reach(stack):
    _, address = stack.enter_context(memcached())
    options = Store("memcached", address, 21211)
    fleet = Pair({name: stack.enter_context(closing(RealStore(options, name))) for name in NAMES})
    assert fleet.result(fleet.begin(b"key", b"SET", b"value")) == b"OK"
    fleet.logics[TARGET].sweeper.search(True, fleet.now)
    fleet.run(5)
    assert trouble(fleet, TARGET) == f"the store that {TARGET} reaches is that of {SOURCE}"
    assert fleet.result(fleet.begin(b"key")) == b"value"
