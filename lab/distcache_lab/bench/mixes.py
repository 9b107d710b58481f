"""The traffic of production cache clusters, through our proxy and through twemproxy."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import accumulate, product
from random import Random

from distcache_core import resp
from distcache_lab.bench import peers
from distcache_lab.bench.commands import CONNECTIONS, PIPELINES, TARGET, lab_with_both_proxies
from distcache_lab.bench.connections import Command, closed_loops
from distcache_lab.bench.loading import Pair, load_stores, load_through
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Result, Skipped, compare
from distcache_lab.bench.switching import set_cache
from distcache_lab.workloads.clusters import Cluster, read_clusters
from distcache_lab.workloads.player import value_of

MOST_COMMANDS = 200_000
MOST_BYTES = 256 << 20
"""Of the values that the commands name. Where those are large, there are fewer commands."""
FIRST_COUNT = b"1000000"

# memcached's operations. A write stores what its key had at first, so that reads can be checked.
_WORDS = {
    "get": "GET {key}",
    "gets": "GET {key}",
    "set": "SET {key} {value} EX {ttl}",
    "add": "SET {key} {value} EX {ttl} NX",
    "replace": "SET {key} {value} EX {ttl} XX",
    "cas": "SET {key} {value} EX {ttl} XX",
    "append": "SETRANGE {key} 0 {value}",
    "prepend": "SETRANGE {key} 0 {value}",
    "incr": "INCR {key}",
    "decr": "DECR {key}",
    "delete": "DEL {key}",
}


def run(options: Options) -> list[Result]:
    cases = {f"Mix of {row}, {pace}": (row, pace) for row, pace in product(options.rows, PIPELINES)}
    cases = {case: cases[case] for case in cases if options.selects(case)}
    if not (cases and options.clusters):
        return [Skipped(case, "it needs --clusters FILE") for case in cases]
    clusters = read_clusters(options.clusters)
    for row, _ in cases.values():
        if row not in clusters:
            raise BenchError(f"{options.clusters} has no row {row}. Name others with --rows.")
        if unknown := clusters[row].operations.keys() - _WORDS.keys():
            raise BenchError(f"{options.clusters}: {row} has the unknown operation {min(unknown)}")
    results: list[Result] = []
    with lab_with_both_proxies(options) as (lab, control, twemproxy):
        for number, (case, (row, pace)) in enumerate(cases.items()):
            options.wants(case)
            pairs, commands = _traffic(clusters[row], b"%d:" % number, options.key_space)
            set_cache(control, False)
            load_stores(lab, control.get_map(), pairs)
            load_through(twemproxy, pairs)
            set_cache(control, True)
            ours, theirs = (
                closed_loops(port, commands, CONNECTIONS, PIPELINES[pace])
                for port in (peers.OUR_PROXY_PORT, peers.TWEMPROXY_PORT)
            )
            # Both, or deletes would have left our side with fewer values to send.
            for side in (theirs, ours):
                side(options.warm_up_s / 2)
            sides = ("distcache proxy", ours), ("twemproxy", theirs)
            results.append(compare(case, *sides, TARGET, options.rounds, options.seconds))
    return results


def _traffic(cluster: Cluster, prefix: bytes, space: int) -> tuple[list[Pair], list[Command]]:
    """The keys with their first values, and commands to be sent in a loop."""
    random, counts = Random(0), not cluster.operations.keys().isdisjoint(("incr", "decr"))
    count = min(MOST_COMMANDS, MOST_BYTES // max(cluster.value_bytes, 1), space)
    count = max(count, *PIPELINES.values())
    weights = list(accumulate(rank**-cluster.zipf_exponent for rank in range(1, space + 1)))
    ranks = random.choices(range(space), cum_weights=weights, k=count)
    operations = random.choices([*cluster.operations], [*cluster.operations.values()], k=count)
    ttls_s = random.choices([*cluster.ttls_s], [*cluster.ttls_s.values()], k=count)
    pairs = {}
    for rank in set(ranks):
        key = (b"%s%d:" % (prefix, rank)).ljust(cluster.key_bytes, b"k")
        pairs[rank] = key, FIRST_COUNT if counts else value_of(key, 0, cluster.value_bytes)

    @cache
    def command(operation: str, rank: int, ttl_s: int) -> Command:
        key, value = pairs[rank]
        blanks = {"{key}": key, "{value}": value, "{ttl}": b"%d" % ttl_s}
        words = tuple(blanks.get(word, word.encode()) for word in _WORDS[operation].split())
        is_right: Callable[[object], bool] = _is_no_error
        if words[0] == b"GET":
            is_right = _is_count if counts else (value, None).__contains__
        return Command(resp.array([resp.bulk(word) for word in words]), is_right)

    return list(pairs.values()), list(map(command, operations, ranks, ttls_s))


def _is_no_error(reply: object) -> bool:
    return not isinstance(reply, Exception)


def _is_count(reply: object) -> bool:
    return reply is None or (isinstance(reply, bytes) and reply.lstrip(b"-").isdigit())
