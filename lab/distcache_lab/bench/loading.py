"""Gives keys their values before a benchmark."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice

import redis

from distcache_core.fabric_map import FabricMap
from distcache_core.keys import KeyHasher
from distcache_lab.bench.options import VALUE_BYTES
from distcache_lab.network.lab import Lab

KEY_BYTES = 16
_PORTION_BYTES = 1 << 20

Pair = tuple[bytes, bytes]


def numbered_key(number: int) -> bytes:
    """As redis-benchmark names its keys."""
    return b"key:%012d" % number


def numbered_pairs(count: int) -> Iterator[Pair]:
    """A value is its key repeated, which a reader can check for next to nothing."""
    return ((key, key * (VALUE_BYTES // KEY_BYTES)) for key in map(numbered_key, range(count)))


def load_stores(lab: Lab, fabric_map: FabricMap, pairs: Iterable[Pair]) -> None:
    """Straight into each Redis, which is faster and is not limited."""
    id_of = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of
    for portion in _portions(pairs):
        shards: dict[str, dict[bytes, bytes]] = defaultdict(dict)
        for key, value in portion:
            shards[fabric_map.server_of(id_of(key))][key] = value
        for server, values in shards.items():
            with redis.Redis(unix_socket_path=lab.store_socket(server)) as store:
                store.mset(values)


def load_through(proxy: redis.Redis, pairs: Iterable[Pair]) -> None:
    for portion in _portions(pairs, most=500):
        proxy.mset(dict(portion))


def _portions(pairs: Iterable[Pair], most: int = 10_000) -> Iterator[list[Pair]]:
    remaining = iter(pairs)
    for first in remaining:
        yield [first, *islice(remaining, min(most, _PORTION_BYTES // (len(first[1]) + 1)))]
