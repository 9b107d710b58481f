"""A walk through a store's keys that keeps its place whatever fails on the way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from distcache_core.rpc import Refused
from distcache_shim.moves.tasks import Steps, Task

WALK_KEYS = 2000
"""The keys that one step goes over. Redis serves nobody meanwhile."""


class Page(Protocol):
    @property
    def keys(self) -> Sequence[bytes]: ...
    @property
    def cursor(self) -> int: ...
    @property
    def share(self) -> float: ...


class Walker:
    """Meets every key that is there throughout, and may meet one twice.

        while not walker.at_end:
            keys = yield from walker.step(task)

    A step that fails is repeated.
    """

    def __init__(self, fetch: Callable[[Task, int], Steps[Page]]) -> None:
        """`fetch` gets the page at a cursor."""
        self.at_end = False
        self.share = 0.0
        self._fetch = fetch
        self._cursor = 0

    def step(self, task: Task) -> Steps[Sequence[bytes]]:
        page = yield from task.persist(partial(self._try, task))
        self._cursor, self.share, self.at_end = page.cursor, page.share, not page.cursor
        return page.keys

    def _try(self, task: Task) -> Steps[Page]:
        try:
            return (yield from self._fetch(task, self._cursor))
        except Refused:
            # Only the store can tell that a cursor has not outlived its restart.
            self._cursor, self.share = 0, 0.0
            raise
