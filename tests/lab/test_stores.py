"""The faults of a lab's stores, as Redis itself shows them."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import redis

from distcache_core.fabric import Tuning
from distcache_lab.network.errors import LabError
from support.lab import DISTCACHE, TIMEOUT_S, distcache, eventually, mend, running_lab, store

SMALL = {"spines": 0, "racks": 1, "controllers": 1, "tuning": Tuning(lease_s=0.3)}


@pytest.fixture(scope="module")
def module_lab():
    with running_lab(**SMALL) as started:
        yield started


@pytest.fixture
def lab(module_lab):
    yield module_lab
    mend(module_lab)
    assert module_lab.store_faults() == {}
    assert ask(module_lab, "SET", "mended", 1)


def ask(lab, *command, server="server0"):
    with store(lab, server) as link:
        return link.execute_command(*command)


def command(lab, *arguments):
    result = distcache("lab", *arguments, lab=lab)
    assert result.returncode == 0, result.stderr
    return result.stdout


def is_stopped(lab):
    status = Path(f"/proc/{lab.daemons('store0')[0].pid}/status").read_text()
    return "State:\tT" in status


def test_rollback_returns_to_the_last_snapshot_or_to_a_named_one(lab):
    for value, label in (("first", ["early"]), ("second", [])):
        ask(lab, "SET", "k", value)
        command(lab, "snapshot", "store0", *label)
    ask(lab, "SET", "k", "third")
    command(lab, "rollback", "store0")
    assert ask(lab, "GET", "k") == b"second"
    command(lab, "rollback", "store0", "early")
    assert ask(lab, "GET", "k") == b"first"
    ask(lab, "SET", "k", "logged")
    lab.kill("store0")
    lab.mend("store0")
    assert ask(lab, "GET", "k") == b"logged"
    lab.roll_back("store0")
    assert ask(lab, "GET", "k") == b"first"


def test_rewritten_log_counts_as_a_snapshot(lab):
    lab.snapshot("store0")
    ask(lab, "SET", "k", "rewritten")
    ask(lab, "BGREWRITEAOF")
    eventually(lambda: not ask(lab, "INFO", "persistence")["aof_rewrite_in_progress"])
    ask(lab, "SET", "k", "later")
    lab.roll_back("store0")
    assert ask(lab, "GET", "k") == b"rewritten"


def test_default_persistence_outlasts_restarts_and_keeps_only_snapshots():
    with running_lab(**SMALL, servers=1, persistence="snapshots") as lab:
        ask(lab, "SET", "k", "never saved")
        lab.roll_back("store0")
        assert ask(lab, "GET", "k") is None
        ask(lab, "SET", "k", "saved")
        lab.snapshot("store0")
        ask(lab, "SET", "k", "lost")
        lab.refuse("store0", "MISCONF")
        lab.kill("store0")
        mend(lab)
        assert ask(lab, "GET", "k") == b"saved"
        with store(lab, "server0") as link:
            settings = link.config_get("save", "appendonly")
        assert settings == {"save": "3600 1 300 100 60 10000", "appendonly": "no"}


def test_full_store_takes_only_what_it_has_room_for(lab):
    command(lab, "fill", "store0", "--room-mib", 2)
    with pytest.raises(redis.OutOfMemoryError):
        for number in range(64):
            ask(lab, "SET", f"filler{number}", bytes(60_000))
    assert number > 16
    lab.mend("store0")
    command(lab, "fill", "store0")
    with pytest.raises(redis.OutOfMemoryError):
        ask(lab, "SET", "k", 1)
    assert ask(lab, "STRLEN", "filler0") == 60_000


@pytest.mark.parametrize("code", ["MISCONF", "NOREPLICAS"])
def test_refusing_store_still_reads_and_is_listed(lab, code):
    ask(lab, "SET", "k", code)
    command(lab, "refuse", "store0", code)
    with pytest.raises(redis.ResponseError, match=code):
        ask(lab, "SET", "k", 1)
    assert ask(lab, "GET", "k") == code.encode()
    assert json.loads(command(lab, "status", "--json"))["store_faults"] == {"store0": [code]}


def test_paused_write_is_answered_once_the_store_is_mended(lab):
    lab.refuse("store0", "PAUSED")
    with store(lab, "server0") as link:
        waiting = link.connection_pool.get_connection()
        waiting.send_command("SET", "paused", 1)
        assert ask(lab, "GET", "paused") is None and not waiting.can_read(0.1)
        command(lab, "mend", "store0")
        assert waiting.read_response() == b"OK"


def test_one_pause_ends_by_itself_and_periodic_ones_when_mended(lab):
    lab.slow("store0", 0.5)
    eventually(lambda: is_stopped(lab))
    eventually(lambda: not is_stopped(lab) and not lab.store_faults())
    command(lab, "slow", "store0", 0.2, "--every", 0.4)
    for stopped in (True, False, True, False, True):
        eventually(lambda stopped=stopped: is_stopped(lab) == stopped)
    lab.slow("store0", 3600)
    lab.mend("store0")
    assert not is_stopped(lab)


def test_demoted_store_hands_over_and_gets_the_writes_back(lab):
    ask(lab, "SET", "k", "before")
    address = command(lab, "demote", "store0").strip()
    with store(lab, "server0") as old, redis.Redis(unix_socket_path=address) as new:
        assert new.get("k") == old.get("k") == b"before"
        command(lab, "point", "store0", "standby0")
        with pytest.raises(redis.ReadOnlyError):
            old.set("k", "refused")
        assert ask(lab, "SET", "k", "after") and new.get("k") == b"after"
    with pytest.raises(LabError, match="store0 is demoted"):
        lab.roll_back("store0")
    lab.mend("store0")
    assert ask(lab, "GET", "k") == b"after"
    assert "standby0" not in {daemon.name for daemon in lab.daemons()}
    assert os.path.samefile(address, lab.store_socket("server0"))


def test_two_names_can_lead_to_one_redis(lab):
    def identities():
        return {ask(lab, "INFO", "server", server=name)["run_id"] for name in lab.fabric.servers}

    lab.point("store1", "store0")
    assert len(identities()) == 1
    lab.mend("store1")
    assert len(identities()) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fill server0", "Its store is store0"),
        ("mend store9", 'no store "store9"'),
        ("rollback store1 never", 'no snapshot "never"'),
        ("snapshot store0 ../x", "a snapshot's name"),
        ("slow store0 0", "more than 0 s"),
        ("slow store0 2 --every 1", "cannot come every 1 s"),
        ("point store0 store0", "no other Redis"),
    ],
)
def test_what_cannot_work_is_refused(lab, arguments, cause):
    result = distcache("lab", *arguments.split(), lab=lab)
    assert result.returncode == 1 and cause in result.stderr and result.stderr.count("\n") == 1
    assert lab.store_faults() == {}


def test_killed_store_is_named_as_such(lab):
    lab.kill("store0")
    with pytest.raises(LabError, match="store0 does not run"):
        lab.fill("store0")


def test_memcached_can_do_none_of_it():
    with pytest.raises(LabError, match="memcached keeps nothing on disk"):
        running_lab(store="memcached", persistence="snapshots")
    with running_lab(**SMALL, store="memcached", daemons=False) as lab:
        for act in (lab.snapshot, lab.roll_back, lab.fill, lab.demote, lab.mend):
            with pytest.raises(LabError, match="store0 is a memcached, and only a Redis"):
                act("store0")


def test_ordinary_user_can_do_it_all():
    script = """
        redis() { redis-cli -s "$DISTCACHE_LAB/store0.sock" "$@" | head -1 | cut -d' ' -f1; }
        lab() { distcache lab "$@" >/dev/null; }
        redis set k saved; lab snapshot store0; redis set k lost; lab rollback store0; redis get k
        lab fill store0; redis set k 1; lab mend store0
        lab refuse store0 MISCONF; redis set k 1; lab slow store0 600; lab mend store0
        lab demote store0; redis set k 1; lab point store0 standby0; redis set k 1; lab mend store0
    """
    # It has root's files, and none of root's powers.
    user = ["unshare", "--map-user=1000", "--map-group=1000"] if os.geteuid() == 0 else []
    size = ["--spines=0", "--racks=1", "--servers=1", "--controllers=1", "--set=lease_s=0.3"]
    run = [*user, *DISTCACHE, "lab", "run", *size, "--engine=user", "--", "sh", "-ec", script]
    result = subprocess.run(run, capture_output=True, text=True, timeout=TIMEOUT_S)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == ["OK", "OK", "saved", "OOM", "MISCONF", "READONLY", "OK"]
