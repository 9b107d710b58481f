"""Which copy of a popular key answers a read."""

from __future__ import annotations

from hashlib import blake2b
from math import inf
from random import Random

from distcache_core.keys import token_of

MAX_SALT = 255
INTERVAL_S = 1.0
NEWEST_WEIGHT = 0.5
"""That of the last interval in the moving average."""


def salted_token(key_id: bytes, salt: int) -> int:
    """The token whose server has this copy. Salt 0 gives the key's own."""
    if not salt:
        return token_of(key_id)
    return token_of(blake2b(key_id + salt.to_bytes(2), digest_size=2).digest())


class Salts:
    """Divides the reads of one key so that no salt expects more than a given number a second.

        token = salted_token(key_id, salts.pick(now, tuning.replicate_above))

    The reads of an interval have places in a row, and each salt has an equal stretch of that row.
    Until there have been as many as the moving average, a read takes a random place below the
    average. Later ones take the next place. So the last salt gets only what the others leave, and
    no load jumps when the average passes a multiple of the threshold.
    """

    __slots__ = ("_count", "_ends_at", "_random", "rate")

    def __init__(self, random: Random) -> None:
        self.rate = 0.0
        """The moving average of the reads a second, as of the last one."""
        self._random = random.random
        self._count = 0
        self._ends_at = -inf

    def pick(self, now: float, reads_per_s_per_copy: float) -> int:
        """Counts a read. 0 is the home server, and the only salt if the threshold is 0."""
        if now >= self._ends_at:
            self._begin_interval(now)
        place: float = self._count
        self._count += 1
        if reads_per_s_per_copy <= 0:
            return 0
        if place < self.rate:
            place = self._random() * self.rate
        salt = int(place / reads_per_s_per_copy)
        return salt if salt <= MAX_SALT else int(self._random() * (MAX_SALT + 1))

    def _begin_interval(self, now: float) -> None:
        if not self._count:
            self._ends_at = now + INTERVAL_S
            return
        silent = (now - self._ends_at) // INTERVAL_S
        self.rate += NEWEST_WEIGHT * (self._count - self.rate)
        self.rate *= (1 - NEWEST_WEIGHT) ** silent
        self._count = 0
        self._ends_at += (silent + 1) * INTERVAL_S
