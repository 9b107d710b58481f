"""The nodes and cables alone, with no daemons."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import redis

from distcache_lab.network.errors import LabError, NoLabError
from distcache_lab.network.lab import Lab
from distcache_lab.network.launch import start_lab
from distcache_lab.network.run_dir import RunDir
from support.lab import distcache, eventually, on_host
from support.leftovers import MARK, is_alive, marked_processes


@pytest.fixture
def bare():
    with start_lab(daemons=False) as lab:
        yield lab


def ip(lab, node, *words):
    return json.loads(lab.run(["ip", "-json", *words], node, capture_output=True).stdout)


def live_links(lab, node):
    return {link["ifname"] for link in ip(lab, node, "link") if "LOWER_UP" in link["flags"]} - {
        "lo"
    }


def managed(lab, node):
    """Whether a datagram from a node reaches controller0."""
    with lab.open_socket(node, "udp") as near, lab.open_socket("controller0", "udp") as far:
        far.bind((lab.fabric.controllers["controller0"].host, 0))
        far.settimeout(0.2)
        try:
            near.sendto(b"x", far.getsockname())
            return far.recv(1) == b"x"
        except OSError:
            return False


@pytest.fixture(autouse=True)
def system_tools(monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin:/sbin")


def test_the_machine_gets_no_interface_or_mount():
    def state():
        return socket.if_nameindex(), Path("/proc/self/mounts").read_text().count("distcache-lab")

    before = state()
    with start_lab(daemons=False) as lab:
        assert state() == before
        assert lab.directory.path.stat().st_mode & 0o777 == 0o700
    assert not lab.directory.path.exists()


def test_hosts_use_their_leaf_as_gateway_and_switch_ports_have_no_address(bare):
    (route,) = ip(bare, "server2", "route", "get", bare.fabric.service_address)
    assert (route["gateway"], route["dev"]) == (bare.fabric.switches["leaf1"].address, "fabric0")
    assert (
        ip(bare, "server2", "link", "show", "fabric0")[0]["address"]
        == bare.fabric.servers["server2"].mac
    )
    addressed = {link["ifname"] for link in ip(bare, "leaf1", "address") if link["addr_info"]}
    assert addressed == {"lo", "mgmt0"}


def test_no_node_has_a_route_out_of_the_lab(bare):
    routes = {route["dst"] for node in ("client0", "leaf0") for route in ip(bare, node, "route")}
    assert routes == {"10.0.0.0/8", "172.30.0.0/16"}


@pytest.mark.parametrize(("node", "interface"), [("client0", "fabric0"), ("leaf0", "to-spine1")])
def test_data_links_leave_no_work_to_a_nic(bare, node, interface):
    shown = bare.run(["ethtool", "-k", interface], node, capture_output=True, text=True).stdout
    for offload in ("tx-checksumming", "tx-tcp-segmentation", "generic-segmentation-offload"):
        assert f"{offload}: off" in shown


def test_a_cut_node_loses_every_link_and_heals_with_its_routes(bare):
    routes = ip(bare, "server0", "route")
    bare.cut("server0")
    assert live_links(bare, "server0") == set() and not managed(bare, "server0")
    assert "to-server0" not in live_links(bare, "leaf0")
    bare.heal("server0")
    eventually(lambda: managed(bare, "server0") and ip(bare, "server0", "route") == routes)


def test_a_cut_cable_leaves_the_others(bare):
    bare.cut("spine0:leaf1")
    bare.cut("spine0:management")
    assert live_links(bare, "spine0") == {"to-leaf0", "to-edge0"}
    bare.heal("leaf1:spine0")
    assert bare.cuts() == ["management:spine0"]
    bare.heal("spine0")
    assert live_links(bare, "spine0") == {"to-leaf0", "to-leaf1", "to-edge0", "mgmt0"}


def test_a_cable_stays_down_while_its_other_end_is_cut_or_dead(bare):
    bare.cut("spine0")
    bare.kill("spine1")
    bare.cut("leaf0")
    bare.heal("leaf0")
    bare.heal("spine1")
    assert live_links(bare, "leaf0") == {"to-server0", "to-server1", "mgmt0"}


@pytest.mark.parametrize(
    ("verb", "name", "cause"),
    [
        ("cut", "spin0", 'Did you mean "spine0"'),
        ("cut", "leaf0:leaf1", "leaf0 is cabled to: server0"),
        ("cut", "leaf0:leaf0", "no cable"),
        ("heal", "", "no node"),
        ("kill", "client0", "runs no daemon"),
        ("start", "spine7", "no switch or daemon"),
    ],
)
def test_a_wrong_name_is_explained_and_the_lab_goes_on(bare, verb, name, cause):
    with pytest.raises(LabError, match=cause):
        getattr(bare, verb)(name)
    assert bare.cuts() == []


def test_a_plain_host_has_a_redis_one_veth_from_client0(bare):
    plain = bare.add_plain_host()
    with on_host(bare), redis.Redis(plain.address, plain.redis_port) as connection:
        assert connection.set("a", "1") and connection.get("a") == b"1"


def test_two_labs_do_not_see_each_other(bare):
    with start_lab(daemons=False) as other:
        other.cut("client0")
        eventually(lambda: managed(bare, "client0"))
    assert managed(bare, "client0")


def test_a_name_is_taken_once(bare):
    with pytest.raises(LabError, match="already up"):
        start_lab(daemons=False, name=bare.directory.name)
    assert Lab.find(bare.directory.name).cuts() == []


def test_what_was_started_on_a_host_ends_with_the_lab():
    with start_lab(daemons=False) as lab:
        script = "setsid sleep 600 >/dev/null 2>&1 & echo $!"
        pid = int(lab.run(["sh", "-c", script], stdout=subprocess.PIPE).stdout)
        assert is_alive(pid)
    assert not is_alive(pid)


def test_a_killed_supervisor_takes_its_daemons_along_and_its_files_are_swept(monkeypatch, tmp_path):
    monkeypatch.setenv(MARK, str(tmp_path))
    with start_lab(daemons=False) as lab:
        lab.add_plain_host()
        store = lab.daemons()[0].pid
        supervisor = Path(f"/proc/{store}/stat").read_text().rpartition(")")[2].split()[1]
        assert int(supervisor) in marked_processes(tmp_path)
        os.kill(int(supervisor), signal.SIGKILL)
        eventually(lambda: not marked_processes(tmp_path) and not is_alive(store))
        with pytest.raises(NoLabError):
            Lab.find(lab.directory.name)
        assert lab.directory not in RunDir.all()


def test_exec_keeps_input_directory_environment_and_status(bare, tmp_path):
    script = 'read line; echo "$line $PWD $WORD"; ip -o -4 address show fabric0; exit 7'
    result = distcache(
        *("lab", "exec", "--name", bare.directory.name, "--host", "client1", "sh", "-c", script),
        input="hello\n",
        cwd=tmp_path,
        env={**os.environ, "WORD": "kept"},
    )
    assert result.returncode == 7
    assert result.stdout.startswith(f"hello {tmp_path} kept\n") and "10.2.0.11" in result.stdout


def test_a_command_that_does_not_exist_gives_127(bare):
    result = distcache("lab", "exec", "--", "no-such-program", lab=bare)
    assert result.returncode == 127 and "cannot run no-such-program" in result.stderr


def test_a_kernel_that_refuses_namespaces_is_named():
    # The limit is that of a user namespace made for this test, not the machine's.
    script = 'echo 0 >/proc/sys/user/max_net_namespaces; exec "$@"'
    source = "from distcache_lab.network.launch import *; start_lab(daemons=False)"
    command = [
        "unshare",
        "--map-root-user",
        "sh",
        "-ec",
        script,
        "sh",
        sys.executable,
        "-c",
        source,
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert "LabError: the kernel refuses" in result.stderr and "max_net_namespaces" in result.stderr
