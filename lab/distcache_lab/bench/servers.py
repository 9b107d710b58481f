"""How evenly eight servers are loaded by values that no switch holds.

`max_cached_bytes` is at its least, or switches would answer the hot values of 1 KB.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple

import distcache
from distcache_core.controller_api import ControllerClient
from distcache_core.fabric import Tuning
from distcache_core.identity import OPERATOR, Credentials, Identity
from distcache_core.rpc import Channel, Empty
from distcache_core.shim_api import SHIM_STATUS
from distcache_core.wire import MAX_CACHED_BYTES
from distcache_lab.bench.balance import OBJECTS, load_requested
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Figure, Result
from distcache_lab.bench.switching import controllers_of
from distcache_lab.network.lab import Lab
from distcache_lab.workloads.player import value_of
from distcache_lab.workloads.zipf import zipf_requests

SAMPLED_REQUESTS = 300_000
READS_PER_S = 4000
BATCH = 20
PERIOD_S = 2.0
REPLICATE_ABOVE = 100
QUIET_S = 10 * PERIOD_S
"""With no move for this long, the boundaries count as settled."""
SETTLE_S = 150.0
MEASURE_S = 15 * PERIOD_S
TARGET = 1.15
TUNING = Tuning(max_cached_bytes=MAX_CACHED_BYTES)


class Case(NamedTuple):
    exponent: float
    value_bytes: int
    rebalance: bool
    replicate: bool
    target: float | None = None


# Each starts from the boundaries that the one before has left.
CASES = {
    "Zipf 0.99, 1 KB, neither": Case(0.99, 1024, False, False),
    "Zipf 0.99, 1 KB, replicas": Case(0.99, 1024, False, True),
    "Zipf 0.99, 1 KB, boundaries": Case(0.99, 1024, True, False, TARGET),
    "Zipf 0.99, 1 KB, both": Case(0.99, 1024, True, True, TARGET),
    "Zipf 1.2, 1 KB, boundaries": Case(1.2, 1024, True, False),
    "Zipf 1.2, 1 KB, both": Case(1.2, 1024, True, True),
    "Zipf 1.2, 4 KB, both": Case(1.2, 4096, True, True),
}


def run(options: Options) -> list[Result]:
    with options.enter_lab(servers=4, controllers=1) as lab, controllers_of(lab) as control:
        results: list[Result] = []
        for name, case in CASES.items():
            if not options.wants(name):
                continue
            requests = zipf_requests(SAMPLED_REQUESTS, OBJECTS, case.exponent)
            _retune(lab, control, TUNING)
            load_requested(lab, control.get_map(), requests, case.value_bytes)
            tuning = replace(TUNING, rebalance=case.rebalance, rebalance_period_s=PERIOD_S)
            _retune(lab, control, replace(tuning, replicate_above=case.replicate * REPLICATE_ABOVE))
            keys = cycle([request.key for request in requests])
            load = _Load(lab, control, keys, case.value_bytes)
            results += load.measure(name, case.rebalance, case.target)
        return results


def _retune(lab: Lab, control: ControllerClient, tuning: Tuning) -> None:
    control.apply(replace(lab.fabric, tuning=tuning))
    deadline = time.monotonic() + SETTLE_S
    while control.get_map().moves:
        if time.monotonic() > deadline:
            raise BenchError("a move does not end")
        time.sleep(0.2)


class _Load:
    def __init__(
        self, lab: Lab, control: ControllerClient, keys: Iterator[bytes], size: int
    ) -> None:
        self._lab, self._control, self._keys, self._size = lab, control, keys, size
        self._client = distcache.Client()
        self._ranges = control.get_map().ranges
        self._changes = 0
        self._changed_at = time.monotonic()

    def measure(self, case: str, rebalance: bool, target: float | None) -> Iterator[Figure]:
        began = time.monotonic()
        self._read(3)
        while rebalance and time.monotonic() < min(self._changed_at + QUIET_S, began + SETTLE_S):
            self._read(1)
        settled_s, changes, before = self._changed_at - began, self._changes, self._events()
        self._read(int(MEASURE_S if rebalance else MEASURE_S / 3))
        if self._client.stats()["switch_hits"]:
            raise BenchError(f"{case}: switches answered reads that were meant for the servers")
        counts = [after - before[server] for server, after in self._events().items()]
        answered = [count["reads"] for count in counts]
        received = [count["reads"] + count["passed_to_replicas"] for count in counts]
        yield Figure(f"{case}: busiest over mean", _imbalance(answered), "times", target)
        if received != answered:
            yield Figure(f"{case}: with reads passed on", _imbalance(received), "times")
        if rebalance:
            yield Figure(f"{case}: the last move", max(settled_s, 0), "s after the start")
            yield Figure(f"{case}: changes once settled", self._changes - changes, "", 0)

    def _read(self, seconds: int) -> None:
        """A read that fails, or gives a wrong value, ends the benchmark."""
        for _ in range(seconds):
            began = time.monotonic()
            for sent in range(0, READS_PER_S, BATCH):
                time.sleep(max(began + sent / READS_PER_S - time.monotonic(), 0))
                keys = list(islice(self._keys, BATCH))
                if self._client.mget(keys) != [value_of(key, 0, self._size) for key in keys]:
                    raise BenchError("an answer was wrong")
            current = self._control.get_map()
            if current.ranges != self._ranges or current.moves or current.planned:
                self._changes += 1
                self._ranges, self._changed_at = current.ranges, time.monotonic()

    def _events(self) -> dict[str, Counter[str]]:
        fabric = self._lab.fabric
        credentials = Credentials.for_fabric(fabric, OPERATOR, self._lab.directory.pki("operator"))
        events = {}
        for name, server in fabric.servers.items():
            with Channel(server.control, Identity("shim", name), credentials) as channel:
                events[name] = Counter(channel.call(SHIM_STATUS, Empty(), 5.0).events)
        return events


def _imbalance(loads: list[int]) -> float:
    return max(loads) * len(loads) / sum(loads)
