"""Rules for what is cabled to what."""

from __future__ import annotations

from distcache_core.fabric import Fabric, Port, Role
from distcache_core.fabric_file.findings import Findings
from distcache_core.fabric_file.mistakes import quote
from distcache_core.fabric_file.schema import Path


def check_wiring(fabric: Fabric, findings: Findings) -> None:
    wiring = _Wiring(fabric, findings)
    wiring.check_presence()
    wiring.check_racks()
    wiring.check_hosts()
    wiring.check_links()


class _Wiring:
    def __init__(self, fabric: Fabric, findings: Findings) -> None:
        self.fabric = fabric
        self.findings = findings

    def check_presence(self) -> None:
        for section in ("controllers", "switches", "racks", "servers", "clients"):
            if not getattr(self.fabric, section) and self.findings.complete(section):
                self.findings.add((section,), f"the fabric has no {section}.", "Add at least one.")
        spares = [server.spare for server in self.fabric.servers.values()]
        if spares and all(spares) and self.findings.complete("servers"):
            self.findings.add(
                ("servers",),
                "every server is a spare, so none would hold the keys.",
                'Remove "spare" from at least one.',
            )

    def _is_switch(self, name: str, role: Role | None, path: Path, user: str) -> bool:
        switch = self.fabric.switches.get(name)
        if switch is None:
            self.findings.unknown(
                path,
                f"{user} names {'leaf' if role else 'switch'} {quote(name)}, "
                "which is not under switches.",
                ("switches", name),
                self.fabric.named(role) if role else self.fabric.switches,
            )
        elif role and switch.role != role:
            self.findings.add(
                path,
                f"{user} names {quote(name)}, which is a {switch.role}.",
                f"Name a {role}, or change that switch's role.",
            )
            return False
        return switch is not None

    def _plug(self, switch: str, port: str, path: Path, user: str) -> Port | None:
        ports = self.fabric.switches[switch].ports
        shown = f"port {quote(port)} of switch {quote(switch)}"
        if port in ports:
            self.findings.claim(
                ("cable", switch, port), shown, path, user, "A port takes one cable."
            )
        else:
            message = f"{user} names {shown}, which is not under its ports."
            self.findings.unknown(path, message, ("switches", switch, "ports", port), ports)
        return ports.get(port)

    def check_racks(self) -> None:
        fabric, findings = self.fabric, self.findings
        known = findings.complete("racks")
        for name, rack in fabric.racks.items():
            path, user = ("racks", name, "leaf"), f"rack {quote(name)}"
            if self._is_switch(rack.leaf, "storage_leaf", path, user):
                shown = f"leaf {quote(rack.leaf)}"
                findings.claim(("rack", rack.leaf), shown, path, user, "Merge the two racks.")
            else:
                known = False
        in_racks = {rack.leaf for rack in fabric.racks.values()}
        for leaf in fabric.named("storage_leaf"):
            if known and leaf not in in_racks:
                findings.add(
                    ("switches", leaf),
                    f"storage leaf {quote(leaf)} is the leaf of no rack.",
                    "Add a rack for it under racks.",
                )

    def check_hosts(self) -> None:
        fabric = self.fabric
        for name, server in fabric.servers.items():
            user, rack = f"server {quote(name)}", fabric.racks.get(server.rack)
            if rack is None:
                self.findings.unknown(
                    ("servers", name, "rack"),
                    f"{user} names rack {quote(server.rack)}, which is not under racks.",
                    ("racks", server.rack),
                    fabric.racks,
                )
            elif (leaf := fabric.switches.get(rack.leaf)) and leaf.role == "storage_leaf":
                self._plug(rack.leaf, server.port, ("servers", name, "port"), user)
        for name, client in fabric.clients.items():
            user = f"client {quote(name)}"
            if self._is_switch(client.leaf, "client_leaf", ("clients", name, "leaf"), user):
                self._plug(client.leaf, client.port, ("clients", name, "port"), user)

    def check_links(self) -> None:
        fabric, findings = self.fabric, self.findings
        spines = fabric.named("spine")
        linked: set[frozenset[str]] = set()
        known = findings.complete("links")
        for index, link in enumerate(fabric.links):
            path = ("links", index)
            ends = [e for e in (link.a, link.b) if self._is_switch(e.switch, None, path, "a link")]
            ports = [self._plug(end.switch, end.port, path, "a link") for end in ends]
            if len(ends) < 2:
                known = False
                continue
            linked.add(frozenset(end.switch for end in ends))
            first, second = (fabric.switches[end.switch].role for end in ends)
            if first == second or (spines and "spine" not in (first, second)):
                findings.add(
                    path,
                    f"a link joins a {first} to a {second}.",
                    "Link each leaf to the spines or, with no spines, "
                    "each client leaf to the storage leaf.",
                )
            a, b = ports
            on_chips = all(fabric.switches[end.switch].engine == "tofino" for end in ends)
            if on_chips and a and b and (a.speed, a.fec) != (b.speed, b.fec):
                findings.add(
                    path,
                    f"a link has {a.speed} with FEC {a.fec} at one end "
                    f"and {b.speed} with FEC {b.fec} at the other.",
                    "Give both ports the same speed and fec.",
                )
        if known:
            self._check_missing_links(linked)

    def _check_missing_links(self, linked: set[frozenset[str]]) -> None:
        fabric = self.fabric
        spines, storage = fabric.named("spine"), fabric.named("storage_leaf")
        if not spines and not self.findings.complete("switches"):
            return
        if not spines and len(storage) > 1:
            self.findings.add(
                ("switches", storage[1]),
                f"the fabric has {len(storage)} storage leaves and no spine.",
                "Add a spine: only a single rack works without one.",
            )
            return
        for leaf in fabric.named("client_leaf") + (storage if spines else []):
            for upper in spines or storage:
                if frozenset((leaf, upper)) not in linked:
                    self.findings.add(
                        ("switches", leaf),
                        f"there is no link between {quote(leaf)} and {quote(upper)}.",
                        f"Add one under links: - [{quote(leaf)[1:-1]}:PORT, "
                        f"{quote(upper)[1:-1]}:PORT]",
                    )
