"""Divides traffic among equal paths, and shifts it toward the least loaded. No I/O."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

from distcache_agent.wiring import Ports

BUCKETS = 256
# The table holds twice as many, so that new groups are in place before the old ones go.
MAX_GROUPS = 32
TOLERANCE = 1.25
"""A port may carry this many times the load of another before buckets move."""
LEAST_TOLERANCE = 1.02
"""In its place where aimed reads unbalance the ports, and are enough to measure so finely."""
LEAST_AIMED_SHARE = 0.1
DAMPING = 2.0
IDLE_UTILISATION = 1e-5
LEAST_FAIR_SHARE = 0.25
"""Every port keeps this much of its fair share, so that a few retries try each path.
Among more than four ports it keeps less, as a retry has more others to take."""

# Any run of this order is spread evenly over the buckets.
_SCATTERED = sorted(range(BUCKETS), key=lambda bucket: f"{bucket:08b}"[::-1])


class PathGroups:
    """A numbered group of buckets for each set of ports that some route uses."""

    def __init__(self, found: Mapping[tuple[int, int], int]) -> None:
        """`found` is the port of each group and bucket in the switch, to be kept where it fits."""
        self.numbers: dict[Ports, int] = {}
        self._buckets: dict[int, list[int]] = {}
        by_group: dict[int, dict[int, int]] = defaultdict(dict)
        for (number, bucket), port in found.items():
            by_group[number][bucket] = port
        for number, ports in by_group.items():
            if len(ports) == BUCKETS:
                self.numbers[tuple(sorted(set(ports.values())))] = number
                self._buckets[number] = [ports[bucket] for bucket in range(BUCKETS)]

    def provide(self, port_sets: Iterable[Ports]) -> None:
        """Keeps a group for each set of several ports, up to the limit, and drops the others."""
        wanted = sorted({ports for ports in port_sets if len(ports) > 1})[:MAX_GROUPS]
        unused = (number for number in range(256) if number not in self._buckets)
        self.numbers = {
            ports: self.numbers[ports] if ports in self.numbers else next(unused)
            for ports in wanted
        }
        self._buckets = {
            number: self._buckets.get(number) or [ports[b % len(ports)] for b in range(BUCKETS)]
            for ports, number in self.numbers.items()
        }

    def buckets(self) -> dict[tuple[int, int], int]:
        return {
            (number, bucket): port
            for number, ports in self._buckets.items()
            for bucket, port in enumerate(ports)
        }

    def rebalance(
        self, utilisation: Mapping[int, float], aimed_share: float = 0.0, aimed_reads: float = 0.0
    ) -> int:
        """Moves buckets from each group's busy ports to its idle ones. Returns how many.

        Reads that are aimed at a spine take no bucket. They were `aimed_share` of the load, and
        `aimed_reads` in number.
        """
        moved = 0
        aimed_share = min(max(aimed_share, 0.0), 1.0)
        for ports, number in self.numbers.items():
            loads = {port: utilisation.get(port, 0.0) for port in ports}
            tolerance = TOLERANCE
            if aimed_share >= LEAST_AIMED_SHARE and aimed_reads > 0:
                noise = 4 * math.sqrt(len(ports) * aimed_share / aimed_reads)
                tolerance = min(max(1 + noise, LEAST_TOLERANCE), TOLERANCE)
            bucket_load = (1 - aimed_share) * sum(loads.values()) / BUCKETS
            if bucket_load and max(loads.values()) > IDLE_UTILISATION:
                moved += _level(self._buckets[number], loads, bucket_load, tolerance)
        return moved


def _level(
    buckets: list[int], loads: dict[int, float], bucket_load: float, tolerance: float
) -> int:
    """Goes part of the way, since buckets are only equal on average."""
    ports = tuple(loads)
    least = max(int(min(LEAST_FAIR_SHARE, 1 / len(ports)) * BUCKETS / len(ports)), 1)
    held: dict[int, list[int]] = {port: [] for port in ports}
    for bucket in _SCATTERED:
        held[buckets[bucket]].append(bucket)
    givers, takers, moved = set(ports), set(ports), 0
    while givers := {port for port in givers if len(held[port]) > least}:
        busy = max(sorted(givers), key=loads.__getitem__)
        idle = min(sorted(takers), key=loads.__getitem__)
        # A smaller gap would only change sides.
        if loads[busy] <= max(tolerance * loads[idle], loads[idle] + 1.1 * bucket_load):
            break
        bucket = next((b for b in held[busy] if ports[b % len(ports)] == idle), held[busy][0])
        held[busy].remove(bucket)
        buckets[bucket] = idle
        loads[busy] -= DAMPING * bucket_load
        loads[idle] += DAMPING * bucket_load
        givers.discard(idle)
        takers.discard(busy)
        moved += 1
    return moved
