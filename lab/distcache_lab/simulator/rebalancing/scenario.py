"""What is simulated. This module needs no NumPy, so that a command can describe its options."""

from __future__ import annotations

from dataclasses import dataclass

from distcache_lab.simulator.settings import SimulationError

# The paper's.
FIRST_SERVERS = 25
REPLICATE_ABOVE = 25
LOCALITY_SIZE = 15
LOAD_THRESHOLDS = (400, 1600, 4000, 8000)
MEAN_REQUESTS = 21_000
"""In an interval: the paper's logs have 212 million in a week, and its interval is a minute."""

SWING = 0.5
"""The day's peak and trough are this far from the mean."""
MAX_SERVERS = 256
WARM_UP_INTERVALS = 24


@dataclass(frozen=True)
class Scenario:
    zipf: float = 0.99
    objects: int = 5_600_000
    load_threshold: int = 1600
    """The requests in an interval that a server is to carry at most."""
    drift: float = 0.01
    """The chance in each interval that a popular object gives its rank to a new one."""
    intervals: int = 288
    """In the day that is measured."""
    seed: int = 0
    low_share: float = 0.25
    """The baselines remove a server that has less than this share of the load threshold."""

    def __post_init__(self) -> None:
        for what, value, least, most in (
            ("a Zipf exponent", self.zipf, 0, 10),
            ("the number of objects", self.objects, 1, 10**12),
            ("the load threshold", self.load_threshold, 200, 10**9),
            ("the low share", self.low_share, 0, 1),
            ("the drift", self.drift, 0, 1),
            ("the number of intervals", self.intervals, 1, 10_080),
        ):
            if not least <= value <= most:
                raise SimulationError(f"{what} is {least} to {most}, not {value}.")
