"""`distcache evict`"""

from __future__ import annotations

import argparse
import os
from collections import defaultdict

from distcache_cli.arguments import at_least
from distcache_cli.commands import add_fabric_options
from distcache_cli.fleet import Fleet
from distcache_cli.output import add_json_option, key_text, print_json, printable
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
        "The stored values are not touched. Without --keep-out, a key that is still hot is "
        "cached again within a second or two. A restart of its shim ends a key's --keep-out."
    )
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    if args.keep_out and args.keep_out > MAX_KEEP_OUT_S:
        raise Error(f"--keep-out is at most {MAX_KEEP_OUT_S:g} seconds, which is a day.")
    with Fleet.from_args(args) as fleet:
        current = fleet.current_map()
        keys = {fleet.id_of(key): key for key in args.keys}
        by_server, by_switch = defaultdict(list), defaultdict(list)
        for key_id in keys:
            by_server[current.server_of(key_id)].append(key_id)
            for switch in fleet.caches():
                if current.caches(switch, key_id):
                    by_switch[switch].append(key_id)
        # The shims come first, or a hot key could be back before they hear of it.
        orders = {} if args.keep_out is None else by_server
        barred = fleet.ask_each(
            KEEP_OUT, {name: KeepOut(tuple(ids), args.keep_out) for name, ids in orders.items()}
        )
        evicted = fleet.ask_each(EVICT, {n: KeyIds(tuple(ids)) for n, ids in by_switch.items()})
    failed = {n: str(a) for n, a in (*barred.items(), *evicted.items()) if isinstance(a, RpcError)}
    places: dict[bytes, list[str]] = {key_id: [] for key_id in keys}
    for switch, answer in evicted.items():
        for entry in () if isinstance(answer, RpcError) else answer.entries:
            places[entry.key_id].append(switch)
    if args.json:
        rows = [{"key": keys[key_id], "evicted_from": names} for key_id, names in places.items()]
        print_json({"keys": rows, "kept_out_s": args.keep_out, "failed": failed})
    else:
        nowhere = "was in no switch that answered" if failed else "was not cached"
        for key_id, names in places.items():
            done = f"is evicted from {printable(', '.join(names))}" if names else nowhere
            print(f"{key_text(keys[key_id])} {done}.")
        if not failed:
            print(_outlook(args.keep_out, any(places.values())), end="")
    if failed:
        causes = "".join(f"\n  {name}: {cause}" for name, cause in failed.items())
        raise Error(f"a copy may remain or return. Repeat this when these answer:{causes}")


def _outlook(keep_out_s: float | None, evicted: bool) -> str:
    if keep_out_s:
        return f"For {keep_out_s:g} s every read goes to the server, however hot the key is.\n"
    if keep_out_s == 0:
        return "Caching is allowed again.\n"
    if evicted:
        return "A key that is still hot is back in a second or two; --keep-out prevents that.\n"
    return ""
