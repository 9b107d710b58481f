"""`distcache simulate` and `distcache plan`."""

import json

import pytest

from distcache_cli.main import main
from distcache_core.fabric import Tuning
from distcache_core.fabric_file import dump_fabric
from distcache_lab.network.topology import lab_fabric


@pytest.fixture
def run(capsys):
    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def plan(run, tmp_path, monkeypatch):
    monkeypatch.setattr("distcache_lab.simulator.planner.SIZES", (10,))
    file = tmp_path / "fabric.yml"

    def call(*arguments, trace=None, **tuning):
        tuning = Tuning(**{"cache_entries": 100, **tuning})
        file.write_text(dump_fabric(lab_fabric(2, 2, 8, tuning=tuning)))
        if trace is not None:
            (tmp_path / "trace").write_text(trace)
            arguments += ("--trace", tmp_path / "trace")
        status, out, error = run("plan", file, *arguments)
        assert status == 0, error
        return json.loads(out) if "--json" in arguments else out

    return call


def test_one_rack_gains_from_a_switch_that_is_not_the_limit(run):
    rack = ("--spines", 0, "--racks", 1, "--servers", 128, "--switch-rate", 1e12, "--json")
    cached, plain = (
        json.loads(run("simulate", *rack, "--cache-size", size)[1]) for size in (10_000, 0)
    )
    assert cached["throughput"] == pytest.approx(128 / (1 - cached["hit_share"]), rel=0.05)
    assert cached["throughput"] > 10 * plain["throughput"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--write-ratio", 1.5), "a write ratio is 0 to 1"),
        (("--zipf", 99), "a Zipf exponent is 0 to 10"),
        (("--spines", 0), "need a spine"),
        (("--racks", 256), "at most 255"),
        (("--servers", 9999), "1 to 65536 servers"),
        (("--cache-size", 10**12), "the cache size can be at most"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_its_cause(run, arguments, cause):
    status, out, error = run("simulate", *arguments)
    assert status == 1 and cause in error and not out


def test_plan_chooses_the_least_size_that_is_enough(plan):
    trace = "".join(f"hot{number % 3}\ncold{number}\n" for number in range(600))
    result = plan("--json", trace=trace)
    assert result["hit_share"] == pytest.approx(0.5)
    assert result["recommended_cache_entries"] == 10 and result["gain"] > 3
    assert not result["too_write_heavy"] and not result["values_too_large"]


def test_plan_says_when_the_workload_is_too_write_heavy(plan):
    out = plan("--zipf", 0.99, "--write-ratio", 0.5)
    assert "too write-heavy" in out and "No cache size gains" in out


def test_plan_says_when_the_traces_values_are_too_large(plan):
    result = plan("--json", trace="".join(f"{n},k{n % 5},2,4000,1,get,0\n" for n in range(100)))
    assert result["values_too_large"] and result["hit_share"] == 0
    assert result["recommended_cache_entries"] == 0


def test_plan_caches_values_up_to_the_fabrics_limit(plan):
    def with_size(size):
        trace = "".join(f"{n},k{n % 5},2,{size},1,get,0\n" for n in range(100))
        return plan("--json", trace=trace, max_cached_bytes=400)

    fitting, over = with_size(400), with_size(401)
    assert fitting["hit_share"] == pytest.approx(1) and not fitting["values_too_large"]
    assert "takes 4.0 entries" in fitting["advice"][-1]
    assert over["hit_share"] == 0 and "over 400 bytes" in over["advice"][-1]


def monitored(commands):
    quoted = (" ".join(f'"{word}"' for word in command.split()) for command in commands)
    return "".join(f"1.0 [0 lab:1] {words}\n" for words in quoted)


def test_plan_counts_replies_as_hits_unless_they_depend_on_the_clock(plan):
    trace = monitored(["HGET h a", "HGETALL h", "ZRANGE z 0 9", "EXISTS h", "TTL h"] * 20)
    assert plan("--json", trace=trace)["hit_share"] == pytest.approx(0.8)
    # A number is short whatever the values are.
    assert plan("--json", "--value-size", 5000, trace=trace)["hit_share"] == pytest.approx(0.2)


def test_reply_may_be_longer_than_a_value_by_its_framing(plan):
    rows = ["h,hget,1033"] * 4 + ["h,hgetall,1034", "s,get,1033", "h,ttl,4"] * 2
    result = plan("--json", trace="\n".join(["key,op,size", *rows]))
    assert result["hit_share"] == pytest.approx(0.4)


@pytest.mark.parametrize(("members", "reads", "hits"), [(128, 2, 0.25), (256, 1, 0)])
def test_reads_beyond_a_keys_views_fall_on_its_server(plan, members, reads, hits):
    result = plan("--json", trace=monitored([f"SISMEMBER s {n}" for n in range(members)] * reads))
    assert result["hit_share"] == pytest.approx(hits)
    assert result["throughput"] == pytest.approx(1 / (1 - hits))
    assert "32 views" in result["advice"][-1]


def test_write_to_a_key_counts_against_each_of_its_views(plan):
    reads = [f"HGET h {n}" for n in range(10)] * 10
    result = plan("--json", trace=monitored(reads + ["HSET h other 1"] * 10))
    assert result["too_write_heavy"] and result["hit_share"] == 0
    # One request in 101 is a write, which refills ten views in a spine and in a leaf.
    result = plan("--json", "--switch-rate", 1e8, trace=monitored([*reads, "HSET h other 1"] * 2))
    assert result["throughput"] == pytest.approx(101 / (1 + 0.5 * 20))


def test_simulate_takes_the_values_size(run):
    one_key = ("--spines", 0, "--racks", 1, "--servers", 18, "--objects", 1, "--json")
    result = json.loads(run("simulate", *one_key, "--value-size", 1024)[1])
    assert result["throughput"] == pytest.approx(18 / 9)


def test_trace_in_which_no_key_repeats_gains_nothing(plan):
    assert plan("--json", trace="a\nb\nc\n")["gain"] == pytest.approx(1)
