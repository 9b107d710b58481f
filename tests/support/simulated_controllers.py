"""Whole replicas on simulated time, with agents reduced to their heartbeats."""

import os
from collections import deque
from dataclasses import replace
from random import Random

from distcache_controller.paxos.acceptor import AcceptorState
from distcache_controller.paxos.register import PaxosRegister
from distcache_controller.replica import TICK_S, Replica
from distcache_core.controller_api import SwitchReport


def seeds(default, share=1.0):
    """`share` scales DISTCACHE_SEEDS, for a simulation whose seeds are dear."""
    if "DISTCACHE_SEED" in os.environ:
        return [int(os.environ["DISTCACHE_SEED"])]
    count = os.environ.get("DISTCACHE_SEEDS")
    return range(max(1, int(int(count) * share)) if count else default)


class Controllers:
    """Tests change `reports`, `cut`, `unreachable` and `loss`, and call `run`."""

    def __init__(self, fabric, seed=0):
        self.fabric, self.random, self.now = fabric, Random(seed), 0.0
        self.reports = {name: SwitchReport(ready=True) for name in fabric.switches}
        """A switch that is not here is silent."""
        self.shims = {}
        """Each server's ShimReport, or None for one of the first release."""
        self.lagging = None
        """Unless None, every switch but these says that it has applied the newest map."""
        self.cut = set()
        """Pairs of sender and receiver between which nothing passes."""
        self.unreachable = set()
        """Replicas that no agent reaches."""
        self.loss = 0.0
        self.maps, self.said, self.replicas = {}, [], {}
        self._disks, self._wire = {}, deque()
        for name in fabric.controllers:
            self.start(name)

    @property
    def map(self):
        return self.maps[max(self.maps)]

    @property
    def leader(self):
        leading = [r for r in self.replicas.values() if r.election.leading]
        return max(leading, key=lambda r: r.election.term).name if leading else None

    def start(self, name, wiped=False, state=None, seed=None):
        if wiped or state or name not in self._disks:
            self._disks[name] = state or AcceptorState.new(name, self.random)

        def send(peer, message):
            self._wire.append((name, peer, message))

        def save(state):
            self._disks[name] = state

        fabric, random = self.fabric, self.random
        store = PaxosRegister(self._disks[name], fabric.controllers, save, send, random)
        self.replicas[name] = Replica(
            name, fabric, store, send, random, self.now, self.said.append, seed
        )

    def isolate(self, name):
        self.cut |= {pair for n in self.fabric.controllers for pair in ((name, n), (n, name))}

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            self.now += TICK_S
            reached = [r for r in self.replicas.values() if r.name not in self.unreachable]
            if reached and round(self.now / TICK_S) % 2:
                listener = max(reached, key=lambda replica: replica.election.leading)
                for switch, report in self.reports.items():
                    if self.lagging is not None and switch not in self.lagging and self.maps:
                        report = replace(report, applied_version=self.map.version)
                    listener.hear(switch, report, self.now)
                for server, report in self.shims.items():
                    listener.hear(server, None, self.now, 1, report)
            for replica in self.replicas.values():
                replica.tick(self.now)
            self._deliver()

    def until(self, condition, limit_s=120):
        """Runs until the condition holds, and returns how long that took."""
        began = self.now
        while not condition():
            assert self.now - began < limit_s, self.said[-10:]
            self.run(TICK_S)
        return self.now - began

    def command(self, command):
        self.until(lambda: self.leader)
        self.run(2 * TICK_S)
        ticket = self.replicas[self.leader].submit(command, self.now)
        self.until(lambda: ticket.result)
        if isinstance(ticket.result, Exception):
            raise ticket.result
        return ticket.result

    def _deliver(self):
        while self._wire:
            sender, name, message = self._wire.popleft()
            lost = (sender, name) in self.cut or self.random.random() < self.loss
            if name in self.replicas and not lost:
                self.replicas[name].receive(sender, message, self.now)
                self._record(self.replicas[name].map)
        for replica in self.replicas.values():
            self._record(replica.map)

    def _record(self, found):
        if found and self.maps.setdefault(found.version, found) is not found:
            assert self.maps[found.version] == found, f"two maps have version {found.version}"
