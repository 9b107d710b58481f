"""The fabric that a lab of a given size has."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network

from distcache_core.fabric import (
    PORTS_PER_PIPE,
    Attachment,
    ClientHost,
    Controller,
    Engine,
    Fabric,
    Link,
    Port,
    Rack,
    Role,
    Server,
    Store,
    StoreKind,
    Switch,
    Tuning,
)
from distcache_lab.network.errors import LabError

FABRIC_NETWORK = IPv4Network("10.0.0.0/8")
MANAGEMENT_NETWORK = IPv4Network("172.30.0.0/16")
HOST_INTERFACE = "fabric0"
PIPES = 2
_MODEL_PIPES = 4
# These are front-panel ports in every pipe of both chips.
_LOCAL_PORTS = range(8, 64)
_MAX_FAN_OUT = 48
_MAX_CONTROLLERS = 7


def lab_fabric(
    spines: int = 2,
    racks: int = 2,
    servers: int = 2,
    engine: Engine = "user",
    tuning: Tuning | None = None,
    controllers: int = 3,
    store: StoreKind = "redis",
    spares: int = 0,
) -> Fabric:
    """A fabric with `servers` servers in each rack, and client0 and client1 under edge0.

    The last `spares` servers are spare. A switch's port is named after the node at its other end.
    Hosts, uplinks and downlinks each take the two pipes in turn.
    """
    _check_size(spines, racks, servers, controllers, spares)
    switches: dict[str, Switch] = {}

    def add_switch(name: str, role: Role, host: str, address: str) -> None:
        pipes = _MODEL_PIPES if engine == "model" else PIPES
        switches[name] = Switch(role, host, address, ports={}, engine=engine, pipes=pipes)

    def plug(switch: str, peer: str, turn: int) -> Attachment:
        ports, pipe = switches[switch].ports, turn % PIPES
        used = sum(port.dev_port // PORTS_PER_PIPE == pipe for port in ports.values())
        ports[peer] = Port(pipe * PORTS_PER_PIPE + _LOCAL_PORTS[used], f"to-{peer}", speed="10G")
        return Attachment(switch, peer)

    for spine in range(spines):
        add_switch(f"spine{spine}", "spine", f"172.30.1.{spine + 1}", f"10.0.0.{spine + 1}")
    for rack in range(racks):
        add_switch(f"leaf{rack}", "storage_leaf", f"172.30.2.{rack + 1}", f"10.1.{rack}.1")
    add_switch("edge0", "client_leaf", "172.30.3.1", "10.2.0.1")

    hosts: dict[str, Server] = {}
    for number in range(racks * servers):
        rack, slot = divmod(number, servers)
        name, address = f"server{number}", f"10.1.{rack}.{10 + slot}"
        hosts[name] = Server(
            host=f"172.30.{100 + rack}.{10 + slot}",
            rack=f"rack{rack}",
            port=plug(f"leaf{rack}", name, slot).port,
            address=address,
            mac=_mac(address),
            interface=HOST_INTERFACE,
            store=Store(store),
            spare=number >= racks * servers - spares,
        )
    clients = {
        f"client{number}": ClientHost(
            leaf="edge0",
            port=plug("edge0", f"client{number}", number).port,
            address=f"10.2.0.{10 + number}",
            mac=_mac(f"10.2.0.{10 + number}"),
            host=f"172.30.4.{10 + number}",
            interface=HOST_INTERFACE,
        )
        for number in range(2)
    }
    leaves = [*(f"leaf{rack}" for rack in range(racks)), "edge0"]
    links = [
        Link(plug(leaf, f"spine{spine}", spine), plug(f"spine{spine}", leaf, spine + number))
        for number, leaf in enumerate(leaves)
        for spine in range(spines)
    ] or [Link(plug("edge0", "leaf0", 1), plug("leaf0", "edge0", 1))]
    return Fabric(
        name="lab",
        service_address="10.255.0.1",
        key_seed=b"distcache-in-lab".hex(),
        switches=switches,
        links=tuple(links),
        racks={f"rack{rack}": Rack(f"leaf{rack}") for rack in range(racks)},
        servers=hosts,
        clients=clients,
        controllers={f"controller{n}": Controller(f"172.30.0.{n + 1}") for n in range(controllers)},
        tuning=tuning or Tuning(),
    )


def without(fabric: Fabric, names: Collection[str]) -> Fabric:
    """A lab's fabric less some servers and racks, with their leaves, links and ports."""
    for name in names:
        if name not in fabric.servers and name not in fabric.racks:
            known = ", ".join([*fabric.racks, *fabric.servers])
            raise LabError(f'the lab has no server or rack "{name}". It has {known}.')
    racks = {name: rack for name, rack in fabric.racks.items() if name not in names}
    servers = {n: s for n, s in fabric.servers.items() if n not in names and s.rack in racks}
    gone = {rack.leaf for name, rack in fabric.racks.items() if name in names}
    gone |= fabric.servers.keys() - servers.keys()
    switches = {
        name: replace(switch, ports={n: p for n, p in switch.ports.items() if n not in gone})
        for name, switch in fabric.switches.items()
        if name not in gone
    }
    links = tuple(link for link in fabric.links if gone.isdisjoint((link.a.switch, link.b.switch)))
    return replace(fabric, switches=switches, links=links, racks=racks, servers=servers)


def management_hosts(fabric: Fabric) -> dict[str, str]:
    """Every node of a lab's fabric, with its address on the management network."""
    hosts = {name: node.host for name, node in fabric.controllers.items()}
    hosts |= {name: node.host for name, node in fabric.switches.items()}
    hosts |= {name: node.host for name, node in fabric.servers.items()}
    return hosts | {name: str(node.host) for name, node in fabric.clients.items()}


def _mac(address: str) -> str:
    return (b"\x02\x00" + IPv4Address(address).packed).hex(":")


def _check_size(spines: int, racks: int, servers: int, controllers: int, spares: int) -> None:
    for what, count, least, most in (
        ("spines", spines, 0, _MAX_FAN_OUT),
        ("racks", racks, 1, _MAX_FAN_OUT),
        ("servers a rack", servers, 1, _MAX_FAN_OUT),
        ("controllers", controllers, 1, _MAX_CONTROLLERS),
        ("spares", spares, 0, racks * servers - 1),
    ):
        if not least <= count <= most:
            raise LabError(f"a lab has {least} to {most} {what}, not {count}.")
    if not spines and racks > 1:
        raise LabError(f"{racks} racks need a spine between them. With --spines 0, give --racks 1.")
