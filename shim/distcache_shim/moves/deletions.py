"""A shim's record of the old keys that it has deleted, and of the tokens that have none."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from distcache_core.fabric_map import FabricMap, Move
from distcache_shim.effects import LONG_AGO

SPELL_S = 60.0


class Deletions:
    def __init__(self, events: Counter[str]) -> None:
        self.count, self.last_at = 0, LONG_AGO
        """How many keys were deleted in the latest spell of that, and when last."""
        self._events = events
        self._cleared: tuple[Move, str] | None = None
        """Tokens that are yet to come, and the store's history when it had no key of them."""

    def note(self, count: int, now: float) -> None:
        if count:
            self._events["leftovers_purged"] += count
            self.count = count + (self.count if now - self.last_at < SPELL_S else 0)
            self.last_at = now

    def note_cleared(self, portions: Move, history: str) -> None:
        """Spares each later portion of a move a walk over the store."""
        self._cleared = portions, history

    def is_cleared(self, move: Move, history: str) -> bool:
        cleared = self._cleared
        return cleared is not None and cleared[1] == history and _is_part(move, cleared[0])

    def use_map(self, fabric_map: FabricMap) -> None:
        """Only what is still planned stays cleared, so tokens that come and go are cleared anew."""
        if self._cleared:
            (whole, history), self._cleared = self._cleared, None
            if rest := [move for move in fabric_map.planned if _is_part(move, whole)]:
                joined = span_of(rest)
                if joined.tokens == sum(move.tokens for move in rest):
                    self._cleared = joined, history


def span_of(moves: list[Move]) -> Move:
    """The first of the moves, widened to the tokens of all."""
    return replace(moves[0], first=min(m.first for m in moves), last=max(m.last for m in moves))


def _is_part(move: Move, whole: Move) -> bool:
    is_alike = (move.source, move.target) == (whole.source, whole.target)
    return is_alike and whole.first <= move.first <= move.last <= whole.last
