"""Rules for what a chip can hold, and for settings that depend on each other."""

from __future__ import annotations

from distcache_core.fabric import (
    MAX_PORTS_PER_SWITCH,
    MAX_SWITCHES_PER_LAYER,
    PORTS_PER_PIPE,
    ClientHost,
    Etcd,
    Fabric,
    Store,
    Switch,
)
from distcache_core.fabric_file import limits
from distcache_core.fabric_file.findings import Findings
from distcache_core.fabric_file.mistakes import quote
from distcache_core.fabric_file.schema import Path
from distcache_core.fabric_map import aligned_blocks, divide_tokens


def check_capacity(fabric: Fabric, findings: Findings) -> None:
    for name, switch in fabric.switches.items():
        _check_ports(name, switch, findings)
    _check_tables(fabric, findings)
    _check_tuning(fabric, findings)
    for name, server in fabric.servers.items():
        what = f"the store of server {quote(name)}"
        _check_tls(server.store, ("servers", name, "store"), what, findings)
        if server.store.kind != (kind := next(iter(fabric.servers.values())).store.kind):
            findings.add(
                ("servers", name, "store"),
                f"{what} is {server.store.kind}, and the first server's is {kind}.",
                "Give all servers one kind: any key may fall to any of them.",
            )
    for name, client in fabric.clients.items():
        _check_proxy(name, client, findings)
        if (client.proxy and client.proxy.front_cache) and any(
            server.store.kind == "memcached" for server in fabric.servers.values()
        ):
            findings.add(
                ("clients", name, "proxy", "front_cache"),
                f"the front cache of client {quote(name)} needs Redis: with memcached, a value "
                "and its TTL cannot be read together.",
                "Remove front_cache.",
            )
    if fabric.etcd:
        _check_tls(fabric.etcd, ("etcd",), "etcd", findings)
        if not fabric.etcd.endpoints and findings.complete("etcd"):
            findings.add(("etcd", "endpoints"), "etcd has no endpoints.", "List its client URLs.")


def _check_ports(name: str, switch: Switch, findings: Findings) -> None:
    front = limits.FRONT_PORTS[switch.chip]
    if len(switch.ports) > MAX_PORTS_PER_SWITCH:
        findings.add(
            ("switches", name, "ports"),
            f"switch {quote(name)} has {len(switch.ports)} ports.",
            f"Use at most {MAX_PORTS_PER_SWITCH}: each needs one of the chip's mirror sessions.",
        )
    for port_name, port in switch.ports.items():
        path = ("switches", name, "ports", port_name)
        user = f"port {quote(port_name)} of switch {quote(name)}"
        pipe, local = divmod(port.dev_port, PORTS_PER_PIPE)
        number = f"dev_port {port.dev_port}"
        if pipe >= switch.pipes:
            findings.add(
                (*path, "dev_port"),
                f"{user} has {number}, in pipe {pipe}, but the switch has pipes: {switch.pipes}.",
                f'Set "pipes" to the chip\'s count, or use a port below '
                f"{switch.pipes * PORTS_PER_PIPE}.",
            )
        elif local not in front:
            why = "does not have"
            if local < limits.PORTS_IN_PIPE:
                why = "keeps for the CPU and recirculation"
            first = pipe * PORTS_PER_PIPE
            findings.add(
                (*path, "dev_port"),
                f"{user} has {number}, which {switch.chip} {why}.",
                f"The front-panel ports of pipe {pipe} are {first + front[0]} to "
                f"{first + front[-1]}.",
            )
        hint = "Give each port its own."
        findings.claim(("dev_port", name, port.dev_port), number, (*path, "dev_port"), user, hint)
        if port.interface:
            shown = f"interface {port.interface}"
            findings.claim(("interface", name, port.interface), shown, path, user, hint)
        elif switch.engine != "tofino":
            findings.add(
                path,
                f'{user} has no "interface", which engine {switch.engine} needs.',
                "Add the name of the Linux interface behind it.",
            )
        on_tofino1 = switch.chip == "tofino1" and switch.engine in ("tofino", "model")
        if on_tofino1 and port.speed in limits.TOFINO2_SPEEDS:
            findings.add(
                (*path, "speed"),
                f"{user} has speed {port.speed}, which tofino1 does not have.",
                'Use 100G or less, or set "chip: tofino2".',
            )


def _check_tables(fabric: Fabric, findings: Findings) -> None:
    for role in ("spine", "storage_leaf", "client_leaf"):
        if len(names := fabric.named(role)) > MAX_SWITCHES_PER_LAYER:
            findings.add(
                ("switches", names[MAX_SWITCHES_PER_LAYER]),
                f"the fabric has {len(names)} switches of role {role}.",
                f"Use at most {MAX_SWITCHES_PER_LAYER}: a switch's number is one byte.",
            )
    routes = len(fabric.switches) + len(fabric.servers)
    routes += sum(1 + len(client.routes) for client in fabric.clients.values())
    if routes > limits.ROUTES:
        findings.add(
            ("clients",),
            f"the fabric needs {routes} routes, and a switch holds {limits.ROUTES}.",
            "List clients as prefixes behind a router, or split the fabric.",
        )
        return
    prefixes = sum(
        1 for part in divide_tokens(fabric) for _ in aligned_blocks(part.first, part.last)
    )
    if prefixes > limits.OWNER_PREFIXES:
        findings.add(
            ("servers",),
            f"the servers' shares of the keys need {prefixes} table entries, "
            f"and a client leaf holds {limits.OWNER_PREFIXES}.",
            "Use fewer servers, or a power of two of them with equal weights.",
        )


def _check_tuning(fabric: Fabric, findings: Findings) -> None:
    tuning = fabric.tuning
    for name, switch in fabric.switches.items():
        room = switch.pipes * limits.SLOTS_PER_PIPE
        if switch.role != "client_leaf" and tuning.cache_entries > room:
            findings.add(
                ("tuning", "cache_entries"),
                f"cache_entries is {tuning.cache_entries}, but switch {quote(name)} has "
                f"pipes: {switch.pipes}, and a pipe holds {limits.SLOTS_PER_PIPE} keys.",
                f"Use at most {room}.",
            )
    if tuning.dead_after_s < 2 * tuning.heartbeat_s:
        findings.add(
            ("tuning", "dead_after_s"),
            f"dead_after_s is {tuning.dead_after_s:g} and heartbeat_s is {tuning.heartbeat_s:g}, "
            "so one late heartbeat would count as a dead switch.",
            f"Make dead_after_s at least {2 * tuning.heartbeat_s:g}.",
        )


def _check_tls(peer: Store | Etcd, path: Path, what: str, findings: Findings) -> None:
    if peer.key_file and not peer.cert_file:
        findings.add((*path, "key_file"), f"{what} has a key but no certificate.", "Add cert_file.")
    if isinstance(peer, Store) and not peer.tls and (peer.ca_file or peer.cert_file):
        findings.add(path, f"{what} names certificates but has TLS off.", 'Add "tls: true".')


def _check_proxy(name: str, client: ClientHost, findings: Findings) -> None:
    if not (proxy := client.proxy):
        return
    path, what = ("clients", name, "proxy"), f"the proxy of client {quote(name)}"
    if not client.host:
        findings.add(path, f"{what} has no host to run on.", 'Give the client a "host".')
    if not (proxy.port or proxy.tls_port or proxy.socket):
        findings.add(path, f"{what} listens nowhere.", "Give it a port, a tls_port or a socket.")
    if proxy.tls_port and not proxy.cert_file:
        findings.add(path, f"{what} has a tls_port but no certificate.", "Add cert_file.")
    if not proxy.tls_port and (proxy.cert_file or proxy.key_file or proxy.ca_file):
        findings.add(path, f"{what} names certificates but has TLS off.", "Add tls_port.")
    if proxy.front_cache and proxy.workers > 1:
        findings.add(
            (*path, "workers"),
            f"{what} has several workers and a front cache, which is one process's.",
            "Take one of them out.",
        )
    if (front := proxy.front_cache) and (front.size is None) == (front.target_imbalance is None):
        has = "both a size and" if front.size else "neither a size nor"
        findings.add(
            (*path, "front_cache"),
            f"the front cache of client {quote(name)} has {has} a target_imbalance.",
            "Give it one of them.",
        )
