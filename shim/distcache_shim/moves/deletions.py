"""What a shim must know before it deletes old keys, and its record of having done so."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from distcache_core import peer_api
from distcache_core.fabric_map import FabricMap, Move
from distcache_core.rpc import Empty, Refused, Unavailable
from distcache_shim.effects import LONG_AGO, NEVER
from distcache_shim.moves.tasks import Steps, Task

SPELL_S = 60.0
STORE_MEMORY_S = 86400.0
MAX_STORES = 64

Reached = dict[str, tuple[float, float]]
"""By identity, when a server's shim first and last reached each store. The latest is last."""


class Deletions:
    def __init__(self, name: str, events: Counter[str]) -> None:
        self.count, self.last_at = 0, LONG_AGO
        """How many keys were deleted in the latest spell of that, and when last."""
        self.reached: Reached = {}
        """The shell keeps it across restarts. It is replaced, never changed."""
        self._name = name
        self._events = events
        self._present: str | None = None
        self._cleared: tuple[Move, str] | None = None
        """Tokens that are yet to come, and the store's history when it had no key of them."""

    def note(self, count: int, now: float) -> None:
        if count:
            self._events["leftovers_purged"] += count
            self.count = count + (self.count if now - self.last_at < SPELL_S else 0)
            self.last_at = now

    def note_store(self, identity: str, now: float) -> None:
        first, _ = self.reached.get(identity, (now, now))
        others = [each for each in self.reached.items() if each[0] != identity]
        recent = [each for each in others if each[1][1] > now - STORE_MEMORY_S]
        self.reached = dict([*recent[-MAX_STORES:], (identity, (first, now))])
        self._present = identity

    def confirm_store(self, task: Task, server: str, identity: str) -> Steps[None]:
        """Raises an `Error` unless that server's shim finds the store not to be its own.

        A name that leads to the wrong store for a moment must not cost that store its keys.
        """
        first, _ = self.reached.get(identity, (task.now, task.now))
        claim = peer_api.StoreClaim(identity, task.now - first)
        yield from task.call(server, peer_api.CONFIRM_STORE, claim)

    def judge_store(
        self, claim: peer_api.StoreClaim, caller: str, reply: Callable[[Empty], None], now: float
    ) -> None:
        """Answers another shim's `confirm_store`. A store that both have reached is the earlier
        one's. memcached has an identity only around a move, and otherwise cannot be told."""
        if self._present is None:
            raise Unavailable(f"{self._name} has not reached its store yet")
        first, _ = self.reached.get(claim.identity, (NEVER, NEVER))
        is_ours = claim.identity == self._present or now - first > claim.known_s
        if claim.identity and is_ours:
            raise Refused(f"the store that {caller} reaches is that of {self._name}")
        reply(Empty())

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
