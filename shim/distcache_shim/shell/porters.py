"""Runs errands in the store, in the background: large ones on one thread, the rest on another."""

from __future__ import annotations

import threading
from collections.abc import Callable
from queue import SimpleQueue

from distcache_core.errors import Error
from distcache_core.rpc import Unavailable
from distcache_shim.stores.errands import Errand, LargeJob, Porter

MAX_WAITING = 64

Done = Callable[[object], None]


class _Worker:
    def __init__(self, porter: Porter, name: str) -> None:
        self.is_busy = False
        self.queue: SimpleQueue[tuple[Errand, Done] | Porter | None] = SimpleQueue()
        """Errands; a porter to go on with; or None, to stop."""
        threading.Thread(target=self._work, args=(porter,), name=name, daemon=True).start()

    def _work(self, porter: Porter) -> None:
        while (item := self.queue.get()) is not None:
            if isinstance(item, tuple):
                self._run(porter, *item)
            else:
                porter.close()
                porter = item
            # It may hold a large key.
            del item
        porter.close()

    def _run(self, porter: Porter, errand: Errand, done: Done) -> None:
        self.is_busy = True
        try:
            result = porter.run(errand)
        except Error as error:
            result = error.with_traceback(None)
        self.is_busy = False
        done(result)


class Porters:
    def __init__(self, open_porter: Callable[[str], Porter]) -> None:
        """`open_porter` is given a word for what the porter is to do."""
        self._workers = {word: _Worker(open_porter(word), word) for word in ("errands", "large")}

    @property
    def is_moving_large_key(self) -> bool:
        """Redis answers nobody while it dumps or restores one."""
        return self._workers["large"].is_busy

    def start(self, errand: Errand, done: Done) -> Error | None:
        """`done` is called on another thread, with the result or an `Error`; unless this returns
        one."""
        queue = self._workers["large" if isinstance(errand.job, LargeJob) else "errands"].queue
        if queue.qsize() >= MAX_WAITING:
            return Unavailable("the store is far behind with the work of moves")
        queue.put((errand, done))
        return None

    def replace(self, open_porter: Callable[[str], Porter]) -> None:
        for word, worker in self._workers.items():
            worker.queue.put(open_porter(word))

    def close(self) -> None:
        for worker in self._workers.values():
            worker.queue.put(None)
