"""The operator's connections to a running fabric's controllers, agents and shims."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import monotonic
from typing import Self, TypeVar

from distcache_cli.commands import fabric_of, pki_of
from distcache_core.agent_api import AGENT_STATUS, AgentStatus
from distcache_core.controller_api import ControllerClient
from distcache_core.errors import Error
from distcache_core.fabric import Endpoint, Fabric
from distcache_core.fabric_file.mistakes import quote, suggest
from distcache_core.fabric_map import FabricMap
from distcache_core.identity import OPERATOR, Credentials, Identity
from distcache_core.keys import MAX_KEY_BYTES, KeyHasher
from distcache_core.rpc import Channel, Empty, Method, RpcError
from distcache_core.shim_api import SHIM_STATUS, ShimStatus

CALL_TIMEOUT_S = 4.0
CALLS_AT_ONCE = 64

Request = TypeVar("Request")
Response = TypeVar("Response")


class Fleet:
    def __init__(self, fabric: Fabric, pki: Path | None) -> None:
        self.fabric = fabric
        self._credentials = Credentials.for_fabric(fabric, OPERATOR, pki)
        self.controllers = ControllerClient(fabric, self._credentials)
        self._channels: dict[str, Channel] = {}

    @classmethod
    def from_args(cls, args: argparse.Namespace) -> Self:
        fabric = fabric_of(args)
        return cls(fabric, pki_of(args, fabric))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.controllers.close()
        for channel in self._channels.values():
            channel.close()

    def ask(
        self, nodes: Iterable[str], method: Method[Request, Response], request: Request
    ) -> dict[str, Response | RpcError]:
        """Calls switches' agents or servers' shims side by side."""
        return self.ask_each(method, dict.fromkeys(nodes, request))

    def call(self, node: str, method: Method[Request, Response], request: Request) -> Response:
        """Calls one of them, and raises the call's error."""
        return self._channel(node).call(method, request, CALL_TIMEOUT_S)

    def ask_each(
        self, method: Method[Request, Response], requests: Mapping[str, Request]
    ) -> dict[str, Response | RpcError]:
        return {name: answer for name, (_, answer) in self.ask_timed(method, requests).items()}

    def ask_timed(
        self, method: Method[Request, Response], requests: Mapping[str, Request]
    ) -> dict[str, tuple[float, Response | RpcError]]:
        """Each answer comes with the time of its arrival."""
        channels = {name: self._channel(name) for name in requests}

        def call(name: str) -> tuple[float, Response | RpcError]:
            try:
                answer = channels[name].call(method, requests[name], CALL_TIMEOUT_S)
            except RpcError as error:
                return monotonic(), error
            return monotonic(), answer

        with ThreadPoolExecutor(CALLS_AT_ONCE) as pool:
            return dict(zip(channels, pool.map(call, channels), strict=True))

    def current_map(self) -> FabricMap:
        """The controllers' map. From now on its fabric stands in place of the file's."""
        current = self.controllers.get_map()
        self.fabric = current.fabric
        return current

    def id_of(self, key: bytes) -> bytes:
        if len(key) > MAX_KEY_BYTES:
            raise Error(f"a key has at most {MAX_KEY_BYTES} bytes, and this has {len(key)}.")
        return KeyHasher(bytes.fromhex(self.fabric.key_seed)).id_of(key)

    def caches(self) -> list[str]:
        """The switches that hold keys."""
        return [*self.fabric.named("spine"), *self.fabric.named("storage_leaf")]

    def switches(self) -> dict[str, AgentStatus]:
        return {
            name: AgentStatus(False, str(answer)) if isinstance(answer, RpcError) else answer
            for name, answer in self.ask(self.fabric.switches, AGENT_STATUS, Empty()).items()
        }

    def servers(self) -> dict[str, ShimStatus]:
        return {
            name: ShimStatus(False, str(answer)) if isinstance(answer, RpcError) else answer
            for name, answer in self.ask(self.fabric.servers, SHIM_STATUS, Empty()).items()
        }

    def _channel(self, name: str) -> Channel:
        if name not in self._channels:
            if name in self.fabric.switches:
                endpoint, peer = self.fabric.switches[name].agent, Identity("agent", name)
            else:
                endpoint, peer = self.fabric.servers[name].control, Identity("shim", name)
            self._channels[name] = Channel(endpoint, peer, self._credentials)
        return self._channels[name]


def require_servers(fabric: Fabric, names: Iterable[str]) -> None:
    for name in names:
        if name not in fabric.servers:
            raise Error(f"the fabric has no server {quote(name)}. {suggest(name, fabric.servers)}")


def switch_state(fabric_map: FabricMap | None, switch: str) -> str:
    if fabric_map is None:
        return "unknown"
    states = ("drained", "dead", "withdrawn")
    return next((state for state in states if switch in getattr(fabric_map, state)), "up")


def monitored(fabric: Fabric) -> dict[str, tuple[str, Endpoint]]:
    """For each node its kind of daemon, and where that has its metrics and health."""
    return {
        name: (daemon, Endpoint(node.host, node.metrics_port))
        for daemon, nodes in (
            ("controller", fabric.controllers),
            ("agent", fabric.switches),
            ("shim", fabric.servers),
        )
        for name, node in nodes.items()
    }
