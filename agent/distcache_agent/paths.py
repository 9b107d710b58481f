"""Divides traffic among equal paths, and shifts it toward the least loaded. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

from distcache_agent.wiring import Ports

BUCKETS = 256
# The table holds twice as many, so that new groups are in place before the old ones go.
MAX_GROUPS = 32
TOLERANCE = 1.25
"""A port may carry this many times the load of another before buckets move."""
IDLE_UTILISATION = 1e-5
LEAST_FAIR_SHARE = 0.25
"""Every port keeps this much of its fair share, so that a few retries try each path."""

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

    def rebalance(self, utilisation: Mapping[int, float]) -> int:
        """Moves buckets from each group's busiest port to its idlest. Returns how many."""
        moved = 0
        for ports, number in self.numbers.items():
            loads = {port: utilisation.get(port, 0.0) for port in ports}
            busy, idle = max(ports, key=loads.__getitem__), min(ports, key=loads.__getitem__)
            if loads[busy] <= max(TOLERANCE * loads[idle], IDLE_UTILISATION):
                continue
            buckets = self._buckets[number]
            held = [bucket for bucket in _SCATTERED if buckets[bucket] == busy]
            # Half of what would level the two if all of the busy port's load could be moved.
            count = round(len(held) * (1 - loads[idle] / loads[busy]) / 4)
            spare = len(held) - max(int(LEAST_FAIR_SHARE * BUCKETS / len(ports)), 1)
            held.sort(key=lambda bucket: ports[bucket % len(ports)] != idle)
            for bucket in held[: max(min(count, spare), 0)]:
                buckets[bucket] = idle
                moved += 1
        return moved
