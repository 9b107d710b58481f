"""A workload as shares of all requests: the hottest keys one by one, and the rest as a whole."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcache_core.fabric import Fabric
from distcache_core.keys import KeyHasher
from distcache_lab.simulator.settings import VALUE_BYTES, SimulationError
from distcache_lab.workloads.request import Request

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

MAX_EXPONENT = 10.0
_SUMMED_RANKS = 10_000

SERVER_ONLY = 1 << 60
"""In place of a size, for reads that no switch answers."""


@dataclass(frozen=True)
class Workload:
    key_ids: list[bytes]
    """The most asked for first."""
    reads: Floats
    writes: Floats
    value_bytes: Ints
    other_reads: float = 0.0
    """Of the keys that are not listed. They are never cached, and fall evenly on all ids."""
    other_writes: float = 0.0

    def hottest(self, keys: int) -> Workload:
        """The same workload with no more keys listed than these."""
        return Workload(
            self.key_ids[:keys],
            self.reads[:keys],
            self.writes[:keys],
            self.value_bytes[:keys],
            self.other_reads + float(self.reads[keys:].sum()),
            self.other_writes + float(self.writes[keys:].sum()),
        )


def keys_to_list(cache_size: int, fabric: Fabric) -> int:
    """So many that no switch runs out of keys to cache, and any other is nothing to a server."""
    return 2 * cache_size + 8 * len(fabric.servers) + 4096


def harmonic(objects: int, exponent: float) -> float:
    """The sum of rank ** -exponent. Past the first ranks, the midpoint rule is good to 1e-9."""
    summed = min(objects, _SUMMED_RANKS)
    total = float(np.sum(np.arange(1.0, summed + 1) ** -exponent))
    low, rise = summed + 0.5, 1 - exponent
    span = math.log((objects + 0.5) / low)
    return total + (float(low**rise) * math.expm1(rise * span) / rise if rise else span)


def zipf_workload(
    fabric: Fabric,
    exponent: float,
    objects: int,
    listed: int,
    write_ratio: float = 0.0,
    value_bytes: int = VALUE_BYTES,
) -> Workload:
    """The keys are those of `zipf_requests`. An exponent of 0 is the uniform distribution."""
    if not 0 <= exponent <= MAX_EXPONENT:
        raise SimulationError(f"a Zipf exponent is 0 to {MAX_EXPONENT:g}, not {exponent:g}.")
    if not 0 <= write_ratio <= 1:
        raise SimulationError(f"a write ratio is 0 to 1, not {write_ratio:g}.")
    listed = min(listed, objects)
    shares = np.arange(1.0, listed + 1) ** -exponent / harmonic(objects, exponent)
    rest = max(1 - float(shares.sum()), 0.0) if listed < objects else 0.0
    id_of = KeyHasher(bytes.fromhex(fabric.key_seed)).id_of
    return Workload(
        [id_of(b"object:%d" % rank) for rank in range(listed)],
        shares * (1 - write_ratio),
        shares * write_ratio,
        np.full(listed, value_bytes),
        rest * (1 - write_ratio),
        rest * write_ratio,
    )


def trace_workload(
    fabric: Fabric, requests: Iterable[Request], listed: int, value_bytes: int = VALUE_BYTES
) -> Workload:
    """Takes the trace's mix as steady. A key's size is the largest that the trace gives it.

    A key that comes only once is not listed: a cache could not have answered it.
    """
    counts: Counter[bytes] = Counter()
    writes: Counter[bytes] = Counter()
    sizes: dict[bytes, int] = {}
    id_of = KeyHasher(bytes.fromhex(fabric.key_seed)).id_of
    for request in requests:
        key_id = id_of(request.key)
        if request.needs_server:
            # They are listed apart, on the same server, so that the key's other reads can hit.
            key_id = key_id[:-1] + bytes([key_id[-1] ^ 1])
            sizes[key_id] = SERVER_ONLY
        counts[key_id] += 1
        if request.verb != "get":
            writes[key_id] += 1
        if request.value_bytes is not None:
            sizes[key_id] = max(sizes.get(key_id, 0), request.value_bytes)
    if not (total := counts.total()):
        raise SimulationError("the trace holds no requests.")
    key_ids = [key_id for key_id, count in counts.most_common(listed) if count > 1]
    written = np.array([writes[key_id] for key_id in key_ids], dtype=np.int64)
    read = np.array([counts[key_id] for key_id in key_ids], dtype=np.int64) - written
    return Workload(
        key_ids,
        read / total,
        written / total,
        np.array([sizes.get(key_id, value_bytes) for key_id in key_ids], dtype=np.int64),
        (total - writes.total() - int(read.sum())) / total,
        (writes.total() - int(written.sum())) / total,
    )
