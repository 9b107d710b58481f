"""`distcache locate`"""

from __future__ import annotations

import argparse
import os
from typing import Any

from distcache_cli.arguments import add_database_option
from distcache_cli.commands import add_fabric_options
from distcache_cli.fleet import Fleet
from distcache_cli.output import add_json_option, console, key_text, print_json, printable, table
from distcache_cli.subjects import (
    command_text,
    describe,
    is_long_value,
    limit_of,
    name_in,
    obstacle,
    question_of,
    view_ids_of,
)
from distcache_core import views
from distcache_core.agent_api import FIND, CacheEntries, KeyIds
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import partition_of, token_of
from distcache_core.rpc import RpcError
from distcache_core.shim_api import DESCRIBE, MAX_NAME_BYTES, Describe, KeyState

REFUSALS_SEARCHED = 1000
"""Of a server's hot keys and views that are not cached, for those of this key."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("key", metavar="KEY", type=os.fsencode)
    parser.epilog = "It asks the daemons and does not read the key, so it makes no key hotter."
    add_database_option(parser)
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    with Fleet.from_args(args) as fleet:
        report = _gather(fleet, args.db, args.key)
    if args.json:
        print_json(report)
        return
    print(
        f"{key_text(args.key)} belongs to {printable(report['server'])} "
        f"in rack {printable(report['rack'])}.\nIts id is {report['id']}.\n"
    )
    listed = [(command_text(view) or "GET", view["copies"]) for view in report["views"]]
    if _has_entry(report["copies"]) or not listed:
        listed.insert(0, ("GET", report["copies"]))
    rows = (
        (
            *(read, c["switch"], c["role"], c["state"], c["parts"] or "-"),
            "-" if c["pipe"] is None else c["pipe"],
            "-" if c["reads_per_s"] is None else round(c["reads_per_s"]),
            f"{c['lease_s']:.1f} s" if c["lease_s"] else "-",
        )
        for read, copies in listed
        for c in copies
    )
    headings = "read", "switch", "role", "copy", "parts", "pipe", "reads/s", "lease"
    console().print(table(headings, rows))
    for note in report["notes"]:
        print(f"\n{printable(note)}")


def _gather(fleet: Fleet, database: int, key: bytes) -> dict[str, Any]:
    current = fleet.current_map()
    full_name = name_in(current.fabric, database, key)
    key_id, fabric = fleet.id_of(full_name), current.fabric
    server = current.server_of(key_id)
    described = fleet.ask([server], DESCRIBE, Describe((key_id,), REFUSALS_SEARCHED))[server]
    state = None if isinstance(described, RpcError) else described.keys[0]
    view_ids = view_ids_of(key_id, state)
    states, silent = describe(fleet, {server: view_ids} if state else {})
    states |= {key_id: state} if state else {}
    switches = {i: _switches(fleet, current, i, states.get(i)) for i in (key_id, *view_ids)}
    asked = [name for name in fleet.caches() if any(name in some for some in switches.values())]
    found = fleet.ask(asked, FIND, KeyIds(tuple(switches)))
    copies = {
        i: [
            {"switch": s, "role": fabric.switches[s].role, **_copy(i, s, found[s], states.get(i))}
            for s in names
        ]
        for i, names in switches.items()
    }
    cached_views = [
        {"view_id": i.hex(), **question_of(states.get(i)), "copies": copies[i]}
        for i in view_ids
        if any(copy["parts"] or copy["lease_s"] is not None for copy in copies[i])
    ]
    answers = described, *silent.values(), *found.values()
    notes = [f"{error}." for error in answers if isinstance(error, RpcError)]
    for move in current.moves:
        if move.source and move.first <= token_of(key_id) <= move.last:
            notes.append(f"It is moving, and may still be in the store of {move.source}.")
    if isinstance(described, RpcError):
        notes.append("Only that shim knows which replies to commands on it are cached.")
    else:
        refusals = _refusals(current, full_name, key_id, described.uncached)
        if not (_has_entry(copies[key_id]) or cached_views or refusals):
            reason = _why_not(current, described.keys[0], states.get(views.id_of_value(key_id)))
            notes.append(f"It is not cached: {reason}.")
        notes += refusals
    return {
        "key": key,
        "database": database,
        "id": key_id.hex(),
        "token": token_of(key_id),
        "partition": partition_of(key_id),
        "server": server,
        "rack": fabric.servers[server].rack,
        "writes_per_s": round(state.writes_per_s, 1) if state else None,
        "kept_out_s": round(state.kept_out_s, 1) if state else None,
        "copies": copies[key_id],
        "views": sorted(cached_views, key=command_text),
        "notes": notes,
    }


def _switches(
    fleet: Fleet, current: FabricMap, entry_id: bytes, state: KeyState | None
) -> list[str]:
    holders = {copy.switch for copy in state.copies} if state else set()
    return [name for name in fleet.caches() if name in holders or current.caches(name, entry_id)]


def _has_entry(copies: list[dict[str, Any]]) -> bool:
    """Or may have, for all that is known."""
    return any(copy["state"] != "none" for copy in copies)


def _copy(
    entry_id: bytes, switch: str, found: CacheEntries | RpcError, state: KeyState | None
) -> dict[str, Any]:
    """Joins the agent's word on the entry with the shim's on its content."""
    kept = [copy for copy in state.copies if copy.switch == switch] if state else []
    entry = None
    if isinstance(found, RpcError):
        copy, otherwise = kept[-1] if kept else None, "unknown"
    elif entry := next((each for each in found.entries if each.key_id == entry_id), None):
        copy = next((copy for copy in kept if copy.ticket == entry.ticket), None)
        otherwise = "empty" if state else "unknown"
    else:
        copy, otherwise = None, "none"
    return {
        "state": copy.state if copy else otherwise,
        "parts": entry.parts if entry else None,
        "pipe": entry.pipe if entry else None,
        "reads_per_s": round(entry.reads_per_s, 1) if entry else None,
        "lease_s": round(copy.lease_s, 3) if copy else None,
    }


def _refusals(
    current: FabricMap, key: bytes, key_id: bytes, uncached: tuple[KeyState, ...]
) -> list[str]:
    """A note for each hot command on the key whose reply switches cannot have."""
    return [
        f"{command_text(question_of(state))} is not cached: {reason}."
        for state in uncached
        if state.command
        and token_of(state.key_id) == token_of(key_id)
        and (state.name, state.key_bytes) == (key[:MAX_NAME_BYTES], len(key))
        and (reason := obstacle(state, current.fabric.tuning.max_cached_bytes))
    ]


def _why_not(current: FabricMap, state: KeyState, value_view: KeyState | None) -> str:
    tuning = current.fabric.tuning
    if not current.cache_enabled:
        return "the cache is off"
    if reason := obstacle(state, limit_of(value_view, tuning.max_cached_bytes)):
        return reason
    if state.name is None:
        return "its server was not lately asked for it"
    if is_long_value(state):
        misses = tuning.hot_threshold * len(views.part_sizes(False, state.value_bytes))
        return (
            f"it has {state.value_bytes} bytes, and has not missed {misses} times of late, "
            "or its readers ask for it whole, as clients of the first release do, "
            "or the switches are busy with hotter keys"
        )
    return (
        f"it has not missed {tuning.hot_threshold} times of late, "
        "or the switches are busy with hotter keys"
    )
