"""The calls by which the separator of a locality learns the loads of its ring neighbours.

They only read, so one that is late or repeated does no harm. Times are spans that end when the call
arrives, so the two clocks need not agree.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

from distcache_core.rpc import Method

SLICES = 8
"""The equal parts in which the requests of a window are given."""
MAX_WINDOWS = 16
FINEST_GRAIN = 1 / 512

Spans = tuple[tuple[int, int], ...]
"""The first and last token of each of a server's ranges, in order."""


@dataclass(frozen=True)
class AskLoad:
    windows_s: tuple[float, ...]
    """From the shortest to the longest."""


@dataclass(frozen=True)
class Load:
    tokens: Spans
    """What it has, by its own map."""
    separator: bool
    """Whether it begins a locality in its present period."""
    windows: tuple[tuple[float, ...], ...]
    """The requests in each slice, oldest first, of those windows that it has sound counts for."""

    def is_sound(self) -> bool:
        return all(len(slices) == SLICES and _are_counts(slices) for slices in self.windows)


@dataclass(frozen=True)
class AskShape:
    window_s: float
    grain: float
    """The part of its requests above which a cell is to be halved."""


@dataclass(frozen=True)
class Cells:
    """One range, in aligned blocks of tokens."""

    edges: tuple[int, ...]
    """The first token of each cell, and the one after the last cell."""
    loads: tuple[float, ...]


@dataclass(frozen=True)
class Shape:
    """Where a server's requests fell, in about the window that was asked for."""

    ranges: tuple[Cells, ...]

    def covers(self, tokens: Spans) -> bool:
        """Whether it is sound, and of exactly these tokens."""
        return len(self.ranges) == len(tokens) and all(
            len(cells.edges) == len(cells.loads) + 1
            and (cells.edges[0], cells.edges[-1] - 1) == span
            and all(a < b for a, b in pairwise(cells.edges))
            and _are_counts(cells.loads)
            for cells, span in zip(self.ranges, tokens, strict=True)
        )


def _are_counts(numbers: tuple[float, ...]) -> bool:
    return all(0 <= number < 1e18 for number in numbers)


ASK_LOAD = Method("Balance/Load", AskLoad, Load, ("shim",))
ASK_SHAPE = Method("Balance/Shape", AskShape, Shape, ("shim",))
