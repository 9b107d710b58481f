"""Leadership, detection and remapping together, on simulated time."""

import os
from dataclasses import replace

import pytest

from distcache_core.controller_api import Apply, Drain, Replace, SetCache, SwitchReport, Undrain
from distcache_core.errors import Error
from distcache_core.rpc import Refused, Unavailable
from support.control_plane import link, make_fabric
from support.simulated_controllers import Controllers, seeds

WELL = SwitchReport(ready=True)


def settled(**shape):
    world = Controllers(make_fabric(**{"spines": 3, "grace_s": 10.0, **shape}))
    world.run(5)
    assert world.leader and world.map.version == 1
    return world


def nobody_was_declared_dead(world):
    return not any(found.dead for found in world.maps.values())


@pytest.mark.parametrize("controllers", [1, 3, 5])
def test_a_quiet_fabric_keeps_its_first_map_and_leader(controllers):
    world = settled(controllers=controllers)
    world.run(60)
    assert world.said == ["controller0 leads, in term 1, from map 1."]


def test_a_new_cluster_waits_for_every_replica_and_names_the_missing_one():
    world = Controllers(make_fabric())
    del world.replicas["controller2"]
    world.run(10)
    assert not world.maps
    assert "no answer from controller2" in world.replicas["controller0"].trouble
    world.start("controller2")
    assert world.until(lambda: world.leader) <= 1


@pytest.mark.parametrize("seed", range(5))
def test_replicas_that_stand_at_once_and_lose_end_up_healthy(seed):
    world = Controllers(make_fabric(), seed)
    world.now += 1
    world.run(3)
    assert world.leader
    assert [replica.trouble for replica in world.replicas.values()] == [None] * 3


@pytest.mark.parametrize("fault", ["killed", "cut off"])
@pytest.mark.parametrize("controllers", [3, 5])
def test_a_lost_leader_is_followed_within_two_seconds_and_no_switch_is_blamed(controllers, fault):
    world = settled(controllers=controllers)
    old = world.leader
    if fault == "killed":
        del world.replicas[old]
    else:
        world.isolate(old)
    assert world.until(lambda: world.leader not in (None, old)) <= 2
    world.run(10)
    assert [r.name for r in world.replicas.values() if r.election.leading] == [world.leader]
    assert nobody_was_declared_dead(world)


def test_a_replica_that_cannot_hear_the_leader_does_not_unseat_it():
    world = settled()
    world.cut = {("controller0", "controller1"), ("controller1", "controller0")}
    world.run(30)
    world.cut = set()
    world.run(5)
    assert (world.leader, world.replicas["controller1"].election.term) == ("controller0", 1)


@pytest.mark.parametrize("outage", ["agents cut off", "paused", "restarted", "only the leader"])
def test_a_controller_outage_is_not_blamed_on_the_switches(outage):
    world = settled()
    if outage == "paused":
        world.now += 20
    elif outage == "restarted":
        world.replicas.clear()
        world.run(20)
        for name in world.fabric.controllers:
            world.start(name)
    else:
        world.unreachable = {world.leader} if outage == "only the leader" else {*world.replicas}
        world.run(20)
        world.unreachable = set()
    late = world.reports.pop("leaf1")
    world.run(1 if outage == "only the leader" else 2.5)
    world.reports["leaf1"] = late
    world.run(10)
    assert world.leader and nobody_was_declared_dead(world)


def test_a_leader_that_no_agent_reaches_learns_of_a_death_from_the_others():
    world = settled()
    world.unreachable = {world.leader}
    del world.reports["spine0"]
    assert world.until(lambda: world.map.dead == ("spine0",)) <= 2


def test_a_dead_spine_is_published_at_once_and_remapped_after_its_grace():
    world = settled()
    whole = world.map.partitions
    del world.reports["spine1"]
    assert 1.25 <= world.until(lambda: world.map.dead == ("spine1",)) <= 1.75
    assert 10 <= world.until(lambda: world.map.partitions != whole) <= 10.25
    assert all((a != b) == (a == 2) for a, b in zip(whole, world.map.partitions, strict=True))
    world.reports["spine1"] = WELL
    assert world.until(lambda: world.map.partitions == whole and not world.map.dead) <= 1
    assert world.said[1:] == [
        "Map 2: spine1 is dead: its agent has been silent for 1.6 s.",
        "Map 2: spine1 is dead; it keeps its partitions for 10 s.",
        "Map 3: spine1 is dead, and its 10 s of grace are over.",
        f"Map 3: {whole.count(2)} partitions move.",
        "Map 4: spine1 is back: it has been ready for 0.5 s.",
        "Map 4: spine1 works, and reaches every live storage leaf.",
        f"Map 4: {whole.count(2)} partitions move.",
    ]


def test_a_reboot_within_the_grace_period_moves_nothing():
    world = settled()
    world.reports["spine1"] = SwitchReport(ready=False)
    assert world.until(lambda: world.map.dead) <= 0.25
    world.run(8)
    world.reports["spine1"] = WELL
    world.run(20)
    assert len({found.partitions for found in world.maps.values()}) == 1
    assert not world.map.dead


def test_a_new_leader_keeps_the_dead_dead_and_takes_them_back_on_return():
    world = settled()
    del world.reports["spine1"]
    world.reports["leaf0"] = SwitchReport(True, ("spine2",))
    world.until(lambda: len(world.map.withdrawn) == 2)
    before = world.map
    del world.replicas[world.leader]
    world.run(20)
    assert world.map == before
    world.reports |= {"spine1": WELL, "leaf0": WELL}
    assert world.until(lambda: world.map.partitions == world.maps[1].partitions) <= 1.5


def test_a_single_heartbeat_does_not_bring_a_switch_back():
    world = settled()
    del world.reports["spine1"]
    world.until(lambda: world.map.dead)
    world.replicas[world.leader].hear("spine1", WELL, world.now)
    world.run(5)
    assert world.map.version == 2


@pytest.mark.parametrize("ill", [SwitchReport(ready=False), SwitchReport(True, ("leaf0",))])
def test_flapping_is_held_down_and_later_forgiven(ill):
    world = settled()

    def whole():
        return not world.map.dead and not world.map.broken_links

    for _ in range(50):
        for report in (ill, WELL):
            world.reports["spine1"] = report
            world.run(3)
    assert world.map.version <= 9
    assert world.map.withdrawn == ("spine1",)
    assert 0.5 <= world.until(whole) <= 2
    world.run(300)
    world.reports["spine1"] = ill
    world.run(1)
    world.reports["spine1"] = WELL
    assert world.until(whole) <= 1


def test_a_spine_that_clients_reach_and_a_rack_does_not_loses_its_partitions():
    world = settled()
    world.reports["spine0"] = SwitchReport(True, ("leaf1",))
    assert world.until(lambda: world.map.broken_links == (link("leaf1", "spine0"),)) <= 0.25
    assert world.until(lambda: 1 not in world.map.partitions) >= 10
    assert not world.map.dead


@pytest.mark.parametrize("fault", ["dead leaf", "leaf with no links", "client link", "host port"])
def test_a_fault_that_is_not_a_spines_moves_no_partition(fault):
    world = settled()
    if fault == "client link":
        world.reports["edge0"] = SwitchReport(True, ("spine0",))
    elif fault == "host port":
        world.reports["leaf0"] = SwitchReport(True, ("host", "no such port"))
    elif fault == "leaf with no links":
        world.reports["leaf0"] = SwitchReport(True, ("spine0", "spine1", "spine2"))
    else:
        del world.reports["leaf0"]
        world.reports["spine0"] = SwitchReport(True, ("leaf0",))
    world.run(30)
    assert world.map.partitions == world.maps[1].partitions
    assert (world.map.version == 1) == (fault == "host port")


def test_a_spine_is_added_drained_and_removed_without_moving_other_keys():
    world = settled()
    first = world.map
    preview = world.command(Apply(larger := make_fabric(spines=4, grace_s=10.0), dry_run=True))
    assert world.map is first
    assert world.command(Apply(larger)).sentences == preview.sentences
    world.run(20)
    assert (world.map.partitions, world.map.dead) == (first.partitions, ("spine3",))
    world.reports["spine3"] = WELL
    world.until(lambda: 4 in world.map.partitions)
    share = world.map.partitions.count(4)
    assert f"spine3 will take {share} partitions once its agent is ready." in preview.sentences
    assert world.command(Drain("spine3")).partitions_moved == share
    assert world.command(Drain("spine3")).sentences == ()
    assert world.command(Apply(first.fabric)).partitions_moved == 0
    world.run(20)
    assert replace(world.map, version=1) == first


def test_a_wiped_replica_makes_no_majority_until_it_is_replaced():
    world = settled()
    world.command(Drain("spine0"))
    world.start("controller1", wiped=True)
    del world.replicas["controller0"]
    world.run(20)
    assert world.leader is None
    world.start("controller0")
    assert world.command(Replace("controller1")).sentences == ("controller1 now has a vote.",)
    del world.replicas["controller0"]
    with pytest.raises(Unavailable, match="controller0 does not answer"):
        world.command(Replace("controller0"))
    assert world.command(Undrain("spine0")).version == 3


def test_replicas_that_were_just_admitted_go_on_without_the_one_that_admitted_them():
    world = settled(controllers=1)
    world.command(Apply(three := make_fabric(spines=3, grace_s=10.0)))
    world.fabric = three
    for name in ("controller1", "controller2"):
        world.start(name)
        world.command(Replace(name))
    del world.replicas["controller0"]
    assert world.command(SetCache(False)).version == 3


@pytest.mark.parametrize(("theirs", "ours"), [(0, 1), (1, 2), (40, 41), (1 << 62, 1)])
def test_a_follower_with_a_map_from_an_earlier_cluster_is_overtaken_once(theirs, ours):
    world = settled()
    for _ in range(3):
        world.replicas[world.leader].follower_has(theirs, "earlier")
        world.replicas[world.leader].follower_has(world.map.version, world.map.origin)
        world.run(1)
    assert world.map.version == ours


def test_two_wiped_replicas_do_not_found_a_second_cluster():
    world = settled()
    world.isolate("controller2")
    world.start("controller0", wiped=True)
    world.start("controller1", wiped=True)
    world.run(30)
    assert world.replicas["controller0"].map is world.replicas["controller1"].map is None


def test_controllers_are_removed_only_while_a_majority_of_the_rest_runs():
    world = settled()
    rest = {name: c for name, c in world.fabric.controllers.items() if name != "controller0"}
    smaller = Apply(replace(world.fabric, controllers=rest))
    del world.replicas["controller2"]
    world.run(2)
    with pytest.raises(Refused, match="majority of the voting controllers that stay"):
        world.command(smaller)
    world.start("controller2")
    world.command(smaller)
    world.run(5)
    assert world.leader in rest
    del world.replicas["controller0"]
    assert world.command(SetCache(False)).version == 3


@pytest.mark.timeout(0 if "DISTCACHE_SEEDS" in os.environ else 180)
def test_no_version_has_two_maps_and_the_map_comes_right_after_random_faults():
    for seed in seeds(30, share=0.1):
        try:
            _shake(seed)
        except Exception as error:
            pytest.fail(f"DISTCACHE_SEED={seed}: {error!r}")


def _shake(seed):
    world = Controllers(make_fabric(spines=3, grace_s=2.0), seed)
    random, names = world.random, list(world.fabric.controllers)
    world.loss, tickets = random.choice([0, 0.1, 0.3]), []
    for _ in range(30):
        name, switch = random.choice(names), random.choice(list(world.fabric.switches))
        match random.randrange(7):
            case 0:
                world.replicas.pop(name, None)
            case 1 | 2:
                world.start(name)
            case 3:
                world.cut = {(a, b) for a in names for b in names if random.random() < 0.25}
            case 4:
                world.reports[switch] = SwitchReport(random.random() < 0.5, ("spine0", "leaf0"))
            case 5:
                world.reports[switch] = WELL
            case 6:
                command = SetCache(random.random() < 0.5)
                tickets += [r.submit(command, world.now) for r in world.replicas.values()]
        world.run(random.uniform(0, 2))
    world.loss, world.cut = 0, set()
    world.reports = dict.fromkeys(world.fabric.switches, WELL)
    for name in sorted(set(names) - world.replicas.keys()):
        world.start(name)
    world.run(15)
    world.command(SetCache(True))
    world.run(1)
    for ticket in tickets:
        if ticket.result and not isinstance(ticket.result, Error):
            assert world.maps[ticket.result.version].cache_enabled == ticket.command.enabled
    for replica in world.replicas.values():
        assert replace(replica.map, version=1) == world.maps[1]
        assert (replica.trouble, replica.election.leader(world.now)) == (None, world.leader)
