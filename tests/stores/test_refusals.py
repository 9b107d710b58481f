"""Every state in which a Redis refuses, limits or drops a client, at connect time too."""

from contextlib import ExitStack, closing

import pytest
import redis

from distcache_core.fabric import Store
from distcache_shim.stores.base import (
    Execute,
    Executed,
    Failed,
    Fetch,
    Fetched,
    Refused,
    Relay,
    Survey,
)
from distcache_shim.stores.redis import connection
from distcache_shim.stores.redis import store as redis_store
from distcache_shim.stores.redis.store import RedisStore
from support.lab import eventually
from support.solo import RedisServer, free_port

READ, WRITE = Fetch(b"key"), Execute([b"SET", b"other", b"1"])
VALUE, STORED = Fetched(b"value"), Executed(b"OK")


@pytest.fixture
def start(tmp_path):
    """Starts a Redis, and gives a store that has yet to connect, a direct client and the server."""
    with ExitStack() as stack:

        def start(*options, name="redis", **settings):
            (tmp_path / name).mkdir()
            server = stack.enter_context(RedisServer(tmp_path / name, *options))
            if "--replicaof" not in options:
                server.direct.set("key", "value")
            store = RedisStore(Store(**{"socket": server.socket, **settings}), "shim")
            return stack.enter_context(closing(store)), server.direct, server

        yield start


def run(store, *operations):
    return list(store.run(operations))


def refusal(store):
    return run(store, Survey())[0].facts.refusal or ""


def fail_to_save(db, folder):
    (folder / "redis" / "dump.rdb").mkdir()
    db.config_set("save", "3600 1")
    db.bgsave()
    eventually(lambda: db.info()["rdb_last_bgsave_status"] == "err")


STATES = {
    "OOM": (lambda db, _: db.config_set("maxmemory", 1), ("CONFIG", "SET", "maxmemory", 0)),
    "MISCONF": (fail_to_save, ("CONFIG", "SET", "save", "")),
    "NOREPLICAS": (
        lambda db, _: db.config_set("min-replicas-to-write", 1),
        ("CONFIG", "SET", "min-replicas-to-write", 0),
    ),
    "READONLY": (lambda db, _: db.replicaof("127.0.0.1", 1), ("REPLICAOF", "NO", "ONE")),
}


@pytest.mark.parametrize("connected", [True, False])
@pytest.mark.parametrize("code", STATES)
def test_store_that_refuses_writes_says_so_and_serves_reads(
    start, tmp_path, monkeypatch, code, connected
):
    monkeypatch.setattr(redis_store, "FAILOVER_S", 0)
    store, db, _ = start()
    if connected:
        assert refusal(store) == ""
    begin, end = STATES[code]
    begin(db, tmp_path)
    assert refusal(store).startswith(code)
    refused, value = run(store, WRITE, READ)
    assert isinstance(refused, Refused) and refused.reason.startswith(code) and value == VALUE
    db.execute_command(*end)
    assert refusal(store) == "" and run(store, WRITE) == [STORED]
    assert run(store, Relay([[b"GET", b"key"]], transaction=True))[0].reply.startswith(b"*1")


def test_refusal_is_told_from_clients_writes_where_the_probe_is_denied(start):
    store, db, _ = start("--user", "default", "on", "nopass", "~*", "+@all", "-setrange")
    db.config_set("maxmemory", 1)
    run(store, Relay([[b"INCR", b"counter"]], writes=True))
    assert refusal(store).startswith("OOM")


@pytest.mark.parametrize("write", [WRITE, Relay([[b"SET", b"other", b"1"]], writes=True)])
def test_write_follows_the_stores_name_to_the_new_primary(start, tmp_path, write):
    name, ports = tmp_path / "primary.sock", (free_port(), free_port())
    store, old, first = start("--port", ports[0], "--repl-diskless-sync-delay", 0, socket=str(name))
    _, new, second = start("--port", ports[1], "--replicaof", "127.0.0.1", ports[0], name="second")
    name.symlink_to(first.socket)
    assert run(store, READ) == [VALUE]
    eventually(lambda: old.info()["connected_slaves"] and old.info()["slave0"]["state"] == "online")
    old.execute_command("FAILOVER")
    eventually(lambda: old.info()["master_failover_state"] == "no-failover")
    name.unlink()
    name.symlink_to(second.socket)
    (outcome,) = run(store, write)
    assert isinstance(outcome, Failed) and not outcome.maybe_applied
    assert isinstance(run(store, write)[0], Executed) and new.get("other") == b"1"
    assert refusal(store) == ""


@pytest.mark.parametrize("first", ["a write", "the survey"])
def test_reads_go_on_while_writes_are_paused(start, monkeypatch, first):
    monkeypatch.setattr(redis_store, "REPLY_TIMEOUT_S", 0.3)
    store, db, _ = start()
    run(store, Survey())
    db.client_pause(60_000, all=False)
    if first == "a write":
        assert run(store, WRITE)[0].maybe_applied
        eventually(lambda: run(store, READ) == [VALUE])
    else:
        eventually(lambda: refusal(store).startswith("PAUSED"))
    before, held, after = run(store, READ, WRITE, READ)
    assert before == after == VALUE and not held.maybe_applied and "PAUSED" in held.reason
    assert store.descriptor("") is None
    db.client_unpause()
    eventually(lambda: run(store, WRITE) == [STORED])


@pytest.mark.parametrize("shown", [True, False], ids=["limits shown", "CONFIG denied"])
@pytest.mark.parametrize("limit", ["proto-max-bulk-len", "client-query-buffer-limit"])
def test_request_over_a_limit_fails_alone(start, limit, shown):
    rules = () if shown else ("--rename-command", "CONFIG", "")
    store, db, _ = start(f"--{limit}", 1 << 20, *rules)
    large = Execute([b"SET", b"large", bytes(3 << 20)])
    *before, outcome, after, value = run(store, READ, WRITE, large, WRITE, READ)
    assert before == [VALUE, STORED] and (after, value) == (STORED, VALUE)
    assert isinstance(outcome, Refused if shown else Refused | Failed)
    assert limit in outcome.reason or "invalid bulk length" in outcome.reason
    assert not db.exists("large")


@pytest.mark.parametrize("shown", [True, False], ids=["limits shown", "CONFIG denied"])
def test_reply_over_the_output_limit_fails_alone(start, shown):
    rules = () if shown else ("--rename-command", "CONFIG", "")
    store, db, _ = start("--client-output-buffer-limit", "normal 1mb 0 0", *rules)
    db.set("large", bytes(3 << 20))
    batch = READ, WRITE, Fetch(b"large"), WRITE, READ
    if not shown:
        # Nothing but a first loss can tell of the limit.
        assert isinstance(run(store, *batch)[2], Failed)
    *before, outcome, after, value = run(store, *batch)
    assert before == [VALUE, STORED] and (after, value) == (STORED, VALUE)
    assert isinstance(outcome, Refused) and "client-output-buffer-limit" in outcome.reason


def test_store_that_is_busy_at_connect_time_is_not_taken_for_one_without_commands(start):
    store, db, server = start("--busy-reply-threshold", 10)
    script = redis.UnixDomainSocketConnection(path=server.socket)
    script.send_command("EVAL", "while true do end", 0)
    with pytest.raises(redis.ResponseError, match="BUSY"):
        eventually(lambda: not db.get("key"))
    (outcome,) = run(store, WRITE)
    assert "BUSY" in outcome.reason and not outcome.maybe_applied and store.table is None
    db.script_kill()
    script.disconnect()
    eventually(lambda: run(store, WRITE) == [STORED])
    assert b"hset" in store.table.commands
    assert run(store, Relay([[b"GET", b"key"]], transaction=True))[0].reply.startswith(b"*1")


def test_store_at_its_limit_of_clients_says_so_and_serves_on_one_connection(start):
    store, db, _ = start()
    eventually(lambda: len(db.client_list()) == 1)
    db.config_set("maxclients", 1)
    assert not run(store, WRITE)[0].maybe_applied and store.trouble
    db.config_set("maxclients", 2)
    eventually(lambda: run(store, WRITE, READ) == [STORED, VALUE])
    assert refusal(store) == ""


def test_dropped_idle_connection_and_new_password_fail_no_write(start, tmp_path):
    (password := tmp_path / "password").write_text("first")
    store, db, _ = start(username="shim", password_file=str(password))
    db.acl_setuser("shim", True, passwords=["+first"], keys=["*"], commands=["+@all"])
    assert run(store, WRITE) == [STORED]
    db.acl_setuser("shim", True, passwords=["-first", "+second"])
    password.write_text("second")
    assert db.client_kill_filter(user="shim")
    assert run(store, WRITE) == [STORED] and store.descriptor("") is not None


def test_reply_is_awaited_for_as_long_as_a_large_key_holds_redis_up(start, monkeypatch):
    monkeypatch.setattr(redis_store, "REPLY_TIMEOUT_S", 0.1)
    store, db, _ = start()
    run(store, READ)
    store.is_patient = lambda: True
    db.client_pause(500)
    assert run(store, WRITE) == [STORED]


def test_operations_for_one_store_do_not_run_on_the_next(start):
    store, _, server = start()
    identity = run(store, Survey())[0].facts.identity
    assert list(store.run([WRITE], identity)) == [STORED] and store.descriptor(identity)
    server.restart()
    outcome, surveyed = store.run([WRITE, Survey()], identity)
    assert isinstance(outcome, Failed) and not outcome.maybe_applied
    assert surveyed.facts.identity != identity and store.descriptor(identity) is None


def test_redis_older_than_the_minimum_gets_no_request(start, monkeypatch):
    monkeypatch.setattr(connection, "OLDEST_REDIS", (99, 0))
    store, db, _ = start()
    (outcome,) = run(store, WRITE)
    assert f"Redis {db.info()['redis_version']}, and the shim needs 99.0" in outcome.reason
    assert not db.exists("other") and store.table is None
