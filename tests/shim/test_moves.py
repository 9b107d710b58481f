"""A move between two shims, step by step."""

import time
from dataclasses import replace
from itertools import count

import pytest

import distcache
from distcache_core import peer_api
from distcache_core.fabric_map import TokenRange
from distcache_core.keys import TOKENS
from distcache_core.rpc import Denied, Unavailable
from distcache_shim.moves.stages import STAGES, Event, Stage
from distcache_shim.serving import receipts
from distcache_shim.stores.errands import Admit, Age, Dump, Walk
from simulation import stores
from simulation.stores import NEVER
from support.shim_pair import NOWHERE, SOURCE, TARGET, Pair

KEYS = [b"key:%d" % number for number in range(12)]
LARGE = b"large"


def filled(keys=KEYS, value=b"old", **tuning):
    pair = Pair(**tuning)
    pair.stores[SOURCE].data = dict.fromkeys(keys, (value, NEVER))
    pair.stores[SOURCE].is_large = LARGE.__eq__
    return pair


def values(pair, name):
    return {key: value for key, (value, _) in pair.stores[name].data.items()}


@pytest.mark.parametrize("victims", [[SOURCE], [TARGET], [SOURCE, TARGET]], ids="+".join)
def test_nothing_is_lost_or_brought_back_whatever_step_a_shim_is_killed_at(victims):
    for steps in count(1):
        pair, expected = filled(), {key: {b"old"} for key in KEYS}
        pair.begin_move()
        writes = [pair.begin(KEYS[3], b"SET", b"new"), pair.begin(KEYS[7], b"DEL")]
        kill_at = pair.steps + steps
        pair.run(5, lambda: pair.steps >= kill_at or pair.progress.done)  # noqa: B023
        was_done = pair.progress.done
        for victim in victims:
            pair.restart(victim)
        while True:
            try:
                pair.run(5, lambda: pair.progress.done and all(w.done for w in writes))  # noqa: B023
                break
            except distcache.OutcomeUnknown:
                continue
        pair.finish_move()
        for write, value in zip(writes, (b"new", None), strict=True):
            expected[write.key] = {value} if write.done else {value, b"old"}
        assert not values(pair, SOURCE)
        assert all(values(pair, TARGET).get(key) in expected[key] for key in KEYS), steps
        if was_done:
            break
    assert steps > 50


def unanswered_write(pair):
    """One that the source has applied, and whose answer was lost."""
    assert pair.result(pair.begin(KEYS[1], b"DEL")) == 1
    write = pair.begin(KEYS[0], b"DEL")
    pair.deliver(SOURCE, write.message(pair.now), NOWHERE)
    pair.run(1, lambda: KEYS[0] not in pair.stores[SOURCE].data)
    return write


def test_write_that_the_source_applied_is_answered_by_the_target_and_not_applied_again():
    pair = filled()
    write = unanswered_write(pair)
    pair.begin_move()
    assert pair.result(write) == 1


def test_outcome_is_unknown_if_the_source_could_not_hand_its_receipt_over(monkeypatch):
    monkeypatch.setattr(receipts, "MAX_BEQUEST", 0)
    pair = filled()
    write = unanswered_write(pair)
    pair.begin_move()
    with pytest.raises(distcache.OutcomeUnknown):
        pair.result(write)


@pytest.mark.parametrize("source_has_left", [False, True])
def test_large_write_with_the_sources_pass_finds_the_target(source_has_left):
    pair = filled()
    pair.result(pair.begin(KEYS[0], b"DEL"))
    pair.begin_move()
    if source_has_left:
        pair.finish_move()
        pair.down.add(SOURCE)
    assert pair.result(pair.begin(KEYS[1], b"SET", bytes(5000))) == b"OK"
    assert values(pair, TARGET)[KEYS[1]] == bytes(5000)


@pytest.mark.parametrize("tuning", [{"move_keys_per_s": 100}, {"move_mib_per_s": 0.1}])
def test_keys_move_at_the_set_rate_but_those_asked_for_at_once(tuning, monkeypatch):
    keys = [b"key:%d" % number for number in range(300)]
    pair = filled(keys, bytes(1000), **tuning)
    monkeypatch.setattr(stores, "WALK_KEYS", 1000)
    pair.begin_move()
    began = pair.now
    pair.run(0.5)
    waiting = min(pair.stores[SOURCE].data.keys() - pair.stores[TARGET].data.keys())
    assert pair.result(pair.begin(waiting)) == bytes(1000) and pair.now - began < 0.55
    pair.run(9, lambda: pair.progress.stage != "copying")
    assert 2.7 < pair.now - began < 3.9


def test_key_that_the_target_refuses_holds_up_no_other_and_stays_at_the_source(monkeypatch):
    pair = filled()
    run = pair.stores[TARGET].run

    def refusing(errand):
        job = errand.job
        if not (isinstance(job, Admit) and job.fetched and KEYS[5] in job.keys):
            return run(errand)
        others = replace(job, keys=[key for key in job.keys if key != KEYS[5]])
        return run(errand._replace(job=others))._replace(refused={KEYS[5]: "no room for it"})

    monkeypatch.setattr(pair.stores[TARGET], "run", refusing)
    pair.begin_move()
    with pytest.raises(distcache.Unavailable, match="moving from server0 to server1: no room"):
        pair.result(pair.begin(KEYS[5], timeout_s=3))
    assert values(pair, SOURCE).keys() - values(pair, TARGET).keys() == {KEYS[5]}
    assert (pair.progress.done, pair.progress.trouble) == (False, "no room for it")
    monkeypatch.undo()
    pair.finish_move()
    assert values(pair, TARGET).keys() == set(KEYS)


def test_key_is_not_taken_for_missing_while_the_source_is_down():
    pair = filled()
    pair.down.add(SOURCE)
    pair.begin_move()
    with pytest.raises(distcache.Unavailable, match="connection refused"):
        pair.result(pair.begin(KEYS[0], timeout_s=1))


def test_lost_servers_tokens_are_served_only_once_its_leases_have_ended():
    pair = filled(lease_s=2.0)
    pair.run(2)
    pair.down.add(SOURCE)
    pair.begin_move(source="")
    began = pair.now
    assert pair.result(pair.begin(KEYS[0])) is None
    assert pair.now - began >= 2.0 and pair.progress.done


def test_late_release_deletes_no_key_that_has_come_back():
    pair, answers = filled(), []
    pair.begin_move()
    pair.finish_move()
    late = next(call for call in pair.calls if call.method is peer_api.RELEASE)
    pair.begin_move(TARGET, SOURCE)
    pair.finish_move()
    pair.logics[SOURCE].on_call(late.method, late.request, TARGET, answers.append, pair.now)
    pair.run(0.1)
    assert isinstance(answers[0], Unavailable) and values(pair, SOURCE).keys() == set(KEYS)


def test_only_the_target_may_take_a_moves_keys():
    pair, answers = filled(), []
    pair.begin_move()
    release = peer_api.Release(pair.map.moves[0].number, tuple(KEYS))
    pair.logics[SOURCE].on_call(peer_api.RELEASE, release, "server9", answers.append, pair.now)
    assert isinstance(answers[0], Denied)


def test_time_that_an_import_waits_for_the_store_counts_in_its_age():
    """Or an expiry by clocks that agree would be taken for one by clocks that do not, and moved."""
    pair = filled()
    pair.begin_move()
    pair.finish_move()
    admit = next(job for job in pair.errands if isinstance(job, Admit) and job.parcels)
    assert 0 < admit.age.taken_at <= pair.now
    assert Age(0.0, time.monotonic() - 5).now() >= 5


def test_walk_keeps_its_place_when_the_source_does_not_answer():
    pair = filled([b"key:%d" % number for number in range(200)], move_keys_per_s=1000)
    pair.begin_move()
    for _ in range(100):
        pair.run(0.1)
        pair.down ^= {SOURCE}
    pair.finish_move()
    cursors = [call.request.cursor for call in pair.calls if call.method is peer_api.LIST]
    assert sum(isinstance(job, Walk) and not job.cursor for job in pair.errands) <= 6
    assert len(cursors) > len(set(cursors)) + 40 and len(values(pair, TARGET)) == 200


def test_large_key_that_takes_long_holds_up_no_other_and_is_read_once():
    pair = filled(move_keys_per_s=10)
    pair.stores[SOURCE].data[b"large"] = LARGE, NEVER
    pair.slow = lambda job: 30 if isinstance(job, Dump) else 0
    pair.begin_move()
    large = pair.begin(b"large", timeout_s=60)
    pair.run(1)
    for key in KEYS:
        began = pair.now
        assert pair.result(pair.begin(key)) == b"old" and pair.now - began < 0.05
    assert not large.done and pair.result(large) == LARGE
    pair.finish_move()
    assert sum(isinstance(job, Dump) for job in pair.errands) == 1


def test_keys_that_have_come_are_served_by_a_new_target_while_the_source_is_down():
    pair = filled(move_keys_per_s=1)
    pair.begin_move()
    assert pair.result(pair.begin(KEYS[0], b"DEL")) == 1
    assert pair.result(pair.begin(KEYS[1])) == b"old"
    pair.down.add(SOURCE)
    pair.restart(TARGET)
    assert [pair.result(pair.begin(key)) for key in KEYS[:2]] == [None, b"old"]


def test_move_that_the_first_release_began_keeps_the_keys_that_had_come():
    """It deleted each at the source as it took it, and kept no ledger."""
    pair = filled(KEYS[4:])
    pair.stores[TARGET].data = dict.fromkeys(KEYS[:4], (b"new", NEVER))
    pair.begin_move(checked=False)
    pair.restart(TARGET)
    pair.finish_move()
    assert list(map(values(pair, TARGET).get, KEYS)) == [b"new"] * 4 + [b"old"] * 8


def test_target_that_has_gone_back_to_the_first_release_gets_no_key():
    """It would pull every key again, over the writes that it has acknowledged."""
    pair, answers = filled(), []
    pair.begin_move()
    pull = peer_api.Pull(pair.map.moves[0].number, tuple(KEYS), 1000)
    pair.logics[SOURCE].on_call(peer_api.PULL, pull, TARGET, answers.append, pair.now)
    assert isinstance(answers[0], Denied)


def test_every_stage_is_reached_from_a_first_one_and_leads_to_the_end():
    def reached(stage):
        found = {stage}
        while more := {to for each in found for to in STAGES[each][1].values()} - found:
            found |= more
        return found

    assert reached(Stage.PREPARING) | reached(Stage.INHERITING) == set(Stage)
    assert all(reached(stage) & {Stage.DONE, Stage.INHERITED} for stage in Stage)
    assert all(Event.STORE_CHANGED in ways for _, ways in STAGES.values())


def test_late_copy_of_a_write_that_was_refused_is_not_applied_once_its_keys_are_together():
    pair = filled()
    pair.publish(ranges=(TokenRange(0, 32767, SOURCE), TokenRange(32768, TOKENS - 1, TARGET)))
    keys = {pair.map.server_of(pair.id_of(key)): key for key in KEYS}
    pair.result(pair.begin(keys[SOURCE], b"DEL"))
    write = pair.relay(b"MSET", keys[SOURCE], b"new", keys[TARGET], b"new", key=keys[SOURCE])
    late = write.message(pair.now)
    assert pair.result(write).startswith(b"-CROSSSLOT ")
    pair.publish(ranges=(TokenRange(0, TOKENS - 1, SOURCE),))
    pair.deliver(SOURCE, late)
    pair.run(0.1)
    assert b"new" not in values(pair, SOURCE).values()
