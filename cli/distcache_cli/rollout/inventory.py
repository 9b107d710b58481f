"""A fabric as an Ansible inventory: one host for each node, with all that its roles need."""

from __future__ import annotations

import hashlib
import json
import re
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from distcache_core import sde, wire
from distcache_core.client_config import ClientConfig
from distcache_core.commands import OLDEST_REDIS
from distcache_core.errors import ConfigError
from distcache_core.fabric import (
    PROXY_SOCKET,
    ClientHost,
    Controller,
    Endpoint,
    Fabric,
    Proxy,
    Server,
    Switch,
)
from distcache_core.fabric_file import dump_fabric

FIRST_ROUTING_TABLE = 7390

Variables = dict[str, Any]


def inventory(fabric: Fabric, fabric_file: Path, pki: Path) -> dict[str, Any]:
    """What an inventory script prints. Raises ConfigError for a fabric that cannot be deployed."""
    clients = {name: client for name, client in fabric.clients.items() if client.host}
    groups = {
        "controllers": list(fabric.controllers),
        "switches": list(fabric.switches),
        "spines": fabric.named("spine"),
        "leaves": fabric.named("storage_leaf") + fabric.named("client_leaf"),
        "servers": list(fabric.servers),
        "clients": list(clients),
        # The playbooks fill these.
        "to_start": [],
        "to_roll": [],
    }
    _refuse_what_cannot_be_deployed(fabric, clients, {*groups, "nodes", "localhost"})
    probes = _Probes(clients)
    nodes = {name: _controller(fabric, node) for name, node in fabric.controllers.items()}
    nodes |= {name: _switch(fabric, name, probes) for name in fabric.switches}
    nodes |= {name: _server(fabric, name, probes) for name in fabric.servers}
    nodes |= {name: _client(fabric, name, probes) for name in clients}
    shared = {
        "name": fabric.name,
        "file": str(fabric_file.absolute()),
        "text": dump_fabric(fabric),
        "tls": fabric.tls,
        "pki": str(pki.absolute()),
        "lease_s": fabric.tuning.lease_s,
        "client_file": ClientConfig.for_fabric(fabric).to_json(),
        "python": sys.executable,
    }
    hosts = {
        name: {"ansible_host": node["host"], "distcache_node": _untemplated(node)}
        for name, node in nodes.items()
    }
    return {
        "all": {"children": ["nodes", *groups], "vars": {"distcache_fabric": _untemplated(shared)}},
        "nodes": {"hosts": list(nodes)},
        **{group: {"hosts": members} for group, members in groups.items()},
        "_meta": {"hostvars": hosts},
    }


def _refuse_what_cannot_be_deployed(
    fabric: Fabric, clients: dict[str, ClientHost], reserved: set[str]
) -> None:
    for name in (*fabric.controllers, *fabric.switches, *fabric.servers, *clients):
        if name in reserved:
            raise ConfigError(f'the inventory has its own use for the name "{name}". Rename it.')
    for name, switch in fabric.switches.items():
        if switch.engine not in ("tofino", "xdp"):
            raise ConfigError(
                f'switch "{name}" has the engine {switch.engine}, which only the lab runs. '
                "Give it tofino or xdp."
            )
    for kind, nodes in (("switches", fabric.switches), ("clients", clients)):
        holders: dict[str, str] = {}
        for name, node in nodes.items():
            if (first := holders.setdefault(str(node.host).lower(), name)) != name:
                raise ConfigError(
                    f'{kind} "{first}" and "{name}" are both on {node.host}. '
                    "Give each a host of its own."
                )


def _controller(fabric: Fabric, controller: Controller) -> Variables:
    etcd = fabric.etcd
    return {
        "roles": ["controller"],
        "host": controller.host,
        "settings": _daemon_settings(fabric, etcd and asdict(etcd)),
        "needs": {
            "ports": _tcp(controller.host, controller.port, controller.metrics_port),
            "files": _named(etcd.ca_file, etcd.cert_file, etcd.key_file) if etcd else [],
        },
    }


def _switch(fabric: Fabric, name: str, probes: _Probes) -> Variables:
    switch = fabric.switches[name]
    cables = {p.dev_port: p.interface for p in switch.ports.values() if switch.engine == "xdp"}
    needs: Variables = {
        "ports": _tcp(switch.host, switch.agent_port, switch.metrics_port)
        + _tcp("127.0.0.1", switch.bfrt_port),
        "interfaces": dict.fromkeys(cables.values()),
        "xdp": switch.engine == "xdp",
    }
    if switch.engine == "tofino":
        needs["tofino"] = {"chip": switch.chip, "huge_pages": sde.HUGE_PAGES}
    driver = [switch.engine, switch.chip, switch.pipes, switch.bfrt_port, sorted(cables.items())]
    servers = [server for server in fabric.servers if fabric.leaf_of(server) == name]
    return {
        "roles": ["network", "switch"] if cables else ["switch"],
        "host": switch.host,
        "role": switch.role,
        "engine": switch.engine,
        "network": {"ports": sorted(map(str, cables.values()))},
        "settings": _daemon_settings(
            fabric, [switch.host, switch.agent_port, switch.metrics_port, driver]
        ),
        "driver_settings": _digest(driver),
        "outage": _outage(fabric, name, switch, servers),
        "probe": probes.through(name, servers),
        "needs": needs,
    }


def _outage(fabric: Fabric, name: str, switch: Switch, servers: list[str]) -> str:
    """Who loses service while the switch's program is reloaded, if nobody can take its place."""
    if switch.role == "storage_leaf":
        rack = next(rack for rack, its in fabric.racks.items() if its.leaf == name)
        return f"rack {rack} ({', '.join(servers)})"
    if switch.role == "client_leaf":
        return ", ".join(client for client, its in fabric.clients.items() if its.leaf == name)
    return "every rack" if len(fabric.named("spine")) == 1 else ""


def _server(fabric: Fabric, name: str, probes: _Probes) -> Variables:
    server = fabric.servers[name]
    store = server.store
    housemates = sorted(n for n, other in fabric.servers.items() if other.host == server.host)
    return {
        "roles": ["network", "server"] if server.interface else ["server"],
        "host": server.host,
        "network": _attachment(fabric, server, fabric.leaf_of(name))
        | {"table": FIRST_ROUTING_TABLE + housemates.index(name)},
        "settings": _daemon_settings(fabric, asdict(server)),
        "probe": probes.through(name, [name]),
        "needs": {
            "ports": _tcp(server.host, server.control_port, server.metrics_port)
            + _tcp(server.address, wire.STREAM_PORT)
            + [["udp", server.address, wire.UDP_PORT]],
            "files": _named(
                store.socket, store.password_file, store.ca_file, store.cert_file, store.key_file
            ),
            "store": store.socket or [store.host, store.port],
            "redis": asdict(store) | {"oldest": OLDEST_REDIS} if store.kind == "redis" else None,
            **_cabled(server),
        },
    }


def _client(fabric: Fabric, name: str, probes: _Probes) -> Variables:
    client = fabric.clients[name]
    targets = [fabric.service_address, *sorted(s.address for s in fabric.servers.values())]
    network = _attachment(fabric, client, client.leaf) | {"targets": targets}
    node: Variables = {
        "roles": ["network", "client"] if client.interface else ["client"],
        "host": client.host,
        "network": network,
        "settings": _digest([network, asdict(ClientConfig.for_fabric(fabric))]),
        "probe": probes.through(name, []),
        "needs": _cabled(client),
    }
    if proxy := client.proxy:
        host = str(client.host)
        node["roles"].append("proxy")
        node["proxy_options"] = _proxy_options(proxy, host)
        node["needs"] |= {
            "ports": _tcp(proxy.bind, *filter(None, (proxy.port, proxy.tls_port)))
            + _tcp(host, proxy.metrics_port),
            "files": _named(proxy.password_file, proxy.cert_file, proxy.key_file, proxy.ca_file),
        }
    return node


def _proxy_options(proxy: Proxy, host: str) -> str:
    """As a unit's command line has them."""
    options = {
        "listen": proxy.port and Endpoint(proxy.bind, proxy.port),
        "tls-listen": proxy.tls_port and Endpoint(proxy.bind, proxy.tls_port),
        "socket": proxy.socket and PROXY_SOCKET,
        "password-file": proxy.password_file,
        "cert-file": proxy.cert_file,
        "key-file": proxy.key_file,
        "ca-file": proxy.ca_file,
        "metrics": Endpoint(host, proxy.metrics_port),
        "timeout": proxy.timeout_s,
        "workers": proxy.workers > 1 and proxy.workers,
        "max-connections": proxy.max_connections,
        "max-buffer-mib": proxy.max_buffer_mib,
    }
    if front := proxy.front_cache:
        options |= {
            "front-max-staleness": front.max_staleness_s,
            "front-size": front.size,
            "front-target-imbalance": front.target_imbalance,
            "front-max-mib": front.max_mib,
        }
    words = [f"--{name}={value}" for name, value in options.items() if value]
    if proxy.split_transactions:
        words.append("--split-transactions")
    quoted = " ".join(json.dumps(word, ensure_ascii=False) for word in words)
    return quoted.replace("%", "%%").replace("$", "$$")


def _attachment(fabric: Fabric, node: Server | ClientHost, leaf: str) -> Variables:
    gateway = fabric.switches[leaf].address
    return {"interface": node.interface, "address": node.address, "gateway": gateway}


def _cabled(node: Server | ClientHost) -> Variables:
    if node.interface:
        return {"interfaces": {node.interface: node.mac}}
    return {"address": node.address}


class _Probes:
    """Which keys show the path to a server depends on the map, so a gate finds them."""

    def __init__(self, clients: dict[str, ClientHost]) -> None:
        self._clients = clients

    def through(self, node: str, servers: list[str]) -> Variables | None:
        """The client host to read from, if there is one, and the servers; none stands for all."""
        near = [name for name, client in self._clients.items() if node in (name, client.leaf)]
        if not self._clients:
            return None
        return {"client": (near or list(self._clients))[0], "servers": servers}


def _daemon_settings(fabric: Fabric, own: object) -> str:
    """Changes when the daemon must restart: all else in the file reaches it through the map."""
    controllers = {name: asdict(controller) for name, controller in fabric.controllers.items()}
    return _digest([fabric.name, fabric.key_seed.lower(), fabric.tls, controllers, own])


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _tcp(host: str, *ports: int) -> list[list[object]]:
    return [["tcp", host, port] for port in ports]


def _named(*paths: str | None) -> list[str]:
    return [path for path in paths if path]


def _untemplated(value: Any) -> Any:
    """Marks the strings that Ansible would otherwise take for templates."""
    if isinstance(value, dict):
        return {key: _untemplated(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_untemplated(item) for item in value]
    if isinstance(value, str) and re.search(r"\{[{%#]", value):
        return {"__ansible_unsafe": value}
    return value
