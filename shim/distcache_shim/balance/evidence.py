"""What the counts of a locality show, and how much of that may be noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from math import sqrt
from statistics import median

from distcache_core.balance_api import SLICES
from distcache_core.fabric import Tuning

IDLE_PER_S = 5.0
"""A locality whose busiest server has fewer requests is not worth a move."""
_STEP_DEVIATIONS = 3.5


def tolerance(tuning: Tuning) -> float:
    """The imbalance by which all margins and precisions are scaled."""
    return min(tuning.max_imbalance - 1, 0.2)


def enough_requests(tuning: Tuning) -> float:
    """So many for each server place a boundary to within a fifth of the tolerance."""
    return (5 / tolerance(tuning)) ** 2


class Window:
    """The requests of some servers over the same span of time. Loads are for each unit of weight.

    Noise is the greater of what counting gives and what the slices show. A change in the rate of
    all servers together is not noise, and not imbalance either.
    """

    def __init__(
        self, span_s: float, slices: Mapping[str, Sequence[float]], weights: Mapping[str, float]
    ) -> None:
        self.span_s = span_s
        self._slices = slices
        self._weights = weights
        self._sums = [sum(column) for column in zip(*slices.values(), strict=True)]
        self.requests = {name: sum(row) for name, row in slices.items()}
        self.total = sum(self._sums)
        self.weight = sum(weights[name] for name in slices)
        self.mean = self.total / self.weight
        self.loads = {name: count / weights[name] for name, count in self.requests.items()}
        self.busiest = max(self.loads, key=self.loads.__getitem__)
        self.noise = {name: self._deviation(name) / weights[name] for name in slices}

    @property
    def imbalance(self) -> float:
        return self.loads[self.busiest] / self.mean if self.total else 1.0

    @property
    def peak(self) -> float:
        """The total, had every slice been like the fullest."""
        return max(self._sums) * SLICES

    @property
    def latest(self) -> float:
        """The total, had every slice been like the last two."""
        return sum(self._sums[-2:]) * SLICES / 2

    def is_idle(self) -> bool:
        return max(self.requests.values()) < IDLE_PER_S * self.span_s

    def is_telling(self, tuning: Tuning) -> bool:
        """Whether it has enough requests, and traffic neither began nor ended well inside it."""
        older = sum(self._sums[: SLICES // 2])
        return (
            self.total >= enough_requests(tuning) * len(self.loads)
            and min(older, self.total - older) >= self.total / 4
            and not self.is_idle()
        )

    def is_precise(self, tuning: Tuning) -> bool:
        """Whether a longer window would add nothing that matters."""
        allowed = tolerance(tuning) / 8
        return all(self.noise[n] <= allowed * max(self.loads[n], self.mean) for n in self.loads)

    def shows_overload(self, limit: float, deviations: float) -> bool:
        """Whether a server is over the limit beyond noise, and still has its part at the end."""
        recent = sum(self._sums[-2:])
        return any(
            load - deviations * self.noise[name] > limit
            and sum(self._slices[name][-2:]) * self.total > limit * self._weights[name] * recent
            for name, load in self.loads.items()
        )

    def shows_more_than(self, capacity: float, deviations: float) -> bool:
        """Whether a server is over a capacity in both halves, whatever the others do."""
        half = SLICES // 2
        return any(
            2 * min(sum(row[:half]), sum(row[half:])) - deviations * sqrt(self.requests[name])
            > capacity * self._weights[name]
            for name, row in self._slices.items()
        )

    def has_step(self, tuning: Tuning) -> bool:
        """Whether a server's part changed inside it, so that a cut by it would fit neither time."""
        for name in self._slices:
            errors = self._errors(name)
            usual = median(abs(a - b) for a, b in pairwise(errors))
            usual = max(usual, sqrt(self.requests[name] / SLICES))
            for older, error in enumerate(accumulate(errors[:-2]), 1):
                rest = 1 - older / SLICES
                matters = tolerance(tuning) / 4 * self.mean * self._weights[name] * rest
                if abs(error) > max(_STEP_DEVIATIONS * usual * sqrt(older * rest), matters):
                    return True
        return False

    def _errors(self, name: str) -> list[float]:
        """How far each slice is from the server's part of the whole window."""
        part = self.requests[name] / self.total if self.total else 0.0
        pairs = zip(self._slices[name], self._sums, strict=True)
        return [own - part * everyone for own, everyone in pairs]

    def _deviation(self, name: str) -> float:
        seen = sum(error**2 for error in self._errors(name)) * SLICES / (SLICES - 1)
        return sqrt(max(seen, self.requests[name], 1.0))
