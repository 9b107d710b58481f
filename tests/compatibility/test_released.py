"""The last release, from git: its client and its files on today's daemons, and upgrades from it."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import distcache as client_library
from distcache_lab.consistency.checker import find_violation
from distcache_lab.consistency.recorder import Recorder
from end_to_end.hot import heat
from end_to_end.pair import LAB, STAYING, Pair
from support.lab import TIMEOUT_S, distcache, eventually, on_host, running_lab, store
from support.proxy import running_proxy

RELEASE = "e935c7d"
TODAY = Path(__file__).parents[2]
CLIENT = """
import asyncio, distcache, time
print(distcache.__file__)
with distcache.Client() as cache:
    values = {f"key{size}": bytes(size) for size in (0, 1, 128, 129, 1400, 100_000)}
    assert all(cache.set(key, value, ex=600) for key, value in values.items())
    assert cache.mget(list(values)) == list(values.values()) and cache.ttl("key1") > 0
    assert [cache.incr("counter"), cache.incr("counter"), cache.delete("counter")] == [1, 2, 1]
    deadline = time.monotonic() + 60
    while not cache.stats()["switch_hits"]:
        assert cache.get("key128") == bytes(128) and time.monotonic() < deadline
    assert cache.set("key128", "new") and cache.get("key128") == b"new"

async def main():
    async with distcache.AsyncClient() as cache:
        assert await cache.get("key128") == b"new"
asyncio.run(main())
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    if not shutil.which("git"):
        pytest.skip("git is not installed, so the last release cannot be had")
    archive = subprocess.run(["git", "-C", TODAY, "archive", RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks the last release, commit {RELEASE}")
    tree = tmp_path_factory.mktemp("released")
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    subprocess.run([sys.executable, tree / "ci/native.py"], check=True, timeout=TIMEOUT_S)
    return tree


def run_released(lab, tree, *arguments):
    folders = [str(package.parent) for package in tree.glob("*/distcache*")]
    environment = os.environ | {"PYTHONPATH": ":".join(folders)}
    options = {"env": environment, "capture_output": True, "text": True, "timeout": TIMEOUT_S}
    result = lab.run([sys.executable, *map(str, arguments)], **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def runs(lab, shim, tree):
    """By the C module that it has loaded."""
    return f"{tree}/shim/" in Path(f"/proc/{lab.daemons(shim)[0].pid}/maps").read_text()


def upgrade(lab, *names):
    for name in names:
        lab.kill(name)
        lab.start(name, source=TODAY)
        lab.wait_until_healthy()


@pytest.fixture
def released_fabric(released, tmp_path, monkeypatch):
    """A block in which a released fabric is under load. At its end no key is lost or old."""

    @contextmanager
    def start(**size):
        with running_lab(**LAB | size, source=released) as lab, on_host(lab):
            monkeypatch.setenv("DISTCACHE_CONFIG", str(lab.client_file))
            pair = Pair(lab, tmp_path)
            pair.finish()
            assert all(runs(lab, shim, released) for shim in lab.fabric.servers)
            values = pair.load_moving(1500)
            values |= pair.load(dict.fromkeys(pair.names(b"k%d", 50, STAYING[pair.source]), b"1"))
            with Recorder([b"hot:%d" % number for number in range(16)], pause_s=0.01) as recorder:
                eventually(lambda: recorder.client.stats()["switch_hits"])
                yield pair
                hits = recorder.client.stats()["switch_hits"]
                eventually(lambda: recorder.client.stats()["switch_hits"] > hits)
            assert not any(runs(lab, shim, released) for shim in lab.fabric.servers)
            assert not (violation := find_violation(recorder.history)), str(violation)
            with client_library.Client(timeout=30) as client:
                assert client.mget(list(values)) == list(values.values())
            with store(lab, "server0") as one, store(lab, "server1") as other:
                assert sorted(one.keys("[ck]*") + other.keys("[ck]*")) == sorted(values)

    return start


def test_todays_proxy_and_client_work_on_released_shims(released, tmp_path):
    """Those refuse bundles, pieces and views, and send no pieces."""
    keys = [f"counter{number}" for number in range(60)]
    (tmp_path / "fresh").mkdir()
    with (
        running_lab(**LAB, source=released) as lab,
        running_proxy(tmp_path, lab=lab) as proxy,
        proxy.connect() as wire,
        on_host(lab),
        client_library.Client(lab.client_file, timeout=30) as client,
    ):
        for count in (1, 3, 5):
            assert wire.pipeline([["INCR", key] for key in keys]) == [b":%d\r\n" % count] * 60
            pipeline = client.pipeline()
            for key in keys:
                pipeline.incr(key)
            assert pipeline.execute() == [count + 1] * 60
        assert wire.figure("express_commands") > 0
        with running_proxy(tmp_path / "fresh", lab=lab) as fresh, fresh.connect() as other:
            other("SET", "large", 1)
            for value in (b"a" * 3000, b"b" * 9000):
                assert other("SET", "large", value) == b"+OK\r\n"
                assert other("GET", "large") == b"$%d\r\n%b\r\n" % (len(value), value)
        with client_library.Client(lab.client_file, timeout=30) as fresh:
            for value in (b"1", b"a" * 3000, b"b" * 9000):
                assert fresh.set("large", value) and fresh.get("large") == value
        with client_library.Client(lab.client_file, timeout=30) as fresh:
            assert fresh.set("long", bytes(400)) and fresh.hset("hash", "field", 1)
            assert [fresh.get("long") for _ in range(3)] == [bytes(400)] * 3
            assert client.hget("hash", "field") == b"1"
            assert wire("HGET", "hash", "field") == b"$1\r\n1\r\n"


def test_released_client_and_fabric_files_work_on_todays_lab(released, tmp_path):
    written, template = tmp_path / "written.yml", tmp_path / "template.yml"
    with (
        # As in any fabric that has been upgraded. The release's command knows of no others.
        running_lab(**LAB, databases=1) as lab,
        on_host(lab),
        client_library.Client(lab.client_file, timeout=30) as client,
    ):
        client.set("key129", b"x" * 129)
        heat(client, "key129", b"x" * 129)
        assert run_released(lab, released, "-c", CLIENT).startswith(str(released))
        heat(client, "key129", bytes(129))
        written.write_text(run_released(lab, released, "-m", "distcache_cli", "lab", "fabric"))
        assert Pair(lab, tmp_path).report("apply", "--yes", written)["changes"] == []
        run_released(lab, released, "-m", "distcache_cli", "init", template)
    for file in (template, released / "ansible/fabric.example.yml"):
        result = distcache("check", file)
        assert result.returncode == 0, result.stdout + result.stderr


def test_every_daemon_is_upgraded_in_a_move_that_the_release_began(released_fabric, released):
    with released_fabric(spines=1, controllers=3) as pair:
        lab = pair.lab
        pair.begin()
        upgrade(lab, *lab.fabric.controllers, *lab.fabric.switches, pair.source, pair.target)
        assert pair.moves(), "the move was over too soon"
        pair.finish()
        with store(lab, "server0") as direct, client_library.Client(timeout=30, db=1) as client:
            with pytest.raises(client_library.ResponseError, match="has only database 0"):
                client.set("new", 1)
            pair.file.write_text(pair.file.read_text() + "databases: 16\n")
            pair.report("apply", "--yes", pair.file)
            eventually(lambda: not distcache("set", "new", "1", "--db", "1", lab=lab).returncode)
            assert client.get("new") == b"1" and not direct.exists("new")
        run_released(lab, released, "-c", CLIENT.replace("key", "item"))


@pytest.mark.parametrize("first", ["shims", "agents"])
def test_switches_go_on_answering_with_a_part_upgraded(released_fabric, first):
    def answered_by_a_switch():
        hits = client.stats()["switch_hits"]
        return client.get(key) == b"1" and client.stats()["switch_hits"] > hits

    with released_fabric(spines=1) as pair, client_library.Client(timeout=30) as client:
        shims, switches = list(pair.lab.fabric.servers), list(pair.lab.fabric.switches)
        agents = [f"agent-{name}" for name in switches]
        for step in (shims, agents, switches) if first == "shims" else (agents, switches, shims):
            upgrade(pair.lab, *step)
            key = f"new after {step[0]}"
            client.set(key, 1)
            eventually(answered_by_a_switch)


def test_move_that_the_release_began_ends_with_its_target_upgraded_first(released_fabric):
    with released_fabric() as pair:
        pair.begin()
        upgrade(pair.lab, "controller0", pair.target)
        eventually(lambda: pair.moves()[0]["keys"])
        upgrade(pair.lab, pair.source)
        assert pair.moves(), "the move was over too soon"
        pair.finish()


def test_keys_move_both_ways_between_a_released_shim_and_an_upgraded_one(released_fabric):
    with released_fabric() as pair:
        upgrade(pair.lab, "controller0", "server0")
        pair.finish()
        pair.finish()
        upgrade(pair.lab, "server1")
