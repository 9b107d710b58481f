"""The real Paxos register under seeded faults, and a check of its history for linearizability."""

import heapq
import itertools
from collections import Counter
from dataclasses import dataclass
from math import inf
from random import Random

from distcache_controller.paxos.acceptor import AcceptorState
from distcache_controller.paxos.register import PaxosRegister
from distcache_controller.store import Conflict, Stored

NODES = ["a", "b", "c", "d", "e"]
FAULTS_S = 20.0
CALM_S = 12.0


class Violation(AssertionError):
    pass


class _PowerCut(Exception):
    pass


@dataclass
class Operation:
    began: int
    """Times are positions in the order of all events."""
    expected: int | None = None
    """None for a read."""
    value: bytes | None = None
    ended: float = inf
    result: object = None
    """Stored, Conflict, or anything else when the outcome is not known."""


def check(history):
    """Raises Violation unless the history is that of one compare-and-swap register.

    Every swap has a value of its own, and every result names a revision, so the only order that
    the writes can have is known. It remains to see that it agrees with real time.
    """
    swaps = {op.value: op for op in history if op.expected is not None}
    values = {0: b""}
    for op in history:
        if not isinstance(op.result, Stored):
            continue
        revision, value = op.result.revision, op.result.value
        if values.setdefault(revision, value) != value:
            raise Violation(f"revision {revision} is both {values[revision]} and {value}")
        writer = swaps.get(value)
        if op.expected is not None and writer is not op:
            raise Violation(f"{op} succeeded with the value of another")
        if revision and (not writer or writer.expected != revision - 1 or writer.began > op.ended):
            raise Violation(f"{op} saw a value that nobody had offered for that revision")
        if revision and isinstance(writer.result, Conflict):
            raise Violation(f"{op} saw the value of a swap that was told it had failed")
    reached, events = 0, []
    for op in history:
        if isinstance(op.result, Stored | Conflict):
            events += [(op.began, op), (op.ended, op)]
    for at, op in sorted(events, key=lambda event: event[0]):
        stored = isinstance(op.result, Stored)
        if at == op.ended:
            reached = max(reached, op.result.revision if stored else op.expected + 1)
            rivals = (s for s in swaps.values() if s is not op and s.expected == op.expected)
            if not stored and not any(rival.began < at for rival in rivals):
                raise Violation(f"{op} met a conflict with nobody")
        elif stored and (op.result.revision if op.expected is None else op.expected) < reached:
            raise Violation(f"{op} began after revision {reached} had been reached")


class Simulation:
    """Five nodes, of which three or five found the register. Each reads and swaps at random.

    `seen` counts what happened, so that a test can tell that the faults were really there.
    """

    def __init__(self, seed):
        self.random = random = Random(seed)
        self.history, self.seen = [], Counter()
        self._founders = NODES[: random.choice([3, 3, 5])]
        self._loss, self._doubling = random.choice([0, 0.05, 0.25]), random.choice([0, 0.2])
        self._latency_s = random.choice([0.002, 0.02, 0.08])
        self._now, self._order, self._events = 0.0, itertools.count(), []
        self._disks = {name: AcceptorState.new(name, random) for name in NODES}
        self._registers, self._running, self._cut = {}, {}, set()

    def run(self):
        for name in NODES:
            self._boot(name)
            self._after(self.random.random(), self._work, name)
        self._after(self.random.random(), self._fault)
        while self._events and self._now < FAULTS_S + CALM_S and not self.seen["calm swap"]:
            self._now, _, action, arguments = heapq.heappop(self._events)
            try:
                action(*arguments)
            except _PowerCut as cut:
                self._crash(*cut.args)
        check(self.history)
        if not self.seen["calm swap"] and self._voters_survive():
            raise Violation("no swap succeeded after the faults had ended")
        return self

    @property
    def _calm(self):
        return self._now >= FAULTS_S

    def _after(self, delay_s, action, *arguments):
        heapq.heappush(self._events, (self._now + delay_s, next(self._order), action, arguments))

    def _boot(self, name):
        def save(state):
            cut = not self._calm and self.random.random() < 0.01
            if not cut or self.random.random() < 0.5:
                self._disks[name] = state
            if cut:
                self.seen["crash in a write"] += 1
                raise _PowerCut(name)

        def send(peer, message):
            self._send(name, peer, message)

        disk = self._disks[name]
        self._registers[name] = PaxosRegister(disk, self._founders, save, send, self.random)

    def _crash(self, name):
        if self._registers.pop(name, None):
            self._running.pop(name, None)
            self._after(self.random.choice([0.001, 0.05, 1.0]), self._boot, name)

    def _send(self, sender, peer, message):
        random = self.random
        if self._calm:
            self._after(0.001, self._deliver, sender, peer, message)
        elif (sender, peer) not in self._cut and random.random() >= self._loss:
            for _ in range(1 + (random.random() < self._doubling)):
                mean_s = 3.0 if random.random() < 0.05 else self._latency_s
                self._after(random.expovariate(1 / mean_s), self._deliver, sender, peer, message)

    def _deliver(self, sender, name, message):
        if register := self._registers.get(name):
            register.receive(sender, message, self._now)
            self._poll(name)

    def _poll(self, name):
        if (result := self._registers[name].poll(self._now)) is None:
            return
        operation = self._running.pop(name)
        operation.ended, operation.result = next(self._order), result
        kind = "read" if operation.expected is None else "swap"
        self.seen[kind if isinstance(result, Stored) else type(result).__name__] += 1
        self.seen["calm swap"] += self._calm and kind == "swap" and isinstance(result, Stored)

    def _work(self, name):
        self._after(self.random.expovariate(1 / 0.25), self._work, name)
        if not (register := self._registers.get(name)):
            return
        if name not in self._running:
            self._running[name] = operation = Operation(next(self._order))
            self.history.append(operation)
            if self.random.random() < 0.4:
                register.begin_read(self._now)
            else:
                operation.expected = register.known.revision
                operation.value = f"{name}{operation.began}".encode()
                voters = self._new_voters(register.voters)
                register.begin_swap(operation.expected, operation.value, self._now, voters)
        self._poll(name)

    def _new_voters(self, voters):
        """What an operator would do: replace a wiped replica, or now and then change the set."""
        if not voters or self.random.random() < 0.7:
            return None
        names = list(voters)
        if self.random.random() < 0.15:
            names = self.random.sample(NODES, self.random.choice([3, 5]))
        new = {name: self._disks[name].incarnation for name in names}
        self.seen["change of voters"] += new != voters
        return new

    def _fault(self):
        if self._calm:
            return
        random = self.random
        self._after(random.expovariate(1 / 0.6), self._fault)
        name = random.choice(NODES)
        kind = random.choice(["crash", "partition", "one-way cuts", "heal", "heal", "wipe"])
        if kind == "crash":
            self._crash(name)
        elif kind == "partition":
            side = random.sample(NODES, random.randint(1, 2))
            self._cut = {(a, b) for a in NODES for b in NODES if (a in side) != (b in side)}
        elif kind == "one-way cuts":
            self._cut = {(a, b) for a in NODES for b in NODES if random.random() < 0.3}
        elif kind == "heal":
            self._cut = set()
        elif not self._wipe(name):
            return
        self.seen[kind] += 1

    def _wipe(self, name):
        """Any disk may be lost but one founder's; now and then, so many that progress ends."""
        incarnations = {disk.incarnation for disk in self._disks.values()}
        voters = max(
            (disk.chosen for disk in self._disks.values()), key=lambda e: e.revision
        ).voters
        degraded = not incarnations.issuperset(voters.values())
        if name == NODES[0] or (degraded and self.random.random() < 0.7):
            return False
        self._crash(name)
        self._disks[name] = AcceptorState.new(name, self.random)
        return True

    def _voters_survive(self):
        newest = max(disk.chosen.revision for disk in self._disks.values())
        entries = [e for disk in self._disks.values() for e in (disk.chosen, disk.accepted) if e]
        return all(
            2 * sum(self._disks[n].incarnation == i for n, i in entry.voters.items())
            > len(entry.voters)
            for entry in entries
            if entry.revision >= max(newest, 1)
        )
