"""`distcache status`"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from distcache_cli import moves, stores
from distcache_cli.commands import add_fabric_options
from distcache_cli.fleet import Fleet, switch_state
from distcache_cli.output import add_json_option, console, print_json, printable, table
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import TOKENS
from distcache_core.rpc import Unavailable
from distcache_core.shim_api import Leftovers

MOST_MOVES_SHOWN = 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exits with status 0 whenever it can report; `healthy` tells the state."
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    with Fleet.from_args(args) as fleet:
        report = gather(fleet)
    if args.json:
        print_json(report)
    else:
        _show(report)


def gather(fleet: Fleet) -> dict[str, Any]:
    fabric_map, leader, trouble = None, None, None
    moving = []
    try:
        status = fleet.controllers.status()
        leader, moving = status.leader, [moves.as_json(found) for found in status.moves]
        controllers = {name: asdict(replica) for name, replica in status.replicas.items()}
        if status.version:
            fabric_map = fleet.controllers.get_map()
            fleet.fabric = fabric_map.fabric
    except Unavailable as error:
        trouble = error
        controllers = {
            name: {"reachable": False, "sentence": "It does not answer.", "version": 0}
            for name in fleet.fabric.controllers
        }
    switches, servers = fleet.switches(), fleet.servers()
    versions = [s.map_version for s in switches.values()] + [
        s.map_version for s in servers.values()
    ]
    if trouble and not any(versions):
        raise Unavailable(f'nothing in fabric "{fleet.fabric.name}" answers; {trouble}')
    mates = {name: group for group in stores.sharing(servers) for name in group}
    healthy = (
        leader is not None
        and all(replica["reachable"] for replica in controllers.values())
        and all(switch.healthy and not switch.ports_down for switch in switches.values())
        and all(server.healthy for server in servers.values())
        and not mates
    )
    places = _places(fleet, fabric_map)
    return {
        "fabric": fleet.fabric.name,
        "healthy": healthy,
        "map_version": fabric_map.version if fabric_map else None,
        "cache_enabled": fabric_map.cache_enabled if fabric_map else None,
        "leader": leader,
        "controllers": controllers,
        "switches": {
            name: {
                "role": fleet.fabric.switches[name].role,
                "engine": fleet.fabric.switches[name].engine,
                "state": switch_state(fabric_map, name),
                **asdict(switch),
            }
            for name, switch in switches.items()
        },
        "servers": {
            name: asdict(server)
            | places[name]
            | {"shares_store_with": [mate for mate in mates.get(name, ()) if mate != name]}
            for name, server in servers.items()
        },
        "moves": moving,
    }


def _places(fleet: Fleet, fabric_map: FabricMap | None) -> dict[str, dict[str, Any]]:
    counts = fabric_map.token_counts() if fabric_map else {}
    leaving = fabric_map.leaving() if fabric_map else []
    return {
        name: {
            "token_share": round(counts[name] / TOKENS, 5) if counts else None,
            "spare": server.spare,
            "leaving": name in leaving,
        }
        for name, server in fleet.fabric.servers.items()
    }


def _show(report: dict[str, Any]) -> None:
    screen = console()
    cache = {True: "on", False: "off", None: "unknown"}[report["cache_enabled"]]
    state = "healthy" if report["healthy"] else "DEGRADED"
    screen.print(
        f"Fabric {printable(report['fabric'])} is {state}. "
        f"Map {report['map_version'] or 'unknown'}, cache {cache}, "
        f"leader {report['leader'] or 'none'}.\n"
    )
    switches = (
        (
            *(name, s["role"], s["engine"], s["state"], s["cached_keys"]),
            *(round(s["requests_per_s"]), s["hits"], ",".join(s["ports_down"]) or "-"),
            "" if s["healthy"] else s["sentence"],
        )
        for name, s in report["switches"].items()
    )
    headings: tuple[str, ...]
    headings = ("switch", "role", "engine", "state", "keys", "req/s", "hits", "ports down", "")
    servers = (
        (
            name,
            "leaving" if s["leaving"] else "spare" if s["spare"] else "-",
            "-" if s["token_share"] is None else f"{s['token_share']:.1%}",
            s["cached_keys"],
            *(s["events"].get(e, 0) for e in ("reads", "writes")),
            s["sentence"],
        )
        for name, s in report["servers"].items()
    )
    controllers = ((name, c["version"], c["sentence"]) for name, c in report["controllers"].items())
    screen.print(table(headings, switches), "")
    headings = ("server", "role", "share", "cached keys", "reads", "writes", "")
    screen.print(table(headings, servers), "")
    if notes := [line for n, s in report["servers"].items() for line in _store_notes(n, s)]:
        screen.print("\n".join(map(printable, notes)) + "\n")
    if listed := report["moves"]:
        headings = ("move from", "to", "tokens", "state", "stage", "keys", "bytes", "")
        screen.print(table(headings, map(_move_row, listed[:MOST_MOVES_SHOWN])), "")
        if len(listed) > MOST_MOVES_SHOWN:
            screen.print(f"--json lists {len(listed) - MOST_MOVES_SHOWN} more moves.\n")
    screen.print(table(("controller", "map", ""), controllers))


def _store_notes(name: str, server: dict[str, Any]) -> Iterator[str]:
    refusal, found = server["store_refusal"], Leftovers(**server["leftovers"])
    if refusal and refusal.split()[0] not in server["sentence"]:
        yield f"{name}: its store refuses writes: {refusal}"
    if mates := server["shares_store_with"]:
        yield f"{name}: its store is also that of {', '.join(mates)}."
    if purged := stores.purged_lately(found):
        yield f"{name}: {purged}."
    if kept := stores.kept(found):
        yield f"{name}: {kept}. See `distcache purge {name}`."
    if found.trouble:
        yield f"{name}: the search for leftovers is held up: {found.trouble}"


def _move_row(move: dict[str, Any]) -> tuple[object, ...]:
    remarks = ["takes back an unfinished move" if move["undoes"] else None, move["trouble"]]
    return (
        *(move["source"] or "(lost)", move["target"]),
        f"{move['first_token']}-{move['last_token']}",
        f"{move['share']:.0%}" if move["begun"] else "planned",
        *(move["stage"] or "-", move["keys"], moves.size(move["bytes"])),
        "; ".join(filter(None, remarks)),
    )
