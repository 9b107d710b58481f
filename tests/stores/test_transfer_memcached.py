"""Moving keys between two real memcached servers."""

import re
import socket
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

from distcache_core.fabric import Store
from distcache_core.rpc import Refused, Unavailable
from distcache_shim.stores.base import Execute, Fetch, Fetched, Survey
from distcache_shim.stores.errands import Admit, Discard, Export, Ledger, Walk, Walked
from distcache_shim.stores.memcached import listing as memcached_listing
from distcache_shim.stores.memcached import porter
from distcache_shim.stores.memcached.link import COMPANION, name_of, now_ms
from stores.test_memcached import directly, memcached
from stores.test_transfer import HOUR_MS, LEDGER, ODD_KEYS, move, one, put, walk
from support.lab import eventually
from support.real_store import RealStore


def opened(address):
    return closing(RealStore(Store("memcached", address, 21211)))


@pytest.fixture
def start():
    """Starts a memcached, and gives its store, its address and its process."""
    with ExitStack() as stack:

        def start(*options):
            process, address = stack.enter_context(memcached(*options))
            return stack.enter_context(opened(address)), address, process

        yield start


def call(store, *arguments):
    return one(store, Execute([b"%d" % a if type(a) is int else a for a in arguments])).reply


def fill(address, keys):
    directly(address, b"".join(b"ms %b 1 q\r\n1\r\n" % key for key in keys) + b"mn")


def count(store):
    return one(store, Survey()).facts.keys


def last_step(store, step):
    while isinstance(step, Walked) and step.cursor:
        step = one(store, Walk(step.cursor, 1000))
    return step


def test_odd_keys_move_with_exact_expiry_and_can_move_back(start):
    (source, _, _), (target, _, _) = start(), start()
    keys = [*ODD_KEYS, b"plain", b"%41+\xff{=}", b"%" * 250, name_of(b""), name_of(b"") + COMPANION]
    expiries = {key: now_ms() + 200 * n * HOUR_MS + 60_123 for n, key in enumerate(keys[:-2])}
    for key in keys:
        call(source, b"SET", key, key[:9], *((b"PXAT", expiries[key]) if key in expiries else ()))
    call(target, b"SET", keys[-1], b"in the way", b"PX", HOUR_MS)
    facts = one(source, Survey()).facts
    assert facts.version >= (1, 6, 10) and facts.obstacle is None
    for old, new in ((source, target), (target, source)):
        assert walk(old, 3) == set(keys)
        move(old, new, [b"absent", *keys], 300)
        assert count(old) == 0
        for key in keys:
            assert call(new, b"GET", key) == key[:9]
            assert call(new, b"PEXPIRETIME", key) == expiries.get(key, -1)
    call(source, b"DEL", *keys)
    assert count(source) == 0


def test_other_clients_items_keep_their_flags(start):
    (source, old, _), (target, new, _) = start(), start()
    directly(old, b"set lasting 7 0 1\r\n1\r\nset brief 9 1000 1\r\n2\r\nms IAo= 1 b\r\n3")
    move(source, target, walk(source))
    assert directly(new, b"mg lasting f t") == b"HD f7 t-1\r\n"
    assert 940 < int(re.fullmatch(rb"HD f9 t(\d+)\r\n", directly(new, b"mg brief f t"))[1]) <= 1000
    assert count(source) == 1


@pytest.mark.parametrize("skew_ms", [-5 * HOUR_MS, 5 * HOUR_MS])
def test_time_to_live_survives_clocks_that_disagree_and_ends_a_late_parcel(start, skew_ms):
    store, _, _ = start()
    call(store, b"SET", b"a key", b"1", b"PX", HOUR_MS)
    (parcel,) = one(store, Export([b"a key"], 1)).parcels
    put(store, [replace(parcel, expires_ms=parcel.expires_ms + skew_ms)], 0.5)
    assert HOUR_MS - 60_000 < call(store, b"PTTL", b"a key") <= HOUR_MS
    put(store, [replace(parcel, ttl_ms=5, expires_ms=0)], 1e10)
    assert count(store) == 0


def test_walk_evicts_an_item_whose_key_is_lost_and_a_companion_whose_item_is(start):
    store, address, _ = start()
    fill(address, [name_of(b"old key"), name_of(b"rewritten key"), name_of(b"gone") + b"x"])
    for key in (b"rewritten key", b"evicted key", b"wrong key"):
        call(store, b"APPEND", key, b"2")
    directly(address, b"md " + name_of(b"evicted key"))
    fill(address, [name_of(b"wrong key") + COMPANION])
    assert one(store, Fetch(b"old key")) == Fetched(b"1")
    assert walk(store) == {b"rewritten key", b"gonex"}
    assert one(store, Fetch(b"old key")) == Fetched(None) and count(store) == 3


def test_write_stands_when_its_companion_does_not_fit(start):
    store, _, _ = start("-I", "32k", "-o", "slab_chunk_max=16384")
    assert call(store, b"SET", ODD_KEYS[-1], b"1") == b"OK"
    assert call(store, b"GET", ODD_KEYS[-1]) == b"1"


def test_export_keeps_to_its_budget_and_refuses_a_giant_by_name(start, monkeypatch):
    store, _, _ = start()
    keys = [b"%03d" % n for n in range(200)]
    for key in keys:
        call(store, b"SET", key, bytes(1000))
    size = 3 + len(one(store, Export(keys, 0)).parcels[0].content)
    for budget, fitting in ((0, 1), (100 * size - 1, 99), (100 * size, 100), (1 << 30, 200)):
        found = one(store, Export([b"absent", *keys], budget))
        assert ([p.key for p in found.parcels], found.covered) == (keys[:fitting], 1 + fitting)
    monkeypatch.setattr(porter, "MAX_PARCEL_BYTES", 1000)
    call(store, b"SET", b"small", b"1")
    assert one(store, Export([b"small", b"007"], 1 << 20)).covered == 1
    assert "'007' cannot move" in one(store, Export([b"007"], 1 << 20)).refused[b"007"]


def test_import_that_does_not_fit_is_refused_by_name(start):
    (source, _, _), (target, _, _) = start("-I", "2m"), start("-M", "-m", "2")
    call(source, b"MSET", b"giant", bytes(1 << 20), b"large", bytes(200_000))
    giant, large = one(source, Export([b"giant", b"large"], 1 << 30)).parcels
    many = [replace(large, key=b"%d" % n) for n in range(40)]
    assert "'giant'" in put(target, [giant])[b"giant"]
    assert "out of memory" in put(target, many)[b"39"]
    assert "release" in put(target, [replace(large, content=b"\x09later form")])[b"large"]
    assert one(target, Fetch(b"0")) == Fetched(bytes(200_000))


def test_marked_key_is_not_brought_back_by_a_late_parcel(start):
    store, _, _ = start()
    call(store, b"SET", b"key", b"old")
    parcels = one(store, Export([b"key"], 1)).parcels
    one(store, Ledger(LEDGER, "open"))
    one(store, Admit(LEDGER, [b"key"], [b"key"]))
    call(store, b"DEL", b"key")
    assert one(store, Admit(LEDGER, [b"key"], (), True, parcels)).stored == (0, 0)
    assert one(store, Fetch(b"key")) == Fetched(None)


def test_only_shims_of_one_store_see_one_identity(start):
    (store, address, _), (other, _, _) = start(), start()
    with opened(address) as twin:
        facts = [one(each, Survey(for_moves=True)).facts for each in (store, twin, other)]
    assert facts[0].identity == facts[1].identity != facts[2].identity
    assert facts[0].keys == 0 and not walk(store)


@pytest.mark.parametrize("option", ["-X", "-o no_lru_crawler"])
def test_survey_names_the_option_that_forbids_listing(start, option):
    store, address, _ = start(*option.split())
    fill(address, [b"key"])
    assert option in one(store, Survey()).facts.obstacle
    assert option in str(one(store, Walk(0, 10)))


def test_store_with_only_expired_items_comes_to_report_none(start):
    store, address, _ = start("-o", "no_lru_maintainer")
    directly(address, b"set key 0 -1 1\r\n1")
    assert b"curr_items 1\r" in directly(address, b"stats")
    eventually(lambda: count(store) == 0)


def test_interleaved_walks_meet_every_lasting_key_while_items_are_bumped(start):
    store, address, _ = start("-o", "hashpower=13")
    lasting = [b"lasting%d" % n for n in range(30_000)]
    tagged = {b"x{a%*}y", b"a spaced {a%*}"}
    fill(address, lasting)
    for key in tagged:
        call(store, b"SET", key, b"1")
    steps = []

    def churn():
        steps.append(step := len(steps))
        some = lasting[step % 100 :: 100]
        directly(
            address, b"".join(b"mg %b q\r\nms %b. 1 q\r\n1\r\n" % (k, k) for k in some) + b"mn"
        )
        if step == 3:
            assert walk(store, tag=b"a%*") == tagged

    assert walk(store, 1000, between=churn) >= {*lasting, *tagged}


def slow_to_dump(start):
    store, address, process = start("-o", "lru_crawler_sleep=1000000")
    fill(address, [b"key", *(b"%d" % n for n in range(30_000))])
    return store, address, process


def test_walk_waits_its_turn_at_a_busy_crawler_within_a_bound(start, monkeypatch):
    store, address, _ = slow_to_dump(start)
    with socket.create_connection((address, 21211), 30) as other:
        other.sendall(b"lru_crawler metadump hash\r\n")
        eventually(lambda: b"lru_crawler_running 1" in directly(address, b"stats"))
        with monkeypatch.context() as patch:
            patch.setattr(memcached_listing, "MAX_BUSY_S", 0)
            assert "BUSY" in str(last_step(store, one(store, Walk(0, 10))))
        step = one(store, Walk(0, 10))
        assert step.keys == [] and one(store, Fetch(b"key")) == Fetched(b"1")
        directly(address, b"lru_crawler sleep 0")
        with other.makefile("rb") as dump:
            assert b"END\r\n" in dump
        assert last_step(store, step).cursor == 0


def test_walk_that_pauses_leaves_the_crawler_free(start):
    store, address, _ = start()
    keys = {b"%0200d" % n for n in range(40_000)}
    fill(address, keys)
    paused = one(store, Walk(0, 1))
    assert walk(store, 5000) == keys
    assert last_step(store, paused).cursor == 0


def test_cursor_of_a_forgotten_walk_or_another_shim_is_refused(start, monkeypatch):
    monkeypatch.setattr(porter, "MAX_WALKS", 2)
    store, address, _ = start()
    fill(address, [b"%d" % n for n in range(10)])
    oldest, older, newest = (one(store, Walk(0, 1)) for _ in range(3))
    assert isinstance(one(store, Walk(oldest.cursor, 1)), Refused)
    with opened(address) as restarted:
        assert isinstance(one(restarted, Walk(older.cursor, 1)), Refused)
    assert last_step(store, older).cursor == 0
    monkeypatch.setattr(porter, "MAX_IDLE_S", 0)
    assert isinstance(one(store, Walk(newest.cursor, 1)), Refused)


def test_dump_that_is_cut_short_never_passes_for_a_whole_one(start):
    store, address, process = slow_to_dump(start)
    step = one(store, Walk(0, 10))
    parcels = one(store, Export([b"key"], 1)).parcels
    process.kill()
    process.wait()
    assert isinstance(one(store, Discard([b"key"])), Unavailable)
    eventually(lambda: not store.porters[0]._lister.at_work)
    with memcached(address=address):
        assert not put(store, parcels)
        assert "cannot list" in str(last_step(store, step))


def test_walk_with_no_place_for_its_file_is_refused(start, monkeypatch, tmp_path):
    store, _, _ = start()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "absent"))
    assert "absent" in str(one(store, Walk(0, 10)))
