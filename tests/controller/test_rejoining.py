"""What whole replicas do about nodes that know better, and with a backup. On simulated time."""

from dataclasses import replace

import pytest

from distcache_controller import histories, witnesses
from distcache_controller.founding import require_fit
from distcache_controller.remap import first_map
from distcache_controller.witnesses import FORGET_S
from distcache_core import ownership
from distcache_core.controller_api import Apply, Drain, Restore, SetCache
from distcache_core.errors import ConfigError
from distcache_core.fabric import Store
from distcache_core.fabric_map import TokenRange
from distcache_core.keys import TOKENS
from distcache_core.map_codec import encode_map
from distcache_core.rpc import Refused, Unavailable
from support.control_plane import make_fabric
from support.lost_histories import World, aged, as_released, begun, follow, moved

FABRIC = make_fabric(racks=4, edge_first=True, rebalance=True, dead_after_s=600.0)
FIRST = first_map(FABRIC, "first")
ON_0, ON_1, ON_2, ON_3 = range(0, TOKENS, TOKENS // 4)
OLD = moved(FIRST, ON_0, "server1")
NEW = moved(OLD, ON_1, "server2")
VACATED = (TokenRange(0, 9, "server0"),)


def refounded(seed=None, fabric=FABRIC):
    """Controllers that have been listening for a while, and have heard no node."""
    world = World(fabric)
    world.away = set(world.nodes)
    world.refound(seed)
    world.run(4)
    return world


def from_old_disks(old):
    """The same, where nothing shows them that they have gone back."""
    world = refounded()
    leader = world.replicas[world.leader]
    leader.map = old
    world.command(SetCache(False))
    return world


def comes_back(world, name, held, released=False):
    node = world.nodes[name]
    node.hold(as_released(held) if released else held)
    node.released = released
    world.away.discard(name)
    world.run(2)
    return node


def with_server(fabric, name, **changes):
    return replace(
        fabric, servers=fabric.servers | {name: replace(fabric.servers[name], **changes)}
    )


def vouched(before, port):
    fabric = with_server(before.fabric, "server0", store=Store(port=port))
    return follow(before, fabric=fabric, vouched=("server0",))


def restore(world, backup, dry_run=False):
    return world.command(Restore(encode_map(backup), dry_run))


@pytest.mark.parametrize("relayed", [False, True])
def test_a_server_that_the_controllers_lack_hands_them_its_map(relayed):
    smaller = make_fabric(racks=3, edge_first=True, lease_s=5.0)
    world = refounded(fabric=smaller)
    world.nodes |= {"server3": World(FABRIC).nodes["server3"]}
    world.unreachable = {world.leader} if relayed else set()
    node = comes_back(world, "server3", replace(NEW, vacated=VACATED, drained=("spine1",)))
    assert node.map == world.map and world.map.version == NEW.version + 1
    assert (world.map.ranges, world.map.vacated) == (NEW.ranges, VACATED)
    assert (world.map.drained, world.map.fabric.tuning.lease_s) == (("spine1",), 5.0)


def test_the_newest_of_the_replicas_seeds_wins():
    world = World(FABRIC)
    world.away = set(world.nodes)
    for name, seed in zip(FABRIC.controllers, (OLD, OLD, NEW), strict=True):
        world.start(name, wiped=True, seed=seed)
    world.run(5)
    assert any("on controller2, has newer ownership" in sentence for sentence in world.said)
    assert world.map.ranges == NEW.ranges
    assert [replica.seed for replica in world.replicas.values()] == [None] * 3


def test_two_histories_that_have_each_ended_another_move_are_joined():
    both = begun(begun(FIRST, ON_0, "server1"), ON_2, "server3")
    world = from_old_disks(follow(both, moves=both.moves[:1]))
    world.finishing = False
    node = comes_back(world, "edge0", follow(both, moves=both.moves[1:]))
    assert node.map == world.map and (world.map.moves, world.dispute) == ((), None)


def there_and_back():
    between = moved(OLD, ON_1, "server2")
    world = from_old_disks(aged(OLD))
    comes_back(world, "server1", moved(between, ON_1, "server1"))
    assert comes_back(world, "edge0", between).map.ranges == world.map.ranges == OLD.ranges


def a_given_up_history_saved_without_stamps():
    world = refounded(OLD)
    world.replicas[world.leader].follower_has(100, "elsewhere")
    world.run(1)
    given_up = as_released(world.map)
    comes_back(world, "server1", NEW)
    assert comes_back(world, "edge0", given_up).map.ranges == world.map.ranges == NEW.ranges


def a_released_node_ahead_of_old_disks():
    world = from_old_disks(OLD)
    node = comes_back(world, "server1", NEW, released=True)
    for enabled in (True, False) * 3:
        world.command(SetCache(enabled))
    world.run(2)
    assert world.map.version > NEW.version and node.map.ranges == NEW.ranges
    assert "on server1, may have moves that the controllers' map lacks" in world.dispute
    comes_back(world, "edge0", as_released(NEW))
    assert not world.dispute and node.map == as_released(world.map)
    assert world.map.ranges == NEW.ranges


def a_server_given_up_while_its_heir_is_away():
    three = make_fabric(racks=3, edge_first=True, dead_after_s=600.0)
    first = first_map(three, "first")
    true = moved(first, TOKENS - 1024, "server1")
    world = refounded(fabric=three)
    world.replicas[world.leader].map = aged(first)
    comes_back(world, "server0", first)
    smaller = make_fabric(racks=2, edge_first=True, dead_after_s=600.0)
    world.command(Apply(smaller, lost=("server2",)))
    assert comes_back(world, "server1", true).map == true and world.dispute


def a_shim_that_knows_better_before_it_has_shown_its_map():
    world = refounded(OLD)
    leader = world.replicas[world.leader]
    assert leader.testify("server1", ownership.claim_of(NEW), world.now) == "unseen"
    leader.hear("server1", None, world.now, NEW.version, world.nodes["server1"].report(True))
    assert "server1" not in leader.heard


def no_branch(current, origin, *others, branch=histories.branch):
    return branch(current, origin if others else current.origin.removesuffix("+"), *others)


def all_had_a_say(before, after, silent=(), stamp=ownership.stamp):
    return stamp(before, after)


def only_ownership(theirs, ours):
    return ownership.is_ahead(theirs, ours)


SAFEGUARDS = {
    there_and_back: (witnesses, "has_news", only_ownership),
    a_given_up_history_saved_without_stamps: (ownership, "_is_forebear", lambda old, new: False),
    a_released_node_ahead_of_old_disks: (histories, "branch", no_branch),
    a_server_given_up_while_its_heir_is_away: (ownership, "stamp", all_had_a_say),
    a_shim_that_knows_better_before_it_has_shown_its_map: (
        witnesses.Witnesses,
        "dissents",
        lambda self, node: False,
    ),
}


@pytest.mark.parametrize("case", SAFEGUARDS)
def test_it_is_safe_with_its_safeguard_and_not_without(case, monkeypatch):
    case()
    monkeypatch.setattr(*SAFEGUARDS[case])
    with pytest.raises(AssertionError):
        case()


def test_a_released_node_is_served_unless_it_is_past_the_seed():
    world = refounded(as_released(OLD))
    assert comes_back(world, "edge0", OLD, released=True).map.version == world.map.version
    ahead = comes_back(world, "server1", NEW, released=True)
    assert world.dispute and ahead.map.version == NEW.version
    restore(world, ahead.map)
    world.run(2)
    assert not world.dispute and ahead.map == as_released(world.map)
    assert world.map.ranges == NEW.ranges


def test_a_dispute_stops_moves_but_no_other_change_and_ends_with_the_nodes_map():
    world = from_old_disks(replace(moved(OLD, ON_2, "server3"), vacated=VACATED))
    node = comes_back(world, "edge0", NEW)
    assert world.map.vacated == ()
    assert "give server1, server2, server3 different keys" in world.dispute
    with pytest.raises(Refused, match="No keys can move: map 5, on edge0"):
        world.command(Apply(with_server(FABRIC, "server0", weight=2.0)))
    assert world.command(Drain("spine0")).sentences and node.map == NEW
    world.away.add("edge0")
    world.run(FORGET_S + 1)
    assert not world.dispute
    comes_back(world, "edge0", NEW)
    assert world.dispute
    assert comes_back(world, "edge0", FIRST).map == world.map and not world.dispute


def test_a_map_that_cannot_be_read_is_a_dispute():
    world = refounded(OLD)
    leader = world.replicas[world.leader]
    assert leader.testify("edge0", ownership.claim_of(NEW), world.now, b"noise") == "withheld"
    world.run(1)
    assert world.dispute and world.map.ranges == OLD.ranges


def test_a_stale_backup_brings_back_settings_and_no_ownership_or_store_address():
    tuning = replace(FABRIC.tuning, cache_entries=77, lease_s=9.0)
    saved = replace(with_server(FABRIC, "server1", weight=3.0), tuning=tuning)
    backup = replace(vouched(replace(OLD, fabric=saved), 7001), drained=("spine1",))
    world = refounded()
    comes_back(world, "edge0", replace(vouched(NEW, 7002), vacated=VACATED, cache_enabled=False))
    with pytest.raises(Unavailable, match="too new"):
        restore(world, backup)
    world.run(3)
    before, trial = world.map, restore(world, backup, dry_run=True)
    assert world.map is before
    outcome, after = restore(world, backup), world.map
    assert (outcome.sentences, outcome.kept) == (trial.sentences, trial.kept)
    assert outcome.kept[0] == "Keys have moved since the backup, and stay where they are."
    assert (after.ranges, after.planned, after.vacated) == (NEW.ranges, (), VACATED)
    assert (after.drained, after.cache_enabled) == (("spine1",), True)
    assert after.fabric.servers == before.fabric.servers and after.vouched == ("server0",)
    assert after.fabric.servers["server0"].store.port == 7002
    assert after.fabric.tuning == replace(FABRIC.tuning, cache_entries=77)
    assert restore(world, backup).sentences == () and world.map is after


def test_a_backup_from_before_a_server_joined_removes_no_server():
    world = refounded(NEW)
    smaller = make_fabric(racks=3, edge_first=True, grace_s=7.0)
    outcome = restore(world, first_map(smaller, "first"))
    assert "Servers have joined or left since" in outcome.kept[1]
    assert world.map.fabric == replace(FABRIC, tuning=smaller.tuning) and not world.map.planned


def test_a_backup_that_is_ahead_is_taken_without_its_vacated_tokens():
    world = refounded(vouched(OLD, 7002), vouched(OLD, 7002).fabric)
    assert "has newer ownership" in restore(world, replace(NEW, vacated=VACATED)).sentences[0]
    assert (world.map.ranges, world.map.vacated) == (NEW.ranges, ())
    assert world.map.fabric.servers["server0"].store.port == 7002


def test_a_vouched_address_outlives_the_controllers_though_no_key_has_moved():
    world = from_old_disks(aged(FIRST))
    node = comes_back(world, "server0", vouched(FIRST, 7002))
    assert node.map == world.map and world.map.vouched == ("server0",)
    assert world.map.fabric.servers["server0"].store.port == 7002


def test_an_old_vouched_address_does_not_return_after_a_released_leader():
    earlier = vouched(FIRST, 7001)
    world = from_old_disks(as_released(vouched(earlier, 7002)))
    assert comes_back(world, "server0", earlier).map.fabric.servers["server0"].store.port == 7002


def test_a_seed_and_a_file_must_agree_on_a_vouched_store():
    with pytest.raises(ConfigError, match="the seed has another store for server0"):
        require_fit(vouched(OLD, 7001), FABRIC, "the seed")


@pytest.mark.parametrize(
    ("seed", "backup", "cause"),
    [
        (NEW, moved(OLD, ON_2, "server3"), "have diverged"),
        (None, vouched(OLD, 7001), "the store of server0 at another address"),
        (None, first_map(replace(FABRIC, key_seed="f" * 32)), "another key_seed"),
        (None, replace(OLD, version=1 << 60), "too high"),
    ],
)
def test_a_restore_is_refused(seed, backup, cause):
    world = refounded(seed)
    before = world.map
    with pytest.raises(Refused, match=cause):
        restore(world, backup)
    assert world.map is before
