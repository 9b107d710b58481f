"""The process that holds a lab: its namespaces, daemons and files all end with it.

It reads its orders from standard input, writes one line of JSON when the daemons have been
started or cannot be, and then answers on its socket. It has one thread, and never waits for a
daemon to serve: that is left to the caller.
"""

from __future__ import annotations

import errno
import json
import os
import resource
import select
import signal
import socket
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from distcache_core import pki
from distcache_core.client_config import ClientConfig
from distcache_core.errors import Error
from distcache_core.fabric import Fabric, Store
from distcache_core.fabric_file import dump_fabric, parse_fabric
from distcache_lab.network import control, daemons, linux
from distcache_lab.network.errors import LabError
from distcache_lab.network.faults import Faults, require
from distcache_lab.network.processes import Processes, confine_children, end_guests
from distcache_lab.network.run_dir import RunDir
from distcache_lab.network.store_faults import StoreFaults
from distcache_lab.network.wiring import Network

_PLAIN_HOSTS = IPv4Address("192.168.77.0")
_MAX_PLAIN_HOSTS = 64
_TICK_S = 1.0
_REQUEST_TIMEOUT_S = 2.0


class Supervisor:
    def __init__(
        self,
        fabric: Fabric,
        directory: RunDir,
        owner: int,
        artefacts: Path,
        persistence: daemons.Persistence,
    ) -> None:
        self._fabric = _with_store_sockets(fabric, directory)
        self._directory = directory
        self._owner = owner
        self._artefacts = artefacts
        self._persistence = persistence
        self._watched = [os.pidfd_open(owner)]
        self._done = False
        self._plain_hosts = 0

    def open(self, stack: ExitStack, with_daemons: bool, source: str | None) -> None:
        """Builds the lab, and puts on the stack what removes it."""
        signalled, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(wake)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: None)
        self._signalled = signalled
        self._own_users = not linux.is_privileged()
        first = _isolate(self._own_users)
        stack.callback(_end, first)
        for other in RunDir.all():
            other.remove_if_abandoned()
        directory, fabric = self._directory, self._fabric
        directory.create()
        stack.callback(directory.remove)
        directory.fabric_file.write_text(dump_fabric(fabric))
        ClientConfig.for_fabric(fabric).write(directory.client_file)

        self._network = network = Network(fabric)
        self._processes = processes = Processes(network, directory)
        self._faults = Faults(fabric, network, processes)
        self._stores = StoreFaults(processes, directory, self._persistence)
        stack.callback(lambda: end_guests(network.identities(), {os.getpid(), self._owner, first}))
        stack.callback(lambda: processes.kill(processes.daemons))
        network.build()
        self._listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        self._listener.bind(str(directory.socket))
        self._listener.listen(128)
        if with_daemons:
            pki.make(directory.authority, fabric)
            for daemon in self._daemons(source).values():
                processes.start(daemon)

    def _daemons(self, source: str | None) -> dict[str, daemons.Daemon]:
        tree = Path(source) if source else None
        found = daemons.daemons_of(
            self._fabric, self._directory, self._artefacts, self._persistence, tree
        )
        return {daemon.name: daemon for daemon in found}

    def serve(self) -> None:
        while not self._done:
            poller = select.poll()
            for descriptor in (self._listener.fileno(), self._signalled, *self._watched):
                poller.register(descriptor, select.POLLIN)
            wait_s = min(_TICK_S, self._stores.pauses.tend(time.monotonic()))
            ready = [descriptor for descriptor, _ in poller.poll(wait_s * 1000)]
            if not ready:
                self._processes.tend()
                # With its socket gone, nobody could ever end this lab.
                self._done = not self._directory.socket.exists()
            elif ready != [self._listener.fileno()]:
                self._done = True
            else:
                # A caller that goes away or stalls is its own loss.
                with suppress(OSError, ValueError), self._listener.accept()[0] as link:
                    link.settimeout(_REQUEST_TIMEOUT_S)
                    self._answer(link, control.receive(link)[0])

    def _answer(self, link: socket.socket, request: dict[str, Any]) -> None:
        descriptors: list[int] = []
        try:
            reply = self._act(request, descriptors)
        except (Error, OSError) as error:
            reply = {"error": str(error)}
        try:
            control.send(link, reply, descriptors)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _act(self, request: dict[str, Any], descriptors: list[int]) -> dict[str, Any]:
        faults, stores, verb, name = self._faults, self._stores, request["verb"], request["name"]
        match verb:
            case "kill" | "cut" | "heal":
                getattr(faults, verb)(name)
            case "start":
                stores.before_start(name)
                source = request.get("source")
                faults.start(name, self._daemons(source) if source else {})
            case "pause":
                stores.pauses.begin(name, request["pause_s"], request["period_s"], time.monotonic())
            case "resume":
                stores.pauses.end(name)
            case "note_fault":
                stores.note(name, request["fault"])
            case "forget_faults":
                stores.forget(name)
            case "add_standby" | "remove_standby":
                getattr(stores, verb)(name)
            case "status":
                names = faults.daemons(name) if name else self._processes.daemons
                return {
                    "daemons": [self._processes.describe(daemon) for daemon in names],
                    "cuts": sorted(":".join(sorted(cut)) for cut in faults.cuts),
                    "store_faults": stores.standing(),
                }
            case "namespaces":
                require(name, self._network.namespaces, "node")
                descriptors.append(os.dup(self._network.namespaces[name]))
                if self._own_users:
                    descriptors.append(os.open("/proc/self/ns/user", os.O_RDONLY))
            case "tcp" | "udp":
                require(name, self._network.namespaces, "node")
                with self._network.inside(name):
                    kind = socket.SOCK_STREAM if verb == "tcp" else socket.SOCK_DGRAM
                    descriptors.append(socket.socket(socket.AF_INET, kind).detach())
            case "add_plain_host":
                return self._add_plain_host()
            case "detach":
                self._watched, self._owner = [], os.getpid()
            case "down":
                self._done = True
                descriptors.append(os.pidfd_open(os.getpid()))
            case _:
                raise LabError("this lab was started by another release. End it, and start anew.")
        return {}

    def _add_plain_host(self) -> dict[str, Any]:
        if self._plain_hosts == _MAX_PLAIN_HOSTS:
            raise LabError(f"a lab has at most {_MAX_PLAIN_HOSTS} plain hosts.")
        node, subnet = f"plain{self._plain_hosts}", _PLAIN_HOSTS + 4 * self._plain_hosts
        self._plain_hosts += 1
        address = str(subnet + 2)
        self._network.add_neighbour(node, address, "client0", str(subnet + 1))
        self._processes.start(daemons.store(f"store-{node}", node, address, self._directory))
        return {"name": node, "address": address}


def _with_store_sockets(fabric: Fabric, directory: RunDir) -> Fabric:
    servers = {
        name: replace(
            server,
            store=Store(
                server.store.kind, socket=str(directory.store_socket(daemons.store_of(name)))
            ),
        )
        for name, server in fabric.servers.items()
    }
    return replace(fabric, servers=servers)


def _isolate(own_users: bool) -> int:
    """Leaves the machine's network for good, and returns the first process of a PID namespace."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    try:
        if own_users:
            linux.become_owner_of_new_namespaces()
        linux.unshare(linux.CLONE_NEWNET)
        return confine_children()
    except OSError as error:
        if error.errno == errno.ENOSPC:
            cause = "raise the sysctls user.max_user_namespaces and user.max_net_namespaces"
        else:
            cause = (
                "allow user namespaces: the sysctl kernel.unprivileged_userns_clone=1 on Debian, "
                "kernel.apparmor_restrict_unprivileged_userns=0 on Ubuntu, --privileged in Docker"
            )
        raise LabError(
            f"the kernel refuses to make the lab's namespaces ({error.strerror}). "
            f"Run the lab as root, or {cause}."
        ) from None


def _end(first: int) -> None:
    os.kill(first, signal.SIGKILL)
    process = os.pidfd_open(first)
    poller = select.poll()
    poller.register(process, select.POLLIN)
    if poller.poll(control.TIMEOUT_S * 1000 / 2):
        os.waitpid(first, 0)


def main() -> None:
    orders = json.load(sys.stdin)
    directory = RunDir(Path(orders["directory"]))
    with ExitStack() as stack:
        try:
            fabric, artefacts = parse_fabric(orders["fabric"]), Path(orders["artefacts"])
            supervisor = Supervisor(
                fabric, directory, orders["owner"], artefacts, orders["persistence"]
            )
            supervisor.open(stack, orders["daemons"], orders["source"])
        except (Error, OSError) as error:
            print(json.dumps({"error": str(error)}), flush=True)
            return
        print("{}", flush=True)
        with directory.log("supervisor").open("ab") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        os.chdir("/")
        supervisor.serve()


if __name__ == "__main__":
    main()
