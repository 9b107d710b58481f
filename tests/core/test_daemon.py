import os
import socket
import subprocess
import sys
from dataclasses import replace

import pytest

from distcache_core import pki
from distcache_core.fabric import Endpoint
from distcache_core.fabric_file import dump_fabric
from distcache_core.listening import listen_endpoint
from support.control_plane import PATIENCE_S, free_ports, http_get, make_fabric, wait_for

PROGRAM = """
import logging, sys, threading
from distcache_core.daemon import run
from distcache_core.errors import Error

def give_up():
    raise Error("the disk is full")

def serve(daemon):
    logging.warning("two\\nlines")
    daemon.health = lambda: ((daemon.state_dir / "well").exists(), "A sentence.")
    daemon.ready()
    while daemon.running(0.01):
        if (daemon.state_dir / "fail").exists():
            threading.Thread(target=give_up).start()

sys.exit(run("controller", serve, "A test."))
"""


class Host:
    def __init__(self, directory):
        self.directory, self.state, self.processes = directory, directory / "state", []
        self.fabric = make_fabric(controllers=1, ports=free_ports(2))
        self.port = self.fabric.controllers["controller0"].metrics_port
        self.log = directory / "log"
        (directory / "fabric.yml").write_text(dump_fabric(self.fabric))
        pki.make(directory / "pki", self.fabric)

    def start(self, *flags, certified=True, journal=False, **environment):
        command = [sys.executable, "-c", PROGRAM, "--fabric=fabric.yml", "--name=controller0"]
        command += ["--state-dir=state", *["--pki=pki/controller0"] * certified, *flags]
        with self.log.open("w") as log:
            if journal:
                stream = self.log.stat()
                environment["JOURNAL_STREAM"] = f"{stream.st_dev}:{stream.st_ino}"
            self.processes.append(
                subprocess.Popen(
                    command, cwd=self.directory, stderr=log, env=os.environ | environment
                )
            )
        return self.processes[-1]

    def refusal(self, *flags, **options):
        assert self.start(*flags, **options).wait(PATIENCE_S) == 1
        (line,) = self.log.read_text().splitlines()
        return line


@pytest.fixture
def host(tmp_path):
    host = Host(tmp_path)
    yield host
    for process in host.processes:
        process.kill()
        process.wait()


def test_systemd_the_journal_and_prometheus_hear_from_a_daemon(host):
    address = f"distcache-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{address}")
        manager.settimeout(PATIENCE_S)
        process = host.start(journal=True, NOTIFY_SOCKET=f"@{address}", WATCHDOG_USEC="800000")
        assert [manager.recv(64) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        assert http_get(host.port, "/healthz") == (503, "A sentence.\n")
        (host.state / "well").touch()
        with socket.create_connection(("127.0.0.1", host.port)):  # A client that says nothing.
            assert http_get(host.port, "/healthz") == (200, "A sentence.\n")
        assert http_get(host.port, "/")[0] == 404
        metrics = http_get(host.port, "/metrics")[1].splitlines()
        (expiry,) = (line.split()[1] for line in metrics if line.startswith("distcache_cert"))
        certificate = pki.describe(host.directory / "pki/controller0/node.crt")
        assert float(expiry) == certificate.expires.timestamp()
        process.terminate()
        wait_for(lambda: manager.recv(64) == b"STOPPING=1")
    assert process.wait(PATIENCE_S) == 0
    assert host.log.read_text() == "<4>two\n<4>lines\n"


def test_an_error_on_any_thread_ends_the_daemon_with_one_message(host):
    (host.directory / "fabric.yml").write_text(dump_fabric(replace(host.fabric, tls=False)))
    host.state.mkdir()
    (host.state / "fail").touch()
    assert "the disk is full" in host.refusal("--log-level=error", certified=False)


def test_a_daemon_that_cannot_start_says_why_in_one_line(host):
    assert "is not under controllers, which has controller0" in host.refusal("--name=spine0")
    assert "`distcache certs make`" in host.refusal(certified=False)
    assert "cannot read nowhere/ca.crt" in host.refusal("--pki=nowhere")
    assert 'is not that of controller "controller0"' in host.refusal("--pki=pki/spine0")
    host.start("--log-level=error", "--pki=pki")
    wait_for(lambda: http_get(host.port, "/healthz")[0])
    assert "state is in use by another daemon" in host.refusal()
    assert "for metrics: Address already in use" in host.refusal("--state-dir=other")


def test_a_name_that_debian_maps_to_loopback_is_served_on_every_address(monkeypatch):
    hosts = {"own": "127.0.1.1", "localhost": "127.0.0.1"}
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *_, **__: [(socket.AF_INET, 0, 0, "", (hosts[host], 0))]
    )
    bound = [listen_endpoint(Endpoint(name, 1)).host for name in ("own", "localhost", "127.0.1.1")]
    assert bound == ["0.0.0.0", "127.0.0.1", "127.0.1.1"]
