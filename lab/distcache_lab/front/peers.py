"""The policies that Cache-on-Track is compared with. Each takes a key, and says if it was a hit."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, MutableMapping
from heapq import heappop, heappush

from cachetools import LFUCache, LRUCache

Access = Callable[[bytes], bool]


def lru(lines: int) -> Access:
    return _through(LRUCache(lines))


def lfu(lines: int) -> Access:
    return _through(LFUCache(lines))


def _through(cache: MutableMapping[bytes, bool]) -> Access:
    def access(key: bytes) -> bool:
        if key in cache:
            return cache[key]
        cache[key] = True
        return False

    return access


class Arc:
    """Megiddo and Modha's adaptive replacement cache."""

    def __init__(self, lines: int) -> None:
        self._lines = lines
        self._wanted_once = 0.0
        self._once: OrderedDict[bytes, None] = OrderedDict()
        self._often: OrderedDict[bytes, None] = OrderedDict()
        self._once_gone: OrderedDict[bytes, None] = OrderedDict()
        self._often_gone: OrderedDict[bytes, None] = OrderedDict()

    def __call__(self, key: bytes) -> bool:
        once, often, lines = self._once, self._often, self._lines
        once_gone, often_gone = self._once_gone, self._often_gone
        if key in often or key in once:
            once.pop(key, None)
            often[key] = None
            often.move_to_end(key)
            return True
        if key in once_gone:
            step = max(len(often_gone) / len(once_gone), 1)
            self._wanted_once = min(self._wanted_once + step, lines)
            self._make_room(on_a_tie=False)
            often[key] = once_gone.pop(key)
        elif key in often_gone:
            step = max(len(once_gone) / len(often_gone), 1)
            self._wanted_once = max(self._wanted_once - step, 0)
            self._make_room(on_a_tie=True)
            often[key] = often_gone.pop(key)
        else:
            known = len(once) + len(often) + len(once_gone) + len(often_gone)
            if len(once) == lines:
                once.popitem(last=False)
            elif known >= lines:
                if len(once) + len(once_gone) == lines:
                    once_gone.popitem(last=False)
                elif known == 2 * lines:
                    often_gone.popitem(last=False)
                self._make_room(on_a_tie=False)
            once[key] = None
        return False

    def _make_room(self, on_a_tie: bool) -> None:
        over = len(self._once) - self._wanted_once
        if self._once and (over > 0 or (on_a_tie and over == 0) or not self._often):
            self._once_gone[self._once.popitem(last=False)[0]] = None
        else:
            self._often_gone[self._often.popitem(last=False)[0]] = None


class Lru2:
    """O'Neil, O'Neil and Weikum's LRU-2: evicts the key whose second last read is the oldest."""

    def __init__(self, lines: int, history: int) -> None:
        """It remembers the last read of `history` evicted keys."""
        self._lines = lines
        self._clock = 0
        self._reads: dict[bytes, tuple[int, int]] = {}
        self._order: list[tuple[tuple[int, int], bytes]] = []
        self._history: LRUCache[bytes, int] = LRUCache(history)

    def __call__(self, key: bytes) -> bool:
        reads = self._reads
        self._clock += 1
        if key in reads:
            reads[key] = reads[key][1], self._clock
            return True
        last = self._history.pop(key, 0)
        while len(reads) >= self._lines:
            times, oldest = heappop(self._order)
            if times == reads[oldest]:
                self._history[oldest] = reads.pop(oldest)[1]
            else:
                heappush(self._order, (reads[oldest], oldest))
        reads[key] = last, self._clock
        heappush(self._order, (reads[key], key))
        return False
