"""Moves between two real Redis servers that go back in time, fill up and evict, step by step."""

import random
import shutil
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

import distcache
from distcache_controller import tokens
from distcache_controller.founding import found
from distcache_controller.histories import distrusted
from distcache_core import peer_api, resp
from distcache_core.fabric import Store
from distcache_core.fabric_map import Move, TokenRange
from distcache_core.keys import TOKENS, token_of
from distcache_shim.moves import outgoing
from distcache_shim.stores.errands import Dump, Export, Save, Walk
from distcache_shim.stores.redis import exports
from support.lab import eventually
from support.real_store import RealStore
from support.shim_pair import NAMES, SOURCE, TARGET, Pair
from support.solo import RedisServer

OLD = {b"key:%d" % number: b"old" for number in range(60)}
KEYS = list(OLD)
STAGES = "copying", "saving", "releasing", "sealing", "done"


class Fleet(Pair):
    """Its stores keep snapshots and no log, as Redis does by default."""

    def __init__(self, folder, stack, **tuning):
        self.folder, self.servers, stores = folder, {}, {}
        for name in NAMES:
            (folder / name).mkdir(parents=True)
            server = RedisServer(folder / name, "--appendonly", "no", "--save", "3600 1")
            self.servers[name] = stack.enter_context(server)
            store = RealStore(Store(socket=server.socket), f"distcache-shim-{name}")
            stores[name] = stack.enter_context(closing(store))
        self.expected = dict(OLD)
        self.db(SOURCE).mset(OLD)
        self.db(SOURCE).save()
        super().__init__(stores, **{"move_keys_per_s": 20, **tuning})

    def db(self, name):
        return self.servers[name].direct

    def contents(self, name):
        return {key: self.db(name).get(key) for key in self.db(name).scan_iter(count=1000)}

    def snapshot(self, name):
        """Returns what takes the store back to it."""
        self.db(name).save()
        dump, kept = self.folder / name / "dump.rdb", self.folder / f"{name}.rdb"
        shutil.copy(dump, kept)
        return lambda: [shutil.copy(kept, dump), self.servers[name].restart()]

    def change(self, keys):
        """Overwrites every other key, and deletes the rest."""
        for key in keys[::2]:
            self.expected[key] += b"+"
            assert self.result(self.begin(key, b"SET", self.expected[key])) == b"OK"
        for key in keys[1::2]:
            assert self.result(self.begin(key, b"DEL")) == 1
            del self.expected[key]

    def evict_ledger(self):
        assert self.db(TARGET).delete(*self.db(TARGET).keys("distcache-ledger:*")) == 1

    def reach(self, stage):
        self.run(60, lambda: self.progress.stage == stage)
        assert self.progress.stage == stage, self.progress

    def ask(self, *command, **where):
        return resp.decode(self.result(self.relay(*command, **where)))

    def check_reads(self):
        reads = {key: self.begin(key) for key in KEYS}
        values = {key: self.result(read) for key, read in reads.items()}
        assert values == dict.fromkeys(KEYS) | self.expected

    def check_end(self):
        (move,) = self.map.moves
        self.check_reads()
        self.finish_move()
        self.run(1)
        assert (self.contents(move.source), self.contents(move.target)) == ({}, self.expected)


@pytest.fixture
def make(tmp_path):
    with ExitStack() as stack:
        yield lambda **tuning: Fleet(tmp_path, stack, **tuning)


@pytest.mark.parametrize("shims_too", [False, True])
@pytest.mark.parametrize("stage", STAGES)
def test_writes_at_the_target_stand_when_the_source_goes_back(make, stage, shims_too):
    fleet = make()
    fleet.begin_move()
    fleet.change(KEYS[:20])
    fleet.reach(stage)
    fleet.servers[SOURCE].restart()
    for name in NAMES * shims_too:
        fleet.restart(name)
    fleet.check_end()


@pytest.mark.parametrize("shims_too", [False, True])
@pytest.mark.parametrize("stage", [*STAGES, "over"])
def test_old_keys_outlive_the_targets_going_back(make, stage, shims_too):
    fleet = make()
    fleet.begin_move()
    fleet.check_reads()
    fleet.finish_move() if stage == "over" else fleet.reach(stage)
    fleet.servers[TARGET].restart()
    for name in NAMES * shims_too:
        fleet.restart(name)
    fleet.check_reads() if stage == "over" else fleet.check_end()


def test_target_that_goes_back_loses_only_its_own_later_writes(make):
    fleet = make()
    fleet.begin_move()
    fleet.change(KEYS[:10])
    go_back, expected = fleet.snapshot(TARGET), dict(fleet.expected)
    fleet.change(KEYS[10:20])
    go_back()
    fleet.expected = expected | {KEYS[10]: b"old!"}
    # Its first request is for a key that the shim believes to be in the store.
    assert fleet.ask(b"APPEND", KEYS[10], b"!", key=KEYS[10]) == 4
    fleet.check_end()


def test_keys_go_to_disk_even_at_a_target_that_saves_nothing(make):
    fleet = make()
    fleet.db(TARGET).config_set("save", "")
    fleet.run(2)
    fleet.begin_move()
    fleet.finish_move()
    fleet.servers[TARGET].restart()
    fleet.check_reads()


def test_nothing_goes_to_disk_if_neither_store_saves(make):
    fleet = make()
    for name in NAMES:
        fleet.db(name).config_set("save", "")
        fleet.db(name).config_resetstat()
    fleet.run(2)
    fleet.begin_move()
    fleet.check_end()
    assert not (fleet.folder / TARGET / "dump.rdb").exists()


def test_source_keeps_its_keys_while_the_target_cannot_save(make):
    fleet = make()
    (fleet.folder / TARGET / "dump.rdb").mkdir()
    fleet.begin_move()
    fleet.change(KEYS[:10])
    fleet.run(60, lambda: fleet.progress.trouble)
    assert "cannot write its keys to disk" in fleet.progress.trouble
    assert fleet.contents(SOURCE) == OLD
    fleet.take_back()
    fleet.check_reads()
    fleet.finish_move()
    assert fleet.contents(SOURCE) == fleet.expected
    assert fleet.logics[TARGET].traffic.events["moves_unreleased"] == 0


@pytest.mark.parametrize("moment", ["before it prepares", "once it is ready", "in the move"])
def test_deleted_keys_do_not_return_with_their_tokens(make, moment):
    fleet = make()
    go_back = fleet.snapshot(SOURCE)
    fleet.begin_move()
    fleet.finish_move()
    fleet.change(KEYS)
    # Or the search for leftovers would find them first.
    fleet.logics[SOURCE].sweeper.on_store = lambda now: None
    for step, name in (
        (lambda: None, "before it prepares"),
        (lambda: fleet.prepare_move(TARGET, SOURCE), "once it is ready"),
        (lambda: [fleet.begin_move(TARGET, SOURCE), fleet.run(0.5)], "in the move"),
    ):
        step()
        if name == moment:
            go_back()
    fleet.check_end()


def test_leftovers_are_hidden_then_purged_and_strangers_are_only_counted(make):
    fleet = make()
    fleet.db(TARGET).set("stranger", 1)
    source, target = fleet.logics[SOURCE], fleet.logics[TARGET]
    target.sweeper.search(False, fleet.now)
    fleet.run(1)
    left = target.status(None, fleet.now).leftovers
    assert (left.kept, left.example, left.purged) == (1, "stranger", 0)
    target.sweeper.search(True, fleet.now)
    fleet.run(1)
    assert not fleet.db(TARGET).dbsize() and not target.sweeper.kept
    fleet.begin_move()
    fleet.finish_move()
    source.site.is_current = False
    fleet.servers[SOURCE].restart()
    fleet.run(3)
    assert fleet.contents(SOURCE) == OLD
    assert "not in touch" in source.status(None, fleet.now).leftovers.trouble
    source.site.is_current = True
    fleet.run(1)
    assert not fleet.contents(SOURCE)
    assert source.status(None, fleet.now).leftovers.purged == len(OLD)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("policy", ["noeviction", "allkeys-lru"])
def test_move_that_is_taken_back_keeps_what_was_written_on_the_way(make, stage, policy):
    fleet = make()
    for name in NAMES:
        fleet.db(name).config_set("maxmemory", 1 << 30, "maxmemory-policy", policy)
    fleet.run(2)
    fleet.begin_move()
    fleet.change(KEYS[:20])
    fleet.reach(stage)
    if stage == "done":
        fleet.change(KEYS[20:30])
        fleet.servers[SOURCE].restart()
    fleet.take_back()
    fleet.change([*KEYS[:8:2], *KEYS[40:50]])
    fleet.restart(SOURCE)
    fleet.check_end()


def test_move_to_a_full_store_serves_what_has_come_and_can_be_taken_back(make):
    fleet = make()
    fleet.begin_move()
    fleet.change(KEYS[:4])
    assert fleet.result(fleet.begin(KEYS[5])) == b"old"
    fleet.db(TARGET).config_set("maxmemory", 1)
    with pytest.raises(distcache.OutcomeUnknown, match="refuses writes: OOM"):
        fleet.result(fleet.begin(KEYS[5], b"SET", b"lost", timeout_s=1))
    assert fleet.result(fleet.begin(KEYS[5])) == b"old"
    fleet.run(15)
    assert "OOM" in fleet.progress.trouble
    fleet.take_back()
    fleet.check_end()


def test_move_taken_back_brings_no_old_keys_from_a_target_that_went_back(make):
    fleet = make()
    fleet.db(TARGET).mset({KEYS[0]: "ancient", "ghost": 1})
    go_back = fleet.snapshot(TARGET)
    fleet.begin_move()
    fleet.reach("copying")
    go_back()
    fleet.take_back()
    fleet.check_end()


def test_deleted_keys_stay_deleted_when_the_ledger_is_evicted(make):
    fleet = make()
    fleet.db(TARGET).config_set("maxmemory", 1 << 30, "maxmemory-policy", "allkeys-random")
    fleet.run(2)
    fleet.begin_move()
    fleet.change(KEYS[:20])
    fleet.evict_ledger()
    fleet.restart(TARGET)
    fleet.check_end()


def test_marks_outlive_a_ledger_that_is_evicted_again_and_again_once_the_policy_has_changed(make):
    fleet = make()
    fleet.begin_move()
    fleet.change(KEYS[:20])
    fleet.db(TARGET).config_set("maxmemory", 1 << 30, "maxmemory-policy", "allkeys-random")
    for _ in range(4):
        fleet.evict_ledger()
        fleet.run(0.2)
        fleet.run(5, lambda: fleet.db(TARGET).keys("distcache-ledger:*"))
    assert fleet.logics[TARGET].traffic.events["moves_reopened"] <= 1
    fleet.check_end()


def test_new_shim_that_finds_no_ledger_keeps_the_keys_that_the_source_has_deleted(make):
    fleet = make()
    fleet.begin_move()
    fleet.change(KEYS[:20])
    fleet.reach("done")
    fleet.evict_ledger()
    fleet.restart(TARGET)
    fleet.check_end()


def test_take_back_needs_room_only_for_what_was_written(make):
    fleet = make()
    fleet.begin_move()
    fleet.change(KEYS[:4])
    fleet.reach("saving")
    fleet.take_back()
    fleet.reach("saving")
    (ledger,) = fleet.db(SOURCE).keys("distcache-ledger:*")
    assert fleet.db(SOURCE).scard(ledger) == 4 + 1
    fleet.db(SOURCE).config_set("maxmemory", 1)
    fleet.check_reads()


def test_large_key_that_expires_while_it_is_taken_back_does_not_return_as_it_was(make):
    fleet = make()
    fleet.begin_move()
    fleet.change(KEYS[:1])
    fleet.db(TARGET).set(KEYS[0], bytes(2 << 20))
    fleet.slow = lambda job: isinstance(job, Dump) and fleet.db(TARGET).delete(job.key) * 0.01
    del fleet.expected[KEYS[0]]
    fleet.take_back()
    fleet.check_end()


@pytest.mark.parametrize("owner", ["has the other store", "is down"])
def test_shim_that_reaches_another_servers_store_purges_nothing(make, owner):
    fleet = make()
    fleet.begin_move()
    fleet.finish_move()
    own = dict(fleet.stores)
    for store in own.values():
        store.close()
    fleet.down = {TARGET} if owner == "is down" else set()
    options = {name: Store(socket=fleet.servers[name].socket) for name in NAMES}
    with ExitStack() as stack:
        for name, other in (NAMES, NAMES[::-1]):
            store = RealStore(options[other], f"distcache-shim-{name}")
            fleet.stores[name] = stack.enter_context(closing(store))
        fleet.run(5)
        assert fleet.logics[SOURCE].status(None, fleet.now).leftovers.trouble
    assert fleet.contents(TARGET) == OLD
    fleet.stores, fleet.down = own, set()
    fleet.servers[SOURCE].restart()
    fleet.run(5)
    assert not fleet.contents(SOURCE)


@pytest.mark.parametrize("state", ["planned", "under way"])
def test_map_from_a_backup_does_not_have_a_move_that_has_ended_delete_its_keys(make, state):
    fleet = make()
    fleet.prepare_move()
    if state == "under way":
        fleet.begin_move()
    backup = fleet.map
    if state == "planned":
        fleet.begin_move()
    fleet.finish_move()
    fleet.map = found(backup.fabric, distrusted(backup), "anew")
    for name in NAMES:
        fleet.restart(name)
    if state == "under way":
        fleet.check_end()
        return
    fleet.publish(planned=backup.planned)
    fleet.run(5)
    (told,) = fleet.logics[TARGET].report.preparations
    assert "distcache purge" in told.progress.trouble and fleet.contents(TARGET) == OLD
    fleet.logics[TARGET].sweeper.search(True, fleet.now)
    fleet.run(5)
    assert fleet.logics[TARGET].report.preparations[0].progress.done


def test_source_stops_following_changes_while_its_next_move_waits(make):
    fleet = make()
    fleet.prepare_move()
    assert fleet.db(SOURCE).info()["tracking_clients"] == 1
    fleet.publish(planned=(replace(fleet.map.planned[0], checked=False),))
    fleet.run(1)
    fleet.run(outgoing.KEEP_INDEX_S)
    eventually(lambda: not fleet.db(SOURCE).info()["tracking_clients"])


def test_two_servers_with_one_store_delete_nothing(make):
    fleet = make()
    options = Store(socket=fleet.servers[SOURCE].socket)
    with closing(RealStore(options, f"distcache-shim-{TARGET}")) as fleet.stores[TARGET]:
        fleet.run(2)
        fleet.begin_move()
        fleet.run(10)
        assert "one and the same store" in fleet.progress.trouble
        fleet.logics[TARGET].sweeper.search(True, fleet.now)
        fleet.logics[SOURCE].sweeper.search(True, fleet.now)
        fleet.run(2)
    assert fleet.contents(SOURCE) == OLD


def test_large_key_moves_once_in_pieces_with_its_expiry(make):
    fleet = make()
    items = [random.Random(n).randbytes(10_000) for n in range(400)]
    fleet.db(SOURCE).rpush("list", *items)
    fleet.db(SOURCE).pexpireat("list", at_ms := 1 << 41)
    fleet.begin_move()
    assert fleet.ask(b"RPUSH", b"list", b"last", key=b"list") == 401
    fleet.restart(TARGET)
    fleet.finish_move()
    assert fleet.db(TARGET).lrange("list", 0, -1) == [*items, b"last"]
    assert fleet.db(TARGET).pexpiretime("list") == at_ms
    assert calls(fleet.db(SOURCE), "dump") <= len(OLD) + 2
    assert sum(isinstance(job, Dump) for job in fleet.errands) == 1
    assert fleet.db(TARGET).dbsize() == len(OLD) + 1


def test_key_too_large_to_move_is_named_and_dumped_only_once(make, monkeypatch):
    monkeypatch.setattr(exports, "MAX_PARCEL_BYTES", 2 << 20)
    fleet = make(move_keys_per_s=1000)
    fleet.db(SOURCE).set("giant", random.Random(1).randbytes(3 << 20))
    fleet.db(SOURCE).config_resetstat()
    fleet.begin_move()
    fleet.run(30)
    assert "'giant' cannot move" in fleet.progress.trouble
    assert calls(fleet.db(SOURCE), "dump") == len(OLD) + 1
    fleet.db(SOURCE).delete("giant")
    fleet.check_end()


# It declares one key, and deletes the others under its tag.
SCRIPT = b"""local n = 0 for i = 1, ARGV[2] do
    n = n + redis.call('DEL', '{' .. ARGV[1] .. '}' .. i) end return n"""


@pytest.mark.parametrize("way", ["prepared", "unprepared", "no tracking", "taken back"])
def test_script_finds_all_keys_of_its_tag_with_no_walk_for_it(make, way):
    def delete_under(tag, count):
        key = b"{%b}" % tag
        return fleet.ask(b"EVAL", SCRIPT, b"1", key, tag, b"%d" % count, key=key)

    fleet = make(move_keys_per_s=1)
    if way == "no tracking":
        fleet.db(SOURCE).acl_setuser("default", True, True, commands=["-client|tracking"])
    fleet.db(SOURCE).mset({b"{user%d}%d" % (u, n): 1 for u in range(20) for n in (1, 2, 3)})
    if way != "unprepared":
        fleet.prepare_move()
    fleet.db(SOURCE).mset({b"{late}1": 1, b"{user0}4": 1})
    fleet.begin_move()
    fleet.reach("copying")
    assert [delete_under(b"user%d" % user, 9) for user in range(10)] == [4] + [3] * 9
    if way == "taken back":
        fleet.take_back()
        fleet.reach("copying")
    assert [delete_under(b"user%d" % user, 9) for user in range(20)] == [0] * 10 + [3] * 10
    assert delete_under(b"late", 1) == 1
    assert not any(isinstance(job, Walk) and job.tag for job in fleet.errands)
    fleet.restart(TARGET)
    fleet.run(200, lambda: fleet.progress.done)
    fleet.check_end()


def test_script_finds_all_keys_of_a_tag_that_has_many(make):
    fleet = make(move_keys_per_s=1000)
    fleet.db(SOURCE).mset({b"{team}%d" % number: 1 for number in range(1, 3001)})
    fleet.begin_move()
    assert fleet.ask(b"EVAL", SCRIPT, b"1", b"{team}", b"team", b"3000", key=b"{team}") == 3000
    assert any(call.method is peer_api.LIST and call.request.tag for call in fleet.calls)
    fleet.check_end()


def test_commands_on_all_keys_show_only_the_servers_own(make):
    fleet = make()
    halves = TokenRange(0, 32767, SOURCE), TokenRange(32768, 65535, TARGET)
    fleet.publish(ranges=halves)
    ours = {key for key in KEYS if fleet.map.server_of(fleet.id_of(key)) == SOURCE}
    key = min(ours)
    assert set(fleet.ask(b"KEYS", b"*", key=key)) == ours != set(KEYS)
    assert set(fleet.ask(b"SCAN", b"0", b"COUNT", b"999", key=key)[1]) == ours
    assert {fleet.ask(b"RANDOMKEY", key=key) for _ in range(30)} <= ours
    fleet.logics[SOURCE].sweeper.search(True, fleet.now)
    fleet.run(1)
    assert fleet.ask(b"DBSIZE", key=key) == len(ours)


@pytest.mark.parametrize("mishap", [None, "flush", "no tracking", "one large tag", "restart"])
def test_move_in_portions_misses_no_key_that_is_made_between_them(make, mishap, monkeypatch):
    monkeypatch.setattr(outgoing, "WALK_KEYS", 10)
    fleet, late = make(move_keys_per_s=5000), {}
    fleet.db(TARGET).mset({b"ghost:%d" % number: 1 for number in range(20)})
    if mishap == "no tracking":
        fleet.db(SOURCE).acl_setuser("default", True, True, commands=["-client|tracking"])
    scans = []
    for first in range(0, TOKENS, TOKENS // 4):
        move = Move(first, first + TOKENS // 4 - 1, SOURCE, TARGET, checked=True)
        rest = (Move(move.last + 1, TOKENS - 1, SOURCE, TARGET),) * (move.last < TOKENS - 1)
        before = [calls(fleet.db(name), "scan") for name in NAMES]
        # The controller cuts a portion off first, and checks it once the switches have that map.
        fleet.publish(moves=(), planned=(replace(move, checked=False), *rest))
        fleet.run(0.5)
        fleet.publish(planned=(move, *rest))
        fleet.run(2)
        names = [b"{%d}%d" % (first + n * (mishap != "one large tag"), n) for n in range(60)]
        names += [b"late:%d:%d" % (first, n) for n in range(60)]
        made = {key: b"1" for key in names if token_of(fleet.id_of(key)) >= first}
        fleet.db(SOURCE).mset(made)
        late |= made
        if mishap in ("flush", "restart") and first:
            fleet.db(SOURCE).save()
            if mishap == "restart":
                fleet.servers[SOURCE].restart()
            else:
                saved = fleet.contents(SOURCE)
                fleet.db(SOURCE).flushall()
                fleet.db(SOURCE).mset(saved)
        begun = tokens.begin(replace(fleet.map, planned=rest), [move], fleet.map.version + 1)
        fleet.publish(ranges=begun.ranges, moves=begun.moves, planned=rest)
        fleet.run(60, lambda: fleet.progress.done)
        scans.append(sum(calls(fleet.db(name), "scan") for name in NAMES) - sum(before))
    fleet.finish_move()
    assert (fleet.contents(SOURCE), fleet.contents(TARGET)) == ({}, OLD | late)
    assert mishap or scans[1:] == [0] * 3


@pytest.mark.parametrize("cause", ["stuck", "scripts_end", "no_portion"])
def test_break_is_no_longer_than_the_work_and_the_scripts_call_for(make, cause):
    fleet = make()
    fleet.db(SOURCE).mset({b"%d" % number: 1 for number in range(100)})
    commands, outgoing = fleet.logics[SOURCE].commands, fleet.logics[SOURCE].outgoing
    commands.unconfined_at = fleet.now + 1000
    move = Move(0, TOKENS // 2 - 1, SOURCE, TARGET, checked=True)
    rest = Move(move.last + 1 + (cause == "no_portion"), TOKENS - 1, SOURCE, TARGET)
    begun = tokens.begin(replace(fleet.map, planned=(rest,)), [move], fleet.map.version + 1)
    fleet.slow = lambda job: 20.0 * isinstance(job, Save)
    fleet.publish(ranges=begun.ranges, moves=begun.moves, planned=(rest,))
    fleet.reach("done")
    fleet.publish(moves=(), planned=(replace(rest, checked=True),))
    fleet.run(1.0)
    assert fleet.logics[SOURCE].site.runs_scripts
    assert (outgoing.preparations[0].progress.stage == "resting") == (cause != "no_portion")
    if cause == "scripts_end":
        commands.unconfined_at = fleet.now - 1000
    fleet.run(10.0 if cause == "stuck" else 0.7)
    assert outgoing.preparations[0].progress.done


@pytest.mark.parametrize("runs_scripts", [False, True])
def test_move_leaves_a_source_that_runs_scripts_most_of_its_time(make, runs_scripts):
    fleet, errand_s = make(move_keys_per_s=1_000_000), 0.05
    fleet.db(SOURCE).mset({b"{user%d}:visits" % number: 1 for number in range(4000)})
    if runs_scripts:
        script = b"return redis.call('GET', KEYS[1] .. 'x')"
        assert fleet.ask(b"EVAL", script, b"1", b"{k}", key=b"{k}") is None
        fleet.run(0.3)
    fleet.slow = lambda job: errand_s * isinstance(job, Export)
    move = Move(0, TOKENS * 3 // 4 - 1, SOURCE, TARGET, checked=True)
    rest = Move(move.last + 1, TOKENS - 1, SOURCE, TARGET)
    begun = tokens.begin(replace(fleet.map, planned=(rest,)), [move], fleet.map.version + 1)
    fleet.publish(ranges=begun.ranges, moves=begun.moves, planned=(rest,))
    fleet.reach("copying")
    began = fleet.now
    fleet.reach("saving")
    copying_s = fleet.now - began
    fleet.reach("done")
    fleet.publish(moves=(), planned=(replace(rest, checked=True),))
    ended, outgoing = fleet.now, fleet.logics[SOURCE].outgoing
    fleet.run(60, lambda: outgoing.preparations[0].progress.done)
    assert outgoing.preparations[0].progress.done
    busy_s = errand_s * sum(isinstance(job, Export) for job in fleet.errands)
    assert busy_s > 0.5
    assert (fleet.now - ended >= ended - began) == runs_scripts
    share = busy_s / (copying_s + fleet.now - ended)
    assert share < 0.25 if runs_scripts else share > 0.75


def calls(db, command):
    return db.info("commandstats").get(f"cmdstat_{command}", {"calls": 0})["calls"]
