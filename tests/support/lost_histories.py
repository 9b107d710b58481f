"""Simulated controllers that lose their past, and nodes that keep maps as real ones do."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from distcache_controller.replica import TICK_S
from distcache_controller.tokens import begin
from distcache_core import ownership
from distcache_core.controller_api import (
    MoveProgress,
    Preparation,
    Proposal,
    ShimReport,
    StoreFacts,
    SwitchReport,
)
from distcache_core.fabric_map import Move
from distcache_core.follower import MapFollower
from distcache_core.identity import Credentials, Identity
from distcache_core.map_codec import encode_map
from distcache_core.rpc import Refused
from support.simulated_controllers import Controllers

BLOCK = 256
"""Tokens move in aligned blocks of this size."""


def as_released(found):
    """The map once the previous release has written or saved it."""
    unknown = {"moved_at": {}, "store_set_at": {}, "forebears": {}, "vacated": (), "vouched": ()}
    return replace(found, **unknown)


def follow(before, silent=(), **changes):
    """The next map, as a leader stamps it."""
    return ownership.stamp(before, replace(before, version=before.version + 1, **changes), silent)


def begun(before, first, target, lost=False, silent=()):
    source = "" if lost else before.owner_of(first, first)
    after = begin(before, [Move(first, first + BLOCK - 1, source, target)], before.version + 1)
    return follow(before, silent, ranges=after.ranges, moves=after.moves, origin=after.origin)


def moved(before, first, target):
    return follow(begun(before, first, target), moves=before.moves)


def aged(found, versions=20):
    """After changes that move nothing."""
    return ownership.stamp(found, replace(found, version=found.version + versions))


class Node:
    """The real follower's rules, with no threads and no disk."""

    def __init__(self, fabric, name, role):
        credentials = Credentials(Identity(role, name), None)
        self.follower = MapFollower(fabric, credentials, Path("/nonexistent"), print)
        self.name, self.is_shim = name, role == "shim"
        self.released = self.asked = False
        self.proposal = None

    @property
    def map(self):
        return self.follower._seen

    @property
    def claim(self):
        return replace(self.follower._claim, digest="") if self.released else self.follower._claim

    def hold(self, found):
        self.follower._seen = None
        self.follower.offer(found, "its disk")

    def offer(self, found):
        if not self.released:
            with suppress(Refused):
                self.follower.offer(found, "a controller")
        elif not self.map or found.version > self.map.version:
            self.hold(as_released(found))

    def report(self, finishing):
        held = self.map
        coming = [move for move in held.moves if move.target == self.name] if held else []
        planned = [m for m in held.planned if self.name in (m.source, m.target)] if held else []
        return ShimReport(
            StoreFacts((7, 2, 4), 0, identity=self.name),
            tuple(MoveProgress(move.number, done=finishing) for move in coming),
            self.proposal,
            tuple(Preparation(m, MoveProgress(0, done=True)) for m in planned if m.checked),
        )


class World(Controllers):
    """Tests change `away` and `finishing`, and `watch` sees each map that a node takes."""

    def __init__(self, fabric, seed=0):
        super().__init__(fabric, seed)
        self.reports, self.away, self.finishing = {}, set(), True
        self.nodes = {name: Node(fabric, name, "agent") for name in fabric.switches}
        self.nodes |= {name: Node(fabric, name, "shim") for name in fabric.servers}
        self.watch = lambda node, before: None

    @property
    def map(self):
        return self.replicas[self.leader].map

    @property
    def dispute(self):
        return self.replicas[self.leader].dispute

    def disks(self):
        return dict(self._disks)

    def refound(self, seed=None, disks=None):
        """From a seed, from old acceptor states, or from the fabric file."""
        self.maps.clear()
        for name in self.fabric.controllers:
            self.start(name, wiped=True, state=disks and disks[name], seed=seed)
        self.until(lambda: self.leader)

    def move(self, first, target):
        """Has the servers ask for a move, and gives it time."""
        current = self.map
        source = current.owner_of(first, first)
        move, pair = Move(first, first + BLOCK - 1, source, target), (source, target)
        self.nodes[source].proposal = Proposal(pair, current.basis(pair), (move,), "It is busy.")
        self.run(1)
        self.nodes[source].proposal = None
        self.run(1)

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            super().run(TICK_S)
            reached = [r for r in self.replicas.values() if r.name not in self.unreachable]
            if round(self.now / TICK_S) % 2:
                replica = max(reached, key=lambda replica: replica.election.leading)
                for node in self.random.sample(list(self.nodes.values()), len(self.nodes)):
                    if node.name not in self.away:
                        self._sync(node, replica)

    def _sync(self, node, replica):
        held, claim = node.map, node.claim
        replica.testify(node.name, claim, self.now, encode_map(held) if node.asked else None)
        if node.is_shim:
            replica.hear(node.name, None, self.now, claim.version, node.report(self.finishing))
        else:
            replica.hear(node.name, SwitchReport(True, (), claim.version), self.now)
        verdict = replica.witnesses.judge(claim)
        node.asked = verdict == "unseen"
        if replica.map and verdict == "agrees":
            node.offer(replica.map)
        if node.map is not held:
            self.watch(node, held)
