"""Cuts a row of cells by rank, one piece for each server, in proportion to their weights."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise

_PRECISION = 0.001


def cut(
    ranks: Sequence[float], weights: Sequence[float], slack: float, merit: Callable[[int], int]
) -> list[int]:
    """The cell at which each piece begins, and the number of cells. No piece is empty.

    `ranks[n]` is the load before cell n; there must be a cell for each weight. The heaviest piece,
    for its weight, is within `slack` of the least that it can be. Of the places within `slack` of
    a share from its rank, a boundary takes the one of the greatest merit.
    """
    cells, total, weight_left = len(ranks) - 1, ranks[-1], sum(weights)
    # Part of the slack is left even where a heavy cell sets the bound, for the sake of merit.
    bound = _least_bound(ranks, weights, total / weight_left * (1 + slack * 0.75)) * (1 + slack / 4)
    earliest = _earliest_starts(ranks, weights, bound)
    starts = [0]
    for number, weight in enumerate(weights[:-1], 1):
        before = ranks[starts[-1]]
        low = max(earliest[number], starts[-1])
        high = max(bisect_right(ranks, before + bound * weight) - 1, low)
        level = (total - before) / weight_left
        aim = min(max(before + level * weight, ranks[low]), ranks[high])
        after = bisect_left(ranks, aim, low, high)
        below, above = ranks[max(after - 1, low)], ranks[after]
        aim = below if aim - below < above - aim else above
        play = slack * level * min(weight, weights[number])
        first = bisect_left(ranks, aim - play, low, high)
        starts.append(max(range(first, bisect_right(ranks, aim + play, low, high + 1)), key=merit))
        weight_left -= weight
    starts.append(cells)
    if len(set(starts)) == len(starts):
        return starts
    return min(_without_empty_pieces(starts), key=lambda s: heaviest(ranks, weights, s))


def heaviest(ranks: Sequence[float], weights: Sequence[float], starts: Sequence[int]) -> float:
    pieces = zip(pairwise(starts), weights, strict=True)
    return max((ranks[end] - ranks[start]) / weight for (start, end), weight in pieces)


def _least_bound(ranks: Sequence[float], weights: Sequence[float], low: float) -> float:
    """The least load for a unit of weight, from `low` up, with which the cells can be shared."""
    high = low
    while _earliest_starts(ranks, weights, high)[0]:
        low, high = high, high * 1.25
    while high - low > _PRECISION * low:
        middle = (low + high) / 2
        if _earliest_starts(ranks, weights, middle)[0]:
            low = middle
        else:
            high = middle
    return high


def _earliest_starts(ranks: Sequence[float], weights: Sequence[float], bound: float) -> list[int]:
    """Where each piece begins if all take as much as they may, from the last one back."""
    starts = [len(ranks) - 1]
    for weight in reversed(weights):
        starts.append(bisect_left(ranks, ranks[starts[-1]] - bound * weight, 0, starts[-1]))
    return starts[::-1]


def _without_empty_pieces(starts: Sequence[int]) -> tuple[list[int], list[int]]:
    """With each empty piece given a cell from its right, and with each given one from its left."""
    pieces, cells = len(starts) - 1, starts[-1]
    right, left = list(starts), list(starts)
    for n in range(1, pieces):
        right[n] = min(max(right[n], right[n - 1] + 1), cells - (pieces - n))
    for n in reversed(range(1, pieces)):
        left[n] = max(min(left[n], left[n + 1] - 1), n)
    return right, left
