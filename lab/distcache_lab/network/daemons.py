"""The processes of a lab: what each is called, where it runs and how it is started."""

from __future__ import annotations

import json
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from distcache_core import sde
from distcache_core.fabric import Fabric, Switch
from distcache_core.programs import source_of
from distcache_lab.network.errors import LabError
from distcache_lab.network.rates import policer_path
from distcache_lab.network.run_dir import RunDir
from distcache_lab.network.tools import tool

REDIS_PORT = 6379
STANDBY_PORT = 6380
# Redis writes its log of commands before it replies, so a kill loses nothing without fsync.
LOG_OF_COMMANDS = ("--save", "", "--appendonly", "yes", "--appendfsync", "no")
_SOURCE_FOLDERS = ("agent", "controller", "core", "shim", "softswitch")

Persistence = Literal["log", "snapshots"]
"""Every write goes to a log of commands; or, as by default, Redis takes snapshots now and then."""


@dataclass(frozen=True)
class Daemon:
    name: str
    node: str
    command: list[str]
    probe: tuple[str, str, int] | None
    """How to see that it serves: "http", "redis" or "tcp", and where on its node."""
    environment: dict[str, str] = field(default_factory=dict)


def store_of(server: str) -> str:
    return server.replace("server", "store")


def standby_of(store: str) -> str:
    """The Redis that takes over from a demoted store."""
    return store.replace("store", "standby")


def require_source(source: Path) -> None:
    if missing := [folder for folder in _SOURCE_FOLDERS if not (source / folder).is_dir()]:
        raise LabError(f"{source} is no source tree of DistCache: it has no {missing[0]}/.")


def daemons_of(
    fabric: Fabric,
    directory: RunDir,
    artefacts: Path,
    persistence: Persistence = "log",
    source: Path | None = None,
) -> list[Daemon]:
    """All of them, each after those that it will connect to.

    With a `source`, ours run the code of that tree, and not what is installed.
    """

    def ours(package: str, name: str, node: str, host: str, metrics_port: int) -> Daemon:
        command = [sys.executable, "-m", package, "--fabric", str(directory.fabric_file)]
        command += ["--name", node, "--state-dir", str(directory.state(name))]
        command += ["--pki", str(directory.pki(node))]
        return Daemon(name, node, command, ("http", host, metrics_port), _importing(source))

    daemons = [
        ours("distcache_controller", name, name, controller.host, controller.metrics_port)
        for name, controller in fabric.controllers.items()
    ]
    for name, server in fabric.servers.items():
        if server.store.kind == "memcached":
            daemons.append(_memcached(store_of(name), name, directory))
        else:
            daemons.append(store(store_of(name), name, "127.0.0.1", directory, persistence))
    for name, switch in fabric.switches.items():
        if switch.engine == "model":
            daemons += _model(name, switch, directory, artefacts)
        else:
            daemons.append(_software_switch(name, switch, directory, source))
    daemons += [
        ours("distcache_shim", name, name, server.host, server.metrics_port)
        for name, server in fabric.servers.items()
    ]
    daemons += [
        ours("distcache_agent", f"agent-{name}", name, switch.host, switch.metrics_port)
        for name, switch in fabric.switches.items()
    ]
    return daemons


def _importing(source: Path | None) -> dict[str, str]:
    return {"PYTHONPATH": ":".join(str(source / f) for f in _SOURCE_FOLDERS)} if source else {}


def store(
    name: str,
    node: str,
    address: str,
    directory: RunDir,
    persistence: Persistence = "log",
    port: int = REDIS_PORT,
) -> Daemon:
    command = [tool("redis-server"), "--bind", address, "--port", str(port)]
    command += ["--protected-mode", "no", "--unixsocket", str(directory.store_socket(name))]
    command += ["--dir", str(directory.state(name))]
    if persistence == "log":
        command += LOG_OF_COMMANDS
    return Daemon(name, node, command, ("redis", address, port), {"LC_ALL": "C"})


def _memcached(name: str, node: str, directory: RunDir) -> Daemon:
    """It listens on a Unix socket or a port, never both. Its shim's health tells its own."""
    command = [tool("memcached"), "--unix-socket", str(directory.store_socket(name))]
    return Daemon(name, node, [*command, "--user", "root", "--threads", "1"], None)


def _software_switch(name: str, switch: Switch, directory: RunDir, source: Path | None) -> Daemon:
    program = source_of(switch.role)
    if source:
        program = source / "p4_tofino" / program.name
    command = [sys.executable, "-m", "distcache_softswitch", str(program)]
    command += ["--engine", switch.engine, "--pipes", str(switch.pipes)]
    for port in switch.ports.values():
        command += ["--port", f"{port.dev_port}={port.interface}"]
    command += ["--bfrt-port", str(switch.bfrt_port)]
    command += ["--policers", str(policer_path(directory, name))]
    probe = ("tcp", "127.0.0.1", switch.bfrt_port)
    return Daemon(f"driver-{name}", name, command, probe, _importing(source))


def _model(name: str, switch: Switch, directory: RunDir, artefacts: Path) -> list[Daemon]:
    install, state = sde.install_dir(), directory.state(f"model-{name}")
    state.mkdir(exist_ok=True)
    conf, ports = state / "switch.conf", state / "ports.json"
    conf.write_text(json.dumps(sde.conf(switch, sde.program_dir(artefacts, switch)), indent=2))
    ports.write_text(json.dumps(sde.port_map(switch), indent=2))
    environment = sde.environment(install)
    model = sde.model_command(install, switch, conf, ports, log_dir=state)
    driver = sde.switchd_command(install, switch, conf)
    return [
        Daemon(f"model-{name}", name, model, None, environment),
        Daemon(f"driver-{name}", name, driver, ("tcp", "127.0.0.1", switch.bfrt_port), environment),
    ]
