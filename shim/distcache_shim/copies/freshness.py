"""Finds the cached keys that have changed in the store behind the shim. No I/O and no clock.

Twice a lease it asks the store for them. Where that cannot tell, or may have missed some, every
cached key is read again. Leases reach only one lease past the start of the last such round.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

from distcache_shim.copies.line import Line
from distcache_shim.copies.readings import Reading, read
from distcache_shim.effects import LONG_AGO, NEVER, Effects
from distcache_shim.stores.base import Changed, Changes, Failed, Outcome

RETRY_S = 0.2
KEYS_PER_TURN = 256
TOUCH_ROUNDS = 16
"""A store that evicts sees no read of the hottest keys, so each is touched in so many rounds."""


class Freshness:
    def __init__(
        self,
        lines: Mapping[bytes, Line],
        effects: Effects,
        id_of: Callable[[bytes], bytes],
        on_change: Callable[[Line, float], None],
        on_round: Callable[[float], None],
    ) -> None:
        self.lease_s = 0.0
        self.store_evicts = False
        self.until = LONG_AGO
        """How far leases may reach."""
        self._lines = lines
        self._rounds_read_all = 0
        self._effects = effects
        self._id_of = id_of
        self._on_change = on_change
        self._on_round = on_round
        self._due_at = self._began_at = LONG_AGO
        self._must_read_all = False
        self._unread: list[Line] | None = None
        """Those that this round has yet to read again."""
        self._awaited = 0
        self._has_failed = False
        self._untouched: list[bytes] = []

    @property
    def wake_at(self) -> float:
        return self._due_at if self._lines or self._unread is not None else NEVER

    @property
    def is_tracked(self) -> bool:
        """Whether the store names its changes. Reading all keys once or twice does not say."""
        return self._rounds_read_all <= 2

    @property
    def has_caught_up(self) -> bool:
        """Whether it has acted on every change that the store has told of, or may have missed."""
        return not self._must_read_all

    def on_time(self, now: float) -> None:
        if now < self.wake_at:
            return
        self._due_at = NEVER
        if self._unread is None:
            self._began_at = now
            self._effects.ask_store(Changes(self._to_touch()), self._on_changes)
        else:
            self._read_some(self._unread, now)

    def _to_touch(self) -> list[bytes]:
        if not self.store_evicts:
            return []
        untouched = self._untouched = self._untouched or list(self._lines)
        share = len(self._lines) // TOUCH_ROUNDS + 1
        some, untouched[-share:] = untouched[-share:], []
        return [self._lines[key_id].key for key_id in some if key_id in self._lines]

    def _on_changes(self, outcome: Outcome, now: float) -> None:
        if not isinstance(outcome, Changed):
            self._due_at = now + RETRY_S
            return
        for key in outcome.keys:
            if (line := self._lines.get(self._id_of(key))) and line.is_known:
                self._on_change(line, now)
        self._rounds_read_all = 0 if outcome.is_whole else self._rounds_read_all + 1
        self._must_read_all |= not outcome.is_whole
        self._unread = list(self._lines.values()) if self._must_read_all else []
        self._read_some(self._unread, now)

    def _read_some(self, unread: list[Line], now: float) -> None:
        if not unread:
            self._unread, self._must_read_all = None, False
            self._due_at = self._began_at + self.lease_s / 2
            self.until = max(self.until, self._began_at + self.lease_s)
            self._on_round(now)
            return
        some, unread[-KEYS_PER_TURN:] = unread[-KEYS_PER_TURN:], []
        some = [line for line in some if line.is_known]
        self._awaited, self._has_failed = len(some), False
        for line in some:
            compare = partial(self._compare, line.key_id)
            read(self._effects, line.key, line.questions, True, compare)
        if not some:
            self._due_at = now

    def _compare(self, key_id: bytes, outcome: Reading | Failed, now: float) -> None:
        """With the key's present line: the store will not name what this outcome shows."""
        if isinstance(outcome, Failed):
            self._has_failed = True
        elif (line := self._lines.get(key_id)) and line.differs_from(outcome, now):
            self._on_change(line, now)
        self._awaited -= 1
        if not self._awaited:
            self._due_at = now + RETRY_S * self._has_failed
            if self._has_failed:
                self._unread = None
