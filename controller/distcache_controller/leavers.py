"""The fabric while servers leave: the new one, with what they need until their keys are out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from distcache_core.fabric import Attachment, Fabric, Link, Server


def data_place(server: Server) -> tuple[str, str, str | int]:
    store = server.store
    if store.socket:
        return store.kind, server.host, store.socket
    local = store.host in ("localhost", "::1") or store.host.startswith("127.")
    return store.kind, server.host if local else store.host, store.port


def with_leavers(old: Fabric, new: Fabric, leaving: Sequence[str]) -> Fabric:
    """For fabrics in which `clashes` finds nothing."""
    if not leaving:
        return new
    leaves = _leaves(old, new, leaving)
    links = _links(old, new, leaves)
    switches = new.switches | {name: old.switches[name] for name in leaves}
    racks, servers = dict(new.racks), dict(new.servers)
    ends = [end for link in links for end in (link.a, link.b)]
    for name in leaving:
        server, leaf = old.servers[name], old.leaf_of(name)
        rack = next((rack for rack in racks if racks[rack].leaf == leaf), server.rack)
        racks.setdefault(rack, old.racks[server.rack])
        servers[name] = replace(server, rack=rack)
        ends.append(Attachment(leaf, server.port))
    for end in ends:
        switch, port = switches[end.switch], old.switches[end.switch].ports[end.port]
        switches[end.switch] = replace(switch, ports=switch.ports | {end.port: port})
    return replace(new, switches=switches, links=(*new.links, *links), racks=racks, servers=servers)


def clashes(old: Fabric, new: Fabric, leaving: Sequence[str]) -> Iterator[str]:
    """What the new fabric gives to another while a leaving server, or its leaf, needs it."""
    if not leaving:
        return
    taken = {"the address " + new.service_address: "the service"}
    for name in new.servers:
        taken |= dict.fromkeys(_of_server(new, name), name)
    for name in new.switches:
        taken |= dict.fromkeys(_of_switch(new, name), name)
    for name, client in new.clients.items():
        cable = _of_cable(new, Attachment(client.leaf, client.port))
        taken |= dict.fromkeys([*_of_host(name, client.address, client.mac), *cable], name)
    for link in new.links:
        taken |= dict.fromkeys(_of_cable(new, link.a), link.b.switch)
        taken |= dict.fromkeys(_of_cable(new, link.b), link.a.switch)
    taken |= {f'the name "{name}"': "a controller" for name in new.controllers}
    taken |= {f'the rack name "{name}"': rack.leaf for name, rack in new.racks.items()}

    needs = {name: list(_of_server(old, name)) for name in leaving}
    for leaf in _leaves(old, new, leaving):
        links = _links(old, new, [leaf])
        if not links or not new.named("spine"):
            yield f"No spine would reach {leaf} while its servers give up their keys."
        needs[leaf] = list(_of_switch(old, leaf))
        needs[leaf] += [f'the rack name "{n}"' for n, r in old.racks.items() if r.leaf == leaf]
        needs[leaf] += [thing for k in links for end in (k.a, k.b) for thing in _of_cable(old, end)]
    for holder, things in needs.items():
        for thing in things:
            if thing in taken:
                yield (
                    f"{holder} needs {thing} until its keys have moved, and the new fabric gives "
                    f"that to {taken[thing]}. Remove {holder} first, in a change of its own."
                )
                break


def _leaves(old: Fabric, new: Fabric, leaving: Sequence[str]) -> list[str]:
    return sorted({old.leaf_of(name) for name in leaving} - new.switches.keys())


def _links(old: Fabric, new: Fabric, leaves: Sequence[str]) -> list[Link]:
    """Those from the leaves to switches that stay."""
    return [
        link
        for link in old.links
        for near, far in ((link.a, link.b), (link.b, link.a))
        if near.switch in leaves and far.switch in new.switches
    ]


def _of_host(name: str, address: str, mac: str) -> list[str]:
    return [f'the name "{name}"', f"the address {address}", f"the MAC address {mac}"]


def _of_cable(fabric: Fabric, end: Attachment) -> Iterator[str]:
    port = fabric.switches[end.switch].ports[end.port]
    yield f"the port {end}"
    yield f"dev_port {port.dev_port} of {end.switch}"
    if port.interface:
        yield f"the interface {port.interface} of {end.switch}"


def _of_server(fabric: Fabric, name: str) -> Iterator[str]:
    server = fabric.servers[name]
    _, host, place = data_place(server)
    yield from _of_host(name, server.address, server.mac)
    yield from _of_cable(fabric, Attachment(fabric.leaf_of(name), server.port))
    yield f"the store at {host}:{place}"
    yield f"the control port {server.control}"


def _of_switch(fabric: Fabric, name: str) -> Iterator[str]:
    switch = fabric.switches[name]
    yield from _of_host(name, switch.address, switch.mac)
    yield f"the control port {switch.agent}"
