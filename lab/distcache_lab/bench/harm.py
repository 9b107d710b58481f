"""The cache must never hurt: workloads that it cannot help, with it on and off."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate, cycle, islice, product
from random import Random
from time import monotonic
from typing import NamedTuple

import distcache
from distcache_lab.bench.loading import KEY_BYTES, load_stores, numbered_key, numbered_pairs
from distcache_lab.bench.options import VALUE_BYTES, Options
from distcache_lab.bench.results import Result, closed_loop
from distcache_lab.bench.switching import Run, controllers_of, when_warm, while_warming
from distcache_lab.workloads.player import READS_AT_ONCE

TARGET = 0.95
ZIPF_EXPONENT = 0.99
HOT_SET_S = 1.0
"""How long each of the changing hot sets lasts."""
HOT_SETS = 50
"""The key space holds so many, side by side."""

_COPIES = VALUE_BYTES // KEY_BYTES


def _uniform(space: int) -> Iterator[int]:
    random = Random(0)
    while True:
        yield from random.choices(range(space), k=1024)


def _scan(space: int) -> Iterator[int]:
    while True:
        yield from range(space)


def _zipf(space: int) -> Iterator[int]:
    weights = list(accumulate(rank**-ZIPF_EXPONENT for rank in range(1, space + 1)))
    return cycle(Random(0).choices(range(space), cum_weights=weights, k=space))


def _changing(space: int) -> Iterator[int]:
    size = max(space // HOT_SETS, 1)
    ranks = _zipf(size)
    while True:
        first = int(monotonic() / HOT_SET_S) % HOT_SETS * size % space
        yield from [first + rank for rank in islice(ranks, 64)]


class Workload(NamedTuple):
    numbers: Callable[[int], Iterator[int]]
    """Those of its keys, out of so many."""
    writes_half: bool = False
    is_warm: bool = True


WORKLOADS = {
    "Uniform keys": Workload(_uniform),
    "A scan": Workload(_scan),
    "A hot set that changes every second": Workload(_changing),
    "Zipf 0.99 with 50% writes": Workload(_zipf, writes_half=True),
    "Warming up": Workload(_zipf, is_warm=False),
}
PACES = {"one at a time": 1, f"{READS_AT_ONCE} at a time": READS_AT_ONCE}


def run(options: Options) -> list[Result]:
    cases = {
        f"{name}, {pace}": (WORKLOADS[name], PACES[pace])
        for name, pace in product(WORKLOADS, PACES)
    }
    if not any(map(options.selects, cases)):
        return []
    # These workloads have little to warm, and there are many of them.
    options = replace(options, warm_up_s=options.warm_up_s / 2)
    results: list[Result] = []
    with options.enter_lab() as lab, controllers_of(lab) as control, distcache.Client() as client:
        load_stores(lab, control.get_map(), numbered_pairs(options.key_space))
        for case, (workload, size) in cases.items():
            if options.wants(case):
                keys = map(numbered_key, workload.numbers(options.key_space))
                loop = (_mixed if workload.writes_half else _reads)(client, keys, size)
                measure = when_warm if workload.is_warm else while_warming
                results.append(measure(case, control, loop, TARGET, options))
    return results


def _reads(client: distcache.Client, keys: Iterator[bytes], size: int) -> Run:
    def one(_: int) -> bool:
        return client.get(key := next(keys)) == key * _COPIES

    def many(_: int) -> bool:
        batch = list(islice(keys, size))
        return client.mget(batch) == [key * _COPIES for key in batch]

    return closed_loop(one if size == 1 else many, size)


def _mixed(client: distcache.Client, keys: Iterator[bytes], size: int) -> Run:
    """Every other request is a write, of the value that the key has."""

    def one(number: int) -> bool:
        value = (key := next(keys)) * _COPIES
        return bool(client.set(key, value)) if number % 2 else client.get(key) == value

    def many(_: int) -> bool:
        pipeline, expected = client.pipeline(), list[object]()
        for read, written in islice(zip(keys, keys, strict=False), size // 2):
            pipeline.get(read).set(written, written * _COPIES)
            expected += read * _COPIES, True
        return pipeline.execute() == expected

    return closed_loop(one if size == 1 else many, size)
