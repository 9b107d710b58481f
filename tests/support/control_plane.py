"""Fabrics on loopback, and real controller and etcd processes for them."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from http.client import HTTPConnection
from itertools import cycle, islice

from distcache_core import pki
from distcache_core.controller_api import ControllerClient, SwitchReport
from distcache_core.fabric import (
    Attachment,
    ClientHost,
    Controller,
    Fabric,
    Link,
    Port,
    Rack,
    Server,
    Switch,
    Tuning,
)
from distcache_core.fabric_file import dump_fabric
from distcache_core.follower import MapFollower
from distcache_core.identity import OPERATOR, Credentials, Identity, identities

PATIENCE_S = 40


def make_fabric(spines=2, racks=2, controllers=3, ports=None, edge_first=False, **tuning):
    """A full mesh with one server a rack and one client leaf. A port is named for its far end.

    With `edge_first`, fabrics with different numbers of racks agree on the ports that they share.
    """
    spine_names = [f"spine{i}" for i in range(spines)]
    leaves = [f"leaf{i}" for i in range(racks)]
    lower = ["edge0", *leaves] if edge_first else [*leaves, "edge0"]
    pairs = [(leaf, spine) for leaf in lower for spine in spine_names]
    pairs = pairs or [("edge0", "leaf0")]
    far_ends = {name: [] for name in spine_names} | {name: ["host"] for name in [*leaves, "edge0"]}
    for a, b in pairs:
        far_ends[a].append(b)
        far_ends[b].append(a)
    layers = {"spine": ("spine", 1), "leaf": ("storage_leaf", 2), "edge": ("client_leaf", 3)}
    switches = {}
    for name, ends in far_ends.items():
        role, subnet = layers[kind := name.rstrip("0123456789")]
        number = int(name.removeprefix(kind)) + 1
        cabled = {end: Port(i // 64 * 128 + i % 64) for i, end in enumerate(ends)}
        switches[name] = Switch(role, f"127.0.{subnet}.{number}", f"10.0.{subnet}.{number}", cabled)
    ports = iter(ports or range(7000, 7100))
    return Fabric(
        name="test",
        service_address="10.9.9.9",
        key_seed="00112233445566778899aabbccddeeff",
        switches=switches,
        links=tuple(link(a, b) for a, b in pairs),
        racks={f"rack{i}": Rack(leaf) for i, leaf in enumerate(leaves)},
        servers={
            f"server{i}": Server(
                f"127.0.4.{i + 1}", f"rack{i}", "host", f"10.0.4.{i + 1}", f"02:00:00:00:04:{i:02x}"
            )
            for i in range(racks)
        },
        clients={"client0": ClientHost("edge0", "host", "10.0.5.1", "02:00:00:00:05:01")},
        controllers={
            f"controller{i}": Controller("127.0.0.1", next(ports), next(ports))
            for i in range(controllers)
        },
        tuning=Tuning(**tuning),
    )


def link(leaf, spine):
    return Link(Attachment(leaf, spine), Attachment(spine, leaf))


# A port is bound some time after it is found free, so no other call or worker is given it.
_PORTS_EACH = 2000
_first = 10000 + int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:]) % 10 * _PORTS_EACH
_ports = islice(cycle(range(_first, _first + _PORTS_EACH)), os.getpid() % _PORTS_EACH, None)


def free_ports(count):
    """Ports below the ephemeral range, so that no outgoing connection takes one meanwhile."""
    found = []
    for port in islice(_ports, _PORTS_EACH):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        found.append(port)
        if len(found) == count:
            return found
    raise AssertionError("no free ports")


def wait_for(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.03)
    return result


def http_get(port, path):
    """The status and the text; (None, "") while nothing listens."""
    connection = HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except OSError:
        return None, ""
    finally:
        connection.close()


class EtcdProcess:
    def __init__(self, directory, *flags, scheme="http"):
        assert shutil.which("etcd"), "etcd is not installed: apt-get install etcd-server"
        self.port, peer_port = free_ports(2)
        self.url, peer = f"{scheme}://127.0.0.1:{self.port}", f"http://127.0.0.1:{peer_port}"
        self._command = [
            *("etcd", "--name=only", f"--data-dir={directory}/etcd", *flags),
            *(f"--listen-client-urls={self.url}", f"--advertise-client-urls={self.url}"),
            *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
            *(
                f"--initial-cluster=only={peer}",
                "--heartbeat-interval=20",
                "--election-timeout=100",
            ),
        ]
        self._log = directory / "etcd.log"
        self.start()

    def start(self):
        with self._log.open("w") as log:
            # Debian 12's etcd asks for this on arm64.
            environment = {"PATH": "/usr/bin", "ETCD_UNSUPPORTED_ARCH": "arm64"}
            command = [shutil.which("etcd"), *self._command[1:]]
            self._process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        try:
            wait_for(lambda: "ready to serve client requests" in self._log.read_text(), "etcd")
        except BaseException:
            self.stop()
            raise

    def stop(self):
        self._process.kill()
        self._process.wait()


class Node:
    """A real follower, standing in for an agent or a shim."""

    def __init__(self, cluster, role, name):
        self.maps = []
        self.ready, self.ports_down = True, ()
        self.gate = threading.Event()
        self.gate.set()
        (state_dir := cluster.directory / name).mkdir(exist_ok=True)
        credentials = cluster.credentials(Identity(role, name))
        report = self._report if role == "agent" else None
        self.follower = MapFollower(cluster.fabric, credentials, state_dir, self._apply, report)
        self.follower.start()

    def wait(self, condition=lambda found: True):
        return wait_for(lambda: self.maps and condition(found := self.maps[-1]) and found, "a map")

    def stop(self):
        self.gate.set()
        self.follower.stop()

    def _apply(self, fabric_map):
        self.gate.wait(PATIENCE_S)
        self.maps.append(fabric_map)

    def _report(self):
        return SwitchReport(self.ready, self.ports_down, self.maps[-1].version if self.maps else 0)


class Cluster(ExitStack):
    """Controller processes with mutual TLS, and an operator's client."""

    def __init__(self, directory, fabric):
        super().__init__()
        self.directory = directory
        self.file, self.pki = directory / "fabric.yml", directory / "pki"
        self.processes = {}
        self.use(fabric)
        self.callback(lambda: self.kill(*self.processes))

    def use(self, fabric):
        self.fabric = fabric
        self.file.write_text(dump_fabric(fabric))
        pki.make(self.pki, fabric)
        client = ControllerClient(fabric, self.credentials(OPERATOR), PATIENCE_S)
        self.client = self.enter_context(client)

    def credentials(self, identity):
        return Credentials.for_fabric(self.fabric, identity, self.pki / identity.name)

    def command(self, name):
        return [
            *(sys.executable, "-m", "distcache_controller", f"--fabric={self.file}"),
            *(f"--name={name}", f"--state-dir={self.directory / name}", f"--pki={self.pki / name}"),
        ]

    def start(self, *names):
        names = names or tuple(self.fabric.controllers)
        for name in names:
            self.processes[name] = subprocess.Popen(self.command(name))
        for name in names:
            wait_for(lambda name=name: self._listens(name), f"{name} to start")

    def kill(self, *names):
        for name in names:
            process = self.processes.pop(name)
            process.kill()
            process.wait()

    def freeze(self, name):
        self.processes[name].send_signal(signal.SIGSTOP)

    def thaw(self, name):
        self.processes[name].send_signal(signal.SIGCONT)

    def wipe(self, name):
        shutil.rmtree(self.directory / name)

    def health(self, name):
        return http_get(self.fabric.controllers[name].metrics_port, "/healthz")

    def leader(self, among=None):
        def leads():
            return next((n for n in among or self.processes if " leads" in self.health(n)[1]), None)

        return wait_for(leads, "a leader")

    def node(self, name):
        role = next(who.role for who in identities(self.fabric) if who.name == name)
        node = Node(self, role, name)
        self.callback(node.stop)
        return node

    def agents(self):
        return {name: self.node(name) for name in self.fabric.switches}

    def _listens(self, name):
        assert self.processes[name].poll() is None, f"{name} has exited"
        status, sentence = self.health(name)
        return status and "is starting" not in sentence
