"""Settles a move's keys at its target: first those that requests wait for, then all the others.

A key is *settled* when the target's store has the last word on it. Each step towards that has a
task of its own, so a source that is slow, or a key that is large or refused, holds up only the
requests that need it. The tasks need not agree: `Admit` never replaces a settled key.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from distcache_core import peer_api
from distcache_core.errors import Error
from distcache_core.keys import tag_of
from distcache_core.rpc import Refused
from distcache_shim.effects import NEVER
from distcache_shim.memory import Memory
from distcache_shim.moves import large_keys
from distcache_shim.moves.route import Route
from distcache_shim.moves.tasks import Steps, Task
from distcache_shim.stores.errands import Admit, Age, cannot_move

BATCH_KEYS = 256
BATCH_BYTES = 1 << 20
BATCHES_PER_S = 10
"""At a low rate, batches shrink so that there are about this many."""
MAX_WANTED = 1 << 18
"""Beyond this, what requests have asked for is forgotten. Their retries ask again."""
MAX_SET_ASIDE = 1024
"""The walk waits while so many keys are large or refused."""
FIRST_RETRY_S, LAST_RETRY_S = 0.2, 5.0
RETRIED_BYTES_PER_S = 2 << 20
"""A large key that the target refuses is read again at no more than this rate."""

Queue = dict[bytes, None]


@dataclass
class _Refusal:
    reason: str
    pause_s: float
    retry_at: float


class Intake:
    """What it remembers holds for one store, for as long as that does not go back in time."""

    def __init__(self, route: Route, on_settled: Callable[[float], None], now: float) -> None:
        self.is_copied = not route.move.source
        """Whether every key has been settled. Those that are written still need their marks."""
        self._route = route
        self._id_of = route.site.ownership.id_of
        self._on_settled = on_settled
        self._settled, self._marked, self._whole_tags = Memory(), Memory(), Memory()
        self._asked: set[bytes] = set()
        self._to_mark: set[bytes] = set()
        self._to_look_up: Queue = {}
        self._to_pull: Queue = {}
        self._tags_to_pull: Queue = {}
        self._tags_to_walk: Queue = {}
        self._unmarked: dict[bytes, set[bytes]] = {}
        """For each tag whose keys are known, those that have no mark yet."""
        self._large: dict[bytes, bool] = {}
        """For each, whether the source's is newer than any here."""
        self._refused: dict[bytes, _Refusal] = {}
        bodies = self._look_ups, self._pulls, self._tag_walks, self._large_keys, self._retries
        self.tasks = [Task(route.site.effects, body, now) for body in bodies]

    @property
    def trouble(self) -> str | None:
        refused = next((refusal.reason for refusal in self._refused.values()), None)
        return refused or next((task.trouble for task in self.tasks if task.trouble), None)

    @property
    def has_room(self) -> bool:
        return len(self._large) + len(self._refused) < MAX_SET_ASIDE

    @property
    def has_set_aside(self) -> bool:
        return bool(self._large or self._refused)

    def has(self, key_id: bytes, to_write: bool) -> bool:
        if to_write and self._route.move.source:
            return key_id in self._marked
        return self.is_copied or key_id in self._settled

    def has_tag(self, tag: bytes) -> bool:
        """Whether all keys under a hash tag may be written."""
        return not self._route.move.source or self._id_of(tag) in self._whole_tags

    def want(
        self, keys: Collection[bytes], to_mark: Iterable[bytes], tags: Iterable[bytes], now: float
    ) -> None:
        """Takes what a request waits for. The requests that came with it share its batch."""
        if len(self._asked) + len(self._tags_to_pull) + len(self._unmarked) > MAX_WANTED:
            self._forget_wants()
        self._asked.update(keys)
        self._to_mark.update(to_mark)
        new = [tag for tag in tags if tag not in self._unmarked and tag not in self._tags_to_walk]
        self._tags_to_pull |= dict.fromkeys(new)
        (self._to_pull if new else self._to_look_up).update(dict.fromkeys(keys))
        self._rouse(now)

    def bring(self, task: Task, keys: Sequence[bytes], paced: bool) -> Steps[None]:
        """Ends when each of the keys is settled, or set aside for another task."""
        route, left = self._route, dict.fromkeys(keys)
        while left:
            lacking = yield from task.persist(partial(self._look_up, task, _take(left)))
            while lacking:
                count, max_bytes = BATCH_KEYS, BATCH_BYTES
                if paced:
                    yield from route.keep_pace(task)
                    tuning = route.site.map.fabric.tuning
                    count = tuning.move_keys_per_s // BATCHES_PER_S + 1
                    max_bytes = min(max_bytes, int(tuning.move_mib_per_s * 2**20 / BATCHES_PER_S))
                pull = partial(self._pull, task, lacking[:count], (), max_bytes, paced)
                began = task.now
                lacking = (yield from task.persist(pull)) + lacking[count:]
                if paced:
                    yield from route.rest(task, began)

    def _look_ups(self, task: Task) -> Steps[None]:
        """Keys that have come already are served without a word to the source."""
        while True:
            while not self._to_look_up:
                yield from task.doze()
            keys = _take(self._to_look_up)
            try:
                lacking = yield from self._look_up(task, keys)
            except Error:
                self._to_look_up |= dict.fromkeys(keys)
                raise
            aside = self._large.keys() | self._refused.keys()
            self._to_pull |= dict.fromkeys(key for key in lacking if key not in aside)
            self._hand_on(task)

    def _pulls(self, task: Task) -> Steps[None]:
        while True:
            while not (self._to_pull or self._tags_to_pull):
                yield from task.doze()
            keys, tags = _take(self._to_pull), _take(self._tags_to_pull)
            try:
                left = yield from self._pull(task, keys, tags, BATCH_BYTES)
            except Error:
                self._to_pull |= dict.fromkeys(keys)
                # Those that came with a tag have not been looked up, and may be here.
                self._to_look_up |= dict.fromkeys(keys)
                self._tags_to_pull |= dict.fromkeys(tags)
                self._rouse(task.now)
                raise
            self._to_pull |= dict.fromkeys(left)
            self._hand_on(task)

    def _tag_walks(self, task: Task) -> Steps[None]:
        """For a tag that the source has not listed: it has many keys, or there is no index."""
        while True:
            while not self._tags_to_walk:
                yield from task.doze()
            tag, unmarked = next(iter(self._tags_to_walk)), set[bytes]()
            walker = self._route.walk_source(tag)
            while not walker.at_end:
                keys = [key for key in (yield from walker.step(task)) if tag_of(key) == tag]
                self._to_mark.update(keys)
                yield from self.bring(task, keys, paced=False)
                unmarked.update(key for key in keys if self._id_of(key) not in self._marked)
            self._tags_to_walk.pop(tag, None)
            self._await_marks(tag, unmarked, task.now)
            self._tags_to_pull |= self._tags_to_walk
            self._tags_to_walk.clear()
            self._hand_on(task)

    def _large_keys(self, task: Task) -> Steps[None]:
        route = self._route
        while True:
            while not self._large:
                yield from task.doze()
            yield from route.keep_pace(task, unless=lambda: self._asked & self._large.keys())
            key = min(self._asked & self._large.keys(), default=next(iter(self._large)))
            look = Admit(route.ledger, [key], takes_back=self._large[key])
            if (yield from self._admit(task, look)):
                yield from self._carry(task, key)
            del self._large[key]
            self._hand_on(task)

    def _carry(self, task: Task, key: bytes) -> Steps[None]:
        route, began, size, staged = self._route, task.now, 0, {}
        try:
            if fetched := (yield from large_keys.fetch(task, route, key)):
                size = fetched.size
                staged[key] = yield from large_keys.stage(task, route, fetched)
        except Refused as error:
            self._refuse(key, cannot_move(key, error), task.now, size / RETRIED_BYTES_PER_S)
            return
        newer = [key] * self._large[key]
        admit = Admit(route.ledger, [key], fetched=True, staged=staged, newer=newer)
        yield from task.persist(partial(self._admit, task, admit))
        if key in self._refused:
            self._refused[key].retry_at += size / RETRIED_BYTES_PER_S
        else:
            route.count(len(staged), size)
        route.charge(1, size, began)

    def _retries(self, task: Task) -> Steps[None]:
        while True:
            due = [key for key, refusal in self._refused.items() if refusal.retry_at <= task.now]
            for key in due:
                self._refused[key].retry_at = NEVER
            if due:
                yield from self.bring(task, due, paced=False)
                self._hand_on(task)
            retry_at = min([refusal.retry_at for refusal in self._refused.values()], default=NEVER)
            yield from task.doze(max(retry_at - task.now, FIRST_RETRY_S))

    def _look_up(self, task: Task, keys: Sequence[bytes]) -> Steps[list[bytes]]:
        """Returns those that must be pulled."""
        route = self._route
        return self._admit(task, Admit(route.ledger, keys, takes_back=bool(route.move.undoes)))

    def _pull(
        self,
        task: Task,
        keys: Sequence[bytes],
        tags: Sequence[bytes],
        max_bytes: int,
        paced: bool = False,
    ) -> Steps[list[bytes]]:
        """Returns those of the keys, and of the tags' keys, that the source had no room for."""
        route, began = self._route, task.now
        pull = peer_api.Pull(route.move.number, tuple(keys), max_bytes, route.store, tuple(tags))
        pulled = yield from route.call(task, peer_api.PULL, pull)
        keys = peer_api.with_tagged(keys, pulled.tagged)
        self._to_mark.update(*pulled.tagged.values())
        for key, reason in pulled.refused.items():
            self._refuse(key, reason, task.now)
        for key in pulled.large:
            if key not in self._refused or self._refused[key].retry_at == NEVER:
                self._large[key] = key in pulled.written
        aside = {*pulled.large, *pulled.refused}
        answered = [key for key in keys[: pulled.covered] if key not in aside]
        age = Age(task.now - began, task.now)
        admit = Admit(
            route.ledger, answered, (), True, pulled.parcels, age, newer=set(pulled.written)
        )
        yield from self._admit(task, admit)
        for tag in tags:
            if tag in pulled.tagged:
                self._await_marks(tag, pulled.tagged[tag], task.now)
            else:
                self._tags_to_walk[tag] = None
        self._to_look_up |= dict.fromkeys(key for key in pulled.large if key in self._asked)
        if paced:
            size = sum(len(parcel.key) + len(parcel.content) for parcel in pulled.parcels)
            route.charge(len(pulled.parcels), size, began)
        self._rouse(task.now)
        return list(keys[pulled.covered :])

    def _admit(self, task: Task, admit: Admit) -> Steps[list[bytes]]:
        """Returns the keys that are lacking."""
        route, to_mark = self._route, self._to_mark.intersection(admit.keys)
        if self.is_copied:
            # Once the ledger is sealed no mark protects a key, so a late parcel must not come.
            admit = Admit(admit.ledger, admit.keys, fetched=True)
        admit = replace(admit, to_mark=to_mark, mends=route.site.may_lose_marks)
        admitted = yield from route.ask(task, admit)
        route.count(*admitted.stored)
        for key, reason in (admitted.refused | admitted.unmarked).items():
            self._refuse(key, reason, task.now)
        unsettled = {*admitted.lacking, *admitted.refused}
        settled = [key for key in admit.keys if key not in unsettled]
        marked = [key for key in settled if key in to_mark and key not in admitted.unmarked]
        if marked and route.site.may_lose_marks:
            # Were a mark lost, the source's value would return once a client had deleted the key.
            yield from route.release(task, marked)
        for key in settled if self._refused else ():
            if key not in admitted.unmarked:
                self._refused.pop(key, None)
        # Some may have been asked for a write meanwhile.
        self._to_look_up |= dict.fromkeys(sorted(self._to_mark.intersection(settled) - to_mark))
        self._note(settled, marked, task.now)
        self._rouse(task.now)
        return admitted.lacking

    def _note(self, settled: Sequence[bytes], marked: Sequence[bytes], now: float) -> None:
        for key in marked:
            self._to_mark.discard(key)
            self._marked.add(self._id_of(key))
            if (tag := tag_of(key)) in self._unmarked and tag:
                self._unmarked[tag].discard(key)
                self._note_if_whole(tag)
        asked = self._asked.intersection(settled).union(marked)
        for key in asked:
            self._settled.add(self._id_of(key))
        self._asked -= asked - self._to_mark
        if asked:
            self._on_settled(now)

    def _await_marks(self, tag: bytes, keys: Iterable[bytes], now: float) -> None:
        self._unmarked[tag] = {key for key in keys if self._id_of(key) not in self._marked}
        self._to_mark |= self._unmarked[tag]
        self._asked |= self._unmarked[tag]
        self._to_look_up |= dict.fromkeys(sorted(self._unmarked[tag]))
        if self._note_if_whole(tag):
            self._on_settled(now)

    def _note_if_whole(self, tag: bytes) -> bool:
        if is_whole := not self._unmarked[tag]:
            del self._unmarked[tag]
            self._whole_tags.add(self._id_of(tag))
        return is_whole

    def _refuse(self, key: bytes, reason: str, now: float, least_pause_s: float = 0.0) -> None:
        earlier = self._refused.get(key)
        if earlier or key not in self._asked or len(self._refused) < MAX_WANTED:
            pause_s = min(2 * earlier.pause_s, LAST_RETRY_S) if earlier else FIRST_RETRY_S
            self._refused[key] = _Refusal(reason, pause_s, now + max(pause_s, least_pause_s))
            self.tasks[-1].rouse(now)

    def _forget_wants(self) -> None:
        for wants in (self._asked, self._to_look_up, self._to_pull, self._tags_to_pull):
            wants.clear()
        for wants_of_tags in (self._to_mark, self._tags_to_walk, self._unmarked):
            wants_of_tags.clear()

    def _rouse(self, now: float) -> None:
        queues = self._to_look_up, self._to_pull or self._tags_to_pull, self._tags_to_walk
        for task, queue in zip(self.tasks, (*queues, self._large), strict=False):
            if queue:
                task.rouse(now)

    def _hand_on(self, task: Task) -> None:
        """Ends one task's round, and lets those go on that it has made work for."""
        task.trouble = None
        self._rouse(task.now)


def _take(queue: Queue) -> list[bytes]:
    """Removes a batch from its front."""
    batch: list[bytes] = []
    size = 0
    for key in queue:
        batch.append(key)
        if (size := size + len(key)) >= BATCH_BYTES or len(batch) >= BATCH_KEYS:
            break
    for key in batch:
        del queue[key]
    return batch
