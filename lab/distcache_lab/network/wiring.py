"""A network namespace for each node, the veths between them, and a management bridge."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from distcache_core.fabric import Attachment, Fabric
from distcache_lab.network import linux
from distcache_lab.network.errors import LabError
from distcache_lab.network.tools import tool
from distcache_lab.network.topology import (
    FABRIC_NETWORK,
    HOST_INTERFACE,
    MANAGEMENT_NETWORK,
    management_hosts,
)

MANAGEMENT = "management"
"""The namespace of the bridge, which is the supervisor's own."""
MANAGEMENT_INTERFACE = "mgmt0"
_BRIDGE = "bridge0"
_IP_TIMEOUT_S = 120
_SYSCTLS = {
    "ipv6/conf/default/disable_ipv6": "1",
    # A host whose first ARP request met a switch that was not ready asks again soon.
    f"ipv4/neigh/{HOST_INTERFACE}/retrans_time_ms": "100",
    f"ipv4/neigh/{MANAGEMENT_INTERFACE}/retrans_time_ms": "100",
}


@dataclass(frozen=True)
class End:
    node: str
    interface: str


@dataclass(frozen=True)
class Cable:
    plug: End
    """The end that is taken down. The other only loses its carrier, so a host keeps its routes."""
    far: End

    @property
    def nodes(self) -> frozenset[str]:
        return frozenset((self.plug.node, self.far.node))


class Network:
    """Lives for as long as this process does: nothing is named or mounted anywhere.

    Its caller must have a network namespace of its own, which gets the bridge.
    """

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self.namespaces = {MANAGEMENT: linux.current_network()}
        self.cables: list[Cable] = []
        self.down: set[Cable] = set()
        self._indexes = count(100)

    def inside(self, node: str) -> AbstractContextManager[None]:
        return linux.in_network(self.namespaces[node])

    def build(self) -> None:
        hosts = management_hosts(self._fabric)
        for node in hosts:
            self._add_namespace(node)
        self._tune()
        data = self._data_cables()
        management = [
            Cable(End(MANAGEMENT, node), End(node, MANAGEMENT_INTERFACE)) for node in hosts
        ]
        self._ip(
            MANAGEMENT,
            [
                f"link add {_BRIDGE} up type bridge",
                *map(self._veth, data + management),
                *(f"link set dev {node} master {_BRIDGE} up" for node in hosts),
            ],
        )
        self.cables = data + management
        for node, host in hosts.items():
            self._configure(node, host)

    def _add_namespace(self, node: str) -> None:
        linux.unshare(linux.CLONE_NEWNET)
        self.namespaces[node] = linux.current_network()
        self._tune()
        linux.set_link("lo", True)
        linux.setns(self.namespaces[MANAGEMENT], linux.CLONE_NEWNET)

    def _tune(self) -> None:
        for name, value in _SYSCTLS.items():
            # There may be no IPv6 or no such interface, and a container's /proc/sys is read-only.
            with suppress(OSError):
                Path("/proc/sys/net", name).write_text(value)

    def _data_cables(self) -> list[Cable]:
        fabric = self._fabric

        def port(at: Attachment) -> End:
            return End(at.switch, str(fabric.switches[at.switch].ports[at.port].interface))

        hosts = {n: Attachment(fabric.leaf_of(n), s.port) for n, s in fabric.servers.items()}
        hosts |= {n: Attachment(c.leaf, c.port) for n, c in fabric.clients.items()}
        return [
            *(Cable(port(link.b), port(link.a)) for link in fabric.links),
            *(Cable(port(at), End(name, HOST_INTERFACE)) for name, at in hosts.items()),
        ]

    def _veth(self, cable: Cable) -> str:
        # The kernel reports a carrier up to a second late if both ends have the same index.
        plug, far = (
            f"name {end.interface} index {next(self._indexes)} "
            f"netns /proc/self/fd/{self.namespaces[end.node]}"
            for end in (cable.plug, cable.far)
        )
        return f"link add {plug} type veth peer {far}"

    def _configure(self, node: str, host: str) -> None:
        fabric = self._fabric
        commands = [
            f"address add {host}/{MANAGEMENT_NETWORK.prefixlen} dev {MANAGEMENT_INTERFACE}",
            f"link set {MANAGEMENT_INTERFACE} up",
        ]
        with self.inside(node):
            self._tune()
            if switch := fabric.switches.get(node):
                for port in switch.ports.values():
                    _finish_frames_in_software(str(port.interface))
                    commands.append(f"link set {port.interface} addrgenmode none up")
            elif machine := fabric.servers.get(node) or fabric.clients.get(node):
                leaf = fabric.switches[
                    fabric.leaf_of(node) if node in fabric.servers else fabric.clients[node].leaf
                ]
                _finish_frames_in_software(HOST_INTERFACE)
                # A veth takes frames from XDP only if GRO was switched on while it was up.
                linux.set_link(HOST_INTERFACE, True)
                linux.set_offload(HOST_INTERFACE, linux.ETHTOOL_SGRO, leaf.engine == "xdp")
                commands += [
                    f"link set {HOST_INTERFACE} address {machine.mac}",
                    f"address add {machine.address}/32 dev {HOST_INTERFACE}",
                    f"route add {FABRIC_NETWORK} via {leaf.address} dev {HOST_INTERFACE} onlink",
                ]
        self._ip(node, commands)

    def add_neighbour(self, node: str, address: str, of: str, of_address: str) -> None:
        """Adds a host that is one veth away from another and no part of the fabric."""
        self._add_namespace(node)
        cable = Cable(End(of, f"to-{node}"), End(node, f"to-{of}"))
        self._ip(MANAGEMENT, [self._veth(cable)])
        for end, own in ((cable.plug, of_address), (cable.far, address)):
            name = end.interface
            self._ip(end.node, [f"address add {own}/30 dev {name}", f"link set {name} up"])
        self.cables.append(cable)

    def set_down(self, cables: set[Cable]) -> None:
        """Takes these cables down, and all others up."""
        for cable in cables ^ self.down:
            with self.inside(cable.plug.node):
                linux.set_link(cable.plug.interface, cable not in cables)
        self.down = cables

    def identities(self) -> set[str]:
        """What /proc/PID/ns/net links to for a process on one of the nodes."""
        return {os.readlink(f"/proc/self/fd/{fd}") for fd in self.namespaces.values()}

    def _ip(self, node: str, commands: Iterable[str]) -> None:
        with self.inside(node):
            result = subprocess.run(
                [tool("ip"), "-batch", "-"],
                input="\n".join(commands) + "\n",
                pass_fds=list(self.namespaces.values()),
                capture_output=True,
                text=True,
                timeout=_IP_TIMEOUT_S,
            )
        if result.returncode:
            raise LabError(
                f"cannot wire {node}: {' '.join(result.stderr.split())}. "
                "The lab needs a kernel with the veth and bridge modules."
            )


def _finish_frames_in_software(interface: str) -> None:
    """A switch must see frames as a cable would carry them: checksummed, and within the MTU."""
    for offload in (linux.ETHTOOL_STSO, linux.ETHTOOL_SGSO, linux.ETHTOOL_STXCSUM):
        linux.set_offload(interface, offload, False)
