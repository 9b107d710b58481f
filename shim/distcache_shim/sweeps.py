"""A walk through the keys that a move's source still has. No I/O and no clock."""

from __future__ import annotations

from collections import deque

from distcache_core.peer_api import Listed

WALK_KEYS = 1000
"""The keys that one step goes over. The source hashes each, and serves nobody meanwhile."""
TAG_WALK_KEYS = 10_000
"""The same for one hash tag's keys, which the store picks out by itself."""


class Sweep:
    """Once it is `finished`, the source has none of the keys: it makes no new ones."""

    def __init__(self, tag: bytes | None = None) -> None:
        self.tag = tag
        self.keys: deque[bytes] = deque()
        """Listed, and not yet moved."""
        self.cursor = 0
        self.share = 0.0
        self.listing = False
        self._at_end = False
        self._passed_over = False

    @property
    def finished(self) -> bool:
        return self.at_end and not self._passed_over

    @property
    def at_end(self) -> bool:
        """Whether this round is over. Unless it is `finished`, it passed a key over."""
        return self._at_end and not self.keys

    @property
    def wants_more(self) -> bool:
        return not (self.keys or self.listing or self.finished)

    def begin_step(self) -> None:
        if self._at_end:
            self.start_again()
        self.listing = True

    def end_step(self, listed: Listed) -> None:
        self.keys.extend(listed.keys)
        self.cursor, self.share, self._at_end = listed.cursor, listed.share, not listed.cursor
        self.listing = False

    def start_again(self) -> None:
        """After a failed step: a cursor does not outlive a restart of the source or its store."""
        self.cursor, self.share = 0, 0.0
        self.listing = self._at_end = self._passed_over = False

    def pass_over(self) -> None:
        """Leaves the next key for another round."""
        self.keys.popleft()
        self._passed_over = True
