"""doctor and support-bundle, on a lab that is broken in known ways."""

import json
import os
import stat
import tarfile
from contextlib import contextmanager
from pathlib import Path

from distcache_cli.doctor.findings import KINDS
from distcache_cli.doctor.hosts import units_by_host
from distcache_lab.network.tools import tool
from distcache_lab.network.topology import lab_fabric
from support.lab import distcache, eventually

ROOT = Path(__file__).parents[2]
SYSTEMCTL = """case "$*" in
*shim@server1*) printf 'LoadState=loaded\\nActiveState=failed\\nResult=watchdog\\n';;
*controller@controller2*) printf 'LoadState=not-found\\nActiveState=inactive\\n';;
*shim@server0*) printf 'LoadState=loaded\\nActiveState=active\\nNRestarts=9\\n';;
*) printf 'LoadState=loaded\\nActiveState=active\\nNRestarts=0\\n';;
esac"""


def found(diagnosis):
    return {(finding["code"], finding["subject"]) for finding in diagnosis["findings"]}


@contextmanager
def changed(lab, node, change, undo):
    lab.run([tool("ip"), *change.split()], node, check=True)
    try:
        yield
    finally:
        lab.run([tool("ip"), *undo.split()], node, check=True)


def test_sound_fabric_has_no_finding(lab):
    result = eventually(lambda: (r := distcache("doctor", lab=lab)).returncode == 0 and r)
    assert "Data path: from client0 to every server." in result.stdout
    assert result.stdout.endswith("Found nothing wrong.\n")


def test_faults_that_no_daemon_notices_are_found_on_the_data_path(lab, report):
    client = lab.fabric.clients["client0"].address
    no_replies = f"route %s blackhole {client}"
    no_streams = "rule %s ipproto tcp sport 7390 blackhole"
    with (
        changed(lab, "server0", no_replies % "add", no_replies % "del"),
        changed(lab, "server1", no_streams % "add", no_streams % "del"),
        changed(lab, "server1", "link set fabric0 mtu 1000", "link set fabric0 mtu 1500"),
    ):
        diagnosis = report("doctor", status=[1])
    assert found(diagnosis) == {
        ("path-broken", "server0"),
        ("stream-blocked", "server1"),
        ("path-mtu", "server1"),
    }


def test_each_stopped_part_is_named(lab, report):
    for name in ("store0", "server1", "driver-spine0", "agent-spine1", "controller2"):
        lab.kill(name)
    lab.cut("edge0:client1")
    expected = {
        ("shim-not-serving", "server0"),
        ("shim-down", "server1"),
        ("driver-down", "spine0"),
        ("agent-down", "spine1"),
        ("controller-down", "controller2"),
        ("port-down", "edge0"),
        ("path-broken", "server1"),
    }
    eventually(lambda: expected <= found(report("doctor", status=[1])))


def test_hosts_and_data_path_are_examined_over_ssh(lab, report, lab_sshd):
    lab_sshd.program("systemctl", SYSTEMCTL)
    lab_sshd.program("journalctl", r'''printf 'last words of %s \033[2J\n' "$4"''')
    stranger = lab.fabric.switches["spine1"].host
    config = lab_sshd.home / ".ssh/config"
    config.write_text(f"Host {stranger}\n  HostKeyAlias stranger\n{config.read_text()}")
    diagnosis = report("doctor", "--ssh", host="controller0", status=[1])
    hosts = {name: server.host for name, server in lab.fabric.servers.items()}
    over_ssh = {(c, s) for c, s in found(diagnosis) if c.startswith(("unit", "ssh", "no-sys"))}
    assert over_ssh == {
        ("unit-down", hosts["server1"]),
        ("unit-restarting", hosts["server0"]),
        ("unit-missing", lab.fabric.controllers["controller2"].host),
        ("ssh-untrusted", stranger),
    }
    assert "Data path: from client1 to every server." in diagnosis["checked"]
    (down,) = (f for f in diagnosis["findings"] if f["code"] == "unit-down")
    assert down["evidence"] == ["last words of --unit=distcache-shim@server1.service \x1b[2J"]


def test_bundle_has_logs_and_state_but_no_planted_secret(lab, report, lab_sshd, tmp_path):
    seed, key = lab.fabric.key_seed, (lab.directory.pki("operator") / "node.key").read_text()
    fabric = tmp_path / "fabric.yml"
    fabric.write_text(f"# the root login is PLANTED0\n{lab.directory.fabric_file.read_text()}")
    log = tmp_path / "log"
    log.write_text(
        f"an ordinary line\nbad seed {seed.upper()}\nredis://user:PLANTED1@store\n"
        + "".join(f"shim[7]: {line}\n" for line in key.splitlines())
        + "password=PLANTED2\na later line\n"
    )
    lab_sshd.program("systemctl", SYSTEMCTL)
    lab_sshd.program("journalctl", f"cat {log}")
    with lab.directory.log("store0").open("a") as store_log:
        store_log.write("requirepass PLANTED3\n")
    path = tmp_path / "bundle.tar.gz"
    assert report("support-bundle", "--ssh", "--fabric", fabric, "-o", path)["missing"] == {}
    with tarfile.open(path) as archive:
        files = {m.name.partition("/")[2]: archive.extractfile(m).read().decode() for m in archive}
    everything = "\n".join(files.values())
    for secret in ("PLANTED", seed, seed.upper(), *key.splitlines()[1:-1]):
        assert secret not in everything
    journal = files[f"hosts/{lab.fabric.switches['leaf0'].host}/switch-agent.service.log"]
    assert "an ordinary line" in journal and "a later line" in journal
    assert "distcache_shim_healthy 1" in files["metrics/server0.txt"]
    assert "requirepass [removed]" in files["lab/store0.log"]
    assert json.loads(files["map.json"])["fabric"]["name"] == "lab"
    assert set(json.loads(files["manifest.json"])["files"]) == set(files) - {"manifest.json"}
    assert stat.S_IMODE(os.stat(path).st_mode) == 0o600
    before = path.read_bytes()
    assert "exists" in distcache("support-bundle", "-o", path, lab=lab).stderr
    assert path.read_bytes() == before


def test_units_are_those_that_the_rollout_installs():
    tasks = "".join(path.read_text() for path in ROOT.glob("ansible/roles/*/tasks/main.yml"))
    for units in units_by_host(lab_fabric()).values():
        for unit in units:
            template, instance, _ = unit.partition("@")
            assert f"name: {template}{instance}" in tasks


def test_runbook_has_an_entry_for_every_finding():
    runbook = (ROOT / "docs/runbook.md").read_text()
    assert [code for code in KINDS if f"| `{code}` |" not in runbook] == []
