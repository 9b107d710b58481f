"""A move's source: stops serving the tokens, then answers the target's calls from its store.

It keeps nothing on disk but the map. What is left to move is what is left in its store.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from distcache_core.controller_api import MoveProgress, Preparation
from distcache_core.errors import Error
from distcache_core.fabric_map import Move
from distcache_core.keys import token_of
from distcache_core.peer_api import (
    Claim,
    Handover,
    Listed,
    Listing,
    PieceGiven,
    PieceWanted,
    Pull,
    Pulled,
    Release,
)
from distcache_core.rpc import Denied, Empty, Refused, Unavailable
from distcache_shim.effects import LONG_AGO, NEVER
from distcache_shim.moves.large_keys import Shelf
from distcache_shim.moves.site import INTRODUCE_AFTER_S, Site
from distcache_shim.moves.tasks import Steps, Task
from distcache_shim.moves.walks import WALK_KEYS
from distcache_shim.stores import errands
from distcache_shim.stores.errands import Errand, Exported, Job, Spoiled, Walked

TAG_WALK_KEYS = 10_000
"""The keys that a step for one hash tag goes over. The store picks that tag's out by itself."""
FOLLOW_S = 0.1
INDEX_PAUSE_S = 0.005
LONGEST_BREAK_S = 120.0
"""While scripts run, each portion of a move is followed by a break as long as it took. So on any
machine they are served at full speed for half of the time."""
STALL_S = 3.0
"""A target that is silent for longer is stuck, and the rest of that time earns no break."""
KEEP_INDEX_S = 10.0
"""Between two portions of a move there are a few maps in which neither is under way or checked."""

T = TypeVar("T")
Reply = Callable[[T | Error], None]
Bequeath = Callable[
    [Callable[[bytes], bool], float], tuple[tuple[tuple[bytes, int, bytes], ...], float]
]


class _Source:
    """One move. While it is only planned, the keys are listed by their hash tags."""

    def __init__(self, move: Move, site: Site, open_at: float, now: float) -> None:
        """It begins, or is reported as prepared, no earlier than `open_at`."""
        self.move = move
        self.worked_s = 0.0
        self._heard_at = now
        self.handover: Handover | None = None
        """Without the receipts. It is there once the keys will never change again."""
        self.released_to = ""
        self.pick = site.picker(move)
        self.shelf = Shelf(site.effects)
        self.progress = MoveProgress(0, stage="preparing")
        self._site = site
        self._open_at = open_at
        bodies = (self._stop_serving, self._introduce) if move.number else (self._prepare,)
        self.tasks = [Task(site.effects, body, now) for body in bodies]

    @property
    def undone_ledger(self) -> bytes:
        return self._site.ledger(self.move.undoes) if self.move.undoes else b""

    def note_target(self, now: float) -> None:
        self.worked_s += min(now - self._heard_at, STALL_S)
        self._heard_at = now

    def _prepare(self, task: Task) -> Steps[None]:
        while True:
            began, share = task.now, (yield from self._index(task))
            rests = share == 1 and self._site.runs_scripts and task.now < self._open_at
            done, stage = share == 1 and not rests, "resting" if rests else "preparing"
            steps = self.progress.steps + (not done)
            self.progress = replace(self.progress, done=done, stage=stage, steps=steps)
            if self._site.runs_scripts:
                yield from task.rest(began)
            yield from task.sleep(FOLLOW_S if share == 1 else INDEX_PAUSE_S)

    def _stop_serving(self, task: Task) -> Steps[None]:
        site = self._site
        yield from site.see_off(task, self.move)
        yield from task.sleep(self._open_at - task.now)
        # The store keeps order, so by this answer every earlier write has its receipt.
        yield from task.persist(task.survey)
        code = yield from task.persist(lambda: task.ask(errands.Functions(), site.store.identity))
        state, look = None, errands.Ledger(self.undone_ledger)
        if self.move.undoes:
            state = yield from task.persist(lambda: task.ask(look, site.store.identity))
        while True:
            share = yield from self._index(task)
            self.handover = Handover((), 0.0, code, sealed=state == "sealed")
            if share == 1:
                yield from task.sleep(FOLLOW_S)

    def _introduce(self, task: Task) -> Steps[None]:
        yield from task.sleep(INTRODUCE_AFTER_S)
        yield from self._site.introduce(task, self.move.target)

    def _index(self, task: Task) -> Steps[float]:
        site = self._site
        kind = (
            self.undone_ledger,
            site.ownership.hasher.tokens_of,
            bool(site.portions_after(self.move)),
        )
        index = errands.Index(self.move.number, site.has_more_to_give, *kind)
        return task.persist(lambda: task.ask(index, site.store.identity))


class Outgoing:
    """The methods that take calls raise an `Error`, or see that `reply` is called."""

    def __init__(self, site: Site, bequeath: Bequeath, open_at: float) -> None:
        """`bequeath` is that of `Receipts`. Until `open_at`, an earlier shim's leases may last."""
        self._site = site
        self._bequeath = bequeath
        self._open_at = open_at
        self._sources: list[_Source] = []
        self._has_index = False
        self._drop_index_at = NEVER
        self._break_until = LONG_AGO

    @property
    def wake_at(self) -> float:
        timers = [task.wake_at for source in self._sources for task in source.tasks]
        return min([self._drop_index_at, *timers, *(s.shelf.wake_at for s in self._sources)])

    @property
    def preparations(self) -> list[Preparation]:
        planned = [source for source in self._sources if not source.move.number]
        return [
            Preparation(s.move, replace(s.progress, trouble=s.tasks[0].trouble)) for s in planned
        ]

    def use_map(self, now: float) -> None:
        """Call it after `Ownership` has the map, and so takes no more requests for the tokens."""
        site, before = self._site, {s.move.number or s.move: s for s in self._sources}
        self._sources, numbers = [], {0, *(move.number for move in site.map.moves)}
        for ended in [source for source in before.values() if source.move.number not in numbers]:
            ended.note_target(now)
            if site.runs_scripts and site.portions_after(ended.move):
                self._break_until = now + min(ended.worked_s, LONGEST_BREAK_S)
        for move in (*site.map.moves, *site.map.planned):
            if move.source == site.name and (move.number or move.checked):
                known = before.pop(move.number or move, None)
                open_at = self._open_at if move.number else self._break_until
                self._sources.append(known or _Source(move, site, open_at, now))
        for source in before.values():
            for task in source.tasks:
                task.cancel()
        if self._sources:
            self._has_index, self._drop_index_at = True, NEVER
        elif self._has_index:
            self._drop_index_at = min(
                self._drop_index_at, now + KEEP_INDEX_S * site.has_more_to_give
            )
            self.on_time(now)

    def on_time(self, now: float) -> None:
        for source in self._sources:
            source.shelf.on_time(now)
            for task in source.tasks:
                task.on_time(now)
        if now >= self._drop_index_at:
            # Or Redis would keep the names of changed keys for it, and nobody would read them.
            self._has_index, self._drop_index_at = False, NEVER
            self._site.effects.run_errand(Errand(errands.Index()), lambda *_: None)

    def claim(self, claim: Claim, caller: str, reply: Reply[Handover], now: float) -> None:
        source, site = self._find(claim.move, claim.store, caller), self._site
        source.tasks[1].cancel()
        if source.handover is None:
            cause = source.tasks[0].trouble or f"{site.name} waits for its copies' leases to end"
            raise Unavailable(cause)
        first, last = source.move.first, source.move.last
        receipts, memory_s = self._bequeath(lambda key_id: first <= token_of(key_id) <= last, now)
        handover = replace(source.handover, receipts=receipts, memory_s=memory_s)
        reply(replace(handover, durable=site.store.durable, released_to=source.released_to))

    def list_keys(self, listing: Listing, caller: str, reply: Reply[Listed], now: float) -> None:
        source = self._find(listing.move, listing.store, caller)
        source.note_target(now)

        def listed(walked: Walked) -> Listed:
            return Listed(tuple(walked.keys), walked.cursor, walked.share, self._site.runs_scripts)

        count = WALK_KEYS if listing.tag is None else TAG_WALK_KEYS
        walk = errands.Walk(listing.cursor, count, listing.tag, source.undone_ledger, source.pick)
        walk = replace(walk, tokens=(source.move.first, source.move.last))
        self._run(walk, listing.store, listed, reply)

    def pull(self, pull: Pull, caller: str, reply: Reply[Pulled], now: float) -> None:
        source = self._find(pull.move, pull.store, caller)
        source.note_target(now)
        self._check_keys(source, (*pull.keys, *(b"{%b}" % tag for tag in pull.tags)))

        def pulled(found: Exported) -> Pulled | Error:
            if found.refused and not pull.store:
                return Refused(next(iter(found.refused.values())))
            aside = tuple(found.written), tuple(found.large), found.refused
            return Pulled(tuple(found.parcels), found.covered, found.tagged, *aside)

        ledger = source.undone_ledger, bool(source.move.undoes and source.move.checked)
        export = errands.Export(pull.keys, pull.max_bytes, pull.tags, *ledger, not pull.store)
        self._run(export, pull.store, pulled, reply)

    def give_piece(
        self, wanted: PieceWanted, caller: str, reply: Reply[PieceGiven], now: float
    ) -> None:
        source = self._find(wanted.move, wanted.store, caller)
        self._check_keys(source, (wanted.key,))
        dump = errands.Dump(wanted.key, source.undone_ledger if source.move.checked else b"")
        try:
            reply(PieceGiven(source.shelf.give(wanted, self._errand(dump, wanted.store), now)))
        except Spoiled as error:
            raise Unavailable(str(error)) from None

    def release(self, release: Release, caller: str, reply: Reply[Empty], now: float) -> None:
        source = self._find(release.move, release.store, caller)
        self._check_keys(source, release.keys)
        source.released_to = release.store
        discard = errands.Discard(release.keys, source.undone_ledger)
        self._run(discard, release.store, lambda _: Empty(), reply)

    def _errand(self, job: Job[Any], targets_store: str) -> Errand:
        if not self._site.store.version:
            raise Unavailable(f"{self._site.name} has not reached its store yet")
        return Errand(job, self._site.store.identity, targets_store)

    def _run(
        self, job: Job[T], targets_store: str, answer: Callable[[T], Any], reply: Reply[Any]
    ) -> None:
        def done(result: Any, now: float) -> None:
            if isinstance(result, Spoiled):
                result = Unavailable(str(result))
            reply(result if isinstance(result, Error) else answer(result))

        self._site.effects.run_errand(self._errand(job, targets_store), done)

    def _find(self, number: int, targets_store: str, caller: str) -> _Source:
        """A late call for a move that is over must not touch keys that have since come back."""
        site = self._site
        source = next((s for s in self._sources if number and s.move.number == number), None)
        if source is None:
            raise Unavailable(f"the map that {site.name} has lacks this move")
        if source.move.target != caller:
            raise Denied(f"{caller} is not the move's target")
        if (source.move.checked or source.move.undoes) and not targets_store:
            raise Denied(f"{caller} has gone back to a release that cannot finish this move")
        if targets_store and targets_store == site.store.identity:
            raise Denied(f"{site.name} and {caller} reach one and the same store")
        return source

    def _check_keys(self, source: _Source, keys: tuple[bytes, ...]) -> None:
        if len(source.pick(keys)) < len(keys):
            raise Denied("a key is not among those that move")
