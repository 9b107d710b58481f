"""drain, undrain, cache and apply."""

import os
import pty
import signal
from dataclasses import replace

from distcache_core.fabric_file import dump_fabric
from support.lab import distcache, eventually


def test_drain_returns_only_once_every_live_switch_has_the_map(lab, report):
    (agent,) = lab.daemons("agent-edge0")
    pid = agent.pid
    os.kill(pid, signal.SIGSTOP)
    try:
        late = distcache("drain", "spine0", "--timeout", "0", lab=lab)
    finally:
        os.kill(pid, signal.SIGCONT)
    assert late.returncode == 1
    assert "not yet applied on" in late.stderr and "edge0" in late.stderr
    again = report("drain", "spine0")
    assert again["changed"] is False
    switches = report("status")["switches"]
    assert switches["spine0"]["state"] == "drained"
    assert all(s["map_version"] >= again["map_version"] for s in switches.values())
    last = distcache("drain", "spine1", lab=lab)
    assert last.returncode == 1 and "last spine in service" in last.stderr
    assert report("undrain", "spine0")["partitions_moved"] > 0


def test_no_switch_answers_once_cache_off_has_returned(report, client, reading):
    def hits():
        return client.stats()["switch_hits"]

    client.set("steered", "value")
    with reading("steered"):
        eventually(hits)
    report("cache", "off")
    before = hits()
    assert {client.get("steered") for _ in range(50)} == {b"value"}
    assert hits() == before
    report("cache", "on")
    with reading("steered"):
        eventually(lambda: hits() > before)


def test_apply_changes_nothing_unless_it_is_confirmed(lab, report, tmp_path):
    file = tmp_path / "new.yml"
    tuning = replace(lab.fabric.tuning, cache_entries=77)
    file.write_text(dump_fabric(replace(lab.fabric, tuning=tuning)))
    change = "Tuning: cache_entries changes from 10000 to 77."

    def answered(answer):
        keyboard, terminal = pty.openpty()
        try:
            os.write(keyboard, answer)
            return distcache("apply", file, lab=lab, stdin=terminal)
        finally:
            os.close(keyboard)
            os.close(terminal)

    piped = distcache("apply", file, lab=lab, input="y\n")
    assert piped.returncode == 1 and change in piped.stderr and "--yes" in piped.stderr
    assert answered(b"\n").returncode == 1
    assert report("apply", file, "--dry-run")["changes"] == [change]
    assert change in answered(b"y\n").stdout
    assert report("apply", "--yes")["changes"] == [
        "Tuning: cache_entries changes from 77 to 10000."
    ]
