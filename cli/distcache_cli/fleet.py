"""The operator's connections to a running fabric's controllers, agents and shims."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self, TypeVar

from distcache_cli.commands import fabric_of, pki_of
from distcache_core.agent_api import AGENT_STATUS, AgentStatus
from distcache_core.controller_api import ControllerClient
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.identity import OPERATOR, Credentials, Identity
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
        channels = {name: self._channel(name) for name in nodes}

        def call(channel: Channel) -> Response | RpcError:
            try:
                return channel.call(method, request, CALL_TIMEOUT_S)
            except RpcError as error:
                return error

        with ThreadPoolExecutor(CALLS_AT_ONCE) as pool:
            return dict(zip(channels, pool.map(call, channels.values()), strict=True))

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


def switch_state(fabric_map: FabricMap | None, switch: str) -> str:
    if fabric_map is None:
        return "unknown"
    states = ("drained", "dead", "withdrawn")
    return next((state for state in states if switch in getattr(fabric_map, state)), "up")
