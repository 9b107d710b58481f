"""`distcache purge`"""

from __future__ import annotations

import argparse
import sys
import time

from distcache_cli import stores
from distcache_cli.arguments import at_least
from distcache_cli.commands import add_fabric_options
from distcache_cli.confirmation import confirm
from distcache_cli.fleet import Fleet, require_servers
from distcache_cli.output import add_json_option, print_json, printable
from distcache_cli.progress import progress
from distcache_core.errors import Error
from distcache_core.rpc import Empty
from distcache_core.shim_api import PURGE, SHIM_STATUS, Purge, ShimStatus

_POLL_S = 0.1


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("server", metavar="SERVER", help="its name under servers")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("-y", "--yes", action="store_true", help="delete them all without asking")
    choice.add_argument(
        "--keep", action="store_true", help="only report those that may be somebody's only copy"
    )
    parser.add_argument(
        "--timeout",
        type=at_least(0.0),
        default=30.0,
        metavar="SECONDS",
        help="how long to wait for a search that is held up (default: 30)",
    )
    parser.epilog = (
        "Every search deletes the keys that the server is known to have given away. Any others "
        "outside its ranges may be somebody's only copy, and are deleted only if you agree."
    )
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    server = args.server
    with Fleet.from_args(args) as fleet:
        require_servers(fleet.current_map().fabric, [server])
        _require_own_store(fleet, server)
        before = fleet.call(server, SHIM_STATUS, Empty())
        after = _search(fleet, server, Purge(), args.timeout)
        try:
            if (found := stores.kept(after.leftovers)) and not args.keep:
                print(printable(f"{server}: {found}. There may be no other copy."), file=sys.stderr)
                if not args.yes:
                    confirm("Delete for good?", "those were kept")
                after = _search(fleet, server, Purge(everything=True), args.timeout)
                if left := stores.kept(after.leftovers):
                    raise Error(f"{server}: {left}, even now. See who writes to it directly.")
        finally:
            _report(args, before, after)


def _require_own_store(fleet: Fleet, server: str) -> None:
    for names in stores.sharing(fleet.servers()):
        if server in names:
            raise Error(
                f"{' and '.join(names)} reach the same store, so a purge would delete live keys. "
                "Give each a store of its own first."
            )


def _search(fleet: Fleet, server: str, order: Purge, patience_s: float) -> ShimStatus:
    """The shim's status once the search is over. Raises Error if it stalls for `patience_s`."""
    begun = fleet.call(server, PURGE, order)
    advanced_at, furthest = time.monotonic(), 0.0
    with progress("Deleting leftovers" if order.everything else "Searching") as show:
        while True:
            time.sleep(_POLL_S)
            status = fleet.call(server, SHIM_STATUS, Empty())
            found = status.leftovers
            if found.searches > begun.searches:
                return status
            if found.searches < begun.searches:
                raise Error(f"the shim of {server} restarted in the search. Repeat this command.")
            if (found.share or 0.0) > furthest:
                advanced_at, furthest = time.monotonic(), found.share or 0.0
            trouble = found.trouble or (None if status.healthy else status.sentence)
            if time.monotonic() - advanced_at > patience_s:
                cause = f": {trouble.rstrip('.')}" if trouble else ""
                raise Error(
                    f"the search of {server}'s store has not advanced for {patience_s:g} s{cause}. "
                    "It goes on once it can; `distcache status` shows what it finds."
                )
            show(furthest, printable(trouble or server))


def _report(args: argparse.Namespace, before: ShimStatus, after: ShimStatus) -> None:
    earlier, later = (status.events.get("leftovers_purged", 0) for status in (before, after))
    purged, found = max(later - earlier, 0), after.leftovers
    if args.json:
        example = found.example if found.kept else None
        print_json(
            {"server": args.server, "purged": purged, "kept": found.kept, "example": example}
        )
    else:
        state = stores.kept(found) or "its store has no key outside the server's ranges"
        print(printable(f"Deleted {stores.count_of(purged)}. {args.server}: {state}."))
