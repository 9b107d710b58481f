"""`distcache evict`"""

from __future__ import annotations

import argparse
import os
from collections import defaultdict
from typing import Any

from distcache_cli.arguments import add_database_option, at_least
from distcache_cli.commands import add_fabric_options
from distcache_cli.fleet import Fleet
from distcache_cli.output import add_json_option, key_text, print_json, printable
from distcache_cli.subjects import describe, name_in, question_of, view_ids_of
from distcache_core.agent_api import EVICT, KeyIds
from distcache_core.errors import Error
from distcache_core.rpc import RpcError
from distcache_core.shim_api import KEEP_OUT, MAX_KEEP_OUT_S, KeepOut


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("keys", metavar="KEY", nargs="+", type=os.fsencode)
    parser.add_argument(
        "--keep-out",
        type=at_least(0.0),
        metavar="SECONDS",
        help=f"let no switch cache them for this long, up to {MAX_KEEP_OUT_S:g}; 0 lets them back",
    )
    parser.epilog = (
        "A key's views go with it: a long value's parts, and replies to commands. The stored "
        "values are not touched. Without --keep-out, a key that is still hot is cached again "
        "within a second or two. A restart of its shim ends a key's --keep-out."
    )
    add_database_option(parser)
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    if args.keep_out and args.keep_out > MAX_KEEP_OUT_S:
        raise Error(f"--keep-out is at most {MAX_KEEP_OUT_S:g} seconds, which is a day.")
    with Fleet.from_args(args) as fleet:
        current = fleet.current_map()
        keys = {fleet.id_of(name_in(current.fabric, args.db, key)): key for key in args.keys}
        by_server, by_switch = defaultdict(list), defaultdict(list)
        for key_id in keys:
            by_server[current.server_of(key_id)].append(key_id)
        # The shims come first, or a hot key could be back before they hear of it.
        orders = {} if args.keep_out is None else by_server
        barred = fleet.ask_each(
            KEEP_OUT, {name: KeepOut(tuple(ids), args.keep_out) for name, ids in orders.items()}
        )
        states, silent = describe(fleet, by_server)
        view_ids = {key_id: view_ids_of(key_id, states.get(key_id)) for key_id in keys}
        # A shim may forget a view with its last copy, so the names are asked for now.
        known = {
            server: [v for key_id in ids if key_id in states for v in states[key_id].view_ids]
            for server, ids in by_server.items()
        }
        states |= describe(fleet, known)[0]
        for key_id in keys:
            for entry_id in (key_id, *view_ids[key_id]):
                for switch in fleet.caches():
                    if current.caches(switch, entry_id):
                        by_switch[switch].append(entry_id)
        evicted = fleet.ask_each(EVICT, {n: KeyIds(tuple(ids)) for n, ids in by_switch.items()})
    failed = {n: str(a) for n, a in (*barred.items(), *evicted.items()) if isinstance(a, RpcError)}
    failed |= {n: f"{error}; only it knows its keys' views" for n, error in silent.items()}
    places: dict[bytes, list[str]] = defaultdict(list)
    for switch, answer in evicted.items():
        for entry in () if isinstance(answer, RpcError) else answer.entries:
            places[entry.key_id].append(switch)
    rows: list[dict[str, Any]] = []
    for key_id, key in keys.items():
        gone = [view_id for view_id in view_ids[key_id] if places[view_id]]
        holders = {switch for entry_id in (key_id, *gone) for switch in places[entry_id]}
        views = [
            {"view_id": v.hex(), **question_of(states.get(v)), "evicted_from": places[v]}
            for v in gone
        ]
        switches = [switch for switch in fleet.caches() if switch in holders]
        rows.append({"key": key, "evicted_from": switches, "views": views})
    if args.json:
        print_json({"keys": rows, "kept_out_s": args.keep_out, "failed": failed})
    else:
        for row in rows:
            print(f"{key_text(row['key'])} {_outcome(row, bool(failed))}.")
        if not failed:
            print(_outlook(args.keep_out, any(places.values())), end="")
    if failed:
        causes = "".join(f"\n  {name}: {cause}" for name, cause in failed.items())
        raise Error(f"a copy may remain or return. Repeat this when these answer:{causes}")


def _outcome(row: dict[str, Any], has_failed: bool) -> str:
    if not row["evicted_from"]:
        return "had no copy that could be found" if has_failed else "was not cached"
    done, count = f"is evicted from {printable(', '.join(row['evicted_from']))}", len(row["views"])
    return f"{done}, with {count} view{'s' * (count > 1)}" if count else done


def _outlook(keep_out_s: float | None, evicted: bool) -> str:
    if keep_out_s:
        return f"For {keep_out_s:g} s every read goes to the server, however hot the key is.\n"
    if keep_out_s == 0:
        return "Caching is allowed again.\n"
    if evicted:
        return "A key that is still hot is back in a second or two; --keep-out prevents that.\n"
    return ""
