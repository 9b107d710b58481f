"""The benchmark runs, and notices wrong answers. Its figures are not judged here."""

import json

import pytest

from distcache_lab.bench.results import BenchError, Turn, closed_loop, compare
from support.lab import distcache


def test_contenders_take_turns_and_the_ratio_is_the_median_of_the_rounds():
    order, rates = [], {"ours": iter([1, 20, 90, 40]), "peer": iter([1, 10, 10, 10])}

    def contender(name):
        return name, lambda seconds: order.append(name) or Turn(next(rates[name]), 1.0, 1, 2)

    result = compare("case", contender("ours"), contender("peer"), 3, rounds=3, seconds=1)
    assert order == ["peer", "ours", "ours", "peer"] * 2
    assert (result.ratio, result.ours.per_second, result.ours.spread) == (4, 40, 1.75)


def test_wrong_answer_ends_the_benchmark():
    right, wrong = closed_loop(lambda number: True), closed_loop(lambda number: False)
    with pytest.raises(BenchError, match="case: peer: an answer was wrong"):
        compare("case", ("ours", right), ("peer", wrong), None, rounds=1, seconds=0.001)


def test_every_speed_case_runs_and_is_plotted(tmp_path):
    plot = tmp_path / "ratios.png"
    options = "--rounds 1 --seconds 0.02 --json --plot"
    result = distcache("bench", *options.split(), plot, timeout=170)
    assert result.returncode == 0, result.stderr
    comparisons = json.loads(result.stdout)["comparisons"]
    assert sum(comparison["target"] is not None for comparison in comparisons) == 10
    assert all(comparison["ratio"] > 0 for comparison in comparisons)
    assert plot.read_bytes().startswith(b"\x89PNG")
