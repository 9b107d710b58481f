"""What one server remembers of its own load."""

from __future__ import annotations

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import inf
from operator import sub
from typing import NamedTuple

from distcache_core.balance_api import SLICES, Cells, Shape, Spans

WINDOW_PERIODS = (2, 4, 8, 16, 32, 64, 128)
"""The windows over which loads are compared. Low rates need the long ones."""
_FEWEST_CELLS = 16


class _Snapshot(NamedTuple):
    number: int
    time: float
    ranges: list[array[float]]


class Meter:
    """Reads counts that only grow, and keeps enough of their past to answer for any window.

    One meter serves for one set of tokens. It knows nothing from before `begin_at`.
    """

    def __init__(
        self, counts: array[float], tokens: Spans, period_s: float, begin_at: float
    ) -> None:
        self._counts = counts
        self._tokens = tokens
        self._period_s = period_s
        self._sample_at = self._snapshot_at = begin_at if tokens else inf
        self._times: list[float] = []
        self._totals: list[float] = []
        self._snapshots: list[_Snapshot] = []

    def on_time(self, now: float) -> None:
        if now < self._sample_at:
            return
        self._sample_at = now + self._period_s / SLICES
        self._times.append(now)
        self._totals.append(self._total())
        if now - self._times[0] > self._period_s * (WINDOW_PERIODS[-1] + 2):
            del self._times[0], self._totals[0]
        if now >= self._snapshot_at:
            self._snapshot_at = now + self._period_s * (1 - 1 / SLICES)
            self._take_snapshot(now)

    def covers(self, window_s: float, now: float) -> bool:
        return bool(self._times) and now - window_s >= self._times[0]

    def windows(self, windows_s: Sequence[float], now: float) -> tuple[tuple[float, ...], ...]:
        """The requests in each slice of the windows that it covers."""
        times, totals = [*self._times, now], [*self._totals, self._total()]

        def total_at(time: float) -> float:
            after = min(bisect_left(times, time), len(times) - 1)
            if not after or times[after] <= time:
                return totals[after]
            part = (times[after] - time) / (times[after] - times[after - 1])
            return totals[after] - part * (totals[after] - totals[after - 1])

        def slices(window_s: float) -> tuple[float, ...]:
            marks = [total_at(now - window_s * n / SLICES) for n in range(SLICES, -1, -1)]
            return tuple(max(b - a, 0.0) for a, b in pairwise(marks))

        return tuple(slices(window_s) for window_s in windows_s if self.covers(window_s, now))

    def shape(self, window_s: float, grain: float, now: float) -> Shape:
        """For a window that it covers."""
        past = min(self._snapshots, key=lambda snapshot: abs(now - window_s - snapshot.time))
        sums = [
            list(accumulate(map(sub, self._counts[first : last + 1], old), initial=0.0))
            for (first, last), old in zip(self._tokens, past.ranges, strict=True)
        ]
        heaviest = grain * sum(ranks[-1] for ranks in sums)
        widest = sum(len(old) for old in past.ranges) // _FEWEST_CELLS
        return Shape(
            tuple(
                _cells(first, ranks, heaviest, widest)
                for (first, _), ranks in zip(self._tokens, sums, strict=True)
            )
        )

    def _total(self) -> float:
        return sum(sum(self._counts[first : last + 1]) for first, last in self._tokens)

    def _take_snapshot(self, now: float) -> None:
        """Older snapshots are kept further apart: about two for each doubling of their age."""
        number = self._snapshots[-1].number + 1 if self._snapshots else 0
        self._snapshots = [
            old
            for old in self._snapshots
            if number - old.number < min(4 * (old.number & -old.number) or inf, 256)
        ]
        ranges = [array("d", self._counts[first : last + 1]) for first, last in self._tokens]
        self._snapshots.append(_Snapshot(number, now, ranges))


def _cells(first: int, ranks: Sequence[float], heaviest: float, widest: int) -> Cells:
    """Takes the largest aligned block that is a single token or within both bounds, and so on."""
    edges, loads = [first], []
    done, tokens = 0, len(ranks) - 1
    while done < tokens:
        size = 1 << max(min(tokens - done, widest), 1).bit_length() - 1
        size = min(size, edges[-1] & -edges[-1] or size)
        while size > 1 and ranks[done + size] - ranks[done] > heaviest:
            size >>= 1
        loads.append(max(ranks[done + size] - ranks[done], 0.0))
        done += size
        edges.append(first + done)
    return Cells(tuple(edges), tuple(loads))
