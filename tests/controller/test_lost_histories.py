"""Controllers go back to old maps at random, while nodes come and go and keys move.

The checker knows nothing of stamps. It notes where each block of tokens has really been.
"""

import os
from random import Random

import pytest

from distcache_controller import histories, witnesses
from distcache_core import follower, ownership
from distcache_core.controller_api import Restore, SetCache, SwitchReport
from distcache_core.keys import TOKENS
from distcache_core.map_codec import encode_map
from support.control_plane import make_fabric
from support.lost_histories import BLOCK, World, as_released
from support.simulated_controllers import seeds

SERVERS = 6
BLOCKS = [TOKENS * (2 * n + 1) // (2 * SERVERS) // BLOCK * BLOCK for n in range(SERVERS)]
"""One from the middle of each server's first range."""
MOST_SEEDS_FOR_A_MUTATION = 150


class Trial:
    def __init__(self, seed):
        self.random = Random(seed)
        controllers = 3 if seed % 8 == 0 else 1
        fabric = make_fabric(1, SERVERS, controllers, rebalance=True, dead_after_s=600.0)
        self.world = world = World(fabric, seed)
        world.run(2)
        world.until(lambda: all(node.map for node in world.nodes.values()))
        self.paths = {first: [world.map.owner_of(first, first)] for first in BLOCKS}
        """The servers that each block has been on. None has it twice."""
        self.forked = False
        """Whether a move has begun in a map that lacked another."""
        world.watch = self.check

    def progress(self, found):
        """For each block how far along its path the map has it, and whether it has arrived."""
        going = {move.first for move in found.moves}
        return [
            (path.index(found.owner_of(first, first)), first not in going)
            for first, path in self.paths.items()
        ]

    def is_whole(self, found):
        return all(found.owner_of(first, first) == path[-1] for first, path in self.paths.items())

    def check(self, node, before):
        for move in node.map.moves:
            if move.target not in (path := self.paths[move.first]):
                assert move.source == path[-1], f"the keys of {move} are on {path[-1]}"
                path.append(move.target)
                self.forked |= not self.is_whole(node.map)
        steps = zip(self.progress(before), self.progress(node.map), strict=True)
        assert all(old <= new for old, new in steps), f"{node.name} has gone back"

    def move(self):
        world, present = self.world, self.world.fabric.servers.keys() - self.world.away
        choices = [
            (first, target)
            for first, path in self.paths.items()
            if world.map.owner_of(first, first) in present
            for target in sorted(present - set(path))
        ]
        if choices and not world.map.planned:
            world.finishing = self.random.random() < 0.75
            world.move(*self.random.choice(choices))

    def change(self, count):
        """Lets the version grow by about so much, for reasons that move nothing."""
        if count:
            world = self.world
            world.replicas[world.leader].follower_has(world.map.version + count, "elsewhere")
            world.command(SetCache(not world.map.cache_enabled))

    def run(self):
        world, random, past = self.world, self.random, []
        for _ in range(random.randint(1, 4)):
            if not world.map.planned:
                past.append((world.map, world.disks()))
            self.move()
            self.change(random.choice([0, 0, 15]))
        world.finishing = True
        world.until(lambda: not world.map.planned)
        world.run(0.5)
        old, disks = random.choice(past)
        way = random.choice(["seed", "file", "disks", "restore"])
        if released := way != "disks" and random.random() < 0.5:
            old = as_released(old)
            for node in world.nodes.values():
                node.hold(as_released(node.map))

        # Nodes that missed the last moves have maps from any time before, and know no better.
        names, knowing = sorted(world.nodes), {"edge0"}
        for path, (step, arrived) in zip(self.paths.values(), self.progress(old), strict=True):
            if path[step + 1 :] or not arrived:
                knowing.update(path[step - (not arrived) :])
        for name in sorted(set(names) - knowing):
            held = old if world.nodes[name].is_shim else random.choice(past)[0]
            world.nodes[name].hold(as_released(held) if released else held)
        if way == "file":
            knowing = {n for n in names if world.nodes[n].map.origin.endswith(ownership.MOVED)}
        world.away = random.choice([knowing, knowing, set(random.sample(names, 8))])
        world.refound(old if way == "seed" else None, disks if way == "disks" else None)
        if way == "restore":
            world.run(5)
            world.command(Restore(encode_map(old)))
        # A move waits for every switch that is not dead, and here none dies.
        world.reports = {
            name: SwitchReport(True, (), 1 << 30)
            for name in world.fabric.switches
            if name in world.away
        }
        world.run(1)
        for _ in range(random.randint(0, 3)):
            self.change(random.choice([0, 4, 60]))
            self.move()
        world.reports = {}
        for name in random.sample(sorted(world.away), len(world.away)):
            world.away.remove(name)
            world.run(random.choice([0, 0, 0.5]))
        world.finishing = True
        world.run(4)
        return self.conclude(released)

    def conclude(self, released):
        world = self.world
        if self.forked:
            assert world.dispute, "the histories have diverged, and nobody says so"
        if not world.dispute:
            assert self.is_whole(world.map)
            assert all(node.map == world.map for node in world.nodes.values())
            return "joined"
        assert self.forked or released, world.dispute
        before = world.map
        self.move()
        assert (world.map.ranges, world.map.moves) == (before.ranges, before.moves)
        assert all(replica.dispute for replica in world.replicas.values())
        return "stopped"


@pytest.mark.timeout(0 if "DISTCACHE_SEEDS" in os.environ else 180)
def test_no_node_goes_back_and_the_newer_map_wins_unless_the_histories_have_diverged():
    endings = []
    for seed in seeds(60, share=0.2):
        try:
            endings.append(Trial(seed).run())
        except Exception as error:
            pytest.fail(f"DISTCACHE_SEED={seed}: {error!r}")
    assert len(endings) < 60 or set(endings) == {"joined", "stopped"}


def trusting_judge(self, claim):
    return "agrees"


def stamped_anew(ours, theirs, origin, join=histories.join):
    return ownership.stamp(ours, join(ours, theirs, origin))


# What is replaced, and with what. `test_rejoining.py` has those that chance seldom reaches.
MUTATIONS = {
    "claims_are_judged": [(witnesses.Witnesses, "judge", trusting_judge)],
    "nodes_refuse_too": [
        (witnesses.Witnesses, "judge", trusting_judge),
        (follower, "is_ahead", lambda one, other: False),
    ],
    "divergence_stops_moves": [(witnesses.Witnesses, "dispute", lambda self: None)],
    "changes_are_stamped": [(ownership, "stamp", lambda before, after, silent: after)],
    "a_joined_map_keeps_its_stamps": [(histories, "join", stamped_anew)],
    "ends_of_moves_are_shared": [(ownership, "ended_in", lambda one, other: [])],
    "origins_show_a_fork": [(ownership, "_has_passed", lambda one, other, version: True)],
}


@pytest.mark.parametrize("safeguard", MUTATIONS)
def test_the_checker_fails_without(safeguard, monkeypatch):
    for mutation in MUTATIONS[safeguard]:
        monkeypatch.setattr(*mutation)
    with pytest.raises(AssertionError):
        for seed in range(MOST_SEEDS_FOR_A_MUTATION):
            Trial(seed).run()
