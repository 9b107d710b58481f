"""A running lab, as its users see it."""

from __future__ import annotations

import os
import select
import socket
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

from distcache_core.fabric import Engine, Fabric
from distcache_lab.network import control, linux, probes
from distcache_lab.network.daemons import require_source, standby_of
from distcache_lab.network.errors import LabError, NoLabError
from distcache_lab.network.run_dir import DEFAULT_NAME, RunDir
from distcache_lab.network.stores import LabStore

ENVIRONMENT_VARIABLE = "DISTCACHE_LAB"
START_TIMEOUT_S = 60.0


@dataclass(frozen=True)
class PlainHost:
    """A host one veth away from client0, with a Redis of its own and no switch in between."""

    name: str
    address: str
    redis_port: int


class Lab:
    """The handle of a running lab. Any thread may use it.

    with start_lab(spines=2, engine="user") as lab:
        lab.run(["distcache", "set", "a", "1"], check=True)
        lab.kill("spine0")
        with lab.on_host("client0"), distcache.Client(lab.client_file) as client:
            assert client.get("a") == b"1"
    """

    def __init__(self, directory: RunDir, child: subprocess.Popen[bytes] | None = None) -> None:
        self.directory = directory
        self._child = child

    @classmethod
    def find(cls, name: str | None = None) -> Lab:
        """The lab of that name; else the one that this process runs in; else the default one."""
        inside = None if name else os.environ.get(ENVIRONMENT_VARIABLE)
        directory = RunDir(Path(inside)) if inside else RunDir.named(name or DEFAULT_NAME)
        if not inside:
            directory.remove_if_abandoned()
        if not directory.is_ours():
            others = ", ".join(other.name for other in RunDir.all())
            hint = (
                f"These are, for --name: {others}." if others else "`distcache lab up` starts one."
            )
            raise NoLabError(f'no lab named "{directory.name}" is up. {hint}')
        return cls(directory)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.down()

    @cached_property
    def fabric(self) -> Fabric:
        from distcache_core.fabric_file import load_fabric

        return load_fabric(self.directory.fabric_file)

    @property
    def engine(self) -> Engine:
        return self.fabric.switches["edge0"].engine

    @property
    def client_file(self) -> Path:
        return self.directory.client_file

    @property
    def environment(self) -> dict[str, str]:
        """What clients and the operator's commands need in order to find this fabric."""
        return {
            "DISTCACHE_CONFIG": str(self.client_file),
            "DISTCACHE_FABRIC": str(self.directory.fabric_file),
            "DISTCACHE_PKI": str(self.directory.pki("operator")),
            ENVIRONMENT_VARIABLE: str(self.directory.path),
        }

    def store_socket(self, server: str) -> str:
        """The Unix socket of a server's Redis, which any namespace can reach."""
        return str(self.fabric.servers[server].store.socket)

    def ask(self, verb: str, name: str = "", **more: object) -> tuple[dict[str, Any], list[int]]:
        """One request to the supervisor, for this package's own use."""
        try:
            with socket.socket(socket.AF_UNIX) as link:
                link.settimeout(control.TIMEOUT_S)
                link.connect(str(self.directory.socket))
                control.send(link, {"verb": verb, "name": name, **more})
                reply, descriptors = control.receive(link)
        except OSError as error:
            raise LabError(
                f'lab "{self.directory.name}" does not answer ({error.strerror or error}). '
                "It has ended, or is still starting."
            ) from None
        if "error" in reply:
            raise LabError(reply["error"])
        return reply, descriptors

    def kill(self, name: str) -> None:
        """Sends SIGKILL to a daemon, or to all of a switch, whose links then go down too."""
        self.ask("kill", name)

    def start(self, name: str, source: Path | None = None) -> None:
        """Returns when it listens. To be healthy it may need others: see `wait_until_healthy`.

        With a `source`, it runs the code of that tree from now on, such as another release's.
        """
        if source:
            require_source(source)
        self.ask("start", name, source=source and str(source.absolute()))
        probes.wait_for_daemons(self, name, {"healthy", "unhealthy"}, START_TIMEOUT_S)

    def cut(self, name: str) -> None:
        """Takes down all of a node's links, or the cable "A:B". B may be "management"."""
        self.ask("cut", name)

    def heal(self, name: str) -> None:
        self.ask("heal", name)

    def snapshot(self, store: str, label: str | None = None) -> None:
        """Has a Redis save its keys. With a label, a copy is kept for `roll_back`."""
        LabStore(self, store).snapshot(label)

    def roll_back(self, store: str, label: str | None = None) -> None:
        """Kills a Redis, and starts it from that snapshot, or else from the last that it wrote."""
        LabStore(self, store).roll_back(label)

    def fill(self, store: str, room_bytes: int = 0) -> None:
        """Gives a Redis a `maxmemory` that leaves it that much room, and no eviction."""
        LabStore(self, store).fill(room_bytes)

    def slow(self, store: str, pause_s: float, period_s: float = 0) -> None:
        """Stops a Redis now for `pause_s`, and again every `period_s` if given. Returns at once."""
        LabStore(self, store).slow(pause_s, period_s)

    def refuse(self, store: str, code: str) -> None:
        """Has a Redis answer writes with MISCONF or NOREPLICAS, or not at all with PAUSED."""
        LabStore(self, store).refuse(code)

    def demote(self, store: str, point: bool = False) -> Path:
        """Gives a Redis a replica and fails over to it. Returns the new primary's socket.

        With `point`, the store's name then leads there too.
        """
        primary = LabStore(self, store).demote()
        if point:
            self.point(store, standby_of(store))
        return primary

    def point(self, store: str, target: str) -> None:
        """Makes a store's socket lead to another Redis. As with DNS, connections stay."""
        LabStore(self, store).point(target)

    def mend(self, store: str) -> None:
        """Ends all of a store's faults, and starts it if need be. What it has lost stays lost."""
        LabStore(self, store).mend()

    def store_faults(self) -> dict[str, list[str]]:
        """What `mend` would end, for each store that has anything."""
        return dict(self.ask("status")[0]["store_faults"])

    def set_rates(self, server_rate: float = 0, switch_rate: float = 0) -> None:
        """Limits the requests a second of each server, and of each spine and storage leaf.

        0 is no limit. The excess is dropped. Returns when the limits are in force.
        """
        from distcache_lab.network import rates

        running = {
            d.node for d in self.daemons() if d.name.startswith("driver-") and d.state == "running"
        }
        rates.set_rates(self.fabric, self.directory, server_rate, switch_rate, running)

    def daemons(self, name: str = "") -> list[probes.DaemonStatus]:
        """All daemons, or those that a name stands for."""
        return [probes.DaemonStatus(**row) for row in self.ask("status", name)[0]["daemons"]]

    def cuts(self) -> list[str]:
        return list(self.ask("status")[0]["cuts"])

    def health(self, daemon: probes.DaemonStatus) -> tuple[probes.Health, str]:
        return probes.health(self, daemon)

    def wait_until_healthy(self, name: str = "", timeout_s: float = START_TIMEOUT_S) -> None:
        """Waits for all daemons that were not killed. Raises LabError at once if one died."""
        probes.wait_for_daemons(self, name, {"healthy"}, timeout_s)

    def logs(self, daemon: str, lines: int = 50) -> list[str]:
        return self.directory.tail(daemon, lines)

    def add_plain_host(self) -> PlainHost:
        reply, _ = self.ask("add_plain_host")
        store = f"store-{reply['name']}"
        self.wait_until_healthy(store)
        _, _, port = self.daemons(store)[0].probe or ("", "", 0)
        return PlainHost(reply["name"], reply["address"], port)

    def open_socket(self, node: str, kind: Literal["tcp", "udp"]) -> socket.socket:
        """An IPv4 socket that belongs to a node's network."""
        return socket.socket(fileno=self.ask(kind, node)[1][0])

    @contextmanager
    def _namespaces(self, node: str) -> Iterator[list[int]]:
        """The node's network namespace and, if the lab has one, its user namespace."""
        descriptors = self.ask("namespaces", node)[1]
        try:
            yield descriptors
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    @contextmanager
    def on_host(self, node: str = "client0") -> Iterator[None]:
        """Puts this thread, and those that it starts meanwhile, on a node. Needs root.

        Sockets that are opened meanwhile stay there. Without root, use `run` or `enter`.
        """
        with self._namespaces(node) as (network, *users):
            if users:
                raise LabError("only root can move a thread into a lab. Start a process there.")
            with linux.in_network(network):
                yield

    def enter(self, node: str = "client0") -> None:
        """Moves this process to a node for good, and sets its environment.

        It must have no other thread yet.
        """
        with self._namespaces(node) as descriptors:
            _join(descriptors)
        os.environ.update(self.environment)

    def popen(self, command: Sequence[str], host: str = "client0", **options: Any) -> Any:
        """`subprocess.Popen` on a node. What it starts is killed when the lab ends."""
        return self._spawn(subprocess.Popen, command, host, **options)

    def run(self, command: Sequence[str], host: str = "client0", **options: Any) -> Any:
        """`subprocess.run` on a node."""
        return self._spawn(subprocess.run, command, host, **options)

    def _spawn(
        self,
        spawn: Callable[..., Any],
        command: Sequence[str],
        host: str,
        env: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Any:
        options["env"] = {**(os.environ if env is None else env), **self.environment}
        with ExitStack() as stack:
            descriptors = stack.enter_context(self._namespaces(host))
            if len(descriptors) == 1:
                stack.enter_context(linux.in_network(descriptors[0]))
            else:
                options["preexec_fn"] = lambda: _join(descriptors)
            return spawn(command, **options)

    def detach(self) -> None:
        """Lets the lab outlive the process that started it."""
        self.ask("detach")

    def down(self) -> None:
        """Ends the lab and all that runs on its nodes, and returns when nothing is left."""
        if self._child:
            self._child.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(control.TIMEOUT_S)
            self._child.kill()
            self.directory.remove_if_abandoned()
            return
        (supervisor,) = self.ask("down")[1]
        poller = select.poll()
        poller.register(supervisor, select.POLLIN)
        ended = poller.poll(control.TIMEOUT_S * 1000)
        os.close(supervisor)
        if not ended:
            raise LabError(f'lab "{self.directory.name}" has not ended in {control.TIMEOUT_S:g} s.')


def _join(descriptors: list[int]) -> None:
    network, *users = descriptors
    if users and not os.path.samestat(os.fstat(users[0]), os.stat("/proc/self/ns/user")):
        linux.setns(users[0], linux.CLONE_NEWUSER)
    linux.setns(network, linux.CLONE_NEWNET)
    if users:
        linux.hand_down_network_capabilities()
