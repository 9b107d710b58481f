"""`distcache lab` from the outside: what it passes on, and that it leaves nothing."""

import os
import pty
import select
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.lab import DISTCACHE, TIMEOUT_S, distcache, eventually
from support.leftovers import MARK, is_alive, marked_processes

SMALL = [
    "--spines",
    "0",
    "--racks",
    "1",
    "--servers",
    "1",
    "--controllers",
    "1",
    "--engine",
    "user",
]
SMALL += ["--set", "lease_s=0.5"]
# The tests themselves may run in the background, with SIGINT ignored.
RUN = ["env", "--default-signal", *DISTCACHE, "lab", "run", *SMALL, "--"]
# Prints the ids of the daemons, since Redis overwrites the environment that would mark it.
LINGER = """
    setsid sleep 600 >/dev/null 2>&1 &
    distcache lab status | awk '$3 == "running" {printf "%s ", $5}'; echo
    exec sleep 600
"""


@pytest.fixture
def scratch(monkeypatch):
    """Holds this test's labs, and marks their processes."""
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:
        monkeypatch.setenv("TMPDIR", directory)
        monkeypatch.setenv(MARK, directory)
        monkeypatch.delenv("DISTCACHE_LAB", raising=False)
        yield Path(directory)


def leftovers(scratch):
    return [*marked_processes(scratch), *scratch.iterdir()]


def start(*command, **options):
    return subprocess.Popen([*RUN, *command], **options)


def test_run_keeps_input_directory_and_status_and_leaves_nothing(scratch, tmp_path):
    script = """
        read value; distcache set k "$value" >/dev/null; distcache get k
        grep -o 'lease_s: 0.5' "$DISTCACHE_FABRIC"; ls "$DISTCACHE_PKI" | head -1; pwd
        sleep 600 >/dev/null 2>&1 &
        exit 7
    """
    arguments = ["lab", "run", *SMALL, "--", "sh", "-c", script]
    result = distcache(*arguments, input="v\n", cwd=tmp_path)
    assert result.stdout.splitlines() == ["v", "lease_s: 0.5", "ca.crt", str(tmp_path)], (
        result.stderr
    )
    assert result.returncode == 7 and leftovers(scratch) == []


@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda s: s.name
)
def test_a_signal_to_the_command_leaves_nothing(scratch, number):
    with start("sh", "-c", LINGER, stdout=subprocess.PIPE) as process:
        daemons = process.stdout.readline().split()
        process.send_signal(number)
        status = process.wait(TIMEOUT_S)
    if number == signal.SIGKILL:
        eventually(lambda: not leftovers(scratch))
    else:
        assert status == 128 + number and leftovers(scratch) == []
    assert len(daemons) == 7 and not any(is_alive(int(pid)) for pid in daemons)


def test_ctrl_c_during_start_up_is_quiet_and_leaves_nothing(scratch):
    with start("sleep", "600", stderr=subprocess.PIPE, start_new_session=True) as process:
        eventually(lambda: list(scratch.glob("*/controller0.log")))
        os.killpg(process.pid, signal.SIGINT)
        assert b"Traceback" not in process.communicate(timeout=TIMEOUT_S)[1]
    assert process.returncode == 130 and leftovers(scratch) == []


def test_under_nohup_a_hangup_is_not_passed_on(scratch):
    script = "kill -HUP $PPID; exec sleep 1"
    command = ["nohup", *RUN[2:], "env", "--default-signal", "sh", "-c", script]
    assert subprocess.run(command, capture_output=True, timeout=TIMEOUT_S).returncode == 0


def test_on_a_terminal_ctrl_c_is_for_the_command_to_handle(scratch):
    script = """
        test -t 0 || exit 1
        trap 'echo caught' INT; echo ready; read line
        trap - INT; until distcache lab status >/dev/null; do sleep 0.2; done
        echo alive; exec sleep 600
    """
    (ours, theirs), seen = pty.openpty(), bytearray()

    def expect(word):
        while word not in seen:
            assert select.select([ours], [], [], TIMEOUT_S)[0], seen
            seen.extend(os.read(ours, 4096))

    command = ["setsid", "--ctty", *RUN, "sh", "-c", script]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        try:
            expect(b"ready")
            os.write(ours, b"\x03\n")
            expect(b"caught")
            # A terminal discards input around a Ctrl-C.
            os.write(ours, b"\n")
            expect(b"alive")
            os.write(ours, b"\x03")
            assert process.wait(TIMEOUT_S) == 130
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    assert leftovers(scratch) == []


def test_up_exec_and_down_do_it_in_steps(scratch):
    try:
        assert "is up on the user engine" in distcache("lab", "up", *SMALL).stdout
        assert distcache("lab", "cut", "server0").returncode == 0
        assert "Cut: server0" in distcache("lab", "status").stdout
        assert distcache("lab", "heal", "server0").returncode == 0
        assert distcache("lab", "exec", "--", "distcache", "set", "a", "1").returncode == 0
    finally:
        assert distcache("lab", "down").returncode == 0
    assert leftovers(scratch) == []
    assert distcache("lab", "down").returncode == 0
    assert "distcache lab up" in distcache("lab", "exec", "true").stderr


def test_a_daemon_that_cannot_start_ends_the_lab_with_its_last_words(
    scratch, tmp_path, monkeypatch
):
    broken = tmp_path / "redis-server"
    broken.write_text("#!/bin/sh\necho 'cannot load a library'\nexit 3\n")
    broken.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    result = distcache("lab", "run", *SMALL, "--", "true")
    assert result.returncode == 1 and leftovers(scratch) == []
    assert result.stderr.endswith(
        "store0 exited with status 3. Its log ends:\n  cannot load a library\n"
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run", "name a command"),
        ("run --spines 0 -- true", "--racks 1"),
        ("run --set lease=1 -- true", 'Did you mean "lease_s"?'),
        ("run --set lease_s=99 -- true", "out of range"),
        ("run --set heartbeat_s=5 -- true", "dead_after_s at least 10"),
        ("run --host clint1 -- true", 'Did you mean "client1"?'),
        ("up --name ../x", "a lab's name"),
        ("run --engine model -- true", "SDE_INSTALL"),
    ],
)
def test_what_cannot_work_is_refused(scratch, monkeypatch, arguments, cause):
    monkeypatch.delenv("SDE_INSTALL", raising=False)
    result = distcache("lab", *arguments.split())
    assert result.returncode == 1 and cause in result.stderr and result.stderr.count("\n") == 1
    assert leftovers(scratch) == []


def test_a_missing_tool_is_named_with_its_package(monkeypatch):
    monkeypatch.setenv("PATH", "/usr/sbin:/sbin")
    assert "apt-get install redis-server" in distcache("lab", "up").stderr
