"""Labs for tests.

    from support.lab import lab, module_lab, on_host, running_lab

    def test_hit(lab):                         # one lab for the module, mended after each test
        with on_host(lab), distcache.Client(lab.client_file) as client: ...

    def test_one_rack():
        with running_lab(spines=0, racks=1, tuning=Tuning(lease_s=0.5)) as lab: ...

DISTCACHE_TEST_ENGINE chooses the engine of labs that name none. Like the lab's, it is "auto".
"""

import os
import subprocess
import sys
import textwrap
import time

import pytest
import redis

from distcache_lab.network import engines, linux
from distcache_lab.network.launch import start_lab

DISTCACHE = [sys.executable, "-m", "distcache_cli"]
ENGINES = ("user", "xdp", "model")
TIMEOUT_S = 120


def running_lab(*, engine=None, **options):
    """`start_lab`, which skips the test where this machine cannot run the engine."""
    engine = engine or os.environ.get("DISTCACHE_TEST_ENGINE", "auto")
    obstacles = {"xdp": engines.xdp_obstacle, "model": engines.model_obstacle}
    if engine in obstacles and (obstacle := obstacles[engine]()):
        pytest.skip(f"the {engine} engine cannot run here: {obstacle}")
    return start_lab(engine=engine, **options)


def mend(lab):
    """Heals every cut and store, and starts what was killed. Fails if a daemon died by itself."""
    for cut in lab.cuts():
        lab.heal(cut)
    for name in lab.store_faults():
        lab.mend(name)
    killed = [daemon for daemon in lab.daemons() if daemon.state == "killed"]
    for name in {d.node if d.node in lab.fabric.switches else d.name for d in killed}:
        lab.start(name)
    lab.wait_until_healthy()


@pytest.fixture(scope="module")
def module_lab():
    with running_lab() as started:
        yield started


@pytest.fixture
def lab(module_lab):
    """The default fabric. Import `module_lab` along with it."""
    yield module_lab
    mend(module_lab)


def on_host(lab, node="client0"):
    """Puts this thread's new sockets and threads on a node. Skips without root."""
    if not linux.is_privileged():
        pytest.skip("only root can move a thread into a lab")
    return lab.on_host(node)


def python(lab, source, host="client0", timeout=TIMEOUT_S):
    """Runs a script on a node, with DISTCACHE_CONFIG set, and returns what it prints."""
    command = [sys.executable, "-c", textwrap.dedent(source)]
    result = lab.run(command, host, capture_output=True, text=True, timeout=timeout)
    assert result.returncode == 0, result.stderr
    return result.stdout


def distcache(*arguments, lab=None, **options):
    """Runs the command, on a lab's client0 if one is given, and captures its output."""
    run = lab.run if lab else subprocess.run
    options = {"capture_output": True, "text": True, "timeout": TIMEOUT_S, **options}
    return run([*DISTCACHE, *map(str, arguments)], **options)


def store(lab, server):
    """A connection to a server's Redis that goes around the fabric."""
    return redis.Redis(unix_socket_path=lab.store_socket(server))


def eventually(condition, timeout=60):
    """Returns the condition's first true result."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(0.05)
    return result
