"""Keys stay linearizable while their extra copies come and go under faults."""

import os
from collections import Counter

import pytest

from distcache_controller import spreading
from simulation.run import simulate

SEEDS = int(os.environ.get("DISTCACHE_SEEDS", "4"))


@pytest.mark.timeout(180 + 4 * SEEDS)
def test_survives_faults_with_copies_on_several_spines(monkeypatch):
    """Runs more seeds until extra copies have answered enough reads."""
    for name in ("GROW_S", "COOL_S", "PAUSE_S"):
        monkeypatch.setattr(spreading, name, 0.4)
    monkeypatch.setattr(spreading, "LEAST_READS_PER_S", 20)
    seen = Counter()
    for seed in range(8 * SEEDS):
        if seed >= SEEDS and seen["extra_copy_answered"] > 20 * SEEDS:
            break
        verdict = simulate(seed, spines=4)
        assert not verdict.violation, f"seed {seed}: {verdict.violation}"
        assert verdict.recovered, f"seed {seed}: service did not return"
        seen += verdict.seen
    print(seen["extra_copy_answered"], "hits on extra copies;", seen["extra_copies_ended"], "ended")
    assert seen["extra_copy_answered"] > 20 * SEEDS and seen["extra_copies_ended"]
