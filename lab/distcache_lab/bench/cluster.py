"""Our client beside Redis Cluster with redis-py's cluster client, over the same links."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import distcache
from distcache_lab.bench import calls
from distcache_lab.bench.calls import Pairs
from distcache_lab.bench.loading import load_stores, numbered_pairs
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import Result, Skipped, compare
from distcache_lab.bench.shards import redis_cluster
from distcache_lab.bench.switching import Run, controllers_of, set_cache
from distcache_lab.bench.trace import PACES, workloads

TARGET = 1.0
UNCACHED_KEYS = 20_000
LOADED_AT_ONCE = 500


class Workload(NamedTuple):
    pairs: Pairs
    """In the order of the requests. None at all where the file was not given."""
    is_cached: bool
    writes: bool = False


def run(options: Options) -> list[Result]:
    cases = {
        f"Beside Redis Cluster: {name}, {pace}": (workload, size)
        for name, workload in _workloads(options)
        for pace, (size, _) in PACES.items()
    }
    cases = {case: cases[case] for case in cases if options.selects(case)}
    results: list[Result] = [
        Skipped(case, "it needs --trace FILE") for case in cases if not cases[case][0].pairs
    ]
    if len(results) == len(cases):
        return results
    with (
        options.enter_lab() as lab,
        controllers_of(lab) as control,
        TemporaryDirectory() as folder,
        redis_cluster(lab, Path(folder)) as peer,
        distcache.Client() as client,
    ):
        loaded: Pairs = ()
        for case, (workload, size) in cases.items():
            if not workload.pairs:
                continue
            options.wants(case)
            set_cache(control, False)
            if workload.pairs is not loaded:
                loaded, distinct = workload.pairs, list(dict(workload.pairs).items())
                load_stores(lab, control.get_map(), distinct)
                for at in range(0, len(distinct), LOADED_AT_ONCE):
                    peer.mset_nonatomic(dict(distinct[at : at + LOADED_AT_ONCE]))
            ours, theirs = (_loop(side, workload, size) for side in (client, peer))
            if workload.is_cached:
                set_cache(control, True)
                ours(options.warm_up_s)
            sides = ("Client", ours), ("redis-py, Redis Cluster", theirs)
            results.append(compare(case, *sides, TARGET, options.rounds, options.seconds))
    return results


def _workloads(options: Options) -> Iterator[tuple[str, Workload]]:
    for name, requests in workloads(options):
        keys = [request.key for request in requests or () if request.verb == "get"]
        values = dict(calls.pairs_of(set(keys)))
        yield name, Workload([(key, values[key]) for key in keys], is_cached=True)
    pairs = list(numbered_pairs(min(UNCACHED_KEYS, options.key_space)))
    yield "uncached reads", Workload(pairs, is_cached=False)
    yield "uncached writes", Workload(pairs, is_cached=False, writes=True)


def _loop(client: Any, workload: Workload, size: int) -> Run:
    # A short trace must still fill a batch.
    pairs = workload.pairs if len(workload.pairs) >= size else list(workload.pairs) * size
    if workload.writes:
        return (
            calls.calls(pairs, client.set) if size == 1 else calls.piped_sets(client, pairs, size)
        )
    if size == 1:
        return calls.gets(client, pairs)
    return (calls.mgets if isinstance(client, distcache.Client) else calls.piped_gets)(
        client, pairs, size
    )
