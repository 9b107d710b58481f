"""The simulator against arithmetic, and the targets that the product's routing must meet."""

import math
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from distcache_agent import telemetry
from distcache_controller.remap import first_map
from distcache_lab.simulator.caches import Layer
from distcache_lab.simulator.experiments import fail_spines, saturate, simulate_zipf
from distcache_lab.simulator.layout import Layout
from distcache_lab.simulator.settings import OBJECTS, Settings, even_fabric
from distcache_lab.simulator.workload import harmonic, trace_workload, zipf_workload
from distcache_lab.workloads.request import Request

HOTTEST = 1 / harmonic(OBJECTS, 0.99)


def at_scale(mechanism, racks=32, **options):
    return simulate_zipf(Settings(mechanism, 200 * racks), spines=racks, racks=racks, **options)


@pytest.mark.parametrize("exponent", [0, 0.9, 1, 1 + 1e-12, 3])
def test_tail_that_is_not_listed_has_its_true_weight(exponent):
    exact = math.fsum(rank**-exponent for rank in range(1, 200_001))
    assert harmonic(200_000, exponent) == pytest.approx(exact, rel=1e-8)


def test_without_a_cache_the_hottest_keys_server_is_the_limit():
    assert at_scale("nocache", exponent=0).throughput == pytest.approx(1024, rel=1e-3)
    skewed = at_scale("nocache")
    assert 0.95 / HOTTEST < skewed.throughput < 1 / HOTTEST
    assert skewed.bottleneck.startswith("server") and skewed.hit_share == 0


@pytest.mark.parametrize(
    ("mechanism", "switches"), [("partition", 1), ("distcache", 2), ("replication", 8)]
)
def test_best_split_of_one_key_fills_the_switches_that_hold_it(mechanism, switches):
    result = simulate_zipf(Settings(mechanism, 16), spines=8, racks=8, servers=4, objects=1)
    assert result.optimal_throughput == pytest.approx(4 * switches, rel=1e-3)
    assert 0.93 * result.optimal_throughput < result.throughput < 1.001 * result.optimal_throughput


@pytest.mark.parametrize(("size", "parts"), [(129, 2), (1024, 9)])
@pytest.mark.parametrize(
    ("mechanism", "switches"), [("partition", 1), ("adaptive", 2), ("replication", 8)]
)
def test_hit_takes_a_packet_for_each_part_and_gets_no_extra_copy(mechanism, switches, size, parts):
    result = simulate_zipf(Settings(mechanism, 160), 0.99, 8, 8, 4, objects=1, value_bytes=size)
    assert result.optimal_throughput == pytest.approx(4 * switches / parts, rel=1e-3)
    assert 0.93 * result.optimal_throughput < result.throughput < 1.001 * result.optimal_throughput
    assert result.hit_share == pytest.approx(1) and result.extra_copies == 0


def test_write_refills_each_part():
    settings = Settings("distcache", 10, switch_rate=1e12)
    result = simulate_zipf(settings, 0.99, 0, 1, 4, objects=1, write_ratio=0.1, value_bytes=400)
    assert result.throughput == pytest.approx(1 / (0.1 * (1 + 0.5 * 4)))


@pytest.mark.parametrize(("entries", "hits"), [(4, 40), (8, 42), (13, 85), (14, 87)])
def test_cache_is_filled_by_reads_per_entry_with_whole_values(entries, hits):
    fabric = even_fabric(0, 1, 4)
    requests = [Request("get", b"long", 1024)] * 45 + [Request("get", b"cool", 128)] * 2
    requests += [Request("get", b"%d" % number, 128) for number in range(4)] * 10
    settings = Settings("distcache", entries, switch_rate=1e12)
    result = saturate(fabric, trace_workload(fabric, requests, 100), settings)
    assert result.hit_share == pytest.approx(hits / 87)


def test_value_that_loses_an_entry_to_a_hotter_one_goes_whole():
    fabric = even_fabric(0, 1, 4)
    requests = [Request("get", b"long", 1024)] * 3 + [Request("get", b"other", 400)] * 2
    layout = Layout(first_map(fabric), trace_workload(fabric, requests, 100))
    layer, keys, switch = Layer(layout, [10], fabric.tuning), np.arange(2), np.zeros(2, np.int64)
    seconds = count()
    for reads, held, entries in (([0.9, 0.1], [True, False], 9), ([0.1, 0.9], [False, True], 4)):
        for _ in range(5):
            layer.review(switch, keys, np.array(reads), 1e5, next(seconds), whole=True)
        assert layer.holds(switch, keys).tolist() == held
        assert len(layer.policies[0].residents) == entries


def test_herding_shows_when_loads_are_not_smoothed(monkeypatch):
    monkeypatch.setattr(telemetry, "SMOOTHING", 1.0)
    result = simulate_zipf(Settings("distcache", 16), spines=8, racks=8, servers=4, objects=1)
    assert result.throughput < 0.7 * result.optimal_throughput


def test_two_choices_come_within_a_twentieth_of_the_best_split():
    result = at_scale("distcache")
    assert 0.95 * result.optimal_throughput <= result.throughput <= result.optimal_throughput


@pytest.mark.parametrize("racks", [32, 64, 128])
def test_adaptive_copies_keep_up_with_the_servers(racks):
    assert 0.95 * 32 * racks <= at_scale("adaptive", racks).throughput <= 32 * racks


def test_adaptive_copies_cost_nothing_at_a_tenth_of_writes():
    adaptive, *others = (
        at_scale(mechanism, write_ratio=0.1).throughput
        for mechanism in ("adaptive", "distcache", "replication")
    )
    assert adaptive >= max(others)
    # The hottest key's server takes its writes, and half as much again for each of two copies.
    assert adaptive > 0.9 / (HOTTEST * 0.1 * 2)


def test_two_choices_settle_at_a_labs_low_rates():
    result = simulate_zipf(Settings("distcache", 100, 200), 2.0, 6, 4, 2, objects=2000)
    assert result.throughput > 0.9 * result.optimal_throughput


def test_silent_spine_costs_its_share_until_it_is_known_dead():
    fabric = even_fabric(8, 8, 8)
    fabric = replace(fabric, tuning=replace(fabric.tuning, grace_s=3))
    workload = zipf_workload(fabric, 0.9, OBJECTS, 4000)
    answered = fail_spines(fabric, workload, Settings("distcache", 1600), {"spine0": 2}, 10, 13)
    assert answered[2] == pytest.approx(answered[0] * 7 / 8, rel=0.05)
    assert [answered[8], answered[12]] == pytest.approx([answered[0]] * 2)
