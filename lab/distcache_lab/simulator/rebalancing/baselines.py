"""Consistent hashing, SPORE and APAC, as section IV of the Meezan paper describes them."""

from __future__ import annotations

import math

import numpy as np

from distcache_core.keys import TOKENS
from distcache_lab.simulator.layout import add_by
from distcache_lab.simulator.rebalancing.scenario import (
    FIRST_SERVERS,
    MAX_SERVERS,
    REPLICATE_ABOVE,
    Scenario,
)
from distcache_lab.simulator.rebalancing.traffic import Requests, with_salts
from distcache_lab.simulator.workload import Floats, Ints
from distcache_shim.balance.salts import NEWEST_WEIGHT

_APAC_BETA = 0.95
_APAC_PAIRS = 5


class ConsistentHashing:
    """Adds a server at random places for each that is overloaded, and removes the underloaded."""

    VIRTUAL_NODES = 10

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._random = np.random.default_rng([scenario.seed, 1])
        self._servers = FIRST_SERVERS
        """How many there have been. A number is not used twice."""
        self._places: Floats = self._random.uniform(0, TOKENS, FIRST_SERVERS * self.VIRTUAL_NODES)
        self._nodes: Ints = np.repeat(np.arange(FIRST_SERVERS), self.VIRTUAL_NODES)
        self._settle()

    def spread(self, requests: Requests) -> Requests:
        return requests

    def adjust(self, requests: Requests) -> None:
        loads = add_by(self.owners[requests.tokens], requests.counts.astype(float), self._servers)
        present = np.unique(self._nodes)
        threshold = self._scenario.load_threshold
        low = min(self._scenario.low_share * threshold, loads.max())
        stays = loads[self._nodes] >= low
        self._places, self._nodes = self._places[stays], self._nodes[stays]
        overloaded = np.flatnonzero(loads > threshold)[: MAX_SERVERS - len(present)]
        self._shift(loads)
        for server in overloaded:
            self._sort()
            places = self._places_to_relieve(server)
            self._places = np.concatenate([self._places, places])
            self._nodes = np.concatenate([self._nodes, np.full(len(places), self._servers)])
            self._servers += 1
        self._settle()

    def _shift(self, loads: Floats) -> None:
        pass

    def _places_to_relieve(self, server: int) -> Floats:
        return self._random.uniform(0, TOKENS, self.VIRTUAL_NODES)

    def _sort(self) -> None:
        order = np.argsort(self._places, kind="stable")
        self._places, self._nodes = self._places[order], self._nodes[order]

    def _settle(self) -> None:
        """A token belongs to the next virtual node clockwise."""
        self._sort()
        widths = np.diff(np.ceil(self._places), prepend=0, append=TOKENS).astype(np.int64)
        self.owners: Ints = np.repeat(np.append(self._nodes, self._nodes[0]), widths)


class Spore(ConsistentHashing):
    """Also gives each request a random salt, of as many as its object's moving average needs."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._averages: dict[int, float] = {}

    def spread(self, requests: Requests) -> Requests:
        by_salt = {}
        averages = {n: a * (1 - NEWEST_WEIGHT) for n, a in self._averages.items() if a > 1}
        for place in np.flatnonzero(requests.counts > REPLICATE_ABOVE // 4).tolist():
            number, count = int(requests.objects[place]), int(requests.counts[place])
            if (salts := math.ceil(self._averages.get(number, 0) / REPLICATE_ABOVE)) > 1:
                by_salt[place] = self._random.multinomial(count, [1 / salts] * salts).tolist()
            averages[number] = averages.get(number, 0) + NEWEST_WEIGHT * count
        self._averages = averages
        return with_salts(requests, by_salt)


class Apac(Spore):
    """Also moves the boundaries of the most unequal neighbours, and halves an overloaded server."""

    VIRTUAL_NODES = 100

    def _shift(self, loads: Floats) -> None:
        """A server is in one pair, and gives no more than would even it out. Else few oscillate."""
        left, right = self._nodes, np.roll(self._nodes, -1)
        paired: set[int] = set()
        for node in np.argsort(-np.abs(loads[left] - loads[right]), kind="stable"):
            light, heavy = sorted((left[node], right[node]), key=loads.__getitem__)
            if loads[light] == loads[heavy] or len(paired) == 2 * _APAC_PAIRS:
                return
            if paired.isdisjoint((light, heavy)):
                paired |= {light, heavy}
                arcs = self._arcs()
                back = -arcs * ((left == heavy) & (right == light))
                forth = np.roll(arcs, -1) * ((left == light) & (right == heavy))
                evens = arcs[left == heavy].sum() / 2 / max((forth - back).sum(), 1.0)
                part = min(_APAC_BETA, evens) * (1 - loads[light] / loads[heavy])
                self._places = (self._places + part * (back + forth)) % TOKENS

    def _arcs(self) -> Floats:
        arcs: Floats = (self._places - np.roll(self._places, 1)) % TOKENS
        return arcs

    def _places_to_relieve(self, server: int) -> Floats:
        middles: Floats = ((self._places - self._arcs() / 2) % TOKENS)[self._nodes == server]
        return middles
