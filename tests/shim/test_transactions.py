"""WATCH, EXEC and the scripts' own commands through a real shim, as Redis has them."""

from hashlib import sha1

import pytest

import distcache
from distcache._operations import Request
from distcache_core import resp
from distcache_core.databases import HOW_MANY
from distcache_core.wire import Commands
from distcache_shim.stores.redis import store as redis_store
from support.lab import eventually
from support.solo import running_solo

GUARDED = "return redis.call(ARGV[1], KEYS[1])"
CONFINED = "return redis.call('get', KEYS[1])"


def words(command):
    return [w.encode() if isinstance(w, str) else w for w in command]


class Sender(distcache.Client):
    def __call__(self, *command, key=b"k"):
        return self.transact(command, key=key, transaction=False)

    def transact(self, *commands, key=b"k", transaction=True):
        request = Request(key, Commands([*map(words, commands)], 2, transaction), True)
        return resp.decode(self._run_wave([request], keep_errors=False)[0])


@pytest.fixture
def solo(tmp_path):
    with running_solo(tmp_path, databases=2) as running:
        yield running


@pytest.fixture(params=[0, 1], ids=["db0", "db1"])
def send(solo, request):
    with Sender(solo.config, timeout=30, db=request.param) as sender:
        yield sender


def runs_after(send, *commands):
    mark = send("WATCH", "k")
    for command in commands:
        send(*command)
    return send.transact(["WATCH", "k", mark], ["PING"]) is not None


def test_watch_fails_a_transaction_only_if_the_key_has_changed(send):
    send("SET", "k", "1")
    assert runs_after(send, ["SET", "k", "2", "NX"], ["PERSIST", "k"], ["LPUSH", "k", "x"])
    assert runs_after(send, ["EVAL", GUARDED, "1", "k", "get"])
    assert not runs_after(send, ["SET", "k", "1"])
    assert not runs_after(send, ["SET", "k", "2"], ["WATCH", "k"], ["SET", "k", "3", "NX"])
    assert not runs_after(send, ["EVAL", "redis.call('incr', 'k')", "0"])
    assert not runs_after(send, ["FLUSHDB"], ["SET", "k", "1"])
    assert not runs_after(send, ["FLUSHDB"])
    assert runs_after(send, ["DEL", "k"], ["EXPIRE", "k", "5"])
    assert runs_after(send, ["FLUSHDB"])
    assert not runs_after(send, ["SET", "k", "1"], ["DEL", "k"])


def test_where_the_store_cannot_track_any_write_fails_a_watch(solo, send):
    solo.redis.direct.execute_command("ACL SETUSER default -client|tracking")
    assert runs_after(send) and not runs_after(send, ["DEL", "k"])


def test_transaction_on_a_full_store_gets_the_stores_own_refusal(solo, send):
    solo.redis.direct.config_set("maxmemory", 1)
    assert send.transact(["SET", "k", "1"]).text.startswith("OOM command not allowed")


@pytest.mark.parametrize("source", [GUARDED, CONFINED])
def test_script_is_known_from_its_first_run_until_a_flush(send, source):
    digest = sha1(source.encode()).hexdigest()
    by_digest = "EVALSHA", digest.upper(), "1", "k", "get"
    send("SET", "k", "value")
    for learn in (["EVAL", source, "1", "k", "get"], ["SCRIPT", "LOAD", source]) * 2:
        assert send(*by_digest).text.startswith("NOSCRIPT ")
        assert send("SCRIPT", "EXISTS", digest) == [0]
        send(*learn)
        assert send("SCRIPT", "EXISTS", digest, "nonsense") == [1, 0]
        assert send("SCRIPT", "SHOW", digest) == source.encode()
        assert send(*by_digest) == send(*by_digest) == b"value"
        assert send.transact(["PING"], by_digest) == [b"PONG", b"value"]
        send("SCRIPT", "FLUSH")
    assert "compiling" in send("EVAL", f"{source} )", "0").text
    assert send("SCRIPT", "EXISTS", sha1(f"{source} )".encode()).hexdigest()) == [0]


def test_script_that_is_said_to_exist_runs_though_the_store_has_lost_it(solo, send):
    digest = send("SCRIPT", "LOAD", CONFINED)
    for _ in range(2):
        solo.redis.direct.script_flush()
        assert send("SCRIPT", "EXISTS", digest) == [1] and send("EVALSHA", digest, "1", "k") is None


def test_script_that_strays_in_a_transaction_has_its_own_reply(send):
    stray = "EVAL", "return {redis.call('incr', 'other'), {}}", "0"
    assert send.transact(["SET", "k", "1"], stray, stray) == [b"OK", [1, []], [2, []]]


def test_endless_script_can_be_killed(solo, monkeypatch):
    solo.redis.direct.config_set("busy-reply-threshold", 50)
    monkeypatch.setattr(redis_store, "REPLY_TIMEOUT_S", 0.2)
    solo.stop()
    solo.start()
    with Sender(solo.config, timeout=30) as send:
        assert send("SCRIPT", "KILL").text.startswith("NOTBUSY ")
        with pytest.raises(distcache.OutcomeUnknown):
            send("EVAL", "while true do pcall(redis.call, 'ping', KEYS[1]) end", "1", "k")
        assert send("SCRIPT", "KILL") == b"OK"
        eventually(lambda: solo.shim.status().healthy)
        assert send("INCR", "k") == 1


def test_shim_tells_how_many_databases_the_fabric_has(send):
    assert send(*HOW_MANY) == [b"databases", b"2"]
