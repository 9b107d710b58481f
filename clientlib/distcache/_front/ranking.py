"""A set of keys that knows its coldest."""

from __future__ import annotations

from heapq import heapify, heappop, heappush, heapreplace
from math import inf


class Tracked:
    """What is known of one key."""

    __slots__ = (
        "barred_until",
        "credit",
        "hotness",
        "is_marginal",
        "key_id",
        "refusal",
        "value_bytes",
    )

    def __init__(self, key_id: bytes) -> None:
        self.key_id = key_id
        self.hotness = 0.0
        """Its own reads less its writes, decayed."""
        self.credit = 0.0
        """What it inherited in the tracker. That keeps it there, but does not get it cached."""
        self.is_marginal = False
        """Whether it was among the coldest cached keys when they were last sorted."""
        self.refusal = -inf
        """The number of the latest refusal to cache it."""
        self.value_bytes = 0
        self.barred_until = 0
        """After its value did not fit, the number of the read from which it may try again."""


class Ranking:
    """A lazy heap: a key may get hotter without notice, but `cooled` must follow a fall."""

    def __init__(self) -> None:
        self.members: dict[bytes, Tracked] = {}
        self._heap: list[tuple[float, bytes]] = []

    def add(self, key: Tracked) -> None:
        self.members[key.key_id] = key
        self.cooled(key)

    def remove(self, key: Tracked) -> None:
        del self.members[key.key_id]

    def cooled(self, key: Tracked) -> None:
        heappush(self._heap, (key.hotness + key.credit, key.key_id))
        if len(self._heap) > 2 * len(self.members):
            self._rebuild()

    def coldest(self) -> Tracked:
        heap, members = self._heap, self.members
        while True:
            rank, key_id = heap[0]
            key = members.get(key_id)
            if key is None:
                heappop(heap)
            elif (actual := key.hotness + key.credit) > rank:
                heapreplace(heap, (actual, key_id))
            else:
                return key

    def scale(self, factor: float) -> None:
        for key in self.members.values():
            key.hotness *= factor
            key.credit *= factor
        self._rebuild()

    def _rebuild(self) -> None:
        self._heap = [(key.hotness + key.credit, key.key_id) for key in self.members.values()]
        heapify(self._heap)
