"""What a client has learned from shims about who stores which keys."""

from __future__ import annotations

from bisect import bisect_right

from distcache_core.wire import Owner


class Owners:
    """The last owner block seen for each range of tokens, so at most one a token.

    Everything here is a hint that the shim checks. Threads share it without a lock: losing a
    race costs one more round trip.
    """

    def __init__(self) -> None:
        self._firsts: tuple[int, ...] = ()
        self._by_first: dict[int, Owner] = {}

    def find(self, key_id: bytes) -> Owner | None:
        token, firsts = key_id[0] << 8 | key_id[1], self._firsts
        index = bisect_right(firsts, token) - 1
        owner = self._by_first.get(firsts[index]) if index >= 0 else None
        return owner if owner and token <= owner.last_token else None

    def addresses(self) -> set[bytes]:
        """Of the servers that are known to store any keys."""
        return {owner.address for first in self._firsts if (owner := self._by_first.get(first))}

    def learn(self, owner: Owner) -> None:
        if owner.first_token > owner.last_token:
            return
        known = self._by_first.get(owner.first_token)
        self._by_first[owner.first_token] = owner
        if known is None or known.last_token != owner.last_token or not self._lists(owner):
            apart = (f for f in self._firsts if not owner.first_token <= f <= owner.last_token)
            self._firsts = tuple(sorted((*apart, owner.first_token)))

    def _lists(self, owner: Owner) -> bool:
        firsts = self._firsts
        at = bisect_right(firsts, owner.last_token)
        return at > 0 and firsts[at - 1] == owner.first_token

    def forget(self, owner: Owner) -> None:
        self._by_first.pop(owner.first_token, None)
