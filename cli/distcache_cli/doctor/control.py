"""What controllers, agents and shims say of themselves, and where their words disagree."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from distcache_cli.doctor import servers
from distcache_cli.doctor.findings import Finding
from distcache_cli.fleet import Fleet
from distcache_cli.scrape import scrape
from distcache_core import pki
from distcache_core.agent_api import AGENT_STATUS, AgentStatus
from distcache_core.client_config import ENVIRONMENT_VARIABLE, ClientConfig
from distcache_core.controller_api import Status
from distcache_core.errors import ConfigError, Error
from distcache_core.fabric import Attachment, Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.identity import NODE_CERT, OPERATOR
from distcache_core.rpc import Empty, Refused, RpcError, Unavailable
from distcache_core.shim_api import SHIM_STATUS

CERTIFICATE_NOTICE_DAYS = 30
CATCH_UP_S = 2.0
STUCK_S = 10.0
_EXPIRY = re.compile(r"^distcache_certificate_expiry_timestamp_seconds ([\d.e+]+)$", re.MULTILINE)


def examine(fleet: Fleet, pki_dir: Path | None) -> tuple[FabricMap | None, list[Finding]]:
    """Leaves the fleet with the running fabric, if a controller tells it."""
    described, current = fleet.fabric, None
    findings: list[Finding] = []
    answering: set[str] = set()
    try:
        status = fleet.controllers.status()
        answering |= {name for name, replica in status.replicas.items() if replica.reachable}
        findings += [*_controllers(described.name, status), *_moves(status)]
        if status.version:
            current = fleet.current_map()
    except RpcError as error:
        findings.append(Finding("no-controller", described.name, str(error)))
    if current:
        with suppress(Unavailable):
            fleet.controllers.wait_applied(current.version, timeout_s=CATCH_UP_S)
    fabric = fleet.fabric
    agents = fleet.ask(fabric.switches, AGENT_STATUS, Empty())
    shims = fleet.ask(fabric.servers, SHIM_STATUS, Empty())
    findings += [*_switches(fabric, current, agents), *servers.examine(shims)]
    for name, answer in (*agents.items(), *shims.items()):
        if not isinstance(answer, RpcError):
            answering.add(name)
            if current and 0 < answer.map_version < current.version:
                problem = f"it acts on map {answer.map_version}, not {current.version}"
                findings.append(Finding("map-behind", name, problem))
    if current:
        findings += _settings(fleet, described, current)
    findings += [*_client_file(fabric), *_certificates(fabric, pki_dir, answering)]
    return current, findings


def _controllers(fabric: str, status: Status) -> Iterator[Finding]:
    if status.leader is None:
        states = tuple(r.sentence for r in status.replicas.values() if r.reachable)
        yield Finding("no-leader", fabric, "the map cannot change, as no controller leads", states)
    if status.dispute:
        yield Finding("ownership-disputed", fabric, f"no keys can move: {status.dispute}")
    for name, replica in status.replicas.items():
        if not replica.reachable:
            yield Finding("controller-down", name, replica.sentence)
        elif status.leader and not replica.voting:
            yield Finding("controller-not-voting", name, replica.sentence)


def _moves(status: Status) -> Iterator[Finding]:
    """One for each cause."""
    stuck = {
        found.trouble or "it makes no progress": found.move
        for found in reversed(status.moves)
        if found.idle_s > STUCK_S and (found.trouble or found.move.number)
    }
    for cause, move in stuck.items():
        yield Finding("move-stuck", move.target, f"the move of {move} is held up: {cause}")


def _switches(
    fabric: Fabric, current: FabricMap | None, agents: Mapping[str, AgentStatus | RpcError]
) -> Iterator[Finding]:
    peers = {near: far.switch for k in fabric.links for near, far in ((k.a, k.b), (k.b, k.a))}
    peers |= {Attachment(fabric.leaf_of(n), s.port): n for n, s in fabric.servers.items()}
    peers |= {Attachment(c.leaf, c.port): n for n, c in fabric.clients.items()}
    for name, agent in agents.items():
        if isinstance(agent, RpcError):
            yield Finding("agent-down", name, str(agent))
        elif not agent.healthy:
            waiting = "controllers' map" in agent.sentence
            yield Finding("switch-dead" if waiting else "driver-down", name, agent.sentence)
        else:
            if current and name in current.dead:
                yield Finding("switch-dead", name, "it works, but the controllers do not hear it")
            for port in agent.ports_down:
                peer = peers.get(Attachment(name, port), "nothing")
                yield Finding("port-down", name, f"port {port}, cabled to {peer}, has no link")


def _settings(fleet: Fleet, described: Fabric, current: FabricMap) -> Iterator[Finding]:
    name = described.name
    for spine in current.drained:
        yield Finding("spine-drained", spine, "it is drained, and carries no traffic")
    if not current.cache_enabled:
        yield Finding("cache-off", name, "the cache is off, so every read goes to a server")
    if described != current.intended:
        try:
            changes = fleet.controllers.apply(described, dry_run=True).sentences
        except Refused as error:
            changes = tuple(str(error).splitlines()[1:])
        except RpcError:
            changes = ("No leader can say how.",)
        if changes:
            problem = "the fabric file is not what the fabric runs on"
            yield Finding("fabric-file-differs", name, problem, changes)


def _client_file(fabric: Fabric) -> Iterator[Finding]:
    if not (path := os.environ.get(ENVIRONMENT_VARIABLE)):
        return
    try:
        found = ClientConfig.load(path)
    except ConfigError as error:
        yield Finding("client-file-differs", fabric.name, str(error))
        return
    for field in ("service_address", "key_seed"):
        if getattr(found, field).lower() != getattr(fabric, field).lower():
            yield Finding("client-file-differs", fabric.name, f"{path} has another {field}")


def _certificates(fabric: Fabric, pki_dir: Path | None, answering: set[str]) -> Iterator[Finding]:
    expiries = {}
    if pki_dir:
        own = pki_dir / OPERATOR.name if (pki_dir / OPERATOR.name).is_dir() else pki_dir
        expiries[OPERATOR.name] = pki.describe(own / NODE_CERT).expires.timestamp()
    for name, page in scrape(fabric).items():
        if isinstance(page, Error):
            if name in answering:
                yield Finding("metrics-unreachable", name, str(page))
        elif found := _EXPIRY.search(page):
            expiries[name] = float(found[1])
    for name, expires in expiries.items():
        if (days := (expires - time.time()) / 86400) < CERTIFICATE_NOTICE_DAYS:
            when = f"expires in {days:.1f} days" if days > 0 else "has expired or cannot be read"
            yield Finding("certificate-expiring", name, f"its certificate {when}")
