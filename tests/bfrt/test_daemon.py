"""`python -m distcache_softswitch`, as systemd and an operator meet it."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from bfrt.probe import SOURCE, WAIT_S
from distcache_agent.bfrt import Session, SessionLostError

COMMAND = [sys.executable, "-m", "distcache_softswitch"]


def test_it_tells_systemd_serves_on_localhost_and_stops_on_sigterm():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"distcache-test-{os.getpid()}"
        systemd.bind(f"\0{name}")
        systemd.settimeout(4 * WAIT_S)
        env = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "1000000"}
        arguments = [SOURCE, "--bfrt-port", "0", "--pipes", "4", "--define", "HOSTS=32"]
        daemon = subprocess.Popen(COMMAND + arguments, env=env, stderr=subprocess.PIPE, text=True)
        try:
            assert systemd.recv(64) == b"READY=1"
            address = next(line for line in daemon.stderr if "BF Runtime" in line).split()[-1]
            assert address.startswith("127.0.0.1:")
            assert systemd.recv(64) == b"WATCHDOG=1"
            with Session("probe", address) as session:
                assert (session.chip.config().pipes, session.table("hosts").size) == (4, 32)
                daemon.terminate()
                with pytest.raises(SessionLostError):
                    session.digests(WAIT_S)
            assert daemon.wait(WAIT_S) == 0
            assert "Traceback" not in daemon.stderr.read()
        finally:
            daemon.kill()
            daemon.communicate()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.p4"], "absent.p4"),
        ([SOURCE, "--port", "1=no-such-nic"], "no-such-nic"),
        ([SOURCE, "--port", "eth0"], "is not DEV_PORT=INTERFACE"),
        ([SOURCE, "--port", "1=a", "2=a"], "names interface a twice"),
        ([SOURCE], "Address already in use"),
    ],
)
def test_a_failure_is_one_clear_message(probe_program, arguments, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [*COMMAND, *arguments, "--bfrt-port", str(taken.getsockname()[1])]
        done = subprocess.run(command, capture_output=True, text=True, timeout=2 * WAIT_S)
    lines = [line for line in done.stderr.splitlines() if not line.startswith(("usage:", " "))]
    assert done.returncode != 0
    assert len(lines) == 1 and cause in lines[0], done.stderr


def test_a_port_forwards_only_when_enabled_and_is_up_only_with_a_carrier(probe_program):
    unshare = ["unshare", "--net"] + (["--map-root-user"] if os.geteuid() else [])
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("this kernel refuses a network namespace")
    done = subprocess.run(
        [*unshare, sys.executable, "-m", "bfrt.cabled"],
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
