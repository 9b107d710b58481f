"""DISTCACHE_SEEDS sets how many seeds run, and DISTCACHE_SEED runs one alone."""

import os
from collections import Counter
from dataclasses import replace

import pytest

from distcache_controller.messages import NO_BALLOT
from distcache_controller.paxos.acceptor import Acceptor
from distcache_controller.paxos.register import PaxosRegister
from support.paxos_simulation import Simulation, Violation
from support.simulated_controllers import seeds


@pytest.mark.timeout(0 if "DISTCACHE_SEEDS" in os.environ else 180)
def test_the_register_is_linearizable_and_recovers_under_every_fault():
    for seed in seeds(300):
        try:
            Simulation(seed).run()
        except Exception as error:
            pytest.fail(f"DISTCACHE_SEED={seed}: {error!r}")


def test_the_simulation_meets_every_fault_and_every_outcome():
    seen = sum((Simulation(seed).run().seen for seed in range(10)), Counter())
    faults = ["crash", "crash in a write", "partition", "one-way cuts", "wipe", "change of voters"]
    for event in [*faults, "read", "swap", "Conflict", "StoreError", "calm swap"]:
        assert seen[event] >= 5, event


def test_a_seed_always_gives_the_same_history():
    assert repr(Simulation(7).run().history) == repr(Simulation(7).run().history)


def _restart_without_votes(self, state, save):
    self.state = replace(state, promised=NO_BALLOT, accepted_in=NO_BALLOT, accepted=None)
    self._save = save


MUTATIONS = {
    "the promise": (Acceptor, "is_free_for", lambda self, ballot: True),
    "votes on disk": (Acceptor, "__init__", _restart_without_votes),
    "incarnations": (PaxosRegister, "may_vote", lambda self, name, _: name in self._electorate()),
    "unanimous founding": (PaxosRegister, "quorum", lambda self: len(self._electorate()) // 2 + 1),
    "reads by quorum": (PaxosRegister, "begin_read", lambda self, now: self._finish(self.known)),
}


@pytest.mark.parametrize("missing", MUTATIONS)
def test_the_checker_reports_a_violation_without(missing, monkeypatch):
    monkeypatch.setattr(*MUTATIONS[missing])
    with pytest.raises(Violation, match="revision"):
        for seed in range(2000):
            print("seed", seed)
            Simulation(seed).run()
