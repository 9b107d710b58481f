"""One lab for all of the operator's tests, a reader to make keys hot, and a real sshd."""

import json
import os
import shutil
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

import distcache as client_library
from distcache_core.fabric import Tuning
from support.lab import distcache, eventually, mend, on_host, running_lab

_running = ExitStack()
_labs = []


@pytest.fixture(scope="module")
def shared_lab(request):
    """Ends with the last module that uses it, so that it takes no time from other tests."""
    if not _labs:
        lab = running_lab(servers=1, tuning=Tuning(lease_s=1.0, dead_after_s=60.0))
        _labs.append(_running.enter_context(lab))
        request.config.add_cleanup(_running.close)
    yield _labs[0]
    users = [item for item in request.session.items if "shared_lab" in item.fixturenames]
    if users[-1].module is request.module:
        _labs.clear()
        _running.close()


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    mend(shared_lab)


@pytest.fixture
def report(lab):
    """Runs a command with --json on a node of the lab."""

    def run(*arguments, status=(0,), **options):
        result = distcache(*arguments, "--json", lab=lab, **options)
        assert result.returncode in status, result.stdout + result.stderr
        assert "Traceback" not in result.stderr
        return json.loads(result.stdout)

    return run


@pytest.fixture
def client(lab):
    with on_host(lab), client_library.Client(lab.client_file, timeout=30) as opened:
        yield opened


@pytest.fixture
def reading(lab, client):
    """Reads keys in turn, for as long as its block lasts. A function is called instead."""

    @contextmanager
    def read(*keys):
        done = threading.Event()

        def loop():
            while not done.wait(0.01):
                for key in keys:
                    key() if callable(key) else client.get(key)

        reader = threading.Thread(target=loop)
        reader.start()
        try:
            yield
        finally:
            done.set()
            reader.join()

    return read


@pytest.fixture
def installed():
    def find(name):
        if not (path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")):
            pytest.skip(f"{name} is not installed")
        return path

    return find


@dataclass
class Sshd:
    home: Path
    """Its user's, with a key in .ssh/id_ed25519."""
    host_key: str
    """As known_hosts has it."""
    bin: Path
    """First on the PATH of those who log in."""

    def program(self, name, script):
        (self.bin / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.bin / name).chmod(0o755)


@pytest.fixture
def sshd(tmp_path, installed, monkeypatch):
    """Starts OpenSSH's server with keys of its own. $HOME is a new one, with no agent."""
    program, home, bin_dir = installed("sshd"), tmp_path / "home", tmp_path / "bin"
    (home / ".ssh").mkdir(parents=True)
    bin_dir.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    for key in (tmp_path / "host", home / ".ssh/id_ed25519"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", 0o755, exist_ok=True)
    with ExitStack() as stack:

        def start(address, port):
            """On this thread's node."""
            config = tmp_path / "sshd_config"
            config.write_text(
                f"ListenAddress {address}:{port}\nHostKey {tmp_path}/host\nPidFile none\n"
                f"AuthorizedKeysFile {home}/.ssh/id_ed25519.pub\nStrictModes no\nMaxStartups 64\n"
                "PasswordAuthentication no\nKbdInteractiveAuthentication no\nPermitUserRC no\n"
                f"SetEnv HOME={home} PATH={bin_dir}:/usr/bin:/bin\n"
            )
            server = subprocess.Popen([program, "-D", "-f", config, "-E", tmp_path / "sshd.log"])
            stack.callback(server.wait)
            stack.callback(server.terminate)
            eventually(lambda: server.poll() is not None or _listens(address, port))
            assert server.poll() is None, (tmp_path / "sshd.log").read_text()
            return Sshd(home, " ".join((tmp_path / "host.pub").read_text().split()[:2]), bin_dir)

        yield start


def _listens(address, port):
    with socket.socket() as probe:
        return probe.connect_ex((address, port)) == 0


@pytest.fixture
def lab_sshd(lab, sshd):
    """One sshd, on client1, that ~/.ssh/config makes stand for every host of the lab."""
    address = lab.fabric.clients["client1"].host
    with on_host(lab, "client1"):
        server = sshd(address, 22)
    (server.home / ".ssh/config").write_text(f"Host *\n  HostName {address}\n")
    (server.home / ".ssh/known_hosts").write_text(f"{address} {server.host_key}\n")
    return server
