"""Runs each policy through the same day, and takes the paper's measures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distcache_lab.simulator.rebalancing.baselines import Apac, ConsistentHashing, Spore
from distcache_lab.simulator.rebalancing.meezan import EagerMeezan, Meezan
from distcache_lab.simulator.rebalancing.scenario import WARM_UP_INTERVALS, Scenario
from distcache_lab.simulator.rebalancing.traffic import Requests, day
from distcache_lab.simulator.workload import Ints


class Policy(Protocol):
    owners: Ints
    """The server of each token. It is replaced, not changed."""

    def spread(self, requests: Requests) -> Requests:
        """Gives an interval's requests their salts."""

    def adjust(self, requests: Requests) -> None:
        """Acts on them at the end of the interval."""


POLICIES: dict[str, Callable[[Scenario], Policy]] = {
    "hashing": ConsistentHashing,
    "spore": Spore,
    "apac": Apac,
    "meezan-eager": EagerMeezan,
    "meezan": Meezan,
}


@dataclass(frozen=True)
class Measures:
    """Means over the intervals. An interval is served by boundaries from before it began."""

    imbalance: float
    """The busiest server's requests over the mean."""
    servers: float
    overload: float
    """The share of the requests that are beyond their server's load threshold."""
    server_changes: float
    """Servers added or removed."""
    data_moved: float
    """The share of all objects that change servers."""
    replication_overhead: float
    """The copies that answered, beyond one for each object asked for, over those objects."""


def measure(policy: Policy, scenario: Scenario) -> Measures:
    rows = []
    for asked in day(scenario):
        requests, owners = policy.spread(asked), policy.owners
        policy.adjust(requests)
        servers = owners[requests.tokens]
        loads = np.bincount(servers, requests.counts)
        before, after = _servers(owners), _servers(policy.owners)
        copies = np.count_nonzero(np.diff(np.sort(requests.objects * len(loads) + servers))) + 1
        rows.append(
            (
                loads.max() * len(before) / loads.sum(),
                len(before),
                np.maximum(loads - scenario.load_threshold, 0).sum() / loads.sum(),
                len(before ^ after),
                np.mean(owners != policy.owners),
                copies / len(asked.objects) - 1,
            )
        )
    return Measures(*np.mean(rows[WARM_UP_INTERVALS:], axis=0).tolist())


def compare(scenario: Scenario) -> dict[str, Measures]:
    return {name: measure(policy(scenario), scenario) for name, policy in POLICIES.items()}


def _servers(owners: Ints) -> set[int]:
    return set(np.flatnonzero(np.bincount(owners)).tolist())
