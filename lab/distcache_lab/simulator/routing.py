"""The client leaves' routing: two choices on the loads that replies carry, and path buckets."""

from __future__ import annotations

from collections import Counter
from random import Random

import numpy as np

from distcache_agent.paths import BUCKETS, PathGroups
from distcache_agent.telemetry import JITTER_TICKS, Load
from distcache_core.wire import TICK_S
from distcache_lab.simulator.workload import Floats

STEPS_PER_PERIOD = 3
"""Of the load period. Agents are out of step with each other, and a figure is used a step late."""
# The means of the thirds of an exponential distribution: a figure's age, in gaps between replies.
_AGES = (0.189, 0.712, 2.099)


class Figures:
    """The load figures of one layer's agents."""

    def __init__(self, switches: int) -> None:
        self.loads = [Load() for _ in range(switches)]
        random = Random(switches)
        self._phases = np.array([random.randrange(STEPS_PER_PERIOD) for _ in self.loads])
        self._recent = np.zeros((STEPS_PER_PERIOD, switches))
        self._ticks = np.zeros(switches)
        self._replies_per_s: Floats | None = None

    def count(self, step: int, requests_per_s: Floats) -> None:
        self._recent[slice(None) if step == 0 else step % STEPS_PER_PERIOD] = requests_per_s
        rates = self._recent.mean(axis=0)
        due = (self._phases == step % STEPS_PER_PERIOD) | (step == 0)
        for number in np.flatnonzero(due).tolist():
            self.loads[number].add_period(float(rates[number]))
            self._ticks[number] = self.loads[number].figure

    def as_seen(self, replies_per_s: Floats) -> list[Floats]:
        """The figures at a client leaf that gets so many replies from each, at three ages.

        Ageing acts within milliseconds. Played a whole step late, it would swing where the real
        one does not, so the rate of replies is averaged over a few steps.
        """
        before = replies_per_s if self._replies_per_s is None else self._replies_per_s
        self._replies_per_s = before + (replies_per_s - before) / STEPS_PER_PERIOD
        gap_ticks = 1 / (TICK_S * np.maximum(self._replies_per_s, 1e-9))
        return [np.maximum(self._ticks - age * gap_ticks, 0) for age in _AGES]


def aimed_shares(spines_seen: list[Floats], leaves_seen: list[Floats]) -> Floats:
    """For each spine and leaf, the share of their reads that the jitter sends to the spine."""
    total = np.zeros((len(spines_seen[0]), len(leaves_seen[0])))
    for spines in spines_seen:
        for leaves in leaves_seen:
            total += np.clip(0.5 + (leaves - spines[:, None]) / JITTER_TICKS, 0, 1)
    return total / len(_AGES) ** 2


class Paths:
    """The share of unaimed requests that crosses each spine."""

    def __init__(self, spines: int, in_buckets: bool) -> None:
        self.shares: Floats = np.zeros(spines)
        self._groups = PathGroups({}) if in_buckets else None

    def use(self, usable: list[int]) -> None:
        if self._groups:
            self._groups.provide([tuple(usable)])
        self._usable = usable
        self._read()

    def rebalance(self, utilisation: Floats, aimed_share: float, aimed_reads: float) -> None:
        if self._groups and self._groups.rebalance(
            dict(enumerate(utilisation.tolist())), aimed_share, aimed_reads
        ):
            self._read()

    def _read(self) -> None:
        self.shares = np.zeros(len(self.shares))
        if self._groups and self._groups.numbers:
            for spine, buckets in Counter(self._groups.buckets().values()).items():
                self.shares[spine] = buckets / BUCKETS
        elif self._usable:
            self.shares[self._usable] = 1 / len(self._usable)
