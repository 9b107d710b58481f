"""A synthetic workload with Zipf-distributed keys."""

from __future__ import annotations

from itertools import accumulate
from random import Random

from distcache_lab.workloads.request import Request


def zipf_requests(
    count: int, objects: int, exponent: float, seed: int = 0, prefix: bytes = b"object:"
) -> list[Request]:
    """Reads in which the key of rank r comes up in proportion to r ** -exponent."""
    weights = list(accumulate(rank**-exponent for rank in range(1, objects + 1)))
    ranks = Random(seed).choices(range(objects), cum_weights=weights, k=count)
    return [Request("get", b"%s%d" % (prefix, rank)) for rank in ranks]
