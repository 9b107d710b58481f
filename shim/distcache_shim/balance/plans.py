"""Lays a locality's ranges in a row, has the row cut, and names the moves that follow."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from typing import NamedTuple

from distcache_core.balance_api import Cells
from distcache_core.fabric_map import Move
from distcache_core.keys import TOKENS
from distcache_shim.balance.boundaries import cut, heaviest

_MAX_ROTATIONS = 16
_RANGE_COST = 2.0
"""What one more range in the map is taken to cost, in moves."""


class _Run(NamedTuple):
    owner: str
    edges: Sequence[int]
    loads: Sequence[float]


@dataclass(frozen=True)
class Plan:
    moves: tuple[Move, ...]
    loads: dict[str, float]
    """What each server would have had, for a unit of its weight."""
    worst: float
    cost: float
    """In moves: one for each, one for each server's worth of tokens, and more for each range."""


@dataclass(frozen=True)
class Locality:
    shapes: Mapping[str, Sequence[Cells]]
    """Of the servers that have tokens, in the order of the ring."""
    weights: Mapping[str, float]
    is_ring: bool = False
    """Whether the last is followed by the first, so that the row may begin with any."""

    def plans(
        self, slack: float, joining: Sequence[str] = (), leaving: Collection[str] = ()
    ) -> Iterator[Plan]:
        """The ways to divide it. Those who join are placed beside the most loaded."""
        names = list(self.shapes)
        beside = self._places(joining)
        step = -(-len(names) // _MAX_ROTATIONS) if self.is_ring else len(names)
        for start in range(0, len(names), step):
            owners = names[start:] + names[:start]
            takers = [n for owner in owners for n in (owner, *beside[owner]) if n not in leaving]
            row = self._by_server(owners)
            if sum(len(run.loads) for run in row) < len(takers):
                return
            yield self._plan(row, takers, slack)
            # The two differ only where ranges are scattered, and then this one gathers them.
            origin = max(self.shapes[owners[0]], key=lambda c: c.edges[-1] - c.edges[0]).edges[0]
            if row[0].edges[-1] == TOKENS and origin == 0:
                origin = row[0].edges[0]
            tidy = sorted(row, key=lambda run: (run.edges[0] - origin) % TOKENS)
            if tidy != row:
                yield self._plan(tidy, takers, slack)

    def _places(self, joining: Sequence[str]) -> dict[str, list[str]]:
        loads = {name: sum(sum(c.loads) for c in ranges) for name, ranges in self.shapes.items()}
        weights = {name: self.weights[name] for name in loads}
        beside: dict[str, list[str]] = {name: [] for name in loads}
        for name in joining:
            host = max(loads, key=lambda n: loads[n] / weights[n])
            beside[host].append(name)
            weights[host] += self.weights[name]
        return beside

    def _by_server(self, owners: Sequence[str]) -> list[_Run]:
        """Each server's ranges together, with those that touch its neighbours' at the two ends.

        A boundary then slides where there is one already, and stray ranges stay where they are.
        """
        row: list[_Run] = []
        for number, owner in enumerate(owners):
            runs = [_Run(owner, cells.edges, cells.loads) for cells in self.shapes[owner]]
            if len(runs) > 1:
                before = self.shapes[owners[number - 1]] if number else ()
                after = self.shapes[owners[number + 1]] if number + 1 < len(owners) else ()
                ends = {cells.edges[-1] % TOKENS for cells in before}
                starts = {cells.edges[0] for cells in after}
                runs.sort(key=lambda run: run.edges[0] - run.edges[-1])
                head = next((run for run in runs if run.edges[0] in ends), None)
                tail = next((run for run in runs if run.edges[-1] % TOKENS in starts), None)
                others = [run for run in runs if run is not head and run is not tail]
                others.sort(key=lambda run: (run.edges[-1] != TOKENS, run.edges[0]))
                if head and head is tail:
                    half = len(head.loads) // 2
                    tail = _Run(owner, head.edges[half:], head.loads[half:])
                    head = _Run(owner, head.edges[: half + 1], head.loads[:half])
                runs = [run for run in (head, *others, tail) if run and run.loads]
            row += runs
        return row

    def _plan(self, row: Sequence[_Run], takers: Sequence[str], slack: float) -> Plan:
        ranks = list(accumulate(chain.from_iterable(run.loads for run in row), initial=0.0))
        firsts = [*chain.from_iterable(run.edges[:-1] for run in row), 0]
        offsets = list(accumulate((len(run.loads) for run in row), initial=0))
        present = {offsets[n] for n in range(1, len(row)) if row[n - 1].owner != row[n].owner}

        def merit(cell: int) -> int:
            """A boundary that stays needs no move, and an aligned one few table entries."""
            return TOKENS if cell in present else firsts[cell] & -firsts[cell] or TOKENS - 1

        weights = [self.weights[name] for name in takers]
        starts = cut(ranks, weights, slack, merit)
        pieces = _pieces(row, offsets, starts, takers)
        moves = _joined([piece for piece in pieces if piece.source != piece.target])
        ranges = _joined([replace(piece, source="") for piece in pieces])
        moved = sum(move.last - move.first + 1 for move in moves)
        tokens = sum(run.edges[-1] - run.edges[0] for run in row)
        return Plan(
            tuple(moves),
            {
                name: (ranks[starts[n + 1]] - ranks[starts[n]]) / weights[n]
                for n, name in enumerate(takers)
            },
            heaviest(ranks, weights, starts),
            len(moves) + len(self.shapes) * moved / tokens + _RANGE_COST * len(ranges),
        )


def best(plans: Sequence[Plan], slack: float) -> Plan | None:
    """The cheapest of those that are about as even as any."""
    if not plans:
        return None
    bound = min(plan.worst for plan in plans) * (1 + slack / 2)
    return min((plan for plan in plans if plan.worst <= bound), key=lambda plan: plan.cost)


def _pieces(
    row: Sequence[_Run], offsets: Sequence[int], starts: Sequence[int], takers: Sequence[str]
) -> list[Move]:
    """All tokens in order, each from its owner to its taker, who may be the same."""
    pieces, taker = [], 0
    for run, offset in zip(row, offsets, strict=False):
        done = 0
        while done < len(run.loads):
            while starts[taker + 1] <= offset + done:
                taker += 1
            end = min(starts[taker + 1] - offset, len(run.loads))
            pieces.append(Move(run.edges[done], run.edges[end] - 1, run.owner, takers[taker]))
            done = end
    return sorted(pieces, key=lambda piece: piece.first)


def _joined(pieces: Sequence[Move]) -> list[Move]:
    joined: list[Move] = []
    for piece in pieces:
        follows = joined and joined[-1].last + 1 == piece.first
        if follows and (joined[-1].source, joined[-1].target) == (piece.source, piece.target):
            joined[-1] = Move(joined[-1].first, piece.last, piece.source, piece.target)
        else:
            joined.append(piece)
    return joined
