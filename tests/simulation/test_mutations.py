"""The simulation can fail: with any one safeguard taken out, the checker finds a violation."""

import shutil
from dataclasses import replace

import pytest

from distcache import _views
from distcache_core.programs import source_dir
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.shared_leases import SharedLease
from distcache_shim.moves.intake import Intake
from distcache_shim.moves.leftovers import Sweeper
from distcache_shim.moves.target import Target
from distcache_shim.replicas.held_values import Replicas
from distcache_shim.serving.gate import Gate
from distcache_shim.serving.receipts import Receipts
from distcache_shim.stores.base import Changed
from distcache_shim.stores.errands import Admit, Export, Save
from simulation.run import simulate
from simulation.stores import SimStore

SEEDS, FEW_SEEDS = 150, 15

# What is replaced in the P4, with what, and the faults that show it.
P4_MUTATIONS = {
    "version_check": (
        " && guard.version <= hdr.update.version",
        "",
        ["duplication", "reordering", "long_delay"],
    ),
    "ticket_check": (
        "guard.ticket == hdr.place.ticket && guard.version",
        "guard.version",
        ["slots_change_hands"],
    ),
    "lease": (
        "until > now && until - now < MAX_COPY_TICKS",
        "until != 0",
        ["spine_cut_from_servers", "keys_expire"],
    ),
    "shared_lease": (
        "lapsed = 1;",
        "",
        ["spine_cut_from_servers", "shim_killed"],
    ),
    "invalidation_in_one_pipe": (
        "set_lease.execute(hdr.place.entry);\n            set_length.execute(hdr.place.entry);",
        "if (hdr.update.time != 0 || hdr.update.home_port[7:7] == 0) {"
        " set_lease.execute(hdr.place.entry); set_length.execute(hdr.place.entry); }",
        ["reordering"],
    ),
}


def assert_some_seed_is_not_linearizable(faults, sources=None, seeds=SEEDS):
    verdicts = (simulate(seed, faults, sources) for seed in range(seeds))
    assert any(verdict.violation for verdict in verdicts)


@pytest.mark.parametrize("safeguard", P4_MUTATIONS)
def test_violation_without_the_switchs(safeguard, tmp_path):
    old, new, faults = P4_MUTATIONS[safeguard]
    sources = shutil.copytree(source_dir(), tmp_path / "p4")
    file = sources / "control" / "coherence.p4"
    assert file.read_text().count(old) == 1
    file.write_text(file.read_text().replace(old, new))
    assert_some_seed_is_not_linearizable(faults, sources)


def test_violation_when_a_restarted_shim_does_not_wait(monkeypatch):
    monkeypatch.setattr(Gate, "check_open", lambda self, now: None)
    assert_some_seed_is_not_linearizable(["shim_killed"])


def test_violation_when_repeated_writes_are_not_recognised(monkeypatch):
    monkeypatch.setattr(Receipts, "find", lambda self, name: None)
    assert_some_seed_is_not_linearizable(["duplication"])


def test_violation_when_a_read_may_contradict_a_copy(monkeypatch):
    monkeypatch.setattr(Coherence, "confirm", lambda self, ids, then, fail, now, *_: then(now))
    assert_some_seed_is_not_linearizable(["store_evicts"], seeds=FEW_SEEDS)


def test_violation_when_the_marks_of_parts_are_ignored(monkeypatch):
    monkeypatch.setattr(_views, "has_mark", lambda part, first: True)
    assert_some_seed_is_not_linearizable(["parts_straggle"], seeds=FEW_SEEDS)


def test_violation_when_a_write_takes_only_one_view_out_of_service(monkeypatch):
    exclusively = Coherence.exclusively

    def overlook_other_views(self, key_id, action, now):
        if line := self.lines.get(key_id):
            for copy in [c for c in line.copies if c.view is not line.copies[0].view]:
                self._drop(line, copy, "overlooked")
        exclusively(self, key_id, action, now)

    monkeypatch.setattr(Coherence, "exclusively", overlook_other_views)
    assert_some_seed_is_not_linearizable(["values_change_shape"], seeds=FEW_SEEDS)


def test_violation_when_a_shared_lease_is_renewed_past_a_lost_invalidation(monkeypatch):
    monkeypatch.setattr(SharedLease, "hold_back", lambda self, ticket, now: self.allowed_until)
    assert_some_seed_is_not_linearizable(["invalidations_lost"])


def test_violation_when_changes_behind_the_shim_go_unnoticed(monkeypatch):
    monkeypatch.setattr(SimStore, "_changes", lambda self: Changed(is_whole=True))
    assert_some_seed_is_not_linearizable(["store_evicts"])


def test_violation_when_keys_are_not_read_again_after_a_break(monkeypatch):
    changes = SimStore._changes
    monkeypatch.setattr(SimStore, "_changes", lambda self: changes(self)._replace(is_whole=True))
    assert_some_seed_is_not_linearizable(["store_evicts", "store_restarted"])


def test_violation_when_a_key_is_served_before_it_has_arrived(monkeypatch):
    monkeypatch.setattr(Intake, "has", lambda self, key_id, to_write: True)
    assert_some_seed_is_not_linearizable(["servers_change"])


def test_violation_when_the_source_keeps_its_copies(monkeypatch):
    monkeypatch.setattr(Coherence, "give_up", lambda self, leaves, action, now: action())
    assert_some_seed_is_not_linearizable(["servers_change", "agent_killed"])


def test_violation_when_a_replica_ignores_the_digest(monkeypatch):
    def find(self, key_id, digest, now):
        return self._by_key[key_id].value if key_id in self._by_key else None

    monkeypatch.setattr(Replicas, "find", find)
    assert_some_seed_is_not_linearizable(["values_outgrow_the_switches"])


def without(monkeypatch, kind, **fields):
    """Has the stores overlook a part of each errand of a kind."""
    run = SimStore.run

    def changed(self, errand):
        job = replace(errand.job, **fields) if isinstance(errand.job, kind) else errand.job
        return run(self, errand._replace(job=job))

    monkeypatch.setattr(SimStore, "run", changed)


def test_violation_when_written_keys_are_not_marked(monkeypatch):
    without(monkeypatch, Admit, to_mark=())
    assert_some_seed_is_not_linearizable(["servers_change"])


def test_violation_when_the_source_deletes_before_the_target_has_saved(monkeypatch):
    without(monkeypatch, Save, to_disk=False)
    assert_some_seed_is_not_linearizable(["store_rolls_back"])


def test_violation_when_a_move_taken_back_does_not_overrule_the_older_keys(monkeypatch):
    without(monkeypatch, Admit, takes_back=False)
    assert_some_seed_is_not_linearizable(["target_fills_up_in_a_move"])


def test_violation_when_a_move_taken_back_forgets_what_was_written(monkeypatch):
    without(monkeypatch, Export, ledger=b"", needs_ledger=False)
    assert_some_seed_is_not_linearizable(["target_fills_up_in_a_move"])


def test_violation_when_requests_may_run_on_a_store_that_has_gone_back(monkeypatch):
    monkeypatch.setattr(Target, "pinned_to", "")
    assert_some_seed_is_not_linearizable(["store_rolls_back_in_a_move"])


def test_violation_when_a_move_goes_on_in_a_store_that_has_gone_back(monkeypatch):
    def follow_the_store(self, now):
        self.route.store = self.route.store and self._site.store.identity
        self._on_change(now)

    run = SimStore.run
    monkeypatch.setattr(Target, "on_store", follow_the_store)
    monkeypatch.setattr(SimStore, "run", lambda self, errand: run(self, errand._replace(on="")))
    assert_some_seed_is_not_linearizable(["store_rolls_back_in_a_move"])


def test_violation_when_old_keys_are_not_deleted_before_their_tokens_return(monkeypatch):
    monkeypatch.setattr(Target, "_delete_old_keys", lambda *_: iter(()))
    assert_some_seed_is_not_linearizable(["tokens_return_to_a_store_that_goes_back"])


def test_violation_when_leftovers_are_not_purged(monkeypatch):
    monkeypatch.setattr(Sweeper, "search", lambda *_: None)
    assert_some_seed_is_not_linearizable(["store_rolls_back"])
