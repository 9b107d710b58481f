"""The paper's method: servers that all serve the same rate, and the most that the fabric takes."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import cycle
from random import Random
from typing import NamedTuple

from distcache_core.fabric_map import FabricMap
from distcache_lab.bench.loading import load_stores
from distcache_lab.bench.open_loop import Offered, OpenLoop
from distcache_lab.bench.options import VALUE_BYTES, Options
from distcache_lab.bench.results import (
    BenchError,
    Comparison,
    Figure,
    Result,
    Score,
    score_of,
)
from distcache_lab.bench.switching import controllers_of, set_cache
from distcache_lab.network.lab import Lab
from distcache_lab.workloads.player import value_of
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.zipf import zipf_requests

RACKS, SERVERS_PER_RACK = 4, 8
SERVER_RATE = 250
"""Any lower, and keys that matter are read too seldom to be found hot. Any higher, and two
processors do not keep up."""
OBJECTS = 1_000_000
SAMPLED_REQUESTS = 400_000
MAX_FAILED_SHARE = 0.001
RESOLUTION = 1.025
WARM_UP_S = 3.0


class Workload(NamedTuple):
    exponent: float
    write_share: float
    target: float
    value_bytes: int = VALUE_BYTES
    objects: int = OBJECTS
    server_rate: int = SERVER_RATE


WORKLOADS = {
    "Zipf 0.99, 32 limited servers": Workload(0.99, 0.0, 4.0),
    "Uniform keys, 32 limited servers": Workload(0.0, 0.0, 0.95),
    "Zipf 0.99 with 50% writes, 32 limited servers": Workload(0.99, 0.5, 0.95),
    # A tenth of the keys, so that the stores hold some 60 MB. And half the rate, since a hit is
    # nine packets each way, which the same two processors send, switch and receive.
    "Zipf 0.99, values of 1 KB, 32 limited servers": Workload(
        0.99, 0.0, 3.0, 1024, OBJECTS // 10, SERVER_RATE // 2
    ),
}


def run(options: Options) -> list[Result]:
    shape = {"racks": RACKS, "servers": SERVERS_PER_RACK, "controllers": 1}
    with options.enter_lab(**shape, server_rate=SERVER_RATE) as lab, controllers_of(lab) as control:
        fabric_map = control.get_map()
        results: list[Result] = []
        for case, workload in WORKLOADS.items():
            if not options.wants(case):
                continue
            random = Random(0)
            requests = [
                request._replace(verb="set") if random.random() < workload.write_share else request
                for request in zipf_requests(SAMPLED_REQUESTS, workload.objects, workload.exponent)
            ]
            # The stores are written directly, so no copy of an earlier case's value may be left.
            set_cache(control, False)
            load_requested(lab, fabric_map, requests, workload.value_bytes)
            lab.set_rates(workload.server_rate)
            scores = []
            for name, enabled in (("cache on", True), ("cache off", False)):
                set_cache(control, enabled)
                with closing(OpenLoop(fabric_map, workload.value_bytes)) as sender:
                    offer = partial(sender.offer, cycle(requests))
                    scores.append(
                        _highest_rate(name, offer, workload.server_rate, 6 * options.seconds)
                    )
            on, off = scores
            results.append(
                Comparison(case, on, off, on.per_second / off.per_second, workload.target)
            )
            cores = on.per_second * on.cpu_us / 1e6
            spare = max(1 - cores / (os.cpu_count() or 1), 0)
            results.append(Figure(f"{case}: CPU to spare, cache on", 100 * spare, "%"))
        return results


def load_requested(lab: Lab, fabric_map: FabricMap, requests: Sequence[Request], size: int) -> None:
    keys = {request.key for request in requests}
    load_stores(lab, fabric_map, ((key, value_of(key, 0, size)) for key in keys))


def _highest_rate(
    name: str, offer: Callable[[float, float], Offered], server_rate: int, seconds: float
) -> Score:
    """Doubles the rate until too many requests fail, then halves the interval.

    The score's spread is what is left of that interval.
    """
    best: Score | None = None
    low, high = 0.0, float("inf")
    rate = 4.0 * server_rate
    while high > RESOLUTION * low and rate > server_rate / 10:
        offer(rate, WARM_UP_S)
        offered = offer(rate, seconds)
        if offered.failed_share < MAX_FAILED_SHARE:
            low, best = rate, score_of(name, [offered.turn], [offered.cores * seconds])
        else:
            high = rate
        rate = min(2 * low, (low * high) ** 0.5) if low else high / 2
    if best is None:
        raise BenchError(f"with the {name}, requests fail at any rate")
    return replace(best, spread=high / low - 1)
