"""How a benchmark is to be run."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from distcache_lab.network.lab import Lab
from distcache_lab.network.launch import start_lab

VALUE_BYTES = 128


@dataclass(frozen=True)
class Options:
    engine: Literal["auto", "user", "xdp"] = "auto"
    rounds: int = 5
    seconds: float = 0.5
    """The length of one contender's turn."""
    match: str = ""
    """Only the cases whose names contain this are run."""
    distinct_keys: int = 10_000_000
    """How many keys the memory suite goes through."""
    warm_up_s: float = 10.0
    """How long a workload runs with the cache on before it is measured."""
    key_space: int = 1_000_000
    """How many keys there are in the cases where few are to be read twice."""
    workers: int = 1
    """Those of our proxy."""
    trace: Path | None = None
    clusters: Path | None = None
    """The table of Twitter's cache clusters."""
    rows: tuple[str, ...] = ("cluster2", "cluster4", "cluster14", "cluster22", "cluster48")
    """Of that table: small values that are only read; values of 2 KB; long keys and many deletes;
    counters; and a third of writes with little skew."""
    released: Path | None = None
    """The source tree of an earlier release, to compare a lab at rest and the client with."""

    def selects(self, case: str) -> bool:
        return self.match.lower() in case.lower()

    def wants(self, case: str) -> bool:
        """As `selects`, and tells the user that the case begins."""
        if wanted := self.selects(case):
            print(f"Measuring: {case}", file=sys.stderr, flush=True)
        return wanted

    def enter_lab(self, **shape: Any) -> Lab:
        """Starts a lab, and moves this process to its client host for good."""
        lab = start_lab(engine=self.engine, **shape)
        lab.enter("client0")
        return lab
