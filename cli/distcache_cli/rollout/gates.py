"""The questions that a rollout puts to the fabric before it goes on. Each prints JSON."""

from __future__ import annotations

import argparse
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from distcache_cli.fleet import Fleet, require_servers, switch_state
from distcache_cli.moves import wait_for_moves
from distcache_cli.output import print_json
from distcache_cli.rollout import servers
from distcache_core.agent_api import AGENT_STATUS
from distcache_core.controller_api import Status
from distcache_core.errors import Error
from distcache_core.fabric import Fabric
from distcache_core.fabric_file import load_fabric
from distcache_core.fabric_map import FabricMap, divide_tokens
from distcache_core.identity import CA_CERT, identities
from distcache_core.rpc import Empty, RpcError, Unavailable
from distcache_core.shim_api import SHIM_STATUS

RENEW_WITHIN = timedelta(days=30)
STEADY_S = 2.0
"""How long a node must stay healthy, so that one which starts and then dies does not pass."""
_POLL_S = 0.25


def certify(fabric: Fabric, directory: Path, dry_run: bool) -> list[str]:
    """Issues the certificates that are missing or soon to expire, and returns their holders."""
    from distcache_core import pki

    everyone = identities(fabric)
    if not (directory / CA_CERT).exists():
        if not dry_run:
            pki.make(directory, fabric)
        return [who.name for who in everyone]
    authority, soon = pki.Authority(directory), datetime.now(UTC) + RENEW_WITHIN
    lasting = {c.identity for c in pki.survey(directory) if c.expires > soon}
    due = [who for who in everyone if who not in lasting or not authority.covers(who)]
    for who in [] if dry_run else due:
        authority.issue(who)
    return [who.name for who in due]


def preview(fleet: Fleet, vouched: list[str]) -> dict[str, Any]:
    """What applying the file would change. Raises Error if it could not be applied."""
    found: dict[str, Any] = {"changes": [], "entering": [], "leaving": [], "moving": False}
    require_servers(fleet.fabric, vouched)
    if (current := _led_map(fleet)) is None:
        return found | {"running": False}
    outcome = fleet.controllers.apply(fleet.fabric, dry_run=True, vouched=vouched)
    if entering := servers.entering(current, fleet.fabric):
        early = servers.as_spares(fleet.fabric, entering)
        fleet.controllers.apply(early, dry_run=True, vouched=vouched)
    return {
        "running": True,
        "changes": outcome.sentences,
        "entering": entering,
        "leaving": servers.leaving(current, fleet.fabric),
        "moving": outcome.tokens_moving > 0,
    }


def apply(
    fleet: Fleet, spares: list[str], vouched: list[str], wait: bool, timeout_s: float
) -> dict[str, bool]:
    """As `distcache apply`, with some servers as spares for now."""
    outcome = fleet.controllers.apply(servers.as_spares(fleet.fabric, spares), vouched=vouched)
    fleet.controllers.wait_applied(outcome.version, timeout_s=timeout_s)
    if wait:
        wait_for_moves(fleet.controllers, timeout_s + fleet.fabric.tuning.lease_s)
    return {"changed": bool(outcome.sentences)}


def require_emptied(fleet: Fleet, names: list[str]) -> None:
    """Raises Error if the controllers have keys on any of these servers."""
    current = _led_map(fleet)
    if full := [name for name in names if current and servers.holds_keys(current, name)]:
        raise Error(
            f"the fabric still has keys on {', '.join(full)}. Deploy or apply a fabric file "
            "without such a server, or with it as a spare, and wait until they have moved."
        )


def _led_map(fleet: Fleet) -> FabricMap | None:
    try:
        return fleet.controllers.get_map() if fleet.controllers.status().leader else None
    except Unavailable:
        return None


def spare(fleet: Fleet, node: str) -> dict[str, Any]:
    """The state that a node is to come back to. Raises Error if the fabric cannot do without it."""
    found: dict[str, Any] = {"drained": False, "ports_down": []}
    if node in fleet.fabric.controllers:
        if objection := quorum_objection(fleet.controllers.status(), node):
            raise Error(objection)
    elif node in fleet.fabric.switches:
        found["drained"] = node in fleet.controllers.get_map().drained
        answer = fleet.ask([node], AGENT_STATUS, Empty())[node]
        known = not isinstance(answer, RpcError) and answer.healthy
        ports = fleet.fabric.switches[node].ports
        found["ports_down"] = list(getattr(answer, "ports_down", ()) if known else ports)
    return found


def quorum_objection(status: Status, node: str) -> str | None:
    """With fewer than three replicas none can be spared, and waiting would not help."""
    voters = {name for name, its in status.replicas.items() if its.reachable and its.voting}
    total = len(status.replicas)
    if total < 3 or node not in voters or len(voters) - 1 > total // 2:
        return None
    absent = ", ".join(sorted(status.replicas.keys() - voters))
    return f"restarting {node} would cost the controllers their quorum. Bring back {absent} first."


def wait_healthy(
    fleet: Fleet, node: str, ports_down: set[str] | None, admit: bool, timeout_s: float
) -> None:
    """`ports_down` are the ports that may lack a link; None allows any."""
    deadline, since = time.monotonic() + timeout_s, None
    while True:
        now = time.monotonic()
        try:
            trouble = _trouble(fleet, node, ports_down, admit)
        except RpcError as error:
            trouble = str(error)
        if trouble and now > deadline:
            raise Error(f"{node} is not healthy after {timeout_s:g} s: {trouble}")
        since = None if trouble else since or now
        if since and now - since >= STEADY_S:
            return
        time.sleep(_POLL_S)


def _trouble(fleet: Fleet, node: str, ports_down: set[str] | None, admit: bool) -> str | None:
    if node in fleet.fabric.servers:
        shim = fleet.ask([node], SHIM_STATUS, Empty())[node]
        if isinstance(shim, RpcError):
            raise shim
        return None if shim.healthy else shim.sentence
    if node in fleet.fabric.switches:
        return _switch_trouble(fleet, node, ports_down)
    status = fleet.controllers.status()
    replica = status.replicas[node]
    if admit and status.leader and status.version and replica.reachable and not replica.voting:
        fleet.controllers.replace(node)
    if not (status.leader and replica.voting and replica.version >= status.version > 0):
        return replica.sentence
    return None


def _switch_trouble(fleet: Fleet, node: str, ports_down: set[str] | None) -> str | None:
    agent = fleet.ask([node], AGENT_STATUS, Empty())[node]
    if isinstance(agent, RpcError):
        raise agent
    if not agent.healthy:
        return agent.sentence
    current = fleet.controllers.get_map()
    if node in current.dead:
        return f"the controllers count it as {switch_state(current, node)}."
    ends = (end for link in current.broken_links for end in (link.a, link.b))
    down = {*agent.ports_down, *(end.port for end in ends if end.switch == node)}
    if ports_down is not None and (lost := sorted(down - ports_down)):
        return f"these ports had a link before and have none now: {', '.join(lost)}."
    return None


def _answer(args: argparse.Namespace) -> object:
    fabric = load_fabric(args.fabric)
    if args.gate == "certify":
        return certify(fabric, args.pki, args.dry_run)
    with Fleet(fabric, args.pki) as fleet:
        if args.gate == "preview":
            return preview(fleet, args.vouch)
        if args.gate == "apply":
            return apply(fleet, args.spares, args.vouch, args.wait, args.timeout)
        if args.gate == "emptied":
            require_emptied(fleet, args.servers)
            return "emptied"
        if args.gate == "keys":
            current = _led_map(fleet) or FabricMap(0, fabric, {}, divide_tokens(fabric), b"")
            return servers.probe_keys(current, args.servers)
        if args.gate == "spare":
            return spare(fleet, args.node)
        down = None if args.ports_down is None else set(args.ports_down)
        wait_healthy(fleet, args.node, down, args.admit, args.timeout)
        return "healthy"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fabric", required=True, type=Path)
    parser.add_argument("--pki", required=True, type=Path)
    gates = parser.add_subparsers(dest="gate", required=True)
    gates.add_parser("certify").add_argument("--dry-run", action="store_true")
    gates.add_parser("preview").add_argument("--vouch", nargs="*", default=[])
    gates.add_parser("spare").add_argument("node")
    for name in ("emptied", "keys"):
        gates.add_parser(name).add_argument("servers", nargs="*")
    applying = gates.add_parser("apply")
    applying.add_argument("--timeout", type=float, required=True)
    applying.add_argument("--wait", action="store_true")
    applying.add_argument("--spares", nargs="*", default=[])
    applying.add_argument("--vouch", nargs="*", default=[])
    healthy = gates.add_parser("healthy")
    healthy.add_argument("node")
    healthy.add_argument("--timeout", type=float, required=True)
    healthy.add_argument("--admit", action="store_true")
    healthy.add_argument("--ports-down", nargs="*")
    try:
        print_json(_answer(parser.parse_args()))
    except Error as error:
        print(error, file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
