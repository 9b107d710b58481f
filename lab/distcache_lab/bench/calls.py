"""Closed loops of calls on a Python client, ours or redis-py's, that check every answer."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any

import redis

import distcache
from distcache_lab.bench.loading import Pair
from distcache_lab.bench.options import VALUE_BYTES
from distcache_lab.bench.results import Turn, closed_loop
from distcache_lab.workloads.player import value_of

Pairs = Sequence[Pair]


def pairs_of(keys: Iterable[bytes]) -> Pairs:
    return [(key, value_of(key, 0, VALUE_BYTES)) for key in keys]


def batches(pairs: Pairs, size: int) -> list[tuple[list[bytes], list[bytes]]]:
    chunks = (pairs[at : at + size] for at in range(0, len(pairs) - size + 1, size))
    return [([key for key, _ in chunk], [value for _, value in chunk]) for chunk in chunks]


def calls(
    items: Sequence[Any], call: Callable[..., object], each: int = 1
) -> Callable[[float], Turn]:
    """Goes round the items, from one turn to the next. `call` says whether an answer was right."""
    numbers = count()
    return closed_loop(lambda _: bool(call(*items[next(numbers) % len(items)])), each)


def gets(client: Any, pairs: Pairs) -> Callable[[float], Turn]:
    return calls(pairs, lambda key, value: client.get(key) == value)


def mgets(client: distcache.Client, pairs: Pairs, size: int) -> Callable[[float], Turn]:
    return calls(batches(pairs, size), lambda keys, values: client.mget(keys) == values, size)


def piped_gets(client: Any, pairs: Pairs, size: int) -> Callable[[float], Turn]:
    def call(keys: list[bytes], values: list[bytes]) -> bool:
        pipeline = _pipeline(client)
        for key in keys:
            pipeline.get(key)
        return bool(pipeline.execute() == values)

    return calls(batches(pairs, size), call, size)


def set_all(client: Any, keys: list[bytes], values: list[bytes]) -> bool:
    pipeline = _pipeline(client)
    for key, value in zip(keys, values, strict=True):
        pipeline.set(key, value)
    return all(pipeline.execute())


def piped_sets(client: Any, pairs: Pairs, size: int) -> Callable[[float], Turn]:
    return calls(batches(pairs, size), lambda *batch: set_all(client, *batch), size)


def _pipeline(client: Any) -> Any:
    is_plain = isinstance(client, redis.Redis)
    return client.pipeline(transaction=False) if is_plain else client.pipeline()
