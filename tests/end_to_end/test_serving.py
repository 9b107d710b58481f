"""Reads and writes through a whole fabric."""

import asyncio
import json
import socket
from itertools import cycle
from pathlib import Path
from random import Random

import pytest

import distcache
from distcache_controller.remap import first_map
from distcache_core.keys import KeyHasher
from distcache_lab.workloads.player import Player
from distcache_lab.workloads.trace import read_trace
from distcache_lab.workloads.zipf import zipf_requests
from end_to_end.hot import heat, layers_answering
from support import lab as labs
from support.lab import eventually

WEB07 = Path(__file__).parents[3] / "shared" / "traces" / "web07.txt"


@pytest.fixture
def client(lab):
    with distcache.Client(timeout=30) as opened:
        yield opened


def store_of(lab, key):
    key_id = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of(key)
    return labs.store(lab, first_map(lab.fabric).server_of(key_id))


def test_hot_key_is_answered_by_both_layers_and_every_write_shows_at_once(client):
    client.set("hot", "0")
    seen = set()
    eventually(
        lambda: (
            seen.update(layers_answering(client, "hot", b"0"))
            or {"spine_hits", "leaf_hits"} <= seen
        )
    )
    for size in (1, 16, 0, 17, 128, 129, 5000, 64):
        value = Random(size).randbytes(size)
        client.set("hot", value)
        layers_answering(client, "hot", value)
    heat(client, "hot", value)
    assert client.get("hot") == value
    client.delete("hot")
    layers_answering(client, "hot", None)


def test_long_and_binary_keys_are_cached_too(client):
    for key in (b"", bytes(range(256)), b"k" * 1232, b"k" * 65536):
        client.set(key, b"v" * 128)
        heat(client, key, b"v" * 128)


def test_largest_value_crosses_the_fabric(client):
    value = Random(0).randbytes(16 << 20)
    client.set("large", value)
    assert client.get("large") == value


def test_asyncio_client_is_answered_by_switches(client):
    client.set("async", "value")
    heat(client, "async", b"value")

    async def read():
        async with distcache.AsyncClient(timeout=30) as other:
            assert await other.mget(["async"] * 100) == [b"value"] * 100
            return other.stats()["switch_hits"]

    eventually(lambda: asyncio.run(read()) == 100)


def test_data_that_is_in_a_shard_is_served_and_a_write_behind_the_shim_is_noticed(lab, client):
    direct = store_of(lab, b"theirs")
    direct.set("theirs", "old")
    heat(client, "theirs", b"old")
    direct.set("theirs", "new")
    eventually(lambda: client.get("theirs") == b"new")
    heat(client, "theirs", b"new")


def test_cached_key_is_never_served_past_its_ttl(lab, client):
    direct = store_of(lab, b"brief")
    for _ in range(3):
        client.set("brief", "value")
        heat(client, "brief", b"value")
        client.set("brief", "value", px=200)
        while direct.exists("brief"):
            client.get("brief")
        assert client.mget(["brief"] * 16) == [None] * 16


def test_new_hot_set_is_cached_in_its_turn(lab):
    player = Player()
    for prefix in (b"first:", b"second:"):
        requests = zipf_requests(5000, 500, 0.99, prefix=prefix)
        player.load(requests)
        endless = cycle(requests)

        def mostly_hits(endless=endless):
            tally = player.play(endless, 0.3)
            assert tally.wrong_answers == 0
            return tally.hit_share > 0.7

        eventually(mostly_hits)


@pytest.mark.skipif(not WEB07.exists(), reason="the web07 trace is not beside the checkout")
def test_web07_is_served_from_both_layers_with_no_wrong_answer(lab):
    requests, player = list(read_trace(WEB07)), Player()
    player.load(requests)

    def a_pass_has_40_percent_hits():
        tally = player.play(iter(requests))
        assert (tally.reads, tally.wrong_answers) == (76118, 0)
        return tally.hit_share >= 0.4 and tally.spine_hits and tally.leaf_hits

    eventually(a_pass_has_40_percent_hits, timeout=120)


def test_other_traffic_crosses_the_fabric(lab):
    address = lab.fabric.servers["server3"].address
    with lab.open_socket("server3", "udp") as far, socket.socket(type=socket.SOCK_DGRAM) as near:
        far.bind((address, 5300))
        far.settimeout(30)
        near.sendto(b"three fragments" * 200, (address, 5300))
        assert far.recv(4000) == b"three fragments" * 200


def test_one_off_commands(lab):
    def run(*arguments, **options):
        return labs.distcache(*arguments, lab=lab, **options)

    assert run("set", "cli", "-", "--ex", 100, input="value").stdout == "OK\n"
    assert run("get", "cli").stdout == "value\n"
    assert run("del", "cli", "none").stdout == "1\n"
    missing = run("get", "cli")
    assert (missing.returncode, missing.stderr) == (1, "distcache: the key cli does not exist\n")
    status = json.loads(run("status", "--json").stdout)
    assert status["healthy"] and set(status["switches"]) == set(lab.fabric.switches)
