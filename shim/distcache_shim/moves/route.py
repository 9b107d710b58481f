"""A move's two stores as its target reaches them, and the count of what has come over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from distcache_core import peer_api
from distcache_core.fabric_map import Move
from distcache_core.peer_api import Listed
from distcache_core.rpc import Method
from distcache_shim.effects import LONG_AGO
from distcache_shim.moves.site import Site
from distcache_shim.moves.tasks import Request, Steps, Task
from distcache_shim.moves.walks import Walker
from distcache_shim.stores.errands import Job, Spoiled

LONGEST_PAUSE_S = 0.25
"""A pause is cut into such parts, so that a new rate soon takes effect."""

T = TypeVar("T")


class Route:
    def __init__(self, move: Move, site: Site, on_spoiled: Callable[[float], None]) -> None:
        self.move = move
        self.site = site
        self.store = ""
        """The identity of the target's store, for which all that is known here holds."""
        self.keys = self.bytes = self.steps = 0
        self.unreleased = 0
        """About how many keys both stores have."""
        self._on_spoiled = on_spoiled
        self._is_gentle = False
        self._paid_until = LONG_AGO
        self._owed_keys = self._owed_bytes = 0.0

    @property
    def ledger(self) -> bytes:
        return self.site.ledger(self.move.number)

    def ask(self, task: Task, job: Job[T]) -> Steps[T]:
        try:
            return (yield from task.ask(job, on=self.store))
        except Spoiled:
            self._on_spoiled(task.now)
            raise

    def call(self, task: Task, method: Method[Request, T], request: Request) -> Steps[T]:
        return task.call(self.move.source, method, request)

    def walk_source(self, tag: bytes | None = None) -> Walker:
        return Walker(partial(self._list, tag))

    def release(self, task: Task, keys: Sequence[bytes]) -> Steps[None]:
        release = peer_api.Release(self.move.number, tuple(keys), self.store)
        yield from self.call(task, peer_api.RELEASE, release)

    def count(self, keys: int, size: int) -> None:
        self.keys += keys
        self.bytes += size
        self.unreleased += keys
        self.site.events.update(keys_moved_in=keys, bytes_moved_in=size)

    def charge(self, keys: float, size: float, began: float) -> None:
        """Counts work that no client waited for against the fabric's rates for moves."""
        if not (self._owed_keys or self._owed_bytes):
            self._paid_until = began
        self._owed_keys += keys
        self._owed_bytes += size

    def rest(self, task: Task, began: float) -> Steps[None]:
        """After work that no client waited for. Scripts take the same interpreter as moves do."""
        if self._is_gentle:
            yield from task.rest(began)

    def keep_pace(self, task: Task, unless: Callable[[], object] = bool) -> Steps[None]:
        while not unless():
            tuning, past_s = self.site.map.fabric.tuning, max(task.now - self._paid_until, 0)
            keys_per_s, bytes_per_s = tuning.move_keys_per_s, tuning.move_mib_per_s * 2**20
            self._owed_keys = self._owed_keys and max(self._owed_keys - past_s * keys_per_s, 0)
            self._owed_bytes = self._owed_bytes and max(self._owed_bytes - past_s * bytes_per_s, 0)
            self._paid_until = task.now
            if (left_s := max(self._owed_keys / keys_per_s, self._owed_bytes / bytes_per_s)) < 1e-3:
                return
            yield from task.doze(min(left_s, LONGEST_PAUSE_S))

    def _list(self, tag: bytes | None, task: Task, cursor: int) -> Steps[Listed]:
        listing = peer_api.Listing(self.move.number, cursor, tag, self.store)
        listed = yield from self.call(task, peer_api.LIST, listing)
        self.steps += tag is None
        self._is_gentle = listed.runs_scripts
        return listed
