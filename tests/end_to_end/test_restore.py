"""The controllers of a running fabric go back to a map from before a move. The order matters."""

import json
import shutil
from dataclasses import replace

import pytest

import distcache as client_library
from distcache_controller.backups import write_backup
from distcache_controller.remap import first_map
from distcache_core.fabric import Tuning
from distcache_core.fabric_file import dump_fabric
from support.lab import distcache, eventually, running_lab
from support.lost_histories import aged, moved

VALUES = {f"key:{number}".encode(): f"value {number}".encode() for number in range(600)}


@pytest.fixture(scope="module")
def module_lab():
    tuning = Tuning(lease_s=0.4, dead_after_s=20.0)
    with running_lab(spines=1, racks=1, controllers=1, tuning=tuning) as started:
        yield started


def operate(lab, *arguments):
    result = distcache(*arguments, "--json", lab=lab)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def findings(lab):
    found = json.loads(distcache("doctor", "--no-ssh", "--json", lab=lab).stdout)["findings"]
    return {finding["code"]: finding["problem"] for finding in found}


def with_weight(lab, directory, weight):
    servers = lab.fabric.servers | {
        "server0": replace(lab.fabric.servers["server0"], weight=weight)
    }
    (path := directory / "fabric.yml").write_text(dump_fabric(replace(lab.fabric, servers=servers)))
    return path


def missing(client):
    return [key for key, value in VALUES.items() if client.get(key) != value]


def shares(lab):
    return {name: its["token_share"] for name, its in operate(lab, "status")["servers"].items()}


def test_controllers_refounded_from_a_map_one_move_old_lose_no_key(lab, tmp_path):
    with client_library.Client(lab.client_file) as client:
        for key, value in VALUES.items():
            client.set(key, value)
        operate(lab, "controller", "backup", backup := tmp_path / "backup")
        shutil.copy(lab.directory.state("server0") / "map", tmp_path)
        heavier = with_weight(lab, tmp_path, 3.0)
        operate(lab, "apply", "--yes", heavier)
        after = shares(lab)
        assert after["server0"] == 0.75

        lab.kill("controller0")
        fallback = operate(lab, "controller", "backup", tmp_path / "from_a_node")
        assert fallback["source"] in lab.fabric.switches | lab.fabric.servers
        (state := lab.directory.state("controller0")).joinpath("acceptor").unlink()
        shutil.copy(tmp_path / "map", state)
        lab.start("controller0")
        for word in ("off", "on", "off", "on"):
            operate(lab, "cache", word)
        assert not missing(client) and shares(lab) == after

        operate(lab, "cache", "off")
        restored = operate(lab, "controller", "restore", backup)
        assert restored["changes"] == ["The cache is turned on."]
        assert "Keys have moved since the backup" in restored["kept"][0]
        assert not missing(client) and shares(lab) == after
        assert "ownership-disputed" not in findings(lab)


def test_the_doctor_finds_a_history_that_has_diverged(lab, tmp_path):
    state = lab.directory.state("controller0")
    operate(lab, "controller", "backup", true := tmp_path / "true")
    first = first_map(lab.fabric, "another")
    write_backup(other := tmp_path / "other", moved(aged(first), 0, "server1"))
    lab.kill("controller0")
    refused = distcache("controller", "restore", other, "--state-dir", state, lab=lab)
    assert refused.returncode == 1 and "have diverged" in refused.stderr
    (state / "acceptor").unlink()
    operate(lab, "controller", "restore", other, "--state-dir", state)
    lab.start("controller0")
    eventually(lambda: "moves no keys" in lab.health(lab.daemons("controller0")[0])[1])
    assert "have diverged" in findings(lab)["ownership-disputed"]
    with client_library.Client(lab.client_file) as client:
        assert not missing(client)

    lab.kill("controller0")
    (state / "acceptor").unlink()
    operate(lab, "controller", "restore", true, "--state-dir", state)
    lab.start("controller0")
    lab.wait_until_healthy()
    assert shares(lab)["server0"] == 0.75
