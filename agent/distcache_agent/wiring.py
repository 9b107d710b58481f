"""What one switch is cabled to, and which of its ports lead where. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from ipaddress import IPv4Network

from distcache_core.fabric_map import FabricMap

Ports = tuple[int, ...]


class Wiring:
    """A switch's view of the fabric, from the map and from the links that it sees down itself."""

    def __init__(self, fabric_map: FabricMap, name: str, ports_down: Collection[int] = ()) -> None:
        self.map = fabric_map
        self.name = name
        self.switch = fabric_map.fabric.switches[name]
        self.neighbour_macs: dict[int, str] = {}
        self.client_ports: set[int] = set()
        self.link_ports: set[int] = set()
        """The ports that lead to other switches."""
        self._host_ports: dict[str, int] = {}
        self._up: dict[str, list[int]] = defaultdict(list)
        """For each neighbouring switch, our ports to it that have a link."""
        self._unbroken: set[int] = set()
        self._reach: dict[str, set[str]] = defaultdict(set)
        """For each switch, those to which it has a link that is not known broken."""
        self._down = frozenset(ports_down)
        self._toward: dict[str, Ports] = {}
        self._read_links()
        self._read_hosts()

    def routes(self) -> dict[IPv4Network, Ports]:
        """The ports on the best paths to each destination that can be reached."""
        fabric = self.map.fabric
        routes: dict[IPv4Network, Ports] = {}
        for name, server in fabric.servers.items():
            routes[IPv4Network(server.address)] = self.toward_server(name)
        for name, client in fabric.clients.items():
            for prefix in (client.address, *client.routes):
                routes[IPv4Network(prefix)] = self._toward_host(name, client.leaf)
        if self.switch.role == "storage_leaf":
            for spine in fabric.named("spine"):
                routes[IPv4Network(fabric.switches[spine].address)] = self._direct(spine)
        return {prefix: ports for prefix, ports in routes.items() if ports}

    def toward_server(self, server: str) -> Ports:
        return self._toward_host(server, self.map.fabric.leaf_of(server))

    def askable_spines(self) -> dict[str, int]:
        """The spines that reads may be aimed at, with our port to each.

        A miss must go on from the spine to any rack, so the spine must reach them all.
        """
        if not self.map.cache_enabled:
            return {}
        fabric = self.map.fabric
        leaves = {self.name, *fabric.named("storage_leaf")}.difference(self.map.dead)
        return {
            spine: ports[0]
            for spine in fabric.named("spine")
            if self._standing(spine) == 0
            and leaves <= self._reach[spine]
            and (ports := self._direct(spine))
        }

    def _toward_host(self, host: str, leaf: str) -> Ports:
        if leaf == self.name:
            port = self._host_ports[host]
            return () if port in self._down else (port,)
        if leaf not in self._toward:
            self._toward[leaf] = self._direct(leaf) or self._through_spines(leaf)
        return self._toward[leaf]

    def _direct(self, neighbour: str) -> Ports:
        up = self._up.get(neighbour, [])
        return tuple(sorted([port for port in up if port in self._unbroken] or up))

    def _through_spines(self, leaf: str) -> Ports:
        """Falls back on worse spines when there is no better: the map may be out of date."""
        by_rank: dict[tuple[bool, int], list[int]] = defaultdict(list)
        for spine in self._up:
            if self.map.fabric.switches[spine].role == "spine":
                cut_off = not {self.name, leaf} <= self._reach[spine]
                by_rank[cut_off, self._standing(spine)] += self._direct(spine)
        return tuple(sorted(by_rank[min(by_rank)])) if by_rank else ()

    def _standing(self, spine: str) -> int:
        return 2 if spine in self.map.dead else 1 if spine in self.map.drained else 0

    def _read_links(self) -> None:
        fabric, broken = self.map.fabric, set(self.map.broken_links)
        for link in fabric.links:
            works = not broken or link not in broken
            for near, far in ((link.a, link.b), (link.b, link.a)):
                if works:
                    self._reach[near.switch].add(far.switch)
                if near.switch == self.name:
                    port = fabric.dev_port(near)
                    self.link_ports.add(port)
                    self.neighbour_macs[port] = fabric.switches[far.switch].mac
                    if works:
                        self._unbroken.add(port)
                    if port not in self._down:
                        self._up[far.switch].append(port)

    def _read_hosts(self) -> None:
        fabric = self.map.fabric
        for name, server in fabric.servers.items():
            if fabric.leaf_of(name) == self.name:
                self._plug(name, server.port, server.mac)
        for name, client in fabric.clients.items():
            if client.leaf == self.name:
                self.client_ports.add(self._plug(name, client.port, client.mac))

    def _plug(self, host: str, port_name: str, mac: str) -> int:
        port = self._host_ports[host] = self.switch.ports[port_name].dev_port
        self.neighbour_macs[port] = mac
        return port
