"""Servers and racks leave and join through `distcache apply`, under load. The order matters."""

import json
import sys
from itertools import product

import pytest

import distcache as client_library
from distcache_core.fabric import Tuning
from distcache_core.keys import KeyHasher, token_of
from distcache_lab.consistency.checker import find_violation
from distcache_lab.consistency.recorder import Recorder
from support.lab import distcache, eventually, running_lab, store

DAY_MS = 86_400_000
MAKERS = {
    "string": lambda key: ("SET", key, key * 40),
    "hash": lambda key: ("HSET", key, "a", 1, "b", key),
    "list": lambda key: ("RPUSH", key, 3, 1, key),
    "set": lambda key: ("SADD", key, "x", key),
    "zset": lambda key: ("ZADD", key, 1.5, "x", -2, key),
    "stream": lambda key: ("XADD", key, "5-1", "field", key),
}
READERS = {
    b"string": lambda redis, key: redis.get(key),
    b"hash": lambda redis, key: redis.hgetall(key),
    b"list": lambda redis, key: redis.lrange(key, 0, -1),
    b"set": lambda redis, key: redis.smembers(key),
    b"zset": lambda redis, key: redis.zrange(key, 0, -1, withscores=True),
    b"stream": lambda redis, key: redis.xrange(key),
}
RANGES = """
import json, os, pathlib
from distcache_cli.fleet import Fleet
from distcache_core.fabric_file import load_fabric
fabric = load_fabric(os.environ["DISTCACHE_FABRIC"])
with Fleet(fabric, pathlib.Path(os.environ["DISTCACHE_PKI"])) as fleet:
    print(json.dumps([[r.last, r.server] for r in fleet.current_map().ranges]))
"""


@pytest.fixture(scope="module")
def module_lab():
    """Four servers in two racks. The last is a spare."""
    tuning = Tuning(lease_s=0.4, dead_after_s=20.0)
    with running_lab(spines=1, controllers=1, spares=1, tuning=tuning) as started:
        yield started


@pytest.fixture
def contents(lab):
    """Keys of every type, half of them with a TTL and half under hash tags, as stored."""
    owner_of = owners(lab)
    for number, (kind, make) in product(range(24), MAKERS.items()):
        key = f"kept:{{{number}}}{kind}" if number % 2 else f"kept:{number}{kind}"
        with store(lab, owner_of(key.encode())) as redis:
            redis.delete(key)
            redis.execute_command(*make(key))
            if number % 4 < 2:
                redis.pexpire(key, DAY_MS + number)
    found = stored(lab, lab.fabric.servers)
    assert len(found) == 144 and sum(expiry > 0 for *_, expiry in found.values()) == 72
    return found


def stored(lab, servers):
    """Each key's server, type, value and time of expiry."""
    found = {}
    for server in servers:
        with store(lab, server) as redis:
            for key in redis.keys("kept:*"):
                assert key not in found, f"{key} is in two stores"
                kind = redis.type(key)
                found[key] = server, kind, READERS[kind](redis, key), redis.pexpiretime(key)
    return found


def owners(lab):
    ranges = json.loads(lab.run([sys.executable, "-c", RANGES], capture_output=True).stdout)
    id_of = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of
    return lambda key: next(name for last, name in ranges if token_of(id_of(key)) <= last)


def assert_in_place(lab, expected, servers):
    found, owner_of = stored(lab, servers), owners(lab)
    assert found.keys() == expected.keys()
    for key, (server, *rest) in found.items():
        assert server == owner_of(key)
        assert rest == list(expected[key][1:])
    return {server for server, *_ in found.values()}


def operate(lab, *arguments):
    result = distcache(*arguments, "--json", lab=lab)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def file_without(lab, directory, *names):
    path = directory / "fabric.yml"
    path.write_text(distcache("lab", "fabric", "--without", *names, lab=lab).stdout)
    return path


def gate(lab, fabric, *arguments):
    command = [sys.executable, "-m", "distcache_cli.rollout.gates", "--fabric", fabric]
    command += ["--pki", lab.environment["DISTCACHE_PKI"], *arguments]
    return lab.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("name", "share", "left"),
    [("server1", 1 / 3, {"server0", "server2"}), ("rack0", 2 / 3, {"server2"})],
)
def test_it_leaves_and_joins_again_and_no_call_fails(lab, contents, tmp_path, name, share, left):
    smaller, everyone = file_without(lab, tmp_path, name), lab.fabric.servers
    with Recorder([f"{name}:{n}".encode() for n in range(24)], pause_s=0.004) as recorder:
        eventually(lambda: recorder.client.stats()["switch_hits"])
        outcome = operate(lab, "apply", "--yes", smaller)
        assert outcome["share_to_move"] == pytest.approx(share, abs=0.001)
        assert assert_in_place(lab, contents, everyone) == left
        operate(lab, "apply", "--yes")
        assert assert_in_place(lab, contents, everyone) == {"server0", "server1", "server2"}
        hits = recorder.client.stats()["switch_hits"]
        eventually(lambda: recorder.client.stats()["switch_hits"] > hits)
    assert not (violation := find_violation(recorder.history)), str(violation)
    assert not recorder.failures


def test_a_dead_server_holds_up_its_removal_until_it_is_given_up(lab, contents, tmp_path):
    smaller = file_without(lab, tmp_path, "server1")
    refused = distcache("apply", "--yes", smaller, "--lost", "server1", lab=lab)
    assert refused.returncode == 1 and "still heard from" in refused.stderr
    lab.kill("server1")
    eventually(
        lambda: not distcache("apply", "--dry-run", smaller, "--lost=server1", lab=lab).stderr
    )

    operate(lab, "apply", "--yes", "--no-wait", smaller)
    stuck = distcache("apply", smaller, "--timeout", "0", lab=lab)
    assert stuck.returncode == 1 and "the shim of server1 is not heard from" in stuck.stderr
    status = operate(lab, "status")
    assert [n for n, its in status["servers"].items() if its["leaving"]] == ["server1"]
    assert status["servers"]["server3"]["spare"] and not status["servers"]["server3"]["token_share"]
    assert {(m["source"], m["begun"]) for m in status["moves"]} == {("server1", False)}
    assert "still has keys on server1" in gate(lab, smaller, "emptied", "server1").stderr

    operate(lab, "apply", "--yes", smaller, "--lost", "server1")
    surviving = {key: found for key, found in contents.items() if found[0] != "server1"}
    assert_in_place(lab, surviving, ["server0", "server2", "server3"])
    lost = sorted(contents.keys() - surviving.keys())
    with client_library.Client() as client:
        assert client.mget(lost) == [None] * len(lost)
        assert client.set(lost[0], "anew") and client.get(lost[0]) == b"anew"
    findings = operate(lab, "doctor", "--fabric", smaller)["findings"]
    assert [found for found in findings if found["severity"] == "error"] == []

    # Its old keys must not come back with it.
    lab.start("server1")
    operate(lab, "apply", "--yes", "--no-wait")
    eventually(lambda: "server1 is not empty" in distcache("status", lab=lab).stdout)
