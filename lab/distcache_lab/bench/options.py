"""How a benchmark is to be run."""

from __future__ import annotations

import sys
from dataclasses import dataclass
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

    def wants(self, case: str) -> bool:
        if wanted := self.match.lower() in case.lower():
            print(f"Measuring: {case}", file=sys.stderr, flush=True)
        return wanted

    def enter_lab(self, **shape: Any) -> Lab:
        """Starts a lab, and moves this process to its client host for good."""
        lab = start_lab(engine=self.engine, **shape)
        lab.enter("client0")
        return lab
