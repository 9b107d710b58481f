"""The paper's experiments, on the product's own store with its own parameters and no network."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from math import inf

import numpy as np

from distcache._front.store import Limits, Miss, Store, Ticket
from distcache_core.keys import TOKENS, KeyHasher, token_of
from distcache_lab.front.peers import Access, Arc, Lru2, lfu, lru

KEYS = 1_000_000
SERVERS = 8
TARGET_IMBALANCE = 1.1
PAPERS_RATIOS = {0.9: 16, 0.99: 8, 1.2: 4}
"""For each Zipf exponent, the history that the paper gives LRU-2 for each line."""


def server_of(key_id: bytes) -> int:
    return token_of(key_id) * SERVERS // TOKENS


class Ours:
    """A front cache before equal servers. Time stands still, so no value grows stale."""

    def __init__(self, size: int | None = None, target_imbalance: float | None = None) -> None:
        self.store = Store(Limits(1.0, size, target_imbalance), lambda: range(SERVERS))

    def __call__(self, key_id: bytes) -> bool:
        store = self.store
        store.note_read(key_id)
        found = store.find(key_id, 0.0)
        if isinstance(found, Ticket):
            store.fill(found, b"value", inf)
        elif found is not Miss.PLAIN:
            return True
        store.note_answer(server_of(key_id))
        return False


def policies(history_ratio: int) -> dict[str, Callable[[int], Access]]:
    return {
        "LRU": lru,
        "LFU": lfu,
        "ARC": Arc,
        "LRU-2": lambda lines: Lru2(lines, history_ratio * lines),
        "FrontCache": Ours,
    }


def ids_of(keys: Iterable[bytes], seed: int = 0) -> list[bytes]:
    return list(map(cache(KeyHasher(seed.to_bytes(16)).id_of), keys))


def zipf_ids(exponent: float, reads: int, seed: int = 0) -> list[bytes]:
    """The seed draws the reads, and also keys the hash that puts the keys on servers."""
    weights = np.cumsum(np.arange(1.0, KEYS + 1) ** -exponent)
    ranks = np.searchsorted(weights, np.random.default_rng(seed).random(reads) * weights[-1])
    return ids_of((b"object:%d" % rank for rank in ranks.tolist()), seed)


def perfect_share(exponent: float, lines: int) -> float:
    weights = np.arange(1.0, KEYS + 1) ** -exponent
    return float(weights[:lines].sum() / weights.sum())


def hit_share(access: Access, reads: Sequence[bytes]) -> float:
    """From an empty cache."""
    return sum(map(access, reads)) / len(reads)


def imbalance(access: Access, reads: Sequence[bytes]) -> float:
    """The busiest server's reads over the idlest's."""
    loads = Counter(server_of(key_id) for key_id in reads if not access(key_id))
    return max(loads.values()) / min(loads[server] for server in range(SERVERS))


def lines_to_balance(make: Callable[[int], Access], reads: Sequence[bytes]) -> int:
    """The least power of two that reaches the target."""
    lines = 1
    while imbalance(make(lines), reads) > TARGET_IMBALANCE:
        lines *= 2
    return lines


def sizes(ours: Ours, reads: Sequence[bytes]) -> list[tuple[int, int]]:
    """Each size that an elastic cache takes, and after how many of the reads."""
    policy = ours.store.policy
    steps = [(policy.lines, 0)]
    for number, key_id in enumerate(reads):
        ours(key_id)
        if policy.lines != steps[-1][0]:
            steps.append((policy.lines, number))
    return steps
