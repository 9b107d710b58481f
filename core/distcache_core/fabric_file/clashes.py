"""Rules against two users of one name, address, listening port or store."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from distcache_core.fabric import Fabric
from distcache_core.fabric_file.findings import Findings
from distcache_core.fabric_file.mistakes import quote
from distcache_core.fabric_file.schema import Path

_NOUNS = {
    "controllers": "controller",
    "switches": "switch",
    "servers": "server",
    "clients": "client",
}
_LISTENERS = {
    "controllers": ("port", "metrics_port"),
    "switches": ("agent_port", "bfrt_port", "metrics_port"),
    "servers": ("control_port", "metrics_port"),
}
_RESERVED_NAMES = {
    "operator": "the operator's certificate",
    "ca.crt": "the certificate authority",
    "ca.key": "the certificate authority",
    "all": "Ansible",
    "ungrouped": "Ansible",
}
_LOOPBACK = ("127.0.0.1", "::1", "localhost")


def check_clashes(fabric: Fabric, findings: Findings) -> None:
    _check_names(fabric, findings)
    _check_addresses(fabric, findings)
    _check_listeners(fabric, findings)
    _check_stores(fabric, findings)
    _check_proxies(fabric, findings)


def _nodes(fabric: Fabric, *sections: str) -> Iterator[tuple[Path, str, Any]]:
    for section in sections:
        for name, node in getattr(fabric, section).items():
            yield (section, name), f"{_NOUNS[section]} {quote(name)}", node


def _check_names(fabric: Fabric, findings: Findings) -> None:
    for path, user, _ in _nodes(fabric, *_NOUNS):
        name = str(path[1]).lower()
        if owner := _RESERVED_NAMES.get(name):
            findings.add(path, f"{user} has a name that is kept for {owner}.", "Rename it.")
        hint = "Rename one: a name stands for one node, whatever its kind or case."
        findings.claim(("name", name), f"the name {quote(name)}", path, user, hint)


def _check_addresses(fabric: Fabric, findings: Findings) -> None:
    def claim(what: str, value: str, path: Path, user: str) -> None:
        findings.claim((what, value), f"the {what} {value}", path, user, "Give each its own.")

    claim("address", fabric.service_address, ("service_address",), "service_address")
    for path, user, node in _nodes(fabric, "switches", "servers", "clients"):
        claim("address", node.address, (*path, "address"), user)
        if path[0] != "switches":
            claim("MAC address", node.mac, (*path, "mac"), user)
    for path, user, client in _nodes(fabric, "clients"):
        for index, route in enumerate(client.routes):
            if route.endswith("/32"):
                claim("address", route.removesuffix("/32"), (*path, "routes", index), user)
            else:
                claim("route", route, (*path, "routes", index), user)


def _check_listeners(fabric: Fabric, findings: Findings) -> None:
    for path, user, node in _nodes(fabric, *_LISTENERS):
        for key in _LISTENERS[str(path[0])]:
            port = getattr(node, key)
            findings.claim(
                ("listener", node.host.lower(), port),
                f"port {port} on {node.host}",
                (*path, key),
                f"{key} of {user}",
                "Give one of them another port or host.",
            )


def _check_stores(fabric: Fabric, findings: Findings) -> None:
    for path, user, server in _nodes(fabric, "servers"):
        store = server.store
        host = server.host if store.socket or store.host in _LOOPBACK else store.host
        findings.claim(
            ("listener", host.lower(), store.socket or store.port),
            f"{quote(store.socket) if store.socket else f'port {store.port}'} on {host}",
            (*path, "store"),
            f"the store of {user}",
            "Each server needs a store of its own, on a port of its own.",
        )


def _check_proxies(fabric: Fabric, findings: Findings) -> None:
    for path, user, client in _nodes(fabric, "clients"):
        for key in ("port", "tls_port", "metrics_port"):
            if client.proxy and client.host and (port := getattr(client.proxy, key)):
                findings.claim(
                    ("listener", client.host.lower(), port),
                    f"port {port} on {client.host}",
                    (*path, "proxy"),
                    f"{key} of the proxy of {user}",
                    "Give one of them another port.",
                )
