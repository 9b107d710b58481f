"""A fabric in time. Requests are a fluid; every decision is made by the product's own code."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distcache_agent.cache import PERIOD_S
from distcache_controller.remap import first_map
from distcache_controller.spreading import Spreader
from distcache_core.fabric import MAX_CACHE_ENTRIES, Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.wire import TICK_S
from distcache_lab.simulator.caches import Layer
from distcache_lab.simulator.demand import Contents, Demand
from distcache_lab.simulator.layout import Layout, add_by
from distcache_lab.simulator.routing import STEPS_PER_PERIOD, Figures, Paths, aimed_shares
from distcache_lab.simulator.settings import Settings, SimulationError
from distcache_lab.simulator.workload import Floats, Workload

_SHORTEST_STEP_S = 0.02
_WHOLE_REVIEW_S = 5.0
"""Colder keys are looked at this often, and when the load has changed by a tenth."""


@dataclass(frozen=True)
class Moment:
    """What is asked of each node in one step, as shares of all requests. Switches count packets."""

    aimed: Floats
    spines: Floats
    leaves: Floats
    servers: Floats
    spine_hits: float
    leaf_hits: float
    answered: float
    """The share that no full or broken node drops, at the load that is offered."""


class Model:
    """Starts with warm caches, even paths and no extra copies.

    model = Model(fabric, workload, Settings())
    model.begin_at(500.0)               # in servers
    moments = model.run_period()        # a second
    """

    def __init__(self, fabric: Fabric, workload: Workload, settings: Settings) -> None:
        self.settings = settings
        tuning = replace(fabric.tuning, adaptive_copies=settings.mechanism == "adaptive")
        self.layout = layout = Layout(first_map(replace(fabric, tuning=tuning)), workload)
        spines, leaves = len(layout.spines), len(layout.leaves)
        rack = int(np.bincount(layout.leaf_of_server).max())
        self.switch_capacity = (settings.switch_rate or 0) / settings.server_rate or rack
        """In servers, as is `offered`."""
        self.offered = float(len(layout.servers))
        self.broken = np.zeros(spines, dtype=bool)
        """Spines that drop all that they are sent."""
        self.now = 0.0
        self._step = 0
        self._reviewed = (-_WHOLE_REVIEW_S, self.offered)
        self._steps = max(round(PERIOD_S * STEPS_PER_PERIOD / tuning.load_period_s), 1)
        self._steps = min(self._steps, round(PERIOD_S / _SHORTEST_STEP_S))
        self._client_leaves = len(fabric.named("client_leaf")) or leaves

        in_spines, in_leaves = _entries(settings, spines, leaves)
        self._replicated = np.zeros(len(workload.key_ids), dtype=bool)
        if settings.mechanism == "replication" and spines:
            fitting = np.flatnonzero(layout.entries)
            heat = (workload.reads + workload.writes)[fitting] / layout.entries[fitting]
            by_heat = fitting[np.argsort(-heat, kind="stable")]
            self._replicated[by_heat[np.cumsum(layout.entries[by_heat]) <= in_spines[0]]] = True
        if not settings.is_product:
            # As in the paper, the baselines cache the hottest keys however they are written.
            in_spines, tuning = [0] * spines, replace(tuning, max_write_share=1.0)
        self._spine_caches = Layer(layout, in_spines, tuning)
        self._leaf_caches = Layer(layout, in_leaves, tuning)
        for policy in self._leaf_caches.policies:
            policy.behind_spines = bool(spines)
        self._spine_figures, self._leaf_figures = Figures(spines), Figures(leaves)
        self._paths = Paths(spines, in_buckets=settings.is_product)
        self._paths.use(list(range(spines)))
        self._spreader = Spreader()
        self._shares: Floats = np.full((spines, leaves), 0.5 if settings.is_product else 0.0)
        unreplicated = np.where(self._replicated[layout.key], 0.0, layout.reads)
        self._review(unreplicated, unreplicated)

    def begin_at(self, offered: float) -> None:
        """Sets the load before the first period, as if it had always been so."""
        for caches in (self._spine_caches, self._leaf_caches):
            caches.rescale(offered / self.offered)
        self.offered = offered

    def use(self, fabric_map: FabricMap) -> None:
        """Every switch takes the map at once."""
        self.layout.use(fabric_map)
        self._paths.use([self.layout.spines.index(s) for s in fabric_map.spines_in_service()])
        self._sum_up()

    def run_period(self) -> list[Moment]:
        """The steps up to the agents' next pass, and that pass."""
        moments, shares = [], np.zeros_like(self._shares)
        for _ in range(self._steps):
            shares += self._shares / self._steps
            moments.append(self._run_step())
        self.now += PERIOD_S
        if self.settings.is_product:
            self._end_period(moments, shares)
        return moments

    def _run_step(self) -> Moment:
        demand, shares, layout = self.packets, self._shares, self.layout
        aimed, hits = demand.aimed(shares), demand.spine_hits(shares)
        at_spines = aimed.sum(axis=1)
        spines = at_spines + (demand.total - at_spines.sum()) * self._paths.shares
        leaves = demand.leaf_whole - hits.sum(axis=0)
        servers, leaf_hits = demand.server_work(shares), demand.leaf_hits(shares)

        past_spine = np.where(self.broken, 0.0, self._passing(spines, self.switch_capacity))
        past_any = float(past_spine @ self._paths.shares) if len(spines) else 1.0
        arriving = past_spine @ (aimed - hits) + past_any * (demand.leaf_whole - aimed.sum(axis=0))
        taken = arriving * self._passing(arriving, self.switch_capacity)
        past_leaf = taken / np.maximum(leaves, 1e-300)
        reaching = servers * past_leaf[layout.leaf_of_server]
        served = reaching * self._passing(reaching, 1.0)
        by_rack = [add_by(layout.leaf_of_server, work, len(leaves)) for work in (served, servers)]
        if demand is not self.demand:
            # What is answered is counted in requests.
            demand = self.demand
            hits, leaf_hits = demand.spine_hits(shares), demand.leaf_hits(shares)
        for_servers = demand.leaf_whole - hits.sum(axis=0) - leaf_hits
        answered = past_spine @ hits.sum(axis=1) + past_any * demand.replicated
        answered += past_leaf @ leaf_hits
        answered += for_servers @ (by_rack[0] / np.maximum(by_rack[1], 1e-300))

        if self.settings.is_product and len(spines):
            rate = self._offered_per_s
            # Loads reach a client's pipe in at most one reply a tick.
            heard = min(rate / self._client_leaves, 1 / TICK_S)
            self._spine_figures.count(self._step, at_spines * past_spine * rate)
            self._leaf_figures.count(self._step, taken * rate)
            self._shares = aimed_shares(
                self._spine_figures.as_seen(spines * past_spine * heard),
                self._leaf_figures.as_seen(taken * heard),
            )
        self._step += 1
        spine_hits = float(hits.sum()) + demand.replicated
        return Moment(
            at_spines, spines, leaves, servers, spine_hits, float(leaf_hits.sum()), float(answered)
        )

    def _end_period(self, moments: list[Moment], shares: Floats) -> None:
        layout, demand = self.layout, self.demand
        aimed_share = float(np.mean([moment.aimed.sum() for moment in moments]))
        self._paths.rebalance(
            np.mean([moment.spines for moment in moments], axis=0),
            aimed_share / self.packets.total,
            aimed_share * self._offered_per_s * PERIOD_S / self._client_leaves,
        )
        aimed = demand.reads * demand.aimed_of(shares)
        self._review(aimed, demand.reads - aimed * demand.in_spine)
        if self.settings.mechanism == "adaptive":
            traffic = {
                name: caches.traffic(number, figures.loads[number].recent_per_s)
                for names, caches, figures in (
                    (layout.spines, self._spine_caches, self._spine_figures),
                    (layout.leaves, self._leaf_caches, self._leaf_figures),
                )
                for number, name in enumerate(names)
                if name not in layout.map.dead
            }
            changed, _ = self._spreader.step(layout.map, traffic, self.now)
            if changed is not layout.map:
                self.use(changed)

    def _review(self, at_spine: Floats, at_leaf: Floats) -> None:
        """The agents' pass, given each stream's reads at either switch."""
        layout, rate = self.layout, self._offered_per_s
        keys = np.arange(len(layout.key_numbers))
        at, offered = self._reviewed
        whole = self.now - at >= _WHOLE_REVIEW_S or abs(self.offered / offered - 1) > 0.1
        if whole:
            self._reviewed = self.now, self.offered
        self._spine_caches.review(layout.spine, layout.key, at_spine, rate, self.now, whole)
        by_key = add_by(layout.key, at_leaf, len(keys))
        self._leaf_caches.review(layout.leaf_of_key, keys, by_key, rate, self.now, whole)
        self._sum_up()

    def _sum_up(self) -> None:
        layout = self.layout
        contents = Contents(
            self._spine_caches.holds(layout.spine, layout.key),
            self._leaf_caches.holds(layout.leaf_of_key, np.arange(len(layout.key_numbers))),
            self._replicated,
        )
        self.demand = self.packets = Demand(layout, contents, self.settings.copy_cost)
        if (layout.entries > 1).any():
            self.packets = Demand(layout, contents, self.settings.copy_cost, in_packets=True)

    def _passing(self, asked: Floats, capacity: float) -> Floats:
        return capacity / np.maximum(asked * self.offered, capacity)

    @property
    def _offered_per_s(self) -> float:
        return self.offered * self.settings.server_rate


def _entries(settings: Settings, spines: int, leaves: int) -> tuple[list[int], list[int]]:
    """The entries of each spine and each leaf."""
    size = 0 if settings.mechanism == "nocache" else settings.cache_size
    idle = spines if settings.mechanism == "partition" else 0
    each, spare = divmod(size, spines + leaves - idle)
    if each + bool(spare) > MAX_CACHE_ENTRIES:
        raise SimulationError(f"the cache size can be at most {MAX_CACHE_ENTRIES} a switch.")
    entries = [each + (number < spare) for number in range(spines + leaves - idle)]
    return entries[leaves:] + [0] * idle, entries[:leaves]
