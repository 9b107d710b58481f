"""Finds the keys in the store that are not this server's, and deletes those that have moved away.

A store that goes back in time brings such keys back. Others may be somebody's only copy, as when
a Redis had keys before it joined, so they are counted and stay until the operator decides.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from distcache_core.databases import key_of, split_name
from distcache_core.keys import TOKENS
from distcache_core.shim_api import MAX_NAME_BYTES, Leftovers
from distcache_shim.effects import NEVER
from distcache_shim.moves.site import Site
from distcache_shim.moves.tasks import Steps, Task
from distcache_shim.moves.walks import WALK_KEYS, Walker
from distcache_shim.ownership import FOREIGN
from distcache_shim.stores.errands import Discard, Walk, Walked

STEP_PAUSE_S = 0.04
PERIOD_S = 3600.0
ROUTINE_PAUSE_S = 0.4
POLL_S = 0.05

_KEPT, _LEFT, _LEAVING = range(3)


class Sweeper:
    """It searches when the store may have gone back, after moves from it, and every hour."""

    def __init__(self, site: Site, now: float) -> None:
        self.kept = 0
        """How many keys the last search left alone."""
        self._site = site
        self._example = ""
        self._searches = 0
        self._walker: Walker | None = None
        self._history: str | None = None
        self._tokens = bytearray(TOKENS)
        """What becomes of a key of each token that is not this server's."""
        self._ledgers: set[bytes] = set()
        self._leaving: set[int] = set()
        self._dropped: list[bytes] = []
        self._task: Task | None = None
        self._dropping: Task | None = None
        self.use_map(now)

    @property
    def wake_at(self) -> float:
        wake_at = self._task.wake_at if self._task else NEVER
        return min(wake_at, self._dropping.wake_at) if self._dropping else wake_at

    def status(self, now: float) -> Leftovers:
        site, task, walker = self._site, self._task, self._walker
        trouble = task.trouble if task else None
        if walker and not site.is_current:
            trouble = f"{site.name} is not in touch with the controllers"
        purged = site.deletions.count
        found = Leftovers(purged, now - site.deletions.last_at if purged else 0.0, self.kept)
        share = walker.share if walker else None
        return replace(
            found, example=self._example, searches=self._searches, share=share, trouble=trouble
        )

    def use_map(self, now: float) -> None:
        site, name = self._site, self._site.name
        outgoing = [move for move in site.map.moves if move.source == name]
        self._tokens = bytearray(TOKENS)
        for part in site.map.vacated:
            if part.server == name:
                self._mark(part.first, part.last, _LEFT)
        for move in outgoing:
            self._mark(move.first, move.last, _LEAVING)
        ledgers = {site.ledger(move.number) for move in site.map.moves if move.target == name}
        ledgers |= {site.ledger(move.undoes) for move in outgoing if move.undoes}
        if dropped := self._ledgers - ledgers:
            self._dropped = [*self._dropped, *sorted(dropped)][-WALK_KEYS:]
            if self._dropping:
                self._dropping.cancel()
            self._dropping = Task(site.effects, self._drop_ledgers, now)
        leaving = {move.number for move in outgoing}
        has_ended = self._leaving - leaving or (self.kept and dropped)
        if has_ended and not site.has_more_to_give:
            self._search_if_needed(now)
        self._ledgers, self._leaving = ledgers, leaving

    def on_store(self, now: float) -> None:
        if self._site.store.history != self._history:
            self._history = self._site.store.history
            self._search_if_needed(now)

    def on_time(self, now: float) -> None:
        for task in (self._task, self._dropping):
            if task:
                task.on_time(now)

    def search(self, everything: bool, now: float, pause_s: float = STEP_PAUSE_S) -> None:
        """Starts afresh. With `everything` it deletes those keys too that it otherwise keeps."""
        if self._task:
            self._task.cancel()
        self._walker = Walker(self._walk)
        self._task = Task(
            self._site.effects, partial(self._search, self._walker, everything, pause_s), now
        )

    def _search_if_needed(self, now: float, pause_s: float = STEP_PAUSE_S) -> None:
        # memcached comes back empty, and a walk over it costs the items whose keys are not known.
        # A Redis that does not allow moves would log a denial for each try.
        if self._site.is_redis and not self._site.store.obstacle:
            self.search(False, now, pause_s)

    def _walk(self, task: Task, cursor: int) -> Steps[Walked]:
        site, states = self._site, bytes(self._site.ownership.states)

        def pick(keys: list[bytes]) -> list[bytes]:
            pairs = zip(keys, site.ownership.hasher.tokens_of(keys), strict=True)
            return [k for k, token in pairs if states[token] == FOREIGN or site.is_of_a_move(k)]

        return task.ask(Walk(cursor, WALK_KEYS, pick=pick), site.store.identity)

    def _search(self, walker: Walker, everything: bool, pause_s: float, task: Task) -> Steps[None]:
        kept, example = 0, ""
        while not walker.at_end:
            keys = yield from walker.step(task)
            if left := (yield from task.persist(partial(self._purge, task, keys, everything))):
                kept, example = kept + len(left), example or _example(left[0])
            yield from task.sleep(0 if walker.at_end else pause_s)
        self.kept, self._example, self._walker = kept, example, None
        self._searches += 1
        yield from task.sleep(PERIOD_S)
        self._search_if_needed(task.now, ROUTINE_PAUSE_S)

    def _purge(self, task: Task, keys: Sequence[bytes], everything: bool) -> Steps[list[bytes]]:
        """Returns those that it keeps. Each attempt judges by the map of its own moment."""
        site, store = self._site, self._site.store.identity
        confirmed: set[str] = set()
        while True:
            stale, doomed, kept = self._sort(keys, everything)
            if not (stale or doomed):
                return kept
            owners = {site.map.server_of(site.ownership.id_of(key)) for key in doomed}
            if not site.is_current:
                yield from task.sleep(POLL_S)
            elif owner := min(owners - confirmed, default=None):
                yield from site.known_stores.confirm(task, owner, store)
                confirmed.add(owner)
            else:
                removed = yield from task.ask(Discard([*doomed, *stale]), store)
                site.deletions.note(max(removed - len(stale), 0), task.now)
                return kept

    def _sort(self, keys: Sequence[bytes], everything: bool) -> tuple[list[bytes], ...]:
        """The ledgers of moves that are over, the other keys to delete, and those to keep."""
        site, stale = self._site, []
        fates: tuple[list[bytes], ...] = [], [], []
        for key, token in zip(keys, site.ownership.hasher.tokens_of(keys), strict=True):
            if site.is_of_a_move(key):
                stale += [key] * (not key_of(key).startswith(tuple(self._ledgers)))
            elif site.ownership.states[token] == FOREIGN:
                fates[self._tokens[token]].append(key)
        if everything:
            return stale, fates[_LEFT] + fates[_KEPT], []
        return stale, fates[_LEFT], fates[_KEPT]

    def _drop_ledgers(self, task: Task) -> Steps[None]:
        yield from task.ask(Discard(list(self._dropped)), self._site.store.identity)
        self._dropped = []

    def _mark(self, first: int, last: int, fate: int) -> None:
        self._tokens[first : last + 1] = bytes([fate]) * (last - first + 1)


def _example(name: bytes) -> str:
    database, key = split_name(name)
    text = key[:MAX_NAME_BYTES].decode(errors="backslashreplace")
    return f"{text} (database {database})" if database else text
