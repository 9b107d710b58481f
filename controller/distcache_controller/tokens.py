"""Arithmetic on token ranges: giving tokens away, choosing which, and what a table then holds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

from distcache_core.fabric_map import FabricMap, Move, TokenRange, aligned_blocks
from distcache_core.keys import TOKENS
from distcache_core.ownership import MOVED

MAX_VACATED = 16

Ranges = tuple[TokenRange, ...]
_Span = tuple[int, int]


def after(ranges: Ranges, moves: Iterable[Move]) -> Ranges:
    """The ranges once the moves' tokens are their targets', with neighbours merged."""
    merged: list[TokenRange] = []
    for first, last, _, server in _overlay(ranges, moves):
        if merged and merged[-1].server == server:
            first = merged.pop().first
        merged.append(TokenRange(first, last, server))
    return tuple(merged)


def begin(current: FabricMap, moves: Sequence[Move], version: int) -> FabricMap:
    """The map, to be stored as `version`, in which the moves are under way."""
    # Moves that begin in one map have different tokens.
    numbered = [replace(move, number=version * TOKENS + move.first) for move in moves]
    return replace(
        current,
        ranges=after(current.ranges, moves),
        moves=(*current.moves, *numbered),
        vacated=_vacated(current, moves),
        origin=current.origin.removesuffix(MOVED) + MOVED if moves else current.origin,
    )


def _vacated(current: FabricMap, moves: Sequence[Move]) -> Ranges:
    """With neighbours merged. A server that has too many keeps the largest."""
    parts = [*current.vacated, *(TokenRange(m.first, m.last, m.source) for m in moves if m.source)]
    kept: list[TokenRange] = []
    for _, own in groupby(sorted(parts, key=lambda p: (p.server, p.first)), lambda p: p.server):
        merged: list[TokenRange] = []
        for part in own:
            if merged and part.first <= merged[-1].last + 1:
                part = replace(merged[-1], last=max(merged.pop().last, part.last))
            merged.append(part)
        kept += sorted(merged, key=lambda part: part.first - part.last)[:MAX_VACATED]
    return tuple(kept)


def tokens_moving(current: FabricMap) -> int:
    """Those in the moves that the operator has caused."""
    moves = [move for move in (*current.moves, *current.planned) if not move.proposed]
    count = end = 0
    for move in sorted(moves, key=lambda move: move.first):
        count += max(move.last + 1 - max(move.first, end), 0)
        end = max(end, move.last + 1)
    return count


def prefixes(ranges: Ranges) -> int:
    return sum(_blocks(part.first, part.last) for part in ranges)


def prefixes_on_the_way(ranges: Ranges, moves: Iterable[Move]) -> int:
    """A bound on the entries of a client leaf while the moves are made, in any order.

    An agent adds before it removes, and may skip maps. So this counts every prefix that any of
    the maps could have: the smallest, and each larger one that a single server could own.
    """
    count = 0
    stack: list[tuple[int, set[str]]] = []
    for first, last, source, target in _overlay(ranges, moves):
        for _, size in aligned_blocks(first, last):
            count += 1
            owners = {source, target}
            while stack and stack[-1][0] == size:
                owners, size = owners & stack.pop()[1], 2 * size
                count += bool(owners)
            stack.append((size, owners))
    return count


def fewest_moves(ranges: Ranges, quotas: Mapping[str, int]) -> list[Move]:
    """Moves after which each server has its quota. No server both gives and takes."""
    cutter = _Cutter(ranges, quotas)
    for left, right in dict.fromkeys(pairwise(part.server for part in ranges)):
        cutter.give(left, right, only_adjacent=True)
        cutter.give(right, left, only_adjacent=True)
    takers = sorted((name for name, count in cutter.surplus.items() if count < 0), reverse=True)
    for giver in dict.fromkeys(part.server for part in ranges):
        while cutter.surplus[giver] > 0:
            cutter.give(giver, takers[-1])
            if cutter.surplus[takers[-1]] == 0:
                takers.pop()
    return cutter.moves


def recut(ranges: Ranges, quotas: Mapping[str, int]) -> list[Move]:
    """Moves after which each server has its quota in one range, near where its largest is."""
    largest = {p.server: p.first for p in sorted(ranges, key=lambda p: p.last - p.first)}
    order = sorted(quotas, key=lambda name: (largest.get(name, TOKENS), name))
    owners = [name for name in order for _ in range(quotas[name])]
    moves, first = [], 0
    for (source, target), run in groupby(zip(_owners(ranges), owners, strict=True)):
        count = len(list(run))
        if source != target:
            moves.append(Move(first, first + count - 1, source, target))
        first += count
    return moves


class _Cutter:
    def __init__(self, ranges: Ranges, quotas: Mapping[str, int]) -> None:
        self.moves: list[Move] = []
        self.surplus = defaultdict(int, {name: -quota for name, quota in quotas.items()})
        self._owners = [*_owners(ranges), ""]
        """The last stands for what lies beyond either end."""
        self._pieces: dict[str, set[_Span]] = defaultdict(set)
        for part in ranges:
            self.surplus[part.server] += part.last - part.first + 1
            self._pieces[part.server].add((part.first, part.last))

    def give(self, giver: str, taker: str, only_adjacent: bool = False) -> None:
        """Goes on until either has its quota: with whole ranges, the smallest first, then a cut."""
        if self._wanted(giver, taker) <= 0:
            return
        pieces = self._pieces[giver]
        near = {piece for piece in pieces if not self._is_apart(piece, taker)}
        for group in (near, set() if only_adjacent else pieces - near):
            for piece in sorted(group, key=lambda piece: (piece[1] - piece[0], piece)):
                if piece[1] - piece[0] < self._wanted(giver, taker):
                    self._move(piece, piece, giver, taker)
            if (wanted := self._wanted(giver, taker)) and (left := group & pieces):
                *_, piece, cut = min(c for piece in left for c in self._cuts(piece, taker, wanted))
                self._move(piece, cut, giver, taker)

    def _wanted(self, giver: str, taker: str) -> int:
        return min(self.surplus[giver], -self.surplus[taker])

    def _is_apart(self, span: _Span, taker: str) -> bool:
        return taker not in (self._owners[span[0] - 1], self._owners[span[1] + 1])

    def _cuts(self, piece: _Span, taker: str, n: int) -> Iterator[tuple[bool, int, _Span, _Span]]:
        """Either end of a range, ranked: next to the taker, and adding the fewest prefixes."""
        first, last = piece
        head, tail = (first, first + n - 1), (last - n + 1, last)
        for cut, rest in ((head, (first + n, last)), (tail, (first, last - n))):
            added = _blocks(*cut) + _blocks(*rest) - _blocks(*piece)
            yield self._is_apart(cut, taker), added, piece, cut

    def _move(self, piece: _Span, cut: _Span, giver: str, taker: str) -> None:
        move = Move(*cut, giver, taker)
        self.moves.append(move)
        self._pieces[giver].remove(piece)
        rests = (piece[0], move.first - 1), (move.last + 1, piece[1])
        self._pieces[giver].update(rest for rest in rests if rest[0] <= rest[1])
        self._owners[move.first : move.last + 1] = [taker] * move.tokens
        self.surplus[giver] -= move.tokens
        self.surplus[taker] += move.tokens


def _owners(ranges: Ranges) -> list[str]:
    owners: list[str] = []
    for part in ranges:
        owners += [part.server] * (part.last - part.first + 1)
    return owners


def _blocks(first: int, last: int) -> int:
    return sum(1 for _ in aligned_blocks(first, last))


def _overlay(ranges: Ranges, moves: Iterable[Move]) -> Iterator[tuple[int, int, str, str]]:
    """All tokens, in runs, each with its server before and after some disjoint moves."""
    ahead = sorted(moves, key=lambda move: -move.first)
    for part in ranges:
        first = part.first
        while first <= part.last:
            while ahead and ahead[-1].last < first:
                ahead.pop()
            if ahead and ahead[-1].first <= first:
                last, server = min(part.last, ahead[-1].last), ahead[-1].target
            else:
                last = min(part.last, ahead[-1].first - 1) if ahead else part.last
                server = part.server
            yield first, last, part.server, server
            first = last + 1
