"""The front cache's logic, in simulated time."""

from collections import Counter
from math import inf
from random import Random

import pytest

from distcache._front import policy, sizing
from distcache._front.store import DOUBT_S, MAX_DOUBTS, Limits, Miss, Store, Ticket

PLAIN = Miss.PLAIN


def store_of(size=4, max_bytes=1000):
    return Store(Limits(10.0, size, None, max_bytes), set)


def look(store, key, now=0.0):
    store.note_read(key)
    return store.find(key, now)


def read(store, key, value=b"v", now=0.0, ttl_s=inf, times=1):
    """Returns whether the last was a hit."""
    for _ in range(times):
        found = look(store, key, now)
        if isinstance(found, Ticket):
            store.fill(found, value, ttl_s)
    return not isinstance(found, Ticket | Miss)


@pytest.mark.parametrize(("ttl_s", "end"), [(inf, 15), (100, 15), (2, 6.98)])
def test_age_and_ttl_count_from_the_request_however_late_its_answer(ttl_s, end):
    store = store_of()
    store.fill(look(store, b"k", 5), b"v", ttl_s)
    assert look(store, b"k", end - 0.001) == b"v"
    assert isinstance(look(store, b"k", end + 0.001), Ticket)


@pytest.mark.parametrize("written", [[b"k"], None], ids=["the key", "any key"])
def test_fill_that_a_write_overtook_is_void(written):
    store = store_of()
    read(store, b"k", times=5)
    ticket = look(store, b"k", 20)
    store.note_write(written, 20, settled=True)
    store.fill(ticket, b"old", inf)
    assert look(store, b"k", 20) is PLAIN


def test_late_fill_does_not_replace_a_newer_one():
    store = store_of()
    slow = look(store, b"k", 0)
    assert look(store, b"k", 0.1) is PLAIN
    store.fill(look(store, b"k", 1), b"new", inf)
    store.fill(slow, b"old", inf)
    assert look(store, b"k", 1) == b"new"


@pytest.mark.parametrize("others", [0, MAX_DOUBTS])
def test_key_stays_out_while_a_write_may_yet_take_effect(others):
    store = store_of()
    for key in [*(b"%d" % number for number in range(others)), b"k"]:
        store.note_write([key], 0, settled=False)
    assert len(store.doubts._until) <= MAX_DOUBTS
    assert not read(store, b"k", now=DOUBT_S - 1, times=5)
    assert read(store, b"k", now=DOUBT_S + 1, times=3)


def test_key_read_less_often_than_it_expires_is_left_to_the_switches():
    store = store_of()
    for now in range(0, 1000, 11):
        read(store, b"k", now=now)
    assert store.fills == 1
    assert read(store, b"k", now=2000, times=3)


def test_key_is_admitted_only_above_the_coldest():
    store = store_of(size=2)
    read(store, b"a", times=9), read(store, b"b", times=3)
    assert [look(store, b"c") for _ in range(3)] == [PLAIN] * 3
    assert read(store, b"c", times=2) and read(store, b"a") and not read(store, b"b")


def test_writes_cost_a_key_its_line():
    store = store_of(size=1)
    read(store, b"written", times=10)
    for _ in range(8):
        store.note_write([b"written"], 0, settled=True)
    assert read(store, b"quiet", times=4)


def test_value_that_cannot_fit_evicts_nothing_and_is_seldom_tried():
    store = store_of(size=8)
    read(store, b"hottest", bytes(600), times=500), read(store, b"small", bytes(10), times=2)
    for key, size in ((b"large", 500), (b"huge", 1001)):
        assert not read(store, key, bytes(size), times=300)
    assert store.fills == 4 and read(store, b"hottest") and read(store, b"small")


def test_cache_that_is_full_by_bytes_admits_only_hotter_keys():
    store = store_of(size=100)
    for key in (b"a", b"b"):
        read(store, key, bytes(500), times=5)
    assert all(look(store, b"%d" % number) is PLAIN for number in range(50))
    assert read(store, b"c", bytes(500), times=8) and store.policy.held_bytes == 1000


@pytest.mark.parametrize("seed", range(3))
def test_any_mix_stays_within_its_bounds_and_serves_nothing_that_it_must_not(seed, monkeypatch):
    monkeypatch.setattr(policy, "_MAX_WEIGHT", 8.0)
    monkeypatch.setattr(policy, "LEAST_HALF_LIFE_READS", 4000)
    monkeypatch.setattr(policy, "HALF_LIFE_READS_PER_LINE", 1)
    random, store = Random(seed), store_of(size=16, max_bytes=300)
    versions, flying, now = Counter(), [], 0.0
    for step in range(30_000):
        now += random.random() / 10
        key, draw = b"%d" % (step // 500 + random.paretovariate(0.5)), random.random()
        if draw < 0.05:
            written = None if draw < 0.001 else [key]
            versions.update(written or list(versions))
            store.note_write(written, now, settled=True)
        elif draw < 0.3 and flying:
            store.fill(*flying.pop(random.randrange(len(flying))))
        elif isinstance(found := look(store, key, now), Ticket):
            ttl_s = random.choice([1, inf])
            value = f"{versions.setdefault(key, 0)} {now + min(ttl_s, 10)}".encode()
            flying.append((found, value.ljust(random.choice([0, 0, 90, 400])), ttl_s))
        elif found is not PLAIN:
            version, end = found.split()
            assert int(version) == versions[key] and now <= float(end)
        lines = store._lines.values()
        assert sum(len(line.value or b"") for line in lines) <= store.policy.held_bytes <= 300
        assert len(lines) <= 16
    for ranking in (store.policy._cached, store.policy._waiting):
        assert len(ranking._heap) <= 2 * store.policy.tracker_size <= 2 * 32 * 16
    assert store.hits > 1000 and store.policy.decays > 3


def epochs(elastic, loads, count, hit_share=0.3, can_grow=True):
    for _ in range(count):
        elastic.loads.update(loads)
        elastic.review(elastic._hits + int(hit_share * elastic.reads_left), can_grow)
    return elastic.lines


def test_size_follows_the_servers_counts():
    servers = {"a", "b"}
    elastic = sizing.Sizing(1.1, lambda: servers)
    assert epochs(elastic, {"a": 12, "b": 8}, 3) == 2, "so few reads prove nothing"
    assert epochs(elastic, {"a": 3000, "b": 1000}, 6, can_grow=False) == 2
    assert epochs(elastic, {"a": 3000, "b": 1000}, 6, hit_share=0) == 2
    assert epochs(elastic, {"a": 3000, "b": 1000}, 6) == 16
    assert epochs(elastic, {"a": 2160, "b": 2000}, 6) == 16
    assert epochs(elastic, {"a": 2000, "b": 2000, "gone": 9}, 6) == 16
    assert epochs(elastic, {"a": 2000, "b": 2000}, 6) == 2
    servers.add("idle")
    assert epochs(elastic, {"a": 2000, "b": 2000}, 60) == sizing.MOST_LINES
