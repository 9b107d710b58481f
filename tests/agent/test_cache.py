"""The agent on a real pipeline, with the test standing in for the shims."""

from dataclasses import replace
from itertools import islice
from random import Random

import pytest

from distcache_agent import cache as cache_module
from distcache_agent.admission import FIRST_CREDIT, MOST_DEBT
from distcache_agent.agent import Agent
from distcache_agent.refusals import LAST_PAUSE_S
from distcache_core import views
from distcache_core.shim_api import Holdings, Inquiry, KeyFacts, Offer, Placement, Taken
from distcache_core.wire import TICKET_SERIAL_BITS, Op, Update
from packets.rig import MAP, id_of, injected_rig, keys_of

OURS = list(islice(keys_of("server0", "spine0"), 20))


class Scene:
    def __init__(self, rig):
        self.rig, self.map, self.now = rig, MAP, 0.0
        self.sizes, self.writes, self.held = {}, {}, {}
        self.reachable, self.keeping_is_free, self.leases = True, True, []
        self.reads_per_round, self.asked, self.long = 1, [], {}

    def second(self, reads):
        """A second of traffic, with all the calls that come of it. Returns what is then cached."""
        for key, count in reads.items():
            for _ in range(count):
                self.rig.get(key)
        for _ in range(2):
            self.now += 0.5
            self.rig.agent.step(self.map, self.now)
            while calls := self.rig.agent.cache.take_calls():
                for server, request in calls:
                    answer = self.answer(request) if self.reachable else None
                    self.rig.agent.cache.on_answer(server, answer, self.now)
        found = {entries[0][0] for entries in self.rig.tables.found()}
        assert found == set(self.rig.agent.cache.policy.residents)
        return {key for key in (*OURS, *reads) if id_of(key) in found}

    def answer(self, request):
        if isinstance(request, Inquiry):
            ids = request.key_ids
            self.asked += ids
            facts = (KeyFacts(i, self.sizes.get(i, 20), self.writes.get(i, 0)) for i in ids)
            facts = (self.long.get(each.key_id, each) for each in facts)
            return Offer(1, tuple(facts), tuple(self.leases), self.reads_per_round)
        if isinstance(request, Placement):
            places = dict(request.places)
            for key_id, first in request.places:
                further = enumerate(request.further_parts.get(first.ticket, ()), 1)
                places |= {views.id_of_part(key_id, number): place for number, place in further}
            self.held |= places
            self.leases += [place.ticket for place in request.new_leases]
            return Taken(tuple(place.ticket for place in places.values()))
        self.held = {
            i: place for i, place in self.held.items() if place.ticket not in request.ended
        }
        tickets = {key_id: place.ticket for key_id, place in self.held.items()}
        writes = {tickets[i]: rate for i, rate in self.writes.items() if i in tickets}
        as_expected = request.ticket_sum == sum(tickets.values())
        return Holdings(tuple(tickets.values()), writes, as_expected, self.keeping_is_free)

    def fill(self, key, value):
        place = self.held[id_of(key)]
        _, until = self.rig.fill(key, place, value)
        number = place.ticket >> TICKET_SERIAL_BITS
        (ticket,) = [each for each in self.leases if each >> TICKET_SERIAL_BITS == number]
        shared = place._replace(ticket=ticket, entry=number, arrays=0)
        assert self.rig.update(key, Update(Op.RENEW, shared, 1, until)).op == Op.ACCEPTED

    def change(self, **fields):
        self.map = replace(self.map, version=self.map.version + 1, **fields)

    def tune(self, **tuning):
        fabric = self.map.fabric
        self.change(fabric=replace(fabric, tuning=replace(fabric.tuning, **tuning)))


@pytest.fixture
def scene():
    with injected_rig("spine0", "user") as rig:
        yield Scene(rig)


def test_only_hot_keys_of_its_own_partition_go_in(scene):
    foreign = next(keys_of("server0", "spine1"))
    assert scene.second({OURS[0]: 5, OURS[1]: 1, foreign: 50}) == {OURS[0]}
    assert scene.held[id_of(OURS[0])].capacity == 32


def test_oversized_and_write_heavy_keys_stay_out_and_a_read_mostly_one_goes_in(scene):
    scene.sizes[id_of(OURS[0])] = 129
    scene.writes = {id_of(OURS[1]): 80, id_of(OURS[2]): 10}
    assert scene.second(dict.fromkeys(OURS[:3], 100)) == {OURS[2]}


def test_key_that_turns_write_heavy_goes_at_the_next_audit(scene):
    assert scene.second({OURS[0]: 50}) == {OURS[0]}
    scene.writes[id_of(OURS[0])] = 50
    scene.second({OURS[0]: 50})
    assert scene.second({OURS[0]: 50}) == set()


@pytest.mark.parametrize(("reads_per_round", "pays"), [(1, True), (64, False)])
def test_key_with_a_fifth_of_writes_is_cached_only_where_misses_are_dear(
    scene, reads_per_round, pays
):
    scene.reads_per_round, scene.writes[id_of(OURS[0])] = reads_per_round, 20
    scene.second({OURS[1]: 80})
    scene.writes[id_of(OURS[1])] = 20
    for _ in range(6):
        cached = scene.second(dict.fromkeys(OURS[:2], 80))
    assert cached == (set(OURS[:2]) if pays else set())


def test_raised_write_share_is_honoured_whatever_it_costs(scene):
    scene.tune(max_write_share=0.4)
    scene.reads_per_round, scene.writes[id_of(OURS[0])] = 64, 20
    assert [scene.second({OURS[0]: 80}) for _ in range(4)][-1] == {OURS[0]}


def test_hot_key_goes_in_however_deep_the_debt(scene):
    scene.rig.agent.cache.admission.spend(10_000)
    assert scene.second({OURS[0]: 50}) == {OURS[0]}


def test_key_that_turns_hot_late_in_a_long_window_is_not_taken_for_write_heavy():
    with injected_rig("leaf0", "user") as rig:
        scene = Scene(rig)
        for _ in range(20):
            scene.second({OURS[1]: 1})
        scene.reads_per_round, scene.writes[id_of(OURS[0])] = 8, 10
        assert OURS[0] in [scene.second({OURS[0]: 200}) for _ in range(3)][-1]


def test_refused_key_is_asked_about_ever_less_often_and_goes_in_once_it_fits(scene):
    scene.sizes[id_of(OURS[0])] = 129
    for _ in range(30):
        scene.second({OURS[0]: 5})
    assert 3 <= len(scene.asked) <= 6
    scene.sizes.clear()
    assert any(scene.second({OURS[0]: 5}) for _ in range(int(LAST_PAUSE_S) + 1))


def test_full_cache_follows_a_new_hot_set_within_two_periods(scene):
    scene.tune(cache_entries=3)
    for _ in range(4):
        cached = scene.second({**dict.fromkeys(OURS[:3], 60), **dict.fromkeys(OURS[3:9], 5)})
    assert cached == set(OURS[:3])
    scene.second(dict.fromkeys(OURS[10:13], 60))
    assert scene.second(dict.fromkeys(OURS[10:13], 60)) == set(OURS[10:13])


def test_restarted_agent_keeps_the_entries_and_places_new_ones_around_them(scene):
    rig = scene.rig
    scene.second(dict.fromkeys(OURS[:5], 5))
    before = [entry for (entry,) in rig.tables.found()]
    scene.fill(OURS[0], b"value")
    rig.agent = Agent(rig.session, "spine0", MAP, Random(5), scene.now)
    assert scene.second(dict.fromkeys(OURS[:10], 5)) == set(OURS[:10])
    found = [entry for (entry,) in rig.tables.found()]
    assert set(before) < set(found) and len({place.entry for _, place in found}) == 10
    assert rig.read(OURS[0]) == b"value"


def test_parts_of_a_view_come_are_taken_over_and_go_together(scene):
    def offer(reads):
        scene.long[key_id] = KeyFacts(key_id, 1024, 0, views.part_sizes(False, 1024), reads)
        return scene.second({OURS[0]: 5})

    rig, key_id = scene.rig, id_of(OURS[0])
    assert not offer(reads=27) and offer(reads=None) and len(scene.held) == 9
    rig.agent = Agent(rig.session, "spine0", MAP, Random(5), scene.now)
    assert dict(rig.agent.cache.policy.residents[key_id].entries) == scene.held
    assert scene.second({}) and not rig.agent.cache.traffic.hot
    del scene.held[views.id_of_part(key_id, 4)]
    for _ in range(10):
        scene.second({})
    assert rig.tables.found() == [] and not scene.held


def test_view_is_taken_when_only_a_further_part_has_missed(scene):
    view_id = views.id_of_part(id_of(OURS[0]), 5)
    scene.long[id_of(OURS[0])] = KeyFacts(view_id, 1024, 0, views.part_sizes(False, 1024), None)
    scene.second({OURS[0]: 5})
    assert scene.rig.agent.cache.policy.residents[view_id].parts == 9


def test_overlapping_entries_are_not_taken_over(scene):
    for key in OURS[:2]:
        scene.rig.install(key)
    scene.rig.agent = Agent(scene.rig.session, "spine0", MAP, Random(5), 0.0)
    assert scene.rig.tables.found() == []


def test_entries_that_the_shim_let_go_or_never_answers_for_go(scene, monkeypatch):
    monkeypatch.setattr(cache_module, "SILENT_SHIM_S", 2.5)
    scene.second(dict.fromkeys(OURS[:2], 5))
    del scene.held[id_of(OURS[0])]
    scene.second({OURS[1]: 5})
    assert scene.second({OURS[1]: 5}) == {OURS[1]}
    scene.reachable = False
    counts = [len(scene.second({OURS[1]: 5})) for _ in range(4)]
    assert (counts[0], counts[-1]) == (1, 0)


@pytest.mark.parametrize(
    "change",
    [{"cache_enabled": False}, {"partitions": bytes([2]) * len(MAP.partitions)}],
    ids=["off", "remapped"],
)
def test_entries_go_with_the_partition(scene, change):
    assert scene.second({OURS[0]: 5})
    scene.change(**change)
    assert scene.second({OURS[0]: 5}) == scene.second({OURS[0]: 5}) == set()


def test_copies_go_with_a_shared_lease_that_their_shim_has_lost(scene):
    scene.second({OURS[0]: 5})
    scene.fill(OURS[0], b"value")
    old = scene.leases.pop()
    assert scene.second({OURS[0]: 5, OURS[1]: 5}) == {OURS[1]}
    assert len(scene.leases) == 1 and scene.leases != [old]
    scene.rig.fill(OURS[1], scene.held[id_of(OURS[1])], b"value")
    assert scene.rig.read(OURS[1]) == "miss"


@pytest.mark.parametrize("keeping_is_free", [True, False])
def test_unread_key_stays_unless_its_shim_pays_for_it(scene, keeping_is_free):
    scene.keeping_is_free = keeping_is_free
    scene.second(dict.fromkeys(OURS[:2], 5))
    for _ in range(15):
        cached = scene.second({OURS[0]: 5})
    assert cached == set(OURS[: 1 + keeping_is_free])


def test_counters_that_are_read_follow_the_traffic_not_the_keys(scene, monkeypatch):
    cache, read = scene.rig.agent.cache, []
    cache.want(map(id_of, islice(keys_of("server0", "spine0"), 2000)), scene.now)
    scene.second({})
    assert len(cache.policy.residents) == 2000
    counts = cache._tables.read_counts
    monkeypatch.setattr(cache._tables, "read_counts", lambda ids: counts(_noted(ids, read)))
    scene.second({})
    assert not read
    scene.second({OURS[0]: 50})
    assert 0 < len(read) < 50


def _noted(items, into):
    into += (items := list(items))
    return items


def test_leaf_finds_a_key_that_is_read_now_and_then_unless_the_threshold_is_raised():
    for threshold, expected in ((3, {OURS[0]}), (4, set())):
        with injected_rig("leaf0", "user") as rig:
            scene = Scene(rig)
            scene.tune(hot_threshold=threshold)
            assert [scene.second({OURS[0]: 1}) for _ in range(8)][-1] == expected


def test_older_map_is_not_acted_on(scene):
    scene.change(cache_enabled=False)
    scene.second({})
    scene.map = MAP
    assert scene.second({OURS[0]: 5}) == set()


def test_flood_of_reports_gets_few_copies_and_a_higher_threshold_until_it_is_over(scene):
    keys = list(islice(keys_of("server0", "spine0"), 1000))
    assert 400 < len(scene.second(dict.fromkeys(keys, 3))) <= FIRST_CREDIT + MOST_DEBT
    assert scene.rig.agent.cache.threshold > 3
    scene.second({})
    assert scene.rig.agent.cache.threshold == 3


def test_extra_copy_is_admitted_and_reported_until_the_map_takes_it_away(scene):
    foreign = next(keys_of("server0", "spine1"))
    scene.change(extra_copies={id_of(foreign).hex(): ("spine0",)})
    scene.writes[id_of(foreign)] = 0.5
    scene.second({})
    for _ in range(5):
        assert scene.second({foreign: 50}) == {foreign}
    (hot,) = scene.rig.agent.report.traffic.hot
    assert (hot.key_id, hot.writes_per_s) == (id_of(foreign), 0.5)
    assert hot.reads_per_s == pytest.approx(50, rel=0.1)
    scene.change(extra_copies={})
    assert scene.second({foreign: 50}) == set()


def test_leaf_keeps_a_read_mostly_key_when_a_spine_takes_most_of_its_reads():
    with injected_rig("leaf0", "user") as rig:
        scene = Scene(rig)
        scene.writes[id_of(OURS[0])] = 10
        for reads in (90, 90, 90, 18, 18, 18, 18, 18):
            cached = scene.second({OURS[0]: reads})
        assert cached == {OURS[0]}
        scene.writes[id_of(OURS[0])] = 20
        assert scene.second({OURS[0]: 18}) == set()


def test_threshold_is_lower_while_the_hit_share_is_under_its_usual_level(scene):
    scene.second({OURS[0]: 5})
    scene.fill(OURS[0], b"value")
    for _ in range(3):
        assert scene.second({OURS[0]: 20, OURS[1]: 2}) == {OURS[0]}
    scene.second(dict.fromkeys(OURS[1:10], 2))
    assert scene.second(dict.fromkeys(OURS[1:10], 2)) == set(OURS[:10])
    scene.second({OURS[0]: 20})
    assert scene.rig.agent.cache.threshold == 3
