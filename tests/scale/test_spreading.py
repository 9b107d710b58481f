"""The controller's decision on extra copies."""

from dataclasses import replace

import pytest

from distcache_controller.changes import plan
from distcache_controller.remap import first_map
from distcache_controller.spreading import Spreader
from distcache_core.controller_api import Apply, HotKey, Traffic
from distcache_core.errors import WireError
from distcache_core.fabric import Tuning
from distcache_core.fabric_map import MAX_SPREAD_KEYS
from distcache_core.map_codec import decode_map, encode_map
from distcache_lab.network.topology import lab_fabric

KEY = bytes(range(16))
TOTAL = 160_000


class Scene:
    """A spine's share is 10,000 requests a second, and a server's 1,250."""

    def __init__(self, spines=16, **tuning):
        self.map = first_map(lab_fabric(spines, 8, 16, tuning=Tuning(**tuning)))
        self.spreader, self.now, self.sentences = Spreader(), 0.0, []

    def run(self, seconds, reads, writes=0.0, total=TOTAL, keys=(KEY,)):
        traffic = {"leaf0": Traffic(total, 0, tuple(HotKey(key, reads, writes) for key in keys))}
        for _ in range(2 * seconds):
            self.now += 0.5
            self.map, sentences = self.spreader.step(self.map, traffic, self.now)
            self.sentences += sentences
        return [name for name in self.map.fabric.named("spine") if self.map.caches(name, KEY)]


def test_key_gets_spines_as_it_grows_and_loses_them_when_it_cools():
    scene = Scene()
    assert len(scene.run(20, 2900)) == 1
    assert len(scene.run(3, 6000)) == 4
    assert len(scene.run(3, 15_000)) == 10
    assert len(scene.run(9, 10)) == 10
    assert len(scene.run(2, 10)) == 1
    assert scene.map.extra_copies == {}
    assert "has outgrown its switches" in scene.sentences[0] and "cooled" in scene.sentences[-1]


def test_a_burst_or_a_wobble_changes_no_map():
    scene = Scene()
    scene.run(1, 50_000)
    scene.run(1, 100)
    assert not scene.sentences
    scene.run(3, 6000)
    for _ in range(3):
        scene.run(15, 3100)
        scene.run(15, 6000)
    assert len(scene.sentences) == 1


def test_writes_limit_the_copies_and_take_them_away():
    scene = Scene()
    assert len(scene.run(5, 15_000, writes=125)) == 5
    assert len(scene.run(3, 15_000, writes=1500)) == 1
    assert "is written too often" in scene.sentences[-1]


def test_nothing_is_spread_when_idle_or_with_two_spines_or_when_turned_off():
    assert len(Scene().run(5, 90, total=90)) == 1
    assert len(Scene(spines=2).run(5, TOTAL)) == 1
    assert len(Scene(adaptive_copies=False).run(5, TOTAL)) == 1
    scene = Scene()
    assert len(scene.run(5, TOTAL)) == 16
    scene.map = replace(scene.map, cache_enabled=False)
    assert len(scene.run(1, TOTAL)) == 1


def test_copy_on_a_dead_spine_is_replaced():
    scene = Scene()
    scene.run(5, 6000)
    lost = scene.map.extra_copies[KEY.hex()][0]
    scene.map = replace(scene.map, dead=(lost,))
    holders = scene.run(6, 6000)
    assert len(holders) == 4 and lost not in holders


def test_no_more_keys_are_spread_than_a_client_leaf_has_lanes_for():
    scene = Scene()
    scene.run(5, 6000, keys=[number.to_bytes(16) for number in range(100)])
    assert len(scene.map.extra_copies) == MAX_SPREAD_KEYS


@pytest.mark.parametrize("reads", [float("nan"), float("inf"), -1])
def test_report_with_an_impossible_rate_is_ignored(reads):
    assert len(Scene().run(5, reads)) == 1


def test_map_stays_readable_when_a_spine_with_a_copy_is_removed():
    current = replace(first_map(lab_fabric(4)), extra_copies={KEY.hex(): ("spine1", "spine3")})
    changed, _ = plan(current, Apply(lab_fabric(3)))
    assert decode_map(encode_map(changed)).extra_copies == {KEY.hex(): ("spine1",)}
    for copies in ({"zz": ("spine1",)}, {KEY.hex(): ("leaf0",)}):
        with pytest.raises(WireError, match="an extra copy"):
            decode_map(encode_map(replace(current, extra_copies=copies)))
