"""When moves begin and end, on whole replicas and simulated time."""

import zlib
from dataclasses import replace
from functools import partial

import pytest

from distcache_controller.moving import GIVE_UP_S, TAKE_BACK_S
from distcache_core.controller_api import (
    Apply,
    MoveProgress,
    Preparation,
    Proposal,
    ShimReport,
    StoreFacts,
)
from distcache_core.controller_api import SwitchReport as Report
from distcache_core.fabric import Store
from distcache_core.fabric_map import FabricMap, Move, TokenRange
from distcache_core.map_codec import decode_map, encode_map
from distcache_core.rpc import Refused, Unavailable, decode
from support import control_plane
from support.simulated_controllers import Controllers

make_fabric = partial(control_plane.make_fabric, edge_first=True)
EMPTY = ShimReport(StoreFacts((7, 2, 4), 0))
FULL = ShimReport(StoreFacts((7, 2, 9), 100))


def running(racks=3, **tuning):
    world = Controllers(make_fabric(racks=racks, **tuning))
    world.lagging, world.shims = set(), dict.fromkeys(world.fabric.servers, FULL)
    world.run(5)
    return world


def growing():
    world = running(2)
    world.reports["leaf2"], world.shims["server2"] = Report(ready=True), EMPTY
    return world, Apply(make_fabric(racks=3))


def tell(world, server, move, **progress):
    told = (MoveProgress(move.number, **progress),)
    world.shims[server] = replace(world.shims[server], moves=told)


def finish(world):
    while world.map.moves or world.map.planned or world.map.next_fabric:
        for move in world.map.moves:
            tell(world, move.target, move, done=True)
        before = world.map
        world.until(lambda before=before: world.map is not before, 10)
    assert all(decode_map(encode_map(found)) == found for found in world.maps.values())


def status(world):
    leader = world.replicas[world.leader]
    return leader.mover.status(leader.map, leader.heard, world.now)


def propose(world, *moves, by="server0", servers=("server0", "server1"), **changes):
    proposal = Proposal(servers, world.map.basis(servers), moves, "server0 is busy.")
    world.shims[by] = replace(world.shims[by], proposal=replace(proposal, **changes))
    world.run(1)


@pytest.mark.parametrize("relayed", [False, True])
def test_a_new_rack_gets_its_share_one_move_at_a_time(relayed):
    world, command = growing()
    world.unreachable = {world.leader} if relayed else set()
    assert world.command(command).tokens_moving == 21845
    finish(world)
    assert sorted(world.map.token_counts().values()) == [21845, 21845, 21846]
    assert len(world.map.ranges) <= 4
    assert max(len(found.moves) for found in world.maps.values()) == 1
    assert len({move.number for found in world.maps.values() for move in found.moves}) == 2
    assert world.replicas[world.leader].mover.finished == 2


def test_a_move_ends_only_on_its_targets_word_and_outlives_its_leader():
    world, command = growing()
    world.command(command)
    world.until(lambda: world.map.moves)
    (move,) = world.map.moves
    tell(world, move.source, move, done=True)
    tell(world, move.target, replace(move, number=move.number + 1), done=True)
    del world.replicas[world.leader]
    world.run(200)
    assert world.map.moves == (move,) and status(world)[0].idle_s > 190
    tell(world, move.target, move, keys=7, trouble="it is slow")
    world.run(1)
    assert [(s.trouble, s.idle_s < 2) for s in status(world)] == [
        ("it is slow", True),
        (None, True),
    ]
    finish(world)


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ("silent", "the shim of server2 is not heard from"),
        (None, "of a release that cannot move keys"),
        (ShimReport(None), "the store of server2 does not answer"),
        (ShimReport(StoreFacts((7, 2), 0, "RESTORE is denied")), "on server2, RESTORE is denied"),
        (ShimReport(StoreFacts((7, 0, 15), 0)), "Redis 7.0 on server2 cannot read what Redis 7.2"),
        (FULL, "the store of server2 is not empty"),
        ("no leaf", "leaf2, the leaf of server2, is dead"),
        ("lagging", "edge0 has not applied"),
    ],
)
def test_a_move_waits_and_says_once_why(report, cause):
    world, command = growing()
    if report == "silent":
        del world.shims["server2"]
    elif report == "no leaf":
        del world.reports["leaf2"]
    elif report == "lagging":
        world.lagging = {"edge0"}
    else:
        world.shims["server2"] = report
    world.command(command)
    world.run(GIVE_UP_S + 10)
    assert not any(found.moves for found in world.maps.values())
    said = [sentence for sentence in world.said if cause in sentence]
    assert len(said) == (2 if "Redis" in cause else 1)  # That cause names the source.
    assert [cause in found.trouble for found in status(world)] == [True, True]
    world.shims["server2"], world.reports["leaf2"], world.lagging = EMPTY, Report(True), set()
    finish(world)


def test_nobody_is_told_to_empty_a_store_whose_keys_are_still_leaving():
    world = running(2)
    fabric = world.map.fabric
    spare = fabric.servers | {"server1": replace(fabric.servers["server1"], spare=True)}
    world.command(Apply(replace(fabric, servers=spare)))
    world.until(lambda: world.map.moves)
    world.command(Apply(fabric))
    world.run(10)
    assert not world.map.token_counts()["server1"]
    assert [(found.move.target, found.trouble) for found in status(world)] == [
        ("server0", None),
        ("server1", None),
    ]


def test_a_rack_stays_in_the_map_until_its_keys_are_out():
    world = running()
    world.command(Apply(smaller := make_fabric(racks=2)))
    assert world.map.leaving() == ["server2"] and "leaf2" in world.map.fabric.switches
    again = world.command(Apply(smaller))
    assert again.sentences == () and again.tokens_moving > 0
    finish(world)
    assert world.map.fabric == smaller and "leaf2" not in world.map.switch_ids
    assert world.map.token_counts() == pytest.approx({"server0": 32768, "server1": 32768}, abs=1)


def test_a_removal_is_taken_back_without_cancelling_what_has_begun():
    world = running()
    world.command(Apply(make_fabric(racks=2)))
    world.until(lambda: world.map.moves)
    begun = world.map.moves
    world.command(Apply(world.fabric))
    world.run(5)
    assert (world.map.moves, world.map.next_fabric) == (begun, None)
    finish(world)
    assert sorted(world.map.token_counts().values()) == [21845, 21845, 21846]


def test_no_keys_move_while_a_shim_could_not_read_the_map():
    world = running()
    world.shims["server0"] = None
    with pytest.raises(Refused, match="server0 is of a release"):
        world.command(Apply(make_fabric(racks=2)))


def test_a_server_is_lost_only_after_a_leader_has_listened_for_it_in_vain():
    world = running()
    command = Apply(make_fabric(racks=2), lost=("server2",))
    with pytest.raises(Refused, match="still heard from"):
        world.command(command)
    del world.shims["server2"]
    world.run(4)
    with pytest.raises(Refused, match="while it is in the fabric file"):
        world.command(replace(command, fabric=world.fabric))
    del world.replicas[world.leader]
    with pytest.raises(Unavailable, match="too new"):
        world.command(command)
    world.run(3)
    world.command(command)
    assert world.map.fabric == command.fabric and not world.map.planned
    assert {move.source for move in world.map.moves} == {""}
    assert world.command(command).sentences == ()
    finish(world)


@pytest.mark.parametrize("side", ["source", "target"])
def test_the_tokens_of_a_move_stay_with_the_side_that_is_not_lost(side):
    world, command = growing()
    world.command(command)
    world.until(lambda: world.map.moves)
    (move,) = world.map.moves
    lost = getattr(move, side)
    (survivor,) = {move.source, move.target} - {lost}
    del world.shims[lost]
    world.run(4)
    rest = {name: server for name, server in command.fabric.servers.items() if name != lost}
    world.command(Apply(replace(command.fabric, servers=rest), lost=(lost,)))
    (anew,) = [m for m in world.map.moves if (m.first, m.last) == (move.first, move.last)]
    assert (anew.source, anew.target) == ("", survivor) and anew.number > move.number
    finish(world)
    assert world.map.token_counts() == pytest.approx(dict.fromkeys(rest, 32768), abs=1)


def test_a_proposal_is_committed_once_and_its_sentence_logged():
    world = running(rebalance=True)
    propose(world, Move(21000, 21844, "server0", "server1"))
    assert world.map.ranges[1].first == 21000 and len(world.map.ranges) == 3
    finish(world)
    world.run(5)
    assert not world.map.moving_servers()
    assert sum("server0 is busy." in sentence for sentence in world.said) == 1


SHIFT = Move(0, 9, "server0", "server1")


@pytest.mark.parametrize(
    ("moves", "changes", "cause"),
    [
        ([SHIFT], {"basis": 1}, None),
        ([SHIFT], {"servers": ("server0", "server1", "server9")}, None),
        ([SHIFT], {"by": "server2"}, "not among the servers"),
        ([replace(SHIFT, target="server2")], {}, "not between two"),
        ([replace(SHIFT, target="server0")], {}, "not between two"),
        ([replace(SHIFT, last=30000)], {}, "does not have"),
        ([replace(SHIFT, first=-1)], {}, "does not have"),
        ([SHIFT, SHIFT], {}, "the same tokens"),
        ([replace(SHIFT, first=t, last=t) for t in range(0, 9000, 2)], {}, "client leaf's table"),
    ],
)
def test_a_stale_or_unsound_proposal_changes_nothing(moves, changes, cause):
    world = running(rebalance=True)
    propose(world, *moves, **changes)
    assert world.map.version == 1
    assert [cause in sentence for sentence in world.said[1:]] == ([True] if cause else [])


def test_a_proposal_is_ignored_with_rebalance_off_or_while_its_servers_move():
    world = running()
    propose(world, SHIFT)
    assert world.map.version == 1
    world = running(rebalance=True)
    propose(world, SHIFT)
    servers = ("server1", "server2")
    propose(world, Move(65000, 65535, "server2", "server1"), by="server2", servers=servers)
    assert world.map.moving_servers() == {"server0", "server1"}


def test_a_proposed_move_that_cannot_begin_is_dropped():
    world = running(rebalance=True)
    world.shims["server1"] = ShimReport(None)
    propose(world, SHIFT)
    assert GIVE_UP_S - 2 < world.until(lambda: not world.map.planned, 200) < GIVE_UP_S + 2
    world.run(5)
    assert not world.map.planned and world.map.ranges == world.maps[1].ranges
    assert "is dropped after 120 s: the store of server1 does not answer" in world.said[-1]


def able(name, keys=100, **facts):
    """The report of a shim that prepares for its moves."""
    return ShimReport(StoreFacts((7, 2), keys, identity=name, **facts), preparations=())


def able_world(**tuning):
    world = running(2, **tuning)
    world.shims = {name: able(name) for name in world.shims}
    return world


def heavier(world):
    servers = dict(world.fabric.servers, server1=replace(world.fabric.servers["server1"], weight=3))
    return Apply(replace(world.fabric, servers=servers))


def prepare(world, *names, **progress):
    world.until(lambda: any(move.checked for move in world.map.planned))
    told = (Preparation(world.map.planned[0], MoveProgress(0, **progress)),)
    for name in names:
        world.shims[name] = replace(world.shims[name], preparations=told)
    world.run(1)


def test_a_move_begins_only_when_both_shims_have_prepared():
    world = able_world()
    world.command(heavier(world))
    prepare(world, "server1", done=True)
    for steps in range(1, 20):
        prepare(world, "server0", steps=steps)
    assert not world.map.moves and status(world)[0].idle_s < 2
    source, world.shims["server0"] = world.shims["server0"], ShimReport(None, preparations=())
    world.run(10)
    assert world.map.planned[0].checked and "does not answer" in status(world)[0].trouble
    world.shims["server0"] = source
    prepare(world, "server0", done=True)
    (move,) = world.map.moves
    assert move.checked and world.map.vacated == (TokenRange(move.first, move.last, "server0"),)


@pytest.mark.parametrize(
    ("source", "target", "cause"),
    [
        ({}, {"refusal": "OOM no room."}, "the store of server1 refuses writes: OOM no room"),
        ({"data_bytes": 4 << 20}, {"room_bytes": 1 << 20}, "no room for about 2 MiB"),
        ({"data_bytes": 4 << 20}, {"room_bytes": 0, "evicts": "anything"}, "no room"),
        ({"data_bytes": 9, "evicts": "expiring"}, {"room_bytes": 0, "evicts": "anything"}, None),
        ({"data_bytes": 4 << 20}, {"room_bytes": 3 << 20}, None),
        ({"refusal": "READONLY a replica"}, {}, "the store of server0 refuses writes"),
        ({"refusal": "MISCONF no disk"}, {"evicts": "anything"}, "server0 refuses writes"),
        ({"refusal": "MISCONF no disk"}, {}, None),
        ({"refusal": "OOM no room"}, {"evicts": "anything"}, None),
    ],
)
def test_no_shim_prepares_for_a_move_that_its_stores_could_not_finish(source, target, cause):
    world = able_world()
    world.shims = {"server0": able("a", **source), "server1": able("b", **target)}
    world.command(heavier(world))
    world.run(5)
    (found,) = status(world)
    assert found.move.checked == (cause is None)
    assert cause in found.trouble if cause else found.trouble is None


def test_no_shim_prepares_for_a_move_within_one_store():
    world = able_world()
    world.shims["server1"] = able("server0")
    world.command(heavier(world))
    world.run(5)
    assert not world.map.planned[0].checked and "the same store" in status(world)[0].trouble


def stuck(world):
    prepare(world, "server0", "server1", done=True)
    (move,) = world.map.moves
    tell(world, move.target, move, keys=5, trouble="it is full")
    return move


def test_a_stuck_move_is_taken_back_when_the_earlier_file_is_applied():
    world = able_world()
    before = world.map.ranges
    world.command(heavier(world))
    move = stuck(world)
    world.run(60)
    assert world.map.moves == (move,)
    world.shims["server0"] = able("server0", refusal="OOM no room")
    world.command(Apply(world.fabric))
    world.run(5)
    assert world.map.moves == (move,)
    world.shims["server0"] = able("server0")
    world.run(1)
    (back,) = world.map.moves
    assert (back.source, back.target, back.undoes) == (move.target, move.source, move.number)
    assert world.map.ranges == before and not world.map.planned
    assert decode_map(encode_map(world.map)) == world.map
    assert decode(zlib.decompress(encode_map(world.map)), FabricMap).format == 3
    finish(world)


def test_a_stuck_move_that_the_servers_proposed_is_taken_back_unasked():
    world = able_world(rebalance=True)
    propose(world, SHIFT)
    move = stuck(world)
    assert TAKE_BACK_S - 2 < world.until(lambda: world.map.moves != (move,)) < TAKE_BACK_S + 2
    assert world.map.moves[0].undoes == move.number


def test_a_server_that_has_left_has_vacated_nothing():
    """Another may take its name, with a store whose keys must not be purged."""
    world = running()
    world.command(Apply(make_fabric(racks=2)))
    world.until(lambda: world.map.vacated)
    finish(world)
    assert not world.map.vacated


def test_a_store_gets_a_new_address_only_on_the_operators_word():
    world = running(2)
    moved = replace(world.fabric.servers["server0"], store=Store(host="192.0.2.9"))
    command = Apply(replace(world.fabric, servers=dict(world.fabric.servers, server0=moved)))
    with pytest.raises(Refused, match="--vouch server0"):
        world.command(command)
    with pytest.raises(Refused, match='no server "server9"'):
        world.command(replace(command, vouched=("server0", "server9")))
    world.command(replace(command, vouched=("server0",)))
    assert world.map.vouched == ("server0",) and not world.map.planned


@pytest.mark.parametrize("target", ["server0", "server1"])
@pytest.mark.parametrize(
    ("keys", "scripts", "moves"), [(10**6, True, 32), (40_000, True, 2), (10**6, False, 1)]
)
def test_a_large_move_goes_in_portions_while_its_source_runs_scripts(target, keys, scripts, moves):
    world = running(2)
    world.shims = dict.fromkeys(
        world.shims, ShimReport(StoreFacts((7, 2), keys), runs_scripts=scripts)
    )
    servers = dict(world.fabric.servers)
    servers[target] = replace(servers[target], weight=3)
    world.command(Apply(replace(world.fabric, servers=servers)))
    finish(world)
    begun = {move for found in world.maps.values() for move in found.moves}
    assert (len(begun), sum(move.tokens for move in begun)) == (moves, 16384)
    assert world.map.token_counts()[target] == 49152
    assert max(len(found.ranges) for found in world.maps.values()) == 2
