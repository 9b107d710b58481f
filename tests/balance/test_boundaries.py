"""The cut, and the moves that follow from it."""

from dataclasses import replace
from itertools import accumulate, combinations, pairwise
from random import Random

import numpy as np
import pytest

from balance.fleet import first_map, ranges_of
from distcache_core.balance_api import Cells
from distcache_core.keys import TOKENS
from distcache_shim.balance.boundaries import cut, heaviest
from distcache_shim.balance.plans import Locality, best
from distcache_shim.balance.ring import Ring


def ranks_of(loads):
    return list(accumulate(loads, initial=0.0))


def no_merit(cell):
    return 0


def test_theorem_2_no_server_exceeds_the_mean_by_the_heaviest_key():
    random = Random(0)
    for _ in range(200):
        servers = random.randint(2, 20)
        loads = [min(int(random.paretovariate(0.8)), 300) for _ in range(random.randint(20, 400))]
        ranks, weights = ranks_of(loads), [1.0] * servers
        mean = -(-sum(loads) // servers)
        starts = cut(ranks, weights, 0.0, no_merit)
        assert heaviest(ranks, weights, starts) <= mean + max(loads) - 1


def test_cut_is_as_even_as_the_best_of_all():
    random = Random(1)
    for _ in range(200):
        ranks = ranks_of(random.choice((0, 1, 2, 9, 30)) for _ in range(10))
        weights = [1.0] * random.randint(2, 5)
        inner = combinations(range(1, 10), len(weights) - 1)
        least = min(heaviest(ranks, weights, (0, *starts, 10)) for starts in inner)
        assert heaviest(ranks, weights, cut(ranks, weights, 0.0, no_merit)) <= least * 1.002


@pytest.mark.parametrize("loads", [[0, 0, 0], [9, 0, 0], [0, 0, 9], [1, 1, 50, 1], [1e15, 1, 1]])
@pytest.mark.parametrize("weights", [[1, 1, 1], [100, 0.01, 100], [0.01, 0.01, 100]])
def test_every_server_keeps_a_cell(loads, weights):
    starts = cut(ranks_of(loads), weights, 0.025, no_merit)
    assert (starts[0], starts[-1]) == (0, len(loads))
    assert all(a < b for a, b in pairwise(starts))


def cells(loads, first, last):
    edges = [first, *range(first // 32 * 32 + 32, last + 1, 32), last + 1]
    return Cells(tuple(edges), tuple(np.add.reduceat(loads[: last + 1], edges[:-1]).tolist()))


def test_boundary_that_is_nearly_right_stays():
    loads = np.ones(TOKENS)
    spans = {"a": (0, 20_000), "b": (20_001, 43_801), "c": (43_802, TOKENS - 1)}
    shapes = {name: [cells(loads, *span)] for name, span in spans.items()}
    (move,) = best(list(Locality(shapes, dict.fromkeys(spans, 1.0)).plans(0.025)), 0.025).moves
    assert (move.first, move.source, move.target) == (20_001, "b", "a")
    assert (move.last + 1) % 512 == 0


def test_spare_is_placed_beside_the_most_loaded():
    loads = np.repeat([1.0, 1.0, 2.0, 1.0], TOKENS // 4)
    shapes = {name: [cells(loads, n << 14, (n + 1 << 14) - 1)] for n, name in enumerate("abcd")}
    plan = best(list(Locality(shapes, dict.fromkeys("abcds", 1.0)).plans(0.025, ["s"])), 0.025)
    assert [(move.source, move.target) for move in plan.moves] == [("c", "s")]


@pytest.mark.parametrize("ranges_each", [1, 4])
def test_ranges_do_not_multiply_over_many_rounds_of_random_localities(ranges_each):
    random, fabric_map = np.random.default_rng(0), first_map(32)
    names = list(fabric_map.fabric.servers)
    slots = random.permutation(np.arange(32 * ranges_each) % 32)
    owners = np.repeat(slots, TOKENS // len(slots))
    counts = []
    for _ in range(150):
        ranges = ranges_of(owners, names)
        counts.append(len(ranges))
        ring = Ring(replace(fabric_map, ranges=ranges))
        loads = np.repeat(random.uniform(0.5, 1.5, 32), TOKENS // 32)
        members = ring.following(random.choice(names), random.integers(2, 16))
        shapes = {name: [cells(loads, *span) for span in ring.tokens(name)] for name in members}
        plan = best(list(Locality(shapes, dict.fromkeys(names, 1.0)).plans(0.025)), 0.025)
        for move in plan.moves:
            assert np.all(owners[move.first : move.last + 1] == names.index(move.source))
            owners[move.first : move.last + 1] = names.index(move.target)
        carried = np.bincount(owners, loads)
        assert plan.loads == pytest.approx({n: carried[names.index(n)] for n in members})
    assert max(counts[-50:]) <= max(counts[0], 33)
