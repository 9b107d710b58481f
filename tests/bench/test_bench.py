"""The benchmark runs, and notices wrong answers. Its figures are not judged here."""

import json
from types import SimpleNamespace

import pytest

from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Figure, Turn, closed_loop, compare, losses
from distcache_lab.bench.switching import when_warm
from distcache_lab.workloads.clusters import COLUMNS, read_clusters
from distcache_lab.workloads.lines import TraceError
from support.lab import distcache

ROW = 'mixed,20,300,"60s:0.5, 1.5h:0.5",get:0.6 set:0.1 add:0.1 delete:0.1 prepend:0.1,1.2'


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


def test_the_cache_is_measured_after_its_warm_up_and_between_two_spells_without_it():
    events = []
    control = SimpleNamespace(
        set_cache=lambda enabled: events.append(enabled) or SimpleNamespace(version=1),
        wait_applied=lambda version: None,
    )
    rates = iter([0, 10, 0, 30, 50, 0, 30])

    def run(seconds):
        events.append(seconds)
        return Turn(next(rates), 1.0, 1, 2)

    result = when_warm("case", control, run, 2, Options(rounds=1, seconds=3, warm_up_s=9))
    assert events == [False, 3, 6, True, 9, 6, 6, False, 3, 6]
    assert result.ratio == 2


def test_every_loss_is_listed_whether_or_not_it_has_a_target():
    def case(name, rate, target):
        sides = (("side", lambda _, rate=r: Turn(rate, 1.0, 1, 2)) for r in (rate, 100))
        return compare(name, *sides, target, rounds=1, seconds=1)

    results = [case("won", 150, 1), case("short", 150, 2), case("allowed", 97, 0.95)]
    results += [case("slower", 50, None), Figure("high", 2, "s", 1), Figure("low", 1, "s", 2)]
    listed = [sentence.partition(":")[0] for sentence in losses(results)]
    assert listed == ["short", "allowed", "slower", "high"]


def test_a_damaged_table_of_clusters_is_refused_with_its_line(tmp_path):
    (table := tmp_path / "table.csv").write_text(f"{COLUMNS}\n{ROW}\nother,1,1,5x:1,get:1,1\n")
    with pytest.raises(TraceError, match=r"table\.csv:3: .*the columns are"):
        read_clusters(table)


def test_cases_whose_files_are_not_given_say_that_they_were_skipped():
    result = distcache("bench", "--suite", "trace", "--suite", "cluster", "--match", "real trace")
    assert result.returncode == 0, result.stderr
    assert result.stdout.count(": it needs --trace FILE") == 4


@pytest.mark.parametrize(
    ("suite", "match", "comparisons", "figures"),
    [
        ("trace", "Real trace, 32", 1, 2),
        ("harm", "32 at a time", 5, 0),
        ("upkeep", "Keeping a copy", 0, 6),
        ("commands", "Proxied GET, 16", 1, 0),
        ("mixes", "16 at a time", 1, 0),
        ("cluster", "Real trace, 32", 1, 0),
        ("views", "HGET", 2, 4),
    ],
)
def test_a_suite_runs_the_cases_that_are_named(tmp_path, suite, match, comparisons, figures):
    (trace := tmp_path / "trace.txt").write_text("a\nb\na\n")
    (table := tmp_path / "table.csv").write_text(f"{COLUMNS}\n{ROW}\n")
    options = "--rounds 1 --seconds 0.01 --warm-up 0.01 --key-space 100 --rows mixed --json"
    files = "--trace", trace, "--clusters", table
    result = distcache("bench", "--suite", suite, "--match", match, *files, *options.split())
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    assert (len(report["comparisons"]), len(report["figures"])) == (comparisons, figures)
    assert all(comparison["ratio"] > 0 for comparison in report["comparisons"])


def test_every_speed_case_runs_and_is_plotted(tmp_path):
    plot = tmp_path / "ratios.png"
    options = "--rounds 1 --seconds 0.02 --json --plot"
    result = distcache("bench", *options.split(), plot, timeout=170)
    assert result.returncode == 0, result.stderr
    comparisons = json.loads(result.stdout)["comparisons"]
    assert sum(comparison["target"] is not None for comparison in comparisons) == 10
    assert all(comparison["ratio"] > 0 for comparison in comparisons)
    assert plot.read_bytes().startswith(b"\x89PNG")
