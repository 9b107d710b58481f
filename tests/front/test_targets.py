"""The paper's results, with the product's parameters. `make front-figures` has the full runs."""

from functools import cache
from pathlib import Path

import pytest

from distcache._front.sizing import LEAST_LINES
from distcache_lab.front import experiments as run
from distcache_lab.front.experiments import Ours
from distcache_lab.front.peers import Arc, Lru2, lru

WEB07 = Path(__file__).parents[3] / "shared" / "traces" / "web07.txt"
needs_web07 = pytest.mark.skipif(not WEB07.exists(), reason="web07 is not beside the checkout")


@pytest.fixture(scope="module")
def zipf():
    return cache(lambda exponent: run.zipf_ids(exponent, 700_000 if exponent > 1 else 300_000))


@pytest.mark.parametrize(("exponent", "perfect"), [(0.9, 0.304), (0.99, 0.456), (1.2, 0.788)])
def test_512_lines_are_within_3_percent_of_a_perfect_cache(zipf, exponent, perfect):
    assert run.perfect_share(exponent, 512) == pytest.approx(perfect, abs=0.0006)
    assert run.hit_share(Ours(512), zipf(exponent)[:300_000]) >= 0.97 * perfect


@needs_web07
def test_web07_gets_at_least_the_hits_of_lru():
    reads = run.ids_of(WEB07.read_bytes().split())
    shares = {name: run.hit_share(make(512), reads) for name, make in run.policies(16).items()}
    assert round(shares["LRU"], 3) == 0.457
    assert shares["FrontCache"] >= shares["LRU"]
    # libCacheSim 0.3.5 counts the same.
    assert sum(map(Arc(512), reads)) == 36775


def test_lru2_keeps_a_key_that_it_remembers_over_one_read_once():
    access = Lru2(lines=2, history=4)
    assert [key for key in "abcadea" if access(key)] == ["a"]


def test_lru_does_not_balance_the_servers_with_twice_the_lines(zipf):
    reads = zipf(0.99)[:100_000]
    lines = run.lines_to_balance(Ours, reads)
    assert lines > 2
    assert run.imbalance(lru(2 * lines), reads) > run.TARGET_IMBALANCE


def test_elastic_cache_grows_to_its_target_and_shrinks_on_uniform_keys(zipf):
    ours, reads = Ours(target_imbalance=1.1), zipf(1.2)
    assert run.imbalance(lambda key: False, reads[:20_000]) > 3
    assert 256 <= run.sizes(ours, reads[:500_000])[-1][0] <= 2048
    assert run.imbalance(ours, reads[500_000:]) <= 1.1
    assert run.sizes(ours, run.zipf_ids(0, 120_000))[-1][0] == LEAST_LINES
    assert ours.store.policy.tracker_size <= 64


def test_flatter_workload_gets_a_larger_tracker(zipf):
    ratios = []
    for exponent in (0.9, 1.2):
        run.hit_share(ours := Ours(512), zipf(exponent)[:100_000])
        ratios.append(ours.store.policy.ratio)
    assert ratios[0] >= 16 and ratios[1] <= 8


def test_new_hot_set_takes_over_from_one_that_was_hot_for_long(zipf):
    ours, reads = Ours(64), zipf(1.2)
    before = run.hit_share(ours, reads[:60_000])
    others = [key[::-1] for key in reads[:12_000]]
    run.hit_share(ours, others[:4000])
    assert run.hit_share(ours, others[4000:]) >= 0.95 * before
