"""Moving keys between two real Redis servers."""

import random
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

from distcache_core.fabric import Store
from distcache_shim.stores import open_store, redis_store, redis_transfer
from distcache_shim.stores.base import (
    Discard,
    Execute,
    Executed,
    Export,
    Exported,
    Failed,
    Fetch,
    Fetched,
    Import,
    Refused,
    Relay,
    Survey,
    Walk,
)
from support.lab import eventually
from support.solo import RedisServer

ODD_KEYS = [b"", b"\0\xff\r\n *", b"k" * (64 << 10)]
HOUR_MS = 3_600_000


def one(store, operation):
    (outcome,) = store.run([operation])
    return outcome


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
        parcels, covered = one(source, Export(keys, max_bytes))
        assert type(one(target, Import(parcels, time.monotonic() - began))) is Executed
        assert type(one(source, Discard(keys[:covered]))) is Executed
        keys = keys[covered:]


@pytest.fixture
def start(tmp_path):
    """Starts a Redis, and gives its store, a direct client and the server."""
    with ExitStack() as stack:

        def start(*options, name=None, **settings):
            folder = tmp_path / (name or str(len(list(tmp_path.iterdir()))))
            folder.mkdir(exist_ok=True)
            server = stack.enter_context(RedisServer(folder, *options))
            store = open_store(Store(socket=server.socket, **settings), "shim")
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


def test_transfers_keep_their_place_in_a_batch(start):
    store, _, _ = start()
    write = Execute([b"SET", b"key", b"1"])
    batch = [write, Export([b"key"], 1), Fetch(b"key"), Discard([b"key"]), Fetch(b"key"), Survey()]
    _, exported, there, _, gone, surveyed = store.run(batch)
    assert (there, gone, surveyed.facts.keys) == (Fetched(b"1"), Fetched(None), 0)
    *_, back = store.run([Fetch(b"key"), Import(exported.parcels), Fetch(b"key")])
    assert back == Fetched(b"1")
    nothing = store.run([Export([], 1), Import([]), Discard([])])
    assert list(nothing) == [Exported([], 0), Executed(0), Executed(0)]


@pytest.mark.parametrize("skew_ms", [-5 * HOUR_MS, 5 * HOUR_MS])
def test_time_to_live_survives_clocks_that_disagree(start, skew_ms):
    store, db, _ = start()
    db.set("key", "1", px=HOUR_MS)
    (parcel,) = one(store, Export([b"key"], 1)).parcels
    one(store, Import([replace(parcel, expires_ms=parcel.expires_ms + skew_ms)], 0.5))
    assert HOUR_MS - 60_000 < db.pttl("key") <= HOUR_MS


def test_parcel_past_its_time_deletes_the_key(start):
    store, db, _ = start()
    db.set("key", "1")
    (parcel,) = one(store, Export([b"key"], 1)).parcels
    assert one(store, Import([replace(parcel, ttl_ms=5, expires_ms=0)], 1e10)) == Executed(1)
    assert not db.exists("key")


@pytest.mark.parametrize("redis_6", [False, True])
def test_keys_that_expire_during_their_export_stay_mortal(start, monkeypatch, redis_6):
    lacking = ["--rename-command", "FUNCTION", "", "--rename-command", "PEXPIRETIME", ""]
    if redis_6:
        monkeypatch.setattr(redis_transfer, "REDIS_7", (99,))
    store, db, _ = start(*lacking * redis_6)
    surveyed = one(store, Survey(with_code=True))
    assert surveyed.facts.obstacle is None and surveyed.code == b""
    db.set("lasting", "1", pxat=(at_ms := int(time.time() * 1000) + HOUR_MS))
    assert abs(one(store, Export([b"lasting"], 1)).parcels[0].expires_ms - at_ms) < 1000
    keys = [b"%d" % n for n in range(300)]
    list(store.run([Execute([b"SET", key, b"1", b"PX", b"%d" % (1 + int(key))]) for key in keys]))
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
        parcels, covered = one(store, Export([b"absent", *keys], budget))
        assert [parcel.key for parcel in parcels] == keys[:count] and covered == 1 + count
        assert db.info()["total_net_output_bytes"] < 2 * budget + 3 * size
    assert one(store, Fetch(b"absent")) == Fetched(None)


def test_key_too_large_to_move_is_refused_by_name(start, monkeypatch):
    monkeypatch.setattr(redis_transfer, "MAX_PARCEL_BYTES", 1000)
    store, db, _ = start()
    db.mset({"small": "1", "giant": random.Random(1).randbytes(2000)})
    assert one(store, Export([b"small", b"giant"], 1 << 20)).covered == 1
    refusal, after = store.run([Export([b"giant", b"small"], 1 << 20), Fetch(b"small")])
    assert isinstance(refusal, Refused) and "'giant'" in refusal.reason
    assert after == Fetched(b"1")


def test_import_into_a_full_store_or_of_a_damaged_parcel_is_refused(start):
    store, db, _ = start()
    db.set("key", "1")
    (parcel,) = one(store, Export([b"key"], 1)).parcels
    assert "checksum" in one(store, Import([replace(parcel, content=b"?" * 20)])).reason
    db.config_set("maxmemory", 1)
    refusal, after = store.run([Import([parcel] * 2), Fetch(b"key")])
    assert isinstance(refusal, Refused) and "OOM" in refusal.reason and after == Fetched(b"1")
    assert one(store, Survey()).facts.obstacle is None
    assert one(store, Discard([b"key"])) == Executed(1)


def test_survey_names_denied_commands_and_tries_them_once(start):
    rules = ["on", "nopass", "~app:*", "+@all", "-dump", "-function|restore"]
    store, db, _ = start("--user", "default", *rules, "--rename-command", "UNLINK", "")
    db.set("app:key", "1")
    facts = one(store, Survey()).facts
    assert "use DUMP, UNLINK, FUNCTION RESTORE, which" in facts.obstacle and facts.keys == 1
    errors = db.info("errorstats")
    assert one(store, Survey(with_code=True)).facts == facts
    assert db.info("errorstats") == errors and db.info()["rdb_changes_since_last_save"] == 1
    export, discard, after = store.run(
        [Export([b"app:key"] * 2, 1000), Discard([b"app:key"]), Fetch(b"app:key")]
    )
    assert isinstance(export, Refused) and "NOPERM" in export.reason
    assert isinstance(discard, Refused) and after == Fetched(b"1")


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
    assert one(source, Survey()).code == b""
    code = one(source, Survey(with_code=True)).code
    assert isinstance(one(target, Import([], code=code.replace(b"return", b"RETURN"))), Refused)
    for _ in range(2):
        assert one(target, Import([], code=code)) == Executed(0)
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
    step = one(store, Walk(0, 10))
    batch = [Export(step.keys, 1 << 20), Discard(step.keys), Walk(step.cursor, 10), Survey()]
    outcomes = store.run(batch)
    parcels = next(outcomes).parcels
    server.__exit__()
    assert [type(outcome) for outcome in outcomes] == [Failed] * 3
    start(name="same")
    eventually(lambda: one(store, Import(parcels)) == Executed(len(parcels)))
    assert "restarted" in one(store, Walk(step.cursor, 10)).reason
    assert len(walk(store)) == 500


def test_restore_gets_longer_than_other_commands_but_not_for_ever(start, monkeypatch):
    monkeypatch.setattr(redis_store, "REPLY_TIMEOUT_S", 0.3)
    store, db, _ = start()
    db.set("key", "1")
    eventually(lambda: isinstance(one(store, Export([b"key"], 1)), Exported))
    parcels = one(store, Export([b"key"], 1)).parcels
    db.client_pause(700, all=False)
    assert one(store, Import(parcels)) == Executed(1)
    monkeypatch.setattr(redis_transfer, "MAX_WAIT_S", 0.1)
    db.client_pause(60_000, all=False)
    outcome = one(store, Import(parcels))
    assert isinstance(outcome, Failed) and outcome.maybe_applied
