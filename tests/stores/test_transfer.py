"""Moving keys between two real Redis servers."""

import random
import signal
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

from distcache_core.fabric import Store
from distcache_core.rpc import Refused, Unavailable
from distcache_shim.stores.base import Execute, Fetch, Fetched, Relay, Survey
from distcache_shim.stores.errands import (
    Admit,
    Age,
    Discard,
    Dump,
    Errand,
    Export,
    Functions,
    Job,
    Ledger,
    Save,
    Spoiled,
    Stage,
    Walk,
)
from distcache_shim.stores.redis import exports, porter, session
from distcache_shim.stores.redis import store as redis_store
from support.lab import eventually
from support.real_store import RealStore
from support.solo import RedisServer, free_port

ODD_KEYS = [b"", b"\0\xff\r\n *", b"k" * (64 << 10)]
HOUR_MS = 3_600_000
LEDGER = b"ledger"


def one(store, asked):
    """The outcome of an operation, or the result or error of a job."""
    return store.run(Errand(asked)) if isinstance(asked, Job) else store.apply(asked)


def put(store, parcels, age_s=0.0):
    """Stores parcels over whatever the keys hold, and returns the keys that it refused."""
    age, keys = Age(age_s, time.monotonic()), [parcel.key for parcel in parcels]
    assert one(store, Ledger(LEDGER, "open")) == "open"
    admitted = one(store, Admit(LEDGER, keys, (), True, parcels, age, newer=keys))
    one(store, Discard([LEDGER]))
    return admitted.refused


def walk(store, count=100, tag=None, between=lambda: None):
    keys, cursor, shares = set(), 0, []
    while cursor or not shares:
        step = one(store, Walk(cursor, count, tag))
        keys, cursor = keys | set(step.keys), step.cursor
        shares.append(step.share)
        between()
    assert shares == sorted(shares) and shares[-1] == 1
    return keys


def move(source, target, keys, max_bytes=1 << 20):
    keys = list(keys)
    while keys:
        began = time.monotonic()
        found = one(source, Export(keys, max_bytes, whole=True))
        assert not found.refused and not put(target, found.parcels, time.monotonic() - began)
        assert type(one(source, Discard(keys[: found.covered]))) is int
        keys = keys[found.covered :]


@pytest.fixture
def start(tmp_path):
    """Starts a Redis, and gives its store, a direct client and the server."""
    with ExitStack() as stack:

        def start(*options, name=None, **settings):
            folder = tmp_path / (name or str(len(list(tmp_path.iterdir()))))
            folder.mkdir(exist_ok=True)
            server = stack.enter_context(RedisServer(folder, *options))
            store = RealStore(Store(socket=server.socket, **settings))
            return stack.enter_context(closing(store)), server.direct, server

        yield start


def contents(db):
    return [
        [db.get(key) for key in (b"string", b"number", *ODD_KEYS)],
        db.lrange("list", 0, -1),
        db.smembers("set"),
        db.zrange("zset", 0, -1, withscores=True),
        db.hgetall("hash"),
        db.pfcount("hll"),
        db.geopos("geo", "here"),
        db.xrange("stream"),
        db.xinfo_groups("stream"),
        db.xpending("stream", "group"),
        {key: (db.type(key), db.pexpiretime(key)) for key in db.keys()},  # noqa: SIM118
    ]


@pytest.mark.parametrize("protocol", [2, 3])
def test_every_type_and_odd_key_moves_with_its_expiry(start, protocol):
    (source, old, _), (target, new, _) = start(), start()
    old.mset({b"string": b"\0text", b"number": 7, **dict.fromkeys(ODD_KEYS, b"")})
    old.rpush("list", *range(300))
    old.sadd("set", "a", "b")
    old.zadd("zset", {"a": 1.5, "b": float("inf")})
    old.hset("hash", mapping={f"field{n}": n for n in range(20_000)})
    old.pfadd("hll", *range(5000))
    old.geoadd("geo", (13.4, 52.5, "here"))
    for n in range(3):
        old.xadd("stream", {"n": n})
    old.xgroup_create("stream", "group", 0)
    old.xreadgroup("group", "reader", {"stream": ">"}, count=2)
    for key in (b"hash", b"string", b""):
        old.pexpire(key, HOUR_MS)
    new.set("list", "in the way", px=HOUR_MS)
    before = contents(old)
    for store in (source, target):
        one(store, Relay([[b"PING"]], protocol))
    facts = one(source, Survey()).facts
    assert ".".join(map(str, facts.version)) == old.info()["redis_version"]
    assert (facts.keys, facts.obstacle) == (12, None)
    move(source, target, [b"absent", *walk(source, 3)], 4096)
    assert contents(new) == before
    assert one(source, Survey()).facts.keys == 0


def test_key_that_exists_or_is_marked_is_not_replaced(start):
    store, db, _ = start()
    keys = [b"there", b"marked", b"lacking"]
    db.mset(dict.fromkeys(keys, "old"))
    parcels = one(store, Export(keys, 1000)).parcels
    assert isinstance(one(store, Admit(LEDGER, keys)), Spoiled)
    one(store, Ledger(LEDGER, "open"))
    one(store, Admit(LEDGER, [b"marked"], [b"marked"]))
    db.delete("marked", "lacking")
    db.set("there", "new")
    assert one(store, Admit(LEDGER, keys, keys)).lacking == [b"lacking"]
    assert one(store, Admit(LEDGER, keys, (), True, parcels)).stored[0] == 1
    assert db.mget(keys) == [b"new", None, b"old"]
    assert one(store, Export(keys, 1000, ledger=LEDGER)).written == [b"there", b"marked"]


@pytest.mark.parametrize("skew_ms", [-5 * HOUR_MS, 5 * HOUR_MS])
def test_time_to_live_survives_clocks_that_disagree(start, skew_ms):
    store, db, _ = start()
    db.set("key", "1", px=HOUR_MS)
    (parcel,) = one(store, Export([b"key"], 1)).parcels
    put(store, [replace(parcel, expires_ms=parcel.expires_ms + skew_ms)], 0.5)
    assert HOUR_MS - 60_000 < db.pttl("key") <= HOUR_MS


def test_parcel_past_its_time_deletes_the_key(start):
    store, db, _ = start()
    db.set("key", "1")
    (parcel,) = one(store, Export([b"key"], 1)).parcels
    assert not put(store, [replace(parcel, ttl_ms=5, expires_ms=0)], 1e10)
    assert not db.exists("key")


def test_keys_that_expire_during_their_export_stay_mortal(start):
    store, db, _ = start()
    db.set("lasting", "1", pxat=(at_ms := int(time.time() * 1000) + HOUR_MS))
    assert abs(one(store, Export([b"lasting"], 1)).parcels[0].expires_ms - at_ms) < 1000
    keys = [b"%d" % n for n in range(300)]
    list(
        store.store.run(
            [Execute([b"SET", key, b"1", b"PX", b"%d" % (1 + int(key))]) for key in keys]
        )
    )
    while parcels := one(store, Export(keys, 1 << 20)).parcels:
        assert all(parcel.ttl_ms <= 300 for parcel in parcels)


def test_export_keeps_to_its_budget_and_asks_redis_for_little_more(start):
    store, db, _ = start()
    rng = random.Random(1)
    keys = [b"%02d" % n for n in range(40)]
    db.mset({key: rng.randbytes(100_000) for key in keys})
    size = 2 + len(db.dump(keys[0]))
    for budget, count in ((0, 1), (3 * size - 1, 2), (3 * size, 3)):
        db.config_resetstat()
        found = one(store, Export([b"absent", *keys], budget))
        assert ([p.key for p in found.parcels], found.covered) == (keys[:count], 1 + count)
        assert db.info()["total_net_output_bytes"] < 2 * budget + 3 * size
    assert one(store, Fetch(b"absent")) == Fetched(None)


def test_large_key_is_left_for_a_dump_in_pieces_or_refused_by_name(start, monkeypatch):
    store, db, _ = start()
    db.mset({"small": "1", "large": (value := random.Random(1).randbytes(3 << 20))})
    found = one(store, Export([b"large", b"small"], 1 << 30))
    assert (found.covered, found.large, len(found.parcels)) == (2, [b"large"], 1)
    parcel, pieces = one(store, Dump(b"large"))
    assert len(pieces) == 4 and one(store, Dump(b"absent")).parcel is None
    assert one(store, Stage(b"staged", parcel, pieces, Age())) is None
    assert db.get("staged") == value
    db.config_set("proto-max-bulk-len", 1 << 20)
    assert "proto-max-bulk-len" in str(one(store, Stage(b"staged", parcel, pieces, Age())))
    monkeypatch.setattr(exports, "MAX_PARCEL_BYTES", 1000)
    assert isinstance(one(store, Dump(b"large")), Refused)
    found = one(store, Export([b"large", b"small"], 1 << 30, whole=True))
    assert "'large' cannot move" in found.refused[b"large"] and len(found.parcels) == 1


def test_import_into_a_full_store_or_of_a_damaged_parcel_is_refused(start):
    store, db, _ = start()
    db.set("key", "1")
    (parcel,) = one(store, Export([b"key"], 1)).parcels
    assert "checksum" in put(store, [replace(parcel, content=b"?" * 20)])[b"key"]
    one(store, Ledger(LEDGER, "open"))
    db.config_set("maxmemory", 1)
    other = replace(parcel, key=b"other")
    admitted = one(store, Admit(LEDGER, [b"key", b"other"], [b"key"], True, [other]))
    assert "OOM" in admitted.refused[b"other"] and "OOM" in admitted.unmarked[b"key"]
    facts = one(store, Survey()).facts
    assert (facts.obstacle, facts.room_bytes) == (None, 0)
    assert one(store, Discard([b"key"])) == 1


def test_survey_names_denied_commands_and_tries_them_once(start):
    rules = ["on", "nopass", "~*", "+@all", "-dump", "-function|restore", "-sadd", "-setrange"]
    store, db, _ = start("--user", "default", *rules, "--rename-command", "UNLINK", "")
    db.set("app:key", "1")
    facts = one(store, Survey()).facts
    assert "use DUMP, UNLINK, FUNCTION RESTORE, SADD on" in facts.obstacle and facts.keys == 1
    errors = db.info("errorstats")
    assert one(store, Survey()).facts.obstacle == facts.obstacle
    assert db.info("errorstats") == errors and db.info()["rdb_changes_since_last_save"] == 1
    assert "NOPERM" in one(store, Export([b"app:key"], 1000)).refused[b"app:key"]
    assert isinstance(one(store, Discard([b"app:key"])), Refused)
    assert one(store, Fetch(b"app:key")) == Fetched(b"1")


def test_survey_leaves_no_transaction_open_where_discard_is_denied(start):
    store, db, _ = start("--user", "default", "on", "nopass", "~*", "+@all", "-discard")
    db.set("key", "1")
    assert one(store, Fetch(b"key")) == Fetched(b"1")


def test_store_that_evicts_only_expiring_keys_counts_as_a_cache_if_most_expire(start):
    store, db, _ = start("--maxmemory", "1gb", "--maxmemory-policy", "volatile-lru")
    db.mset({"a": 1, "b": 1, "c": 1})
    assert one(store, Survey()).facts.evicts == "nothing"
    db.expire("a", 99), db.expire("b", 99)
    assert one(store, Survey()).facts.evicts == "expiring"


def test_survey_finds_an_acl_that_covers_only_the_applications_keys(start):
    store, _, _ = start("--user", "default", "on", "nopass", "~app:*", "+@all")
    assert "on all keys" in one(store, Survey()).facts.obstacle


def test_import_adds_only_the_libraries_that_are_lacking(start):
    (source, old, _), (target, new, _) = start(), start()

    def load(db, name, result, comment=""):
        body = f"redis.register_function('{name}', function() return {result} end)"
        db.function_load(f"#!lua name={name}\n{body} --{comment}")

    comments = ["", "a" * 50_000, random.Random(1).randbytes(20_000).hex()]
    for n, comment in enumerate(comments):
        load(old, f"f{n}", n, comment)
    load(old, "both", 1)
    load(new, "both", 2)
    load(new, "own", 3)
    code = one(source, Functions())
    assert isinstance(one(target, Functions(code.replace(b"return", b"RETURN"))), Refused)
    for _ in range(2):
        assert isinstance(one(target, Functions(code)), bytes)
    assert [new.fcall(name, 0) for name in ("f0", "f1", "f2", "both", "own")] == [0, 1, 2, 2, 3]


def test_walk_meets_every_lasting_key_while_others_come_and_go(start):
    store, db, _ = start()
    lasting = {b"lasting%d" % n for n in range(2000)}
    db.mset(dict.fromkeys(lasting, 1))
    steps = iter(range(10_000))

    def churn():
        if (step := next(steps)) < 20:
            names = [f"passing{step % 10}.{n}" for n in range(1000)]
            db.mset(dict.fromkeys(names, 1)) if step < 10 else db.delete(*names)

    assert walk(store, between=churn) >= lasting


def test_tag_is_not_taken_for_a_pattern(start):
    store, db, _ = start()
    tags = [b"a", b"*", b"?", b"[a]", b"\\", b"\\a", b"[^", b"\0\xff"]
    db.mset({b"x{%b}y" % tag: 1 for tag in tags})
    for tag in tags:
        assert walk(store, tag=tag) == {b"x{%b}y" % tag}


def test_store_killed_in_a_move_fails_it_and_spoils_the_cursor(start):
    store, db, server = start(name="same")
    db.mset({n: n for n in range(500)})
    step, identity = one(store, Walk(0, 10)), one(store, Survey()).facts.identity
    server.__exit__()
    assert isinstance(one(store, Discard(step.keys)), Unavailable)
    start(name="same")
    eventually(lambda: "restarted since" in str(one(store, Walk(step.cursor, 10))))
    assert isinstance(store.run(Errand(Discard(step.keys), on=identity)), Spoiled)
    assert len(walk(store)) == 500


def test_restore_gets_longer_than_other_commands_but_not_for_ever(start, monkeypatch):
    monkeypatch.setattr(redis_store, "REPLY_TIMEOUT_S", 0.3)
    store, db, _ = start()
    db.set("key", "1")
    parcel, pieces = one(store, Dump(b"key"))
    db.client_pause(700, all=False)
    assert one(store, Stage(b"staged", parcel, pieces, Age())) is None
    monkeypatch.setattr(session, "LONGEST_WAIT_S", 0.1)
    db.client_pause(60_000, all=False)
    assert isinstance(one(store, Stage(b"late", parcel, pieces, Age())), Unavailable)


def test_nothing_is_purged_from_a_store_that_another_servers_shim_uses(start, monkeypatch):
    monkeypatch.setattr(porter, "ALONE_S", 0)
    store, db, server = start()
    db.set("key", "1")
    with closing(RealStore(Store(socket=server.socket), "distcache-shim-other")):
        assert "the shim of other" in str(one(store, Discard([b"key"])))
    eventually(lambda: one(store, Discard([b"key"])) == 1)


@pytest.mark.parametrize("log", ["yes", "no"])
def test_save_that_was_under_way_does_not_count(start, log):
    store, db, server = start("--appendonly", log, "--rdb-key-save-delay", 200_000)
    db.set("early", "1")
    db.bgrewriteaof() if log == "yes" else db.bgsave()
    db.set("late", "1")
    eventually(lambda: one(store, Save(1, to_disk=True)) is None)
    assert db.info()["aof_rewrites" if log == "yes" else "rdb_saves"] == 2
    server.restart()
    assert db.exists("early", "late") == 2


def test_save_waits_for_redis_own_where_it_may_not_ask_for_one(start):
    rules = "--user", "default", "on", "nopass", "~*", "+@all", "-bgsave"
    store, db, _ = start("--appendonly", "no", "--save", "3600 1", *rules, "-config")
    db.set("key", "1")
    assert "BGSAVE" in eventually(lambda: one(store, Save(1, to_disk=True)).trouble)
    db.save()
    assert one(store, Save(1, to_disk=True)) is None


def test_save_waits_for_the_replicas(start):
    store, db, _ = start("--port", port := free_port(), "--repl-diskless-sync-delay", 0)
    _, copy, replica = start("--replicaof", "127.0.0.1", port)
    db.set("early", "1")
    eventually(lambda: copy.info("replication")["master_link_status"] == "up")
    replica.process.send_signal(signal.SIGSTOP)
    db.set("late", "1")
    assert all(one(store, Save(1, to_disk=False)) for _ in range(20))
    replica.process.send_signal(signal.SIGCONT)
    eventually(lambda: one(store, Save(1, to_disk=False)) is None)
    assert copy.exists("late")
