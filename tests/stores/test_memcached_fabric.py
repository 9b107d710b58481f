"""A whole fabric on memcached: the coherence checks that Redis gets, and Redis's own replies."""

from random import Random

import pytest

import distcache
from distcache_core.fabric import Tuning
from distcache_lab.consistency.checker import find_violation
from distcache_lab.consistency.recorder import Recorder
from end_to_end.conftest import lab  # noqa: F401
from end_to_end.test_faults import check_fault, keys_for, switches_answer
from support import lab as labs
from support.differential import Generator, play
from support.proxy import Wire, running_proxy
from support.solo import RedisServer


@pytest.fixture(scope="module")
def module_lab():
    tuning = Tuning(lease_s=0.4, grace_s=1.0, max_write_share=1.0)
    with labs.running_lab(tuning=tuning, controllers=1, store="memcached") as started:
        yield started


# memcached comes back from a restart empty, which is no history of one register.
@pytest.mark.parametrize("fault", ["spine cut from the servers", "shims killed", "spine killed"])
def test_history_is_linearizable(lab, fault):  # noqa: F811
    check_fault(lab, fault, Recorder(keys_for(fault), threads=6))


def test_no_copy_survives_a_restart_of_memcached_by_more_than_a_lease(lab):  # noqa: F811
    keys = keys_for("restart")
    with distcache.Client(timeout=30) as client:
        for key in keys:
            client.set(key, "old")
        labs.eventually(lambda: client.mget(keys * 4) and client.stats()["switch_hits"] > 64)
        for number in range(4):
            lab.kill(f"store{number}")
            lab.start(f"store{number}")
        assert client.exists(*keys) == 0
        assert client.mget(keys) == [None] * len(keys)
    with Recorder(keys) as recorder:
        switches_answer(recorder)
    assert not find_violation(recorder.history)


def test_replies_through_the_proxy_are_redis_own(lab, tmp_path):  # noqa: F811
    with (
        RedisServer(tmp_path) as plain,
        running_proxy(tmp_path, lab=lab) as proxy,
        proxy.connect() as ours,
        Wire(plain.socket) as theirs,
    ):
        assert ours("FLUSHDB") == b"+OK\r\n"
        for protocol in (2, 3):
            ours("HELLO", protocol), theirs("HELLO", protocol)
            play(ours, theirs, Generator(Random(protocol), everything=False), 1, pipelines=250)
        for commands in ([["HSET", "h", 1, 2]], [["SCAN", 0]], [["MULTI"], ["DEL", "k"], ["EXEC"]]):
            assert b"store is memcached" in ours.pipeline(commands)[-1]
        plain.direct.flushall()
        plain.direct.set("string", "value", ex=500)
        plain.direct.rpush("list", "item")
        result = labs.distcache("import", f"unix://{plain.socket}", lab=lab, cwd=tmp_path)
        assert result.returncode == 1 and "list: RESTORE is not supported" in result.stdout
        assert ours("GET", "string") == b"$5\r\nvalue\r\n" and int(ours("TTL", "string")[1:]) > 0
