"""Meezan, by the shim's own code: as the product runs it, and as eagerly as the paper does.

The shim's second stands for an interval, and a move takes no time.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from random import Random

import numpy as np

from distcache_core.balance_api import Cells
from distcache_core.errors import Error
from distcache_core.fabric import Tuning
from distcache_core.fabric_map import FabricMap, Move, TokenRange
from distcache_core.keys import TOKENS
from distcache_lab.simulator.layout import add_by
from distcache_lab.simulator.rebalancing.scenario import (
    FIRST_SERVERS,
    LOCALITY_SIZE,
    MAX_SERVERS,
    REPLICATE_ABOVE,
    Scenario,
)
from distcache_lab.simulator.rebalancing.traffic import Requests, with_salts
from distcache_lab.simulator.settings import even_fabric
from distcache_lab.simulator.workload import Floats, Ints
from distcache_shim.balance import Balancer, Salts
from distcache_shim.balance.plans import Locality, best
from distcache_shim.balance.ring import Ring
from distcache_shim.effects import Effects


class _Salted:
    """A ring of spares, of which the first few begin with equal ranges."""

    def __init__(self, scenario: Scenario) -> None:
        self._random = Random(scenario.seed)
        self._now = 0.0
        self._salts: dict[int, Salts] = {}
        fabric = even_fabric(0, 1, MAX_SERVERS)
        tuning = Tuning(
            rebalance=True,
            rebalance_period_s=1.0,
            locality_size=LOCALITY_SIZE,
            server_capacity=scenario.load_threshold,
        )
        servers = {name: replace(server, spare=True) for name, server in fabric.servers.items()}
        self._names = list(servers)
        self._map = FabricMap(0, replace(fabric, servers=servers, tuning=tuning), {}, (), b"")
        self.owners: Ints = np.arange(TOKENS) * FIRST_SERVERS // TOKENS
        self._move(())

    def spread(self, requests: Requests) -> Requests:
        self._now += 1
        known, self._salts, by_salt = self._salts, {}, {}
        for place in np.flatnonzero(requests.counts > REPLICATE_ABOVE // 2).tolist():
            number, count = int(requests.objects[place]), int(requests.counts[place])
            salts = self._salts[number] = known.get(number) or Salts(self._random)
            picked = [salts.pick(self._now, REPLICATE_ABOVE) for _ in range(count)]
            by_salt[place] = np.bincount(picked).tolist()
        return with_salts(requests, by_salt)

    def _move(self, moves: tuple[Move, ...]) -> None:
        self.owners = self.owners.copy()
        for move in moves:
            self.owners[move.first : move.last + 1] = self._names.index(move.target)
        edges = [0, *(np.flatnonzero(np.diff(self.owners)) + 1).tolist(), TOKENS]
        ranges = (TokenRange(a, b - 1, self._names[self.owners[a]]) for a, b in pairwise(edges))
        self._map = replace(self._map, version=self._map.version + 1, ranges=tuple(ranges))


class Meezan(_Salted):
    """A `Balancer` for each server, with the default `max_imbalance`."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._effects = Effects()
        self._balancers: dict[str, Balancer] = {}

    def adjust(self, requests: Requests) -> None:
        running = [self._balancer(name) for name in Ring(self._map).order]
        counts = {n: self._balancer(self._names[n]).counts for n in np.unique(self.owners).tolist()}
        columns = self.owners[requests.tokens], requests.tokens, requests.counts
        for owner, token, count in zip(*(column.tolist() for column in columns), strict=True):
            counts[owner][token] += count
        waiting = running
        while waiting:
            for balancer in waiting:
                balancer.on_time(self._now)
            self._answer_calls()
            waiting = [balancer for balancer in waiting if balancer.is_deciding]
        for balancer in running:
            if proposal := balancer.proposal:
                self._move(proposal.moves)
                for other in self._balancers.values():
                    other.use_map(self._map, self._now)

    def _balancer(self, name: str) -> Balancer:
        if name not in self._balancers:
            self._balancers[name] = Balancer(
                name, self._map, self._effects, self._random, self._now
            )
        return self._balancers[name]

    def _answer_calls(self) -> None:
        for call in self._effects.take_calls():
            handler = self._balancer(call.server).handlers[call.method]
            try:
                answer = handler(call.request, "", self._now)
            except Error as error:
                answer = error
            call.done(answer, self._now)


class EagerMeezan(_Salted):
    """In each interval, every locality takes just enough servers and is cut by its last counts."""

    def adjust(self, requests: Requests) -> None:
        counts = add_by(requests.tokens, requests.counts.astype(float), TOKENS)
        ring, moves = Ring(self._map), list[Move]()
        free = ring.free(spare=True)
        starts = [n for n in range(len(ring.order)) if self._random.random() < 1 / LOCALITY_SIZE]
        starts = starts or [0]
        for start, end in pairwise([*starts, starts[0] + len(ring.order)]):
            members = ring.following(ring.order[start], end - start)
            shapes = {n: [_cells(counts, *span) for span in ring.tokens(n)] for n in members}
            loads = {n: sum(sum(cells.loads) for cells in shapes[n]) for n in members}
            needed = math.ceil(sum(loads.values()) / self._map.fabric.tuning.server_capacity)
            change = max(needed, 1) - len(members)
            joining, free = free[: max(change, 0)], free[max(change, 0) :]
            leaving = sorted(members, key=loads.__getitem__)[: max(-change, 0)]
            locality = Locality(shapes, dict.fromkeys([*members, *joining], 1.0))
            if plan := best(list(locality.plans(0.0, joining, leaving)), 0.0):
                moves += plan.moves
        self._move(tuple(moves))


def _cells(counts: Floats, first: int, last: int) -> Cells:
    """One for each token that was asked for."""
    starts = np.concatenate([[0], np.flatnonzero(counts[first + 1 : last + 1]) + 1]) + first
    return Cells((*starts.tolist(), last + 1), tuple(counts[starts].tolist()))
