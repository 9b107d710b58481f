"""The rollout's decisions, with no hosts."""

import json
import os
from dataclasses import replace
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from deploy.pieces import ANSIBLE, ansible, ledger, plan, survey
from distcache_cli.rollout import archives, gates
from distcache_cli.rollout.inventory import inventory
from distcache_cli.rollout.wheels import Platform
from distcache_core import pki
from distcache_core.controller_api import ReplicaStatus, Status
from distcache_core.errors import ConfigError
from distcache_core.fabric import Controller, Store
from distcache_core.fabric_file import dump_fabric, load_fabric

EXAMPLE = load_fabric(ANSIBLE / "fabric.example.yml")


def changed(section, name, **fields):
    nodes = getattr(EXAMPLE, section)
    return replace(EXAMPLE, **{section: nodes | {name: replace(nodes[name], **fields)}})


def nodes_of(fabric):
    hosts = inventory(fabric, Path("fabric.yml"), Path("pki"))["_meta"]["hostvars"]
    return {name: variables["distcache_node"] for name, variables in hosts.items()}


@pytest.mark.timeout(900)
def test_the_playbooks_pass_the_production_profile(tmp_path):
    playbooks = ["deploy.yml", "rollback.yml", "uninstall.yml"]
    arguments = ["--strict", "--nocolor", "--project-dir=.", *playbooks]
    result = ansible(
        "ansible-lint", *arguments, "roles", fabric="fabric.example.yml", home=tmp_path
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "'production'" in result.stdout + result.stderr


def test_a_faulty_fabric_file_stops_the_playbook_with_its_line(tmp_path):
    (tmp_path / "f.yml").write_text(dump_fabric(EXAMPLE) + "tunning: {}\n")
    result = ansible("ansible-playbook", "deploy.yml", fabric=tmp_path / "f.yml", home=tmp_path)
    assert result.returncode != 0
    assert 'unknown key "tunning"' in " ".join(result.stderr.split())


def test_braces_in_the_fabric_file_are_no_template(tmp_path):
    fabric = changed("servers", "server0", store=Store(password_file="/etc/{{6*7}}"))
    (tmp_path / "f.yml").write_text(dump_fabric(fabric))
    arguments = ["server0", "-c", "local", "-m", "debug", "-a", "var=distcache_node.needs.files"]
    result = ansible("ansible", *arguments, fabric=tmp_path / "f.yml", home=tmp_path)
    assert "/etc/{{6*7}}" in result.stdout, result.stderr


@pytest.mark.parametrize(
    ("fabric", "words"),
    [
        (changed("switches", "spine0", engine="user"), "only the lab runs"),
        (changed("switches", "spine0", host="spine1.example.net"), "a host of its own"),
        (replace(EXAMPLE, controllers={"servers": Controller("a")}), "its own use for the name"),
    ],
)
def test_what_cannot_be_deployed_is_refused(fabric, words):
    with pytest.raises(ConfigError, match=words):
        nodes_of(fabric)


def test_a_client_without_a_host_is_left_alone():
    nodes = nodes_of(changed("clients", "client0", host=None))
    assert "client0" not in nodes
    assert nodes["leaf0"]["probe"] is None


def test_a_setting_restarts_only_the_daemon_that_reads_it():
    before = nodes_of(EXAMPLE)
    fabric = changed("servers", "server1", metrics_port=1234)
    after = nodes_of(replace(fabric, tuning=replace(fabric.tuning, cache_entries=5)))
    assert [n for n in before if before[n]["settings"] != after[n]["settings"]] == ["server1"]


@pytest.mark.parametrize(
    ("up", "total", "refused"),
    [(3, 3, False), (2, 3, True), (4, 5, False), (3, 5, True), (1, 1, False)],
)
def test_a_controller_is_spared_only_with_a_majority_left(up, total, refused):
    replicas = {f"c{n}": ReplicaStatus(n < up, "", 1, n < up) for n in range(total)}
    assert bool(gates.quorum_objection(Status("c0", 1, "paxos", replicas), "c0")) == refused


def test_certificates_near_their_end_are_renewed_once(tmp_path):
    pki.make(tmp_path, EXAMPLE)
    pki.Authority(tmp_path).issue(pki.describe(tmp_path / "leaf0/node.crt").identity, days=10)
    found = [gates.certify(EXAMPLE, tmp_path, dry_run) for dry_run in (True, False, False)]
    assert found == [["leaf0"], ["leaf0"], []]


def test_requirements_are_judged_by_the_hosts_python():
    backport = Requirement('async-timeout; python_full_version < "3.11.3"')
    assert Platform.parse("python3.11.2-x86_64-glibc2.36").needs(backport, set())
    assert not Platform.parse("python3.13.5-aarch64-glibc2.41").needs(backport, set())
    with pytest.raises(ConfigError, match=r"3\.11 or later"):
        Platform.parse("python3.9.2-x86_64-glibc2.31")


def test_a_damaged_archive_is_refused_by_the_host_and_packed_anew(tmp_path):
    (tmp_path / "file").write_text("the program")
    path, place = tmp_path / "p.tar", tmp_path / "programs/p"
    archive = archives.provide(path, lambda _: {"pipe/file": tmp_path / "file"})
    damaged = path.read_bytes().replace(b"the program", b"the pr0gram")
    request = {"upload": tmp_path / "upload", "directory": place, "sha256": archive.sha256}
    for claimed in (archive.sha256, ledger.sha256(damaged)):
        request["upload"].write_bytes(damaged)
        with pytest.raises(SystemExit, match="wrong checksum"):
            ledger.install({}, request | {"sha256": claimed})
        assert not place.exists()
    path.write_bytes(damaged)
    assert archives.provide(path, lambda _: {"pipe/file": tmp_path / "file"}) == archive
    ledger.install({}, request | {"upload": path})
    assert (place / "pipe/file").read_text() == "the program"


def test_a_full_disk_is_found_beforehand():
    shipped = {"releases": {"name": "r", "bytes": 20 << 20}}
    host = {"free_bytes": {"/opt/distcache": 100 << 20}, "software": []}
    assert plan.misfits(shipped, host) == ["/opt/distcache has 100 MiB free, and needs 184 MiB."]
    assert plan.misfits(shipped, host | {"software": ["/opt/distcache/releases/r"]}) == []


def test_a_password_file_that_only_root_can_read_is_found_beforehand(tmp_path):
    (secret := tmp_path / "password").touch(0o600)
    assert f"cannot use {secret}" in survey.access([str(secret)])[1][0]
    assert "No such file" in survey.access([str(tmp_path / "none")])[1][0]


def test_an_interrupted_change_is_finished_or_undone_by_the_next_run():
    unit = {"name": "a.service", "content": "", "inputs": [], "user": "distcache-a"}
    target = plan.generation([{"files": [], "units": [unit]}], {}, "rollout", "settings")
    files = {"/etc/systemd/system/a.service": [ledger.sha256(b""), "0644", "root"]}
    units = dict.fromkeys(("active", "enabled", "loaded"), ("a.service", "b.service"))
    host = {"ledger": {"current": json.loads(json.dumps(target))}, "files": files, **units}
    assert plan.changes(target, host)["course"] == "keep"
    begun = {"units": ["a.service", "b.service"], "files": ["/b"], "drained": True}
    ledger.begin(host["ledger"], begun | {"attempt": None, "software": []})
    steps = plan.changes(target, host)
    found = [steps[key] for key in ("course", "restart", "retire", "remove")]
    assert found == ["roll", ["a.service"], ["b.service"], ["/b"]]


def test_only_releases_that_nobody_holds_are_pruned(tmp_path):
    old, shared, previous, current = places = [str(tmp_path / name) for name in "abcd"]
    for place in places:
        os.mkdir(place)
    own = {"held": places[:], "current": {"software": [current]}}
    ledger.prune(own | {"previous": {"software": [previous]}}, [{"held": [shared]}])
    assert [place for place in places if not os.path.exists(place)] == [old]


def test_a_node_that_only_gets_a_new_file_does_not_wait_its_turn():
    unit = {"name": "a.service", "content": "", "inputs": [], "user": "distcache-a"}
    target = plan.generation([{"files": [], "units": [unit]}], {}, "rollout", "settings")
    units = dict.fromkeys(("active", "enabled", "loaded"), ("a.service",))
    steps = plan.changes(target, {"ledger": {"current": target}, "files": {}, **units})
    assert (steps["course"], steps["restart"]) == ("start", [])
    assert steps["write"] == ["/etc/systemd/system/a.service"]
