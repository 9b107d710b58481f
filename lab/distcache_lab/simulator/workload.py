"""A workload as shares of all requests: the hottest keys one by one, and the rest as a whole."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcache_core import views, wire
from distcache_core.fabric import Fabric
from distcache_core.keys import KeyHasher
from distcache_lab.simulator.settings import VALUE_BYTES, SimulationError
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.traces.redis_commands import SHORT_VIEWS

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

MAX_EXPONENT = 10.0
_SUMMED_RANKS = 10_000

SERVER_ONLY = 1 << 60
"""In place of a size, for reads that no switch answers."""
_SHORT_REPLY_BYTES = 16


@dataclass(frozen=True)
class Workload:
    """As to a switch, the view of a command's reply is here a key like any other."""

    key_ids: list[bytes]
    """The most asked for first."""
    reads: Floats
    writes: Floats
    value_bytes: Ints
    is_command: Flags
    """Whether it is the view of a command's reply."""
    invalidations: Floats
    """The writes that take its copies out of service. A view has its key's, and no `writes`."""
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
            self.is_command[:keys],
            self.invalidations[:keys],
            self.other_reads + float(self.reads[keys:].sum()),
            self.other_writes + float(self.writes[keys:].sum()),
        )

    def entries(self, max_cached_bytes: int) -> Ints:
        """How many each key takes in a switch; 0 if none can hold it."""
        kinds, kind = np.unique(2 * self.value_bytes + self.is_command, return_inverse=True)
        counts = [len(entry_sizes(bool(k % 2), k // 2, max_cached_bytes)) for k in kinds.tolist()]
        return np.array(counts, np.int64)[kind]


def entry_sizes(is_command: bool, size: int, max_cached_bytes: int) -> tuple[int, ...]:
    """The bytes in each entry that a value or a reply takes. It takes none if it is too long."""
    if size <= wire.MAX_CACHED_BYTES:
        return (size,)
    fits = views.fits(is_command, size, max_cached_bytes)
    return views.part_sizes(is_command, size) if fits else ()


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
        np.full(listed, min(value_bytes, views.UNFIT_BYTES)),
        np.zeros(listed, dtype=bool),
        shares * write_ratio,
        rest * (1 - write_ratio),
        rest * write_ratio,
    )


def trace_workload(
    fabric: Fabric, requests: Iterable[Request], listed: int, value_bytes: int = VALUE_BYTES
) -> Workload:
    """Takes the trace's mix as steady. A key's size is the largest that the trace gives it.

    A key that comes only once is not listed: a cache could not have answered it. Of a key's
    views, the most read are those that it may have.
    """
    counts: Counter[bytes] = Counter()
    writes: Counter[bytes] = Counter()
    sizes: dict[bytes, int] = {}
    key_of_view: dict[bytes, bytes] = {}
    value_bytes = min(value_bytes, views.UNFIT_BYTES)
    id_of = KeyHasher(bytes.fromhex(fabric.key_seed)).id_of

    def server_only(key_id: bytes) -> bytes:
        """Such reads are listed apart, on the same server, so that the key's others can hit."""
        apart = views.id_of_command(key_id, b"", id_of)
        sizes[apart] = SERVER_ONLY
        return apart

    for request in requests:
        key_id, size = id_of(request.key), request.value_bytes
        if request.needs_server:
            key_id = server_only(key_id)
        elif request.question:
            view_id = views.id_of_command(key_id, wire.pack_arguments(request.question), id_of)
            key_of_view[view_id] = key_id
            key_id = view_id
            if request.question[0] in SHORT_VIEWS:
                size = _SHORT_REPLY_BYTES
        counts[key_id] += 1
        if request.verb != "get":
            writes[key_id] += 1
        if size is not None:
            sizes[key_id] = max(sizes.get(key_id, 0), size)
    for view_id in _never_cached(key_of_view, counts):
        counts[server_only(key_of_view[view_id])] += counts.pop(view_id)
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
        np.array([key_id in key_of_view for key_id in key_ids], dtype=bool),
        np.array([writes[key_of_view.get(key_id, key_id)] for key_id in key_ids]) / total,
        (total - writes.total() - int(read.sum())) / total,
        (writes.total() - int(written.sum())) / total,
    )


def _never_cached(key_of_view: dict[bytes, bytes], counts: Counter[bytes]) -> list[bytes]:
    """The views that are read once, or less than as many others as their key may have."""
    taken: Counter[bytes] = Counter()
    left_out = []
    for view_id in sorted(key_of_view, key=counts.__getitem__, reverse=True):
        if counts[view_id] > 1 and taken[key_of_view[view_id]] < views.MAX_VIEWS:
            taken[key_of_view[view_id]] += 1
        else:
            left_out.append(view_id)
    return left_out
