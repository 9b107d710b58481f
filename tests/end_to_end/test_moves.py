"""Shims, stores and controllers are killed while keys move; and large values are replicated."""

import json
import time
from dataclasses import replace

import pytest

import distcache as client_library
from distcache_core import resp
from distcache_core.fabric import Tuning
from distcache_core.fabric_file import dump_fabric
from distcache_lab.consistency.checker import find_violation
from distcache_lab.consistency.recorder import Recorder
from support.lab import distcache, eventually, running_lab, store
from support.proxy import running_proxy

SLOW = Tuning(lease_s=0.4, move_keys_per_s=5)
COLD = {b"cold:%d" % number: b"%d" % number for number in range(600)}


@pytest.fixture(scope="module")
def module_lab():
    with running_lab(spines=1, racks=2, servers=1, tuning=SLOW) as started:
        yield started


def status(lab):
    return json.loads(distcache("status", "--json", lab=lab).stdout)


def apply(lab, directory, *flags, spare=None, **tuning):
    servers = {name: replace(s, spare=name == spare) for name, s in lab.fabric.servers.items()}
    fabric = replace(lab.fabric, servers=servers, tuning=replace(SLOW, **tuning))
    (directory / "fabric.yml").write_text(dump_fabric(fabric))
    result = distcache("apply", "--yes", *flags, directory / "fabric.yml", lab=lab)
    assert result.returncode == 0, result.stderr


def fill(client, values):
    pipeline = client.pipeline()
    for key, value in values.items():
        pipeline.set(key, value)
    assert all(pipeline.execute())


def test_a_move_survives_the_death_of_each_of_its_parts(lab, tmp_path):
    def left_to_come():
        return len(COLD) - len(target.keys("cold:*"))

    with (
        client_library.Client() as client,
        store(lab, "server1") as source,
        store(lab, "server0") as target,
    ):
        fill(client, COLD)
        with Recorder([b"hot:%d" % number for number in range(16)], pause_s=0.004) as recorder:
            eventually(lambda: recorder.client.stats()["switch_hits"])
            left = left_to_come()
            apply(lab, tmp_path, "--no-wait", spare="server1")
            for victim in ("server1", "server0", status(lab)["leader"], "store0"):
                eventually(lambda left=left: left_to_come() < left)
                lab.kill(victim)
                lab.start(victim)
                left = left_to_come()
                assert left, "the move was over before the kill"
            apply(lab, tmp_path, spare="server1", move_keys_per_s=5000)
            assert not source.dbsize()
            apply(lab, tmp_path, move_keys_per_s=5000)
        assert not (violation := find_violation(recorder.history)), str(violation)
        assert client.mget(list(COLD)) == list(COLD.values())


def test_commands_on_many_keys_miss_none_that_moves(lab, tmp_path):
    members = [b"{team}:%d" % number for number in range(200)]
    # It declares one key, and reads all the others under its tag.
    count = (
        "local n = 0 for i = 0, 199 do n = n + redis.call('EXISTS', '{team}:' .. i) end return n"
    )
    pairs = [part for pair in COLD.items() for part in pair]
    with running_proxy(tmp_path, lab=lab) as proxy, proxy.connect() as wire:
        assert wire("FLUSHDB") == wire("MSET", *pairs) == b"+OK\r\n"
        assert wire("MSET", *(part for key in members for part in (key, 1))) == b"+OK\r\n"
        with store(lab, "server0") as first:
            home = "server0" if first.exists(members[0]) else "server1"
        cursor, found = resp.decode(wire("SCAN", 0, "COUNT", 50))
        apply(lab, tmp_path, "--no-wait", spare=home)
        eventually(lambda: wire("KEYS", "none").startswith(b"-TRYAGAIN "))
        assert wire("FLUSHDB").startswith(b"-TRYAGAIN ")
        assert wire("EVAL", count, 1, members[0]) == b":200\r\n"
        cursor, keys = resp.decode(wire("SCAN", cursor))
        assert cursor != b"0" and not keys
        for spare in (home, None):
            apply(lab, tmp_path, spare=spare, move_keys_per_s=5000)
            assert wire("EXISTS", *COLD) == b":%d\r\n" % len(COLD)
            cursor, keys = resp.decode(wire("SCAN", cursor, "COUNT", 50))
            found += keys
        while cursor != b"0":
            cursor, keys = resp.decode(wire("SCAN", cursor, "COUNT", 50))
            found += keys
        assert set(found) == {*COLD, *members}


@pytest.mark.parametrize("size", [1000, 50_000])
def test_popular_large_value_is_read_from_both_servers_and_is_never_old(lab, tmp_path, size):
    def replica_reads():
        return sum(s["events"].get("replica_reads", 0) for s in status(lab)["servers"].values())

    apply(lab, tmp_path, replicate_above=20)
    before, deadline = replica_reads(), time.monotonic() + 60
    with client_library.Client() as client:
        for serial in range(1000):
            value = b"%d." % serial + bytes(size)
            client.set(f"popular:{size}", value)
            ends_at = time.monotonic() + 0.8
            while time.monotonic() < ends_at:
                assert client.get(f"popular:{size}") == value
            if serial >= 2 and replica_reads() > before + 50:
                break
            assert time.monotonic() < deadline
