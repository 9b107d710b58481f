"""Which keys a switch keeps, and where."""

from collections import Counter
from random import Random

import pytest

from distcache_agent.policy import Policy
from distcache_agent.slots import Slots, arrays_needed
from distcache_core import views
from distcache_core.fabric import Tuning


def make(entries=64, slots=4, **tuning):
    return Policy(128, entries, slots, Tuning(**tuning), Random(0))


def admit(policy, name, size=16, rate=10.0, port=8):
    return policy.admit(name.encode(), "server0", port, size, rate, 0.0)


def admit_view(policy, name, size, rate, view_of=b"", port=8):
    parts = views.part_sizes(False, size)
    return policy.admit(name.encode(), "server0", port, size, rate, 0.0, 0, parts, view_of)


def names(policy):
    return {key.decode() for key in policy.residents}


def assert_no_overlap(policy):
    places = [(r.pipe, place) for r in policy.residents.values() for place in r.places]
    cells = [(pipe, p.slot, bit) for pipe, p in places for bit in range(8) if p.arrays >> bit & 1]
    assert len(cells) == len(set(cells))
    assert len({(pipe, p.entry) for pipe, p in places}) == len(places)


def test_values_take_16_byte_steps():
    assert [arrays_needed(size) for size in (0, 1, 16, 17, 127, 128)] == [1, 1, 1, 2, 8, 8]


def test_short_values_fill_one_slot_before_the_next():
    slots = Slots(entries=100, slots=10)
    assert Counter(slots.take(2).slot for _ in range(10)) == {0: 4, 1: 4, 2: 2}


def test_value_of_up_to_64_bytes_stays_within_one_fill_where_it_can():
    slots = Slots(entries=100, slots=1)
    assert [slots.take(arrays).arrays for arrays in (3, 3, 2)] == [0x07, 0x70, 0x88]


def test_oversized_value_is_left_out():
    policy = make()
    assert admit(policy, "fits", size=128) and not admit(policy, "large", size=129, rate=1e6)


def test_hotter_key_evicts_the_coldest_and_a_barely_hotter_one_does_not():
    policy = make(cache_entries=2)
    admit(policy, "warm", rate=50), admit(policy, "cold", rate=10)
    assert not admit(policy, "similar", rate=12)
    assert admit(policy, "hot", rate=40)
    assert names(policy) == {"warm", "hot"}
    assert [resident.key_id for resident in policy.evicted] == [b"cold"]


@pytest.mark.parametrize("limit", ["slots", "entries"])
def test_full_pipe_takes_nothing_from_another(limit):
    policy = make(**{limit: 1})
    admit(policy, "pipe 0", size=128, rate=1), admit(policy, "pipe 1", size=128, rate=20, port=136)
    assert admit(policy, "hot in pipe 1", size=128, rate=99, port=136)
    assert names(policy) == {"pipe 0", "hot in pipe 1"}


def test_scattered_small_values_are_moved_to_make_room_for_a_large_one():
    policy = make(slots=4)
    small = [admit(policy, f"small{number}", rate=1000) for number in range(32)]
    for number, resident in enumerate(small):
        if number % 8:
            policy.evict(resident, "test")
    for number in range(3):
        assert admit(policy, f"large{number}", size=128, rate=5)
        while policy.displaced:
            assert admit(policy, policy.displaced.pop().key_id.decode(), rate=1000)
    assert names(policy) == {*(f"small{n}" for n in (0, 8, 16, 24)), "large0", "large1", "large2"}
    assert_no_overlap(policy)


def test_parts_of_a_read_follow_the_latest_traffic():
    policy = make(slots=16)
    short, long = admit(policy, "short", rate=100_000), admit_view(policy, "long", 1024, rate=10)
    for resident, count in ((short, 0), (long, 700)):
        policy.measure(resident, count, resident.counted_at + 1)
    assert short.reads_per_s > 10_000 and policy.parts_per_read == pytest.approx(9)


def test_long_value_must_be_hotter_for_each_entry_that_it_takes_and_goes_whole():
    policy = make(slots=16, cache_entries=10)
    for number in range(10):
        admit(policy, f"short{number}", rate=10)
    assert not admit_view(policy, "long", 1024, rate=100) and len(names(policy)) == 10
    assert admit_view(policy, "long", 1024, rate=180).parts == 9 and len(names(policy)) == 2
    assert policy.full and policy.parts_per_read == pytest.approx((180 * 9 + 10) / 190)
    assert admit(policy, "first", rate=30) and admit(policy, "second", rate=30)
    assert names(policy) == {"first", "second"} and policy.entries_used == 2


def test_each_part_adds_to_what_a_write_costs():
    policy = make()
    policy.read_worth = 0.5
    assert not policy.is_write_heavy(100, 10) and policy.is_write_heavy(100, 10, parts=9)


def test_key_keeps_its_hottest_views_and_no_more():
    policy = make(slots=64)
    for number in range(views.MAX_VIEWS):
        assert admit_view(policy, f"view{number}", 10, 10 + number, b"key")
    assert not admit_view(policy, "cool", 10, 12, b"key") and admit_view(policy, "b", 10, 1, b"b")
    assert admit_view(policy, "hot", 10, 99, b"key")
    assert [resident.key_id for resident in policy.evicted] == [b"view0"]


def test_no_room_is_shared_or_lost_over_a_long_churn():
    policy, random = make(entries=24, slots=6), Random(1)
    for number in range(3000):
        size, rate, port = random.randint(0, 128), random.uniform(1, 100), random.choice((8, 136))
        if random.random() < 0.2:
            admit_view(policy, f"key{number}", size * 4, rate * 3, port=port)
        admit(policy, f"short{number}", size, rate, port)
        assert policy.entries_used == len(policy.by_server["server0"])
        if random.random() < 0.4:
            policy.evict(random.choice(list(policy.residents.values())), "test")
        assert_no_overlap(policy)
    for resident in list(policy.residents.values()):
        policy.evict(resident, "test")
    assert all(admit(policy, f"{port}/{n}", 128, 1, port) for port in (8, 136) for n in range(6))


def test_rate_follows_the_counter_across_its_wrap_and_fades_slowly_once_it_is_low():
    policy = make()
    resident = admit(policy, "key")
    resident.count = 2**32 - 250
    for second in range(1, 8):
        policy.measure(resident, (second * 100 - 250) % 2**32, second)
    assert 99 < resident.reads_per_s <= 100
    policy.measure(resident, 450, 7 + 49)
    assert [resident.reads_per_s, policy.packets_per_s] == pytest.approx([0.01, 0.01])
