"""A day of requests with skew, drift and a swing, and where their objects fall."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distcache_core.keys import ID_BYTES, TOKENS
from distcache_lab.simulator.rebalancing.scenario import (
    MEAN_REQUESTS,
    SWING,
    WARM_UP_INTERVALS,
    Scenario,
)
from distcache_lab.simulator.workload import Ints, harmonic
from distcache_shim.balance import salted_token

_LISTED_RANKS = 10_000
"""These drift. The others are drawn from the curve that the ranks lie on."""


class Requests(NamedTuple):
    """Those of one interval. An object comes once for each of its salts."""

    objects: Ints
    tokens: Ints
    counts: Ints


def day(scenario: Scenario) -> Iterator[Requests]:
    """The intervals of the warm-up, and then those that are measured."""
    random = np.random.default_rng(scenario.seed)
    listed = min(scenario.objects, _LISTED_RANKS)
    shares = np.arange(1.0, listed + 1) ** -scenario.zipf
    shares /= harmonic(scenario.objects, scenario.zipf)
    holders = np.arange(listed)
    unused = scenario.objects
    for interval in range(-WARM_UP_INTERVALS, scenario.intervals):
        replaced = np.flatnonzero(random.random(listed) < scenario.drift)
        holders[replaced] = unused + np.arange(len(replaced))
        unused += len(replaced)
        rate = MEAN_REQUESTS * (1 + SWING * math.sin(2 * math.pi * interval / scenario.intervals))
        others = random.poisson(rate * max(1 - shares.sum(), 0.0))
        tail = _tail_ranks(scenario, listed, random, others)
        asked = np.concatenate([np.repeat(holders, random.poisson(rate * shares)), tail])
        objects, counts = np.unique(asked, return_counts=True)
        yield Requests(objects, _tokens(objects, scenario.seed), counts)


@lru_cache(maxsize=1 << 16)
def token_of_copy(number: int, home_token: int, salt: int) -> int:
    return salted_token(home_token.to_bytes(2) + number.to_bytes(ID_BYTES - 2), salt)


def with_salts(requests: Requests, by_salt: dict[int, list[int]]) -> Requests:
    """Divides the requests at some places among salts 0, 1 and so on."""
    counts, copies = requests.counts.copy(), []
    for place, divided in by_salt.items():
        number, home = int(requests.objects[place]), int(requests.tokens[place])
        counts[place] = 0
        copies += [(number, token_of_copy(number, home, s), n) for s, n in enumerate(divided)]
    rows = np.array([requests.objects, requests.tokens, counts])
    rows = np.hstack([rows, np.array(copies, np.int64).reshape(-1, 3).T])
    return Requests(*rows[:, rows[2] > 0])


def _tail_ranks(scenario: Scenario, listed: int, random: np.random.Generator, size: int) -> Ints:
    rise, span = 1 - scenario.zipf, math.log((scenario.objects + 0.5) / (listed + 0.5))
    drawn = random.random(size)
    logs = np.log1p(drawn * math.expm1(rise * span)) / rise if rise else drawn * span
    ranks: Ints = ((listed + 0.5) * np.exp(logs) - 0.5).astype(np.int64)
    return ranks


def _tokens(objects: Ints, seed: int) -> Ints:
    """By multiplying and folding, since a day has too many objects to hash one by one."""
    mixed = objects.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % (1 << 64))
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0xBF58476D1CE4E5B9):
        mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(factor)
    return (mixed // np.uint64((1 << 64) // TOKENS)).astype(np.int64)
