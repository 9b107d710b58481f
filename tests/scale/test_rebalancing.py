"""`distcache simulate --rebalancing`."""

import json
from itertools import islice

import numpy as np
import pytest

from distcache_cli.main import main
from distcache_lab.simulator.rebalancing import traffic
from distcache_lab.simulator.rebalancing.baselines import Apac
from distcache_lab.simulator.rebalancing.comparison import measure
from distcache_lab.simulator.rebalancing.meezan import Meezan
from distcache_lab.simulator.rebalancing.scenario import MEAN_REQUESTS, Scenario


def test_meezan_is_the_most_even_and_its_hysteresis_trades_servers_for_moves(capsys):
    assert main(["simulate", "--rebalancing", "--intervals", "96", "--json"]) == 0
    hashing, spore, apac, eager, meezan = json.loads(capsys.readouterr().out)["policies"].values()
    assert hashing["imbalance"] > spore["imbalance"] > apac["imbalance"] > eager["imbalance"]
    assert meezan["imbalance"] < 1.2
    assert eager["servers"] < meezan["servers"] < spore["servers"]
    assert meezan["data_moved"] < eager["data_moved"] / 2
    assert hashing["replication_overhead"] == 0 < meezan["replication_overhead"]


def test_steady_traffic_with_real_salts_moves_nothing_after_the_warm_up(monkeypatch):
    monkeypatch.setattr(traffic, "SWING", 0.0)
    scenario = Scenario(drift=0.0, intervals=60)
    measures = measure(Meezan(scenario), scenario)
    assert measures.data_moved == 0 and measures.imbalance < 1.15


def test_apac_does_not_oscillate_with_few_servers():
    scenario = Scenario(load_threshold=8000, intervals=48)
    assert measure(Apac(scenario), scenario).imbalance < 1.15


def test_traffic_has_the_skew_that_is_asked_for_and_repeats_with_its_seed():
    scenario = Scenario(zipf=0.9, objects=1_000_000, drift=0.0)
    (first,), (again,) = (islice(traffic.day(scenario), 24, 25) for _ in range(2))
    assert np.array_equal(first, again)
    shares = np.cumsum(np.arange(1.0, scenario.objects + 1) ** -0.9)
    for rank in (100, 100_000, 1_000_000):
        expected = MEAN_REQUESTS * shares[rank - 1] / shares[-1]
        assert first.counts[first.objects < rank].sum() == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--rebalancing --drift 2", "the drift is 0 to 1"),
        ("--rebalancing --load-threshold 5", "the load threshold is 200 to"),
        ("--rebalancing --racks 4", "--racks has no meaning with --rebalancing"),
        ("--intervals 5", "--intervals needs --rebalancing"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_its_cause(capsys, arguments, cause):
    assert main(["simulate", *arguments.split()]) == 1
    assert cause in capsys.readouterr().err
