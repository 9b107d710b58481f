"""`distcache locate`"""

from __future__ import annotations

import argparse
import os
from typing import Any

from distcache_cli.commands import add_fabric_options
from distcache_cli.fleet import Fleet
from distcache_cli.output import add_json_option, console, key_text, print_json, printable, table
from distcache_core.agent_api import FIND, CacheEntries, KeyIds
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import partition_of, token_of
from distcache_core.rpc import RpcError
from distcache_core.shim_api import DESCRIBE, Describe, KeyState
from distcache_core.wire import MAX_CACHED_BYTES


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("key", metavar="KEY", type=os.fsencode)
    parser.epilog = "It asks the daemons and does not read the key, so it makes no key hotter."
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    with Fleet.from_args(args) as fleet:
        report = _gather(fleet, args.key)
    if args.json:
        print_json(report)
        return
    print(
        f"{key_text(args.key)} belongs to {printable(report['server'])} "
        f"in rack {printable(report['rack'])}.\nIts id is {report['id']}.\n"
    )
    rows = (
        (
            *(c["switch"], c["role"], c["state"], "-" if c["pipe"] is None else c["pipe"]),
            "-" if c["reads_per_s"] is None else round(c["reads_per_s"]),
            f"{c['lease_s']:.1f} s" if c["lease_s"] else "-",
        )
        for c in report["copies"]
    )
    console().print(table(("switch", "role", "copy", "pipe", "reads/s", "lease"), rows))
    for note in report["notes"]:
        print(f"\n{printable(note)}")


def _gather(fleet: Fleet, key: bytes) -> dict[str, Any]:
    current = fleet.current_map()
    key_id, fabric = fleet.id_of(key), current.fabric
    server = current.server_of(key_id)
    described = fleet.ask([server], DESCRIBE, Describe((key_id,)))[server]
    state = None if isinstance(described, RpcError) else described.keys[0]
    holders = {copy.switch for copy in state.copies} if state else set()
    switches = [s for s in fleet.caches() if s in holders or current.caches(s, key_id)]
    found = fleet.ask(switches, FIND, KeyIds((key_id,)))
    copies = [
        {"switch": name, "role": fabric.switches[name].role, **_copy(name, answer, state)}
        for name, answer in found.items()
    ]
    notes = [f"{error}." for error in (described, *found.values()) if isinstance(error, RpcError)]
    for move in current.moves:
        if move.source and move.first <= token_of(key_id) <= move.last:
            notes.append(f"It is moving, and may still be in the store of {move.source}.")
    if state and all(copy["state"] == "none" for copy in copies):
        notes.append(f"It is not cached: {_why_not(current, state)}.")
    return {
        "key": key,
        "id": key_id.hex(),
        "token": token_of(key_id),
        "partition": partition_of(key_id),
        "server": server,
        "rack": fabric.servers[server].rack,
        "writes_per_s": round(state.writes_per_s, 1) if state else None,
        "kept_out_s": round(state.kept_out_s, 1) if state else None,
        "copies": copies,
        "notes": notes,
    }


def _copy(switch: str, found: CacheEntries | RpcError, state: KeyState | None) -> dict[str, Any]:
    """Joins the agent's word on the entry with the shim's on its content."""
    kept = [copy for copy in state.copies if copy.switch == switch] if state else []
    entry = None
    if isinstance(found, RpcError):
        copy, otherwise = kept[-1] if kept else None, "unknown"
    elif found.entries:
        entry = found.entries[0]
        copy = next((copy for copy in kept if copy.ticket == entry.ticket), None)
        otherwise = "empty" if state else "unknown"
    else:
        copy, otherwise = None, "none"
    return {
        "state": copy.state if copy else otherwise,
        "pipe": entry.pipe if entry else None,
        "reads_per_s": round(entry.reads_per_s, 1) if entry else None,
        "lease_s": round(copy.lease_s, 3) if copy else None,
    }


def _why_not(current: FabricMap, state: KeyState) -> str:
    if not current.cache_enabled:
        return "the cache is off"
    if reason := obstacle(state):
        return reason
    if state.name is None:
        return "its server was not lately asked for it"
    return (
        f"it has not missed {current.fabric.tuning.hot_threshold} times of late, "
        "or the switches are busy with hotter keys"
    )


def obstacle(state: KeyState) -> str | None:
    """What in the key itself keeps it out of the switches."""
    if state.kept_out_s:
        return f"it is kept out for {state.kept_out_s:.0f} s more"
    if state.value_bytes > MAX_CACHED_BYTES:
        return f"its value is not a string of at most {MAX_CACHED_BYTES} bytes"
    if state.writes_per_s >= 1:
        return f"it is written {state.writes_per_s:.0f} times a second"
    return None
