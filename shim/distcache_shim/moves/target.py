"""One move at its target: the work of each stage in `stages.py`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from random import Random

from distcache_core import peer_api
from distcache_core.controller_api import MoveProgress
from distcache_core.errors import Error
from distcache_core.fabric_map import Move
from distcache_core.peer_api import Handover
from distcache_core.rpc import Refused, Unavailable, UnknownCall
from distcache_shim.moves.deletions import span_of
from distcache_shim.moves.intake import Intake
from distcache_shim.moves.route import Route
from distcache_shim.moves.site import INTRODUCE_AFTER_S, Site
from distcache_shim.moves.stages import STAGES, Event, Serves, Stage
from distcache_shim.moves.tasks import Steps, Task
from distcache_shim.moves.walks import WALK_KEYS, Walker
from distcache_shim.stores.errands import Discard, Export, Functions, Ledger, Save, Spoiled, Walk

WALKED_PER_MOVED = 20
"""The source's keys are gone over at most this many times as fast as keys may move."""
STEP_PAUSE_S = 0.01
"""Between the steps of a walk that only deletes, and that no request waits for."""
POLL_S = 0.05
TOUCH_S = 1.0
RELEASE_PATIENCE_S = 5.0
MAX_COPIED_BYTES, KEY_OVERHEAD_BYTES = 16 << 20, 40
NO_HANDOVER = Handover((), 0.0, b"")

_FOUND = {
    "missing": Event.FOUND_NO_LEDGER,
    "open": Event.FOUND_OPEN_LEDGER,
    "sealed": Event.FOUND_SEALED_LEDGER,
}


class Target:
    def __init__(
        self,
        move: Move,
        site: Site,
        random: Random,
        take_over: Callable[[Handover, float], None],
        on_change: Callable[[float], None],
        is_new: bool,
        now: float,
    ) -> None:
        """`is_new` says that no shim has worked on the move yet. `on_change` is called when other
        keys may be served than before."""
        self.route = Route(move, site, partial(self.fire, Event.STORE_CHANGED))
        self.intake: Intake | None = None
        """There is one in the stages that serve settled keys."""
        self.ended = False
        self._site = site
        self._random = random
        self._take_over = take_over
        self._on_change = on_change
        self._is_new = is_new
        self._history = ""
        self._clean_history: str | None = None
        """The store's history at a time when it had no old keys of the tokens."""
        self._handover: Handover | None = None
        self._leases_end = now + site.map.fabric.tuning.lease_s
        self._walker: Walker | None = None
        self._copied: list[Sequence[bytes]] = []
        """The keys that the walk has met, unless they are many. That spares the source another."""
        self._waits_for: str | None = None
        if not move.number:
            self._enter(Stage.PREPARING, now)
        else:
            self._enter(Stage.OPENING if move.source or move.checked else Stage.INHERITING, now)

    @property
    def move(self) -> Move:
        return self.route.move

    @property
    def serves(self) -> Serves:
        return STAGES[self.stage][0]

    @property
    def pinned_to(self) -> str:
        """The only store on which the requests that have been let through may run, if any."""
        return (
            self.route.store if self.serves != Serves.NO_KEY or self.stage == Stage.CLOSING else ""
        )

    @property
    def tasks(self) -> list[Task]:
        return [self._task, *self.intake.tasks] if self.intake else [self._task]

    @property
    def progress(self) -> MoveProgress:
        route, stage = self.route, self.stage
        done = stage == Stage.READY or self.serves == Serves.EVERY_KEY
        is_copied = done or (self.intake and self.intake.is_copied)
        share = 1.0 if is_copied else self._walker.share if self._walker and self.intake else 0.0
        trouble = (
            self._task.trouble or self._waits_for or (self.intake.trouble if self.intake else None)
        )
        counts = route.keys, route.bytes, share
        return MoveProgress(self.move.number, *counts, done, trouble, stage.value, route.steps)

    def begin(self, move: Move, now: float) -> None:
        """Takes the move that was planned, now that it has begun."""
        self.route.move, self._is_new = move, True
        self._follow(Event.BEGUN, now)

    def on_store(self, now: float) -> None:
        """To be called when the site has heard from its store."""
        store = self._site.store
        is_same = (store.identity, store.history) == (self.route.store, self._history)
        if self.route.store and not is_same and self.stage != Stage.CLOSING:
            self.fire(Event.STORE_CHANGED, now)

    def end(self) -> None:
        self.ended = True
        for task in self.tasks:
            task.cancel()

    def fire(self, event: Event, now: float) -> None:
        self._follow(event, now)
        self._on_change(now)

    def _follow(self, event: Event, now: float) -> None:
        self._task.cancel()
        self._enter(STAGES[self.stage][1][event], now)

    def _enter(self, stage: Stage, now: float) -> None:
        self.stage, self._walker, self._waits_for = stage, None, None
        if stage in (Stage.PREPARING, Stage.OPENING):
            self.route.store = ""
        if self.serves == Serves.SETTLED_KEYS:
            self.intake = self.intake or Intake(self.route, self._on_change, now)
        elif self.intake:
            for task in self.intake.tasks:
                task.cancel()
            self.intake = None
        self._task = Task(self._site.effects, self._work, now)

    def _work(self, task: Task) -> Steps[None]:
        work = _WORK.get(self.stage)
        if work:
            event = yield from work(self, task)
            self.fire(event or Event.FINISHED, task.now)

    def _prepare(self, task: Task) -> Steps[None]:
        yield from self._meet_store(task)
        yield from self._await_current_map(task)
        site, move = self._site, self.move
        if not site.deletions.is_cleared(move, self._history):
            portions = span_of([move, *site.portions_after(move)])
            yield from self._delete_old_keys(task, STEP_PAUSE_S, portions)
            site.deletions.note_cleared(portions, self._history)
        self._clean_history = self._history

    def _open(self, task: Task) -> Steps[Event]:
        yield from self._meet_store(task)
        try:
            state = yield from task.ask(Ledger(self.route.ledger), on=self.route.store)
        except Spoiled as error:
            # The site has yet to hear of it.
            raise Unavailable(str(error)) from None
        if state != "missing":
            self._clean_history, self._is_new = self._history, False
        return _FOUND[state]

    def _claim(self, task: Task) -> Steps[None]:
        handover = NO_HANDOVER
        if self.move.source:
            handover = yield from task.persist(partial(self._ask_source, task, task.now))
        else:
            yield from task.sleep(self._leases_end - task.now)
            yield from self._await_current_map(task)
        if self._handover is None:
            self._take_over(handover, task.now)
        self._handover = handover

    def _clear(self, task: Task) -> Steps[None]:
        """A move that the first release began has no ledger, and keys that are here alone."""
        route, move, handover = self.route, self.move, self._handover or NO_HANDOVER
        has_old_keys = handover.sealed if move.undoes else move.checked or self._is_new
        is_same_store = self._clean_history == self._history
        if has_old_keys and not (is_same_store or handover.released_to == route.store):
            yield from self._delete_old_keys(task, 0.0, move)
        if handover.code:
            yield from route.ask(task, Functions(handover.code))
        # From here on the keys in the store may be this move's.
        self._clean_history = self._history
        yield from route.ask(task, Ledger(route.ledger, "open", mends=is_same_store))

    def _copy(self, task: Task) -> Steps[None]:
        route, intake = self.route, self.intake
        assert intake is not None
        self._walker, self._copied, size = (walker := route.walk_source()), [], 0
        while not (intake.is_copied or walker.at_end):
            began, keys = task.now, (yield from walker.step(task))
            yield from route.rest(task, began)
            size += sum(map(len, keys)) + KEY_OVERHEAD_BYTES * len(keys)
            self._copied.append(keys)
            if size > MAX_COPIED_BYTES:
                self._copied.clear()
            yield from intake.bring(task, keys, paced=True)
            while not intake.has_room:
                yield from task.sleep(POLL_S)
            if not walker.at_end:
                route.charge(max(WALK_KEYS / WALKED_PER_MOVED - len(keys), 0), 0, began)
                yield from route.keep_pace(task)
        while intake.has_set_aside:
            yield from task.sleep(POLL_S)
        intake.is_copied = True

    def _save(self, task: Task) -> Steps[None]:
        """Keys that were on disk at the source go to disk here, even if this store saves none."""
        to_disk = self._site.store.durable
        if self.move.source and not to_disk:
            to_disk = (self._handover or (yield from self._ask_source(task, task.now))).durable
        save = partial(self.route.ask, task, Save(self._random.getrandbits(63), to_disk))
        while waits_for := (yield from task.persist(save)):
            self._waits_for = waits_for.trouble
            self.route.steps += not waits_for.trouble
            yield from task.sleep(POLL_S)

    def _release(self, task: Task) -> Steps[None]:
        """A source that cannot delete keeps no move from ending: it purges the keys later."""
        walker, copied = self.route.walk_source(), [page for page in self._copied if page]
        walker.at_end, self._copied = bool(self._copied or not self.move.source), []
        while copied or not walker.at_end:
            began = task.now
            keys = copied.pop() if copied else (yield from walker.step(task))
            give_up_at = task.now + RELEASE_PATIENCE_S
            while not (yield from task.persist(partial(self._release_some, task, keys))):
                if task.now > give_up_at:
                    self._site.events["moves_unreleased"] += 1
                    return
                yield from task.sleep(TOUCH_S)
            yield from self.route.rest(task, began)
            yield from task.sleep(STEP_PAUSE_S * len(keys) / WALK_KEYS)

    def _seal(self, task: Task) -> Steps[None]:
        yield from self.route.ask(task, Ledger(self.route.ledger, "seal"))
        self.route.unreleased = 0

    def _watch(self, task: Task) -> Steps[None]:
        while True:
            yield from task.sleep(TOUCH_S)
            with suppress(Error):
                yield from self._touch_ledger(task)

    def _close(self, task: Task) -> Steps[None]:
        self._site.events["moves_reopened"] += 1
        self.route.unreleased = 0
        yield from self._site.see_off(task, self.move)
        # The pin goes only when the store has been through with those requests.
        with suppress(Error):
            yield from task.survey()

    def _inherit(self, task: Task) -> Steps[None]:
        yield from task.sleep(self._leases_end - task.now)
        self._take_over(NO_HANDOVER, task.now)

    def _meet_store(self, task: Task) -> Steps[None]:
        yield from self._site.await_store(task)
        self.route.store, self._history = self._site.store.identity, self._site.store.history

    def _await_current_map(self, task: Task) -> Steps[None]:
        while not self._site.is_current:
            self._waits_for = f"{self._site.name} is not in touch with the controllers"
            yield from task.sleep(POLL_S)
        self._waits_for = None

    def _ask_source(self, task: Task, since: float) -> Steps[Handover]:
        route = self.route
        if task.now - since >= INTRODUCE_AFTER_S:
            with suppress(Error):
                yield from self._site.introduce(task, self.move.source)
        claim = peer_api.Claim(self.move.number, route.store)
        return (yield from route.call(task, peer_api.CLAIM, claim))

    def _delete_old_keys(self, task: Task, pause_s: float, move: Move) -> Steps[None]:
        route, site = self.route, self._site
        pick = site.picker(move)
        walker = Walker(lambda task, cursor: route.ask(task, Walk(cursor, WALK_KEYS, pick=pick)))
        while not walker.at_end:
            if old := (yield from walker.step(task)):
                yield from task.persist(partial(self._delete, task, old))
            route.steps += 1
            if pause_s and not walker.at_end:
                yield from task.sleep(pause_s)
        self._clean_history = self._history

    def _delete(self, task: Task, keys: Sequence[bytes]) -> Steps[None]:
        route, site = self.route, self._site
        if site.map.forebears and not self.move.number and (strays := site.never_had(keys)):
            # They are looked at again each time, since the operator may have purged them.
            found = yield from route.ask(task, Export(strays, 1))
            if found.parcels or found.large:
                raise Refused(
                    f"the map has been restored, and the store of {site.name} has keys of the "
                    "tokens that may be the only ones. Restore a newer map, or run "
                    f"`distcache purge {site.name}`"
                )
        if self.move.source:
            # A source of the first release does not know the call, and is left to the porter.
            with suppress(UnknownCall):
                yield from site.known_stores.confirm(task, self.move.source, route.store)
        site.deletions.note((yield from route.ask(task, Discard(keys))), task.now)

    def _release_some(self, task: Task, keys: Sequence[bytes]) -> Steps[bool]:
        """Returns False if the source's store refuses."""
        if keys:
            yield from self._touch_ledger(task)
            try:
                yield from self.route.release(task, keys)
            except Refused:
                return False
            self.route.unreleased = max(self.route.unreleased - len(keys), 0)
            self.route.steps += 1
        return True

    def _touch_ledger(self, task: Task) -> Steps[None]:
        """That shows the store to be the same still, and keeps the ledger from being evicted."""
        look = Ledger(self.route.ledger, mends=self._site.may_lose_marks)
        if (yield from self.route.ask(task, look)) == "missing":
            self.fire(Event.STORE_CHANGED, task.now)
            raise Spoiled("the move's ledger is gone")


_WORK: dict[Stage, Callable[[Target, Task], Steps[Event | None]]] = {
    Stage.PREPARING: Target._prepare,
    Stage.OPENING: Target._open,
    Stage.CLAIMING: Target._claim,
    Stage.CLEARING: Target._clear,
    Stage.COPYING: Target._copy,
    Stage.SAVING: Target._save,
    Stage.RELEASING: Target._release,
    Stage.SEALING: Target._seal,
    Stage.DONE: Target._watch,
    Stage.CLOSING: Target._close,
    Stage.INHERITING: Target._inherit,
}
