"""A whole lab, on each engine."""

import json
import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from distcache_core.fabric import Tuning
from distcache_lab.network.errors import LabError
from support.lab import ENGINES, distcache, eventually, mend, python, running_lab, store


@pytest.fixture(scope="module", params=ENGINES)
def whole_lab(request):
    with running_lab(engine=request.param, tuning=Tuning(lease_s=0.5)) as started:
        yield started


@pytest.fixture
def lab(whole_lab):
    yield whole_lab
    mend(whole_lab)


def states(lab):
    return {daemon.name: daemon.state for daemon in lab.daemons() if daemon.state != "running"}


def test_both_clients_reach_all_the_stores(lab):
    python(lab, "import distcache; c = distcache.Client(); [c.set(f'k{n}', n) for n in range(64)]")
    assert (
        python(lab, "import distcache; print(distcache.Client().get('k7'))", "client1") == "b'7'\n"
    )
    counts = [len(store(lab, server).keys("k*")) for server in lab.fabric.servers]
    assert sum(counts) == 64 and all(counts)


def test_a_tcp_stream_crosses_the_fabric_intact(lab):
    data = random.Random(1).randbytes(1 << 20)
    with lab.open_socket("server3", "tcp") as listener, lab.open_socket("client1", "tcp") as near:
        listener.bind((lab.fabric.servers["server3"].address, 0))
        listener.listen()
        for end in (listener, near):
            end.settimeout(60)
        near.connect(listener.getsockname())
        with listener.accept()[0] as far, ThreadPoolExecutor() as pool:
            far.settimeout(60)
            pool.submit(near.sendall, data)
            assert far.makefile("rb").read(len(data)) == data


def test_a_store_comes_back_with_its_data_and_a_shim_leaves_it_running(lab):
    store(lab, "server1").set("durable", "yes")
    lab.kill("server1")
    assert states(lab) == {"server1": "killed"} and store(lab, "server1").ping()
    lab.kill("store1")
    lab.start("store1")
    lab.wait_until_healthy("store1")
    assert store(lab, "server1").get("durable") == b"yes"


def test_an_agent_can_be_killed_apart_from_its_switch(lab):
    lab.kill("agent-edge0")
    assert states(lab) == {"agent-edge0": "killed"}
    source = "import distcache; print(distcache.Client().get('absent'))"
    assert python(lab, source) == "None\n"


def test_a_switch_is_killed_and_started_whole_from_inside_the_lab(lab):
    before = {daemon.pid for daemon in lab.daemons("edge0")}
    assert distcache("lab", "kill", "edge0", lab=lab).returncode == 0
    status = json.loads(distcache("lab", "status", "--json", lab=lab).stdout)
    assert {d["node"] for d in status["daemons"] if d["state"] == "killed"} == {"edge0"}
    with pytest.raises(LabError, match="edge0, which is off"):
        lab.start("agent-edge0")
    assert distcache("lab", "start", "edge0", lab=lab).returncode == 0
    assert not before & {daemon.pid for daemon in lab.daemons("edge0")}
    lab.wait_until_healthy()
    assert python(lab, "import distcache; print(distcache.Client().get('absent'))") == "None\n"


def test_a_daemon_that_dies_is_reported_with_its_log(lab):
    os.kill(lab.daemons("store0")[0].pid, signal.SIGKILL)
    eventually(lambda: states(lab) == {"store0": "died"})
    with pytest.raises(LabError, match=r"(?s)store0 was ended by signal 9.*[Rr]eady to accept"):
        lab.wait_until_healthy()
    assert "eady to accept" in distcache("lab", "logs", "store0", lab=lab).stdout
    lab.start("store0")
