"""Simulated time, and a network that loses, repeats, reorders and delays."""

import heapq
from collections import Counter
from dataclasses import dataclass
from itertools import count
from random import Random

from distcache_core.wire import CLOCK_DRIFT


@dataclass
class Weather:
    """The chance of each mishap, for each message on each hop."""

    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0
    long_delay: float = 0.0


class Clock:
    """A node's own clock: any reading, and a rate as far off as the protocol allows."""

    def __init__(self, world, reading=None):
        self._world = world
        self._rate = 1 + world.random.uniform(-0.45, 0.45) * CLOCK_DRIFT
        reading = world.random.uniform(0, 1e5) if reading is None else reading
        self._offset = reading - world.now * self._rate

    def __call__(self):
        return self._world.now * self._rate + self._offset

    def until(self, reading):
        """The true time that is left until the clock has passed a reading."""
        return max((reading - self()) / self._rate, 0) + 1e-7


class World:
    def __init__(self, seed):
        self.random = Random(seed)
        self.now = 0.0
        self.weather = Weather()
        self.cut = set()
        """Pairs of nodes, as frozensets, between which nothing passes."""
        self.isolated = set()
        """Nodes that are off the management network."""
        self.seen = Counter()
        """What has happened, so that a test can tell that its fault did."""
        self._events = []
        self._order = count()

    def after(self, delay_s, action, *arguments):
        heapq.heappush(self._events, (self.now + delay_s, next(self._order), action, arguments))

    def every(self, period_s, action):
        def turn():
            action()
            self.after(period_s, turn)

        self.after(self.random.uniform(0, period_s), turn)

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end and not until():
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)

    def fork(self):
        return Random(self.random.getrandbits(64))

    def carry(self, kind, action, *arguments):
        """Delivers a message none, one or two times."""
        weather, random = self.weather, self.random
        if not (weather.loss or weather.duplication or weather.reordering or weather.long_delay):
            self.after(2e-5 + 1e-4 * random.random(), action, *arguments)
            return
        if random.random() < weather.loss:
            self.seen["loss", kind] += 1
            return
        if random.random() < weather.duplication:
            self.seen["duplication", kind] += 1
            self.after(random.choice((1e-4, 0.01, 0.3)) * random.random(), action, *arguments)
        delay_s = 2e-5 + 1e-4 * random.random()
        if random.random() < weather.reordering:
            self.seen["reordering", kind] += 1
            delay_s += 0.04 * random.random()
        if random.random() < weather.long_delay:
            self.seen["long_delay", kind] += 1
            delay_s += random.choice((0.1, 0.4, 2.0)) * random.random()
        self.after(delay_s, action, *arguments)

    def call(self, sender, receiver, action, *arguments):
        """A message on the management network."""
        if sender not in self.isolated and receiver not in self.isolated:
            self.carry("control", action, *arguments)
