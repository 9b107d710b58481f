"""The workload of the demo, which the benchmark plays too."""

from __future__ import annotations

from itertools import islice
from pathlib import Path

from distcache_lab.workloads.request import Request
from distcache_lab.workloads.trace import read_trace
from distcache_lab.workloads.zipf import zipf_requests

ZIPF_EXPONENT = 0.99
ZIPF_OBJECTS = 100_000
ZIPF_REQUESTS = 100_000
MAX_TRACE_REQUESTS = 200_000


def demo_requests(trace: Path | None) -> list[Request]:
    """To be played in a loop: the start of a trace, or else Zipf-distributed reads."""
    if trace:
        return list(islice(read_trace(trace), MAX_TRACE_REQUESTS))
    return zipf_requests(ZIPF_REQUESTS, ZIPF_OBJECTS, ZIPF_EXPONENT)
