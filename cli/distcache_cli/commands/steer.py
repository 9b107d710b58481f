"""`distcache drain`, `undrain`, `cache` and `apply`: changes to the controllers' map."""

from __future__ import annotations

import argparse
import sys
from functools import partial

from distcache_cli.arguments import at_least
from distcache_cli.commands import add_fabric_options
from distcache_cli.confirmation import confirm
from distcache_cli.fleet import Fleet, require_servers, switch_state
from distcache_cli.moves import wait_for_moves
from distcache_cli.output import add_json_option, print_json, printable
from distcache_core.controller_api import Outcome
from distcache_core.errors import Error
from distcache_core.keys import TOKENS
from distcache_core.rpc import Unavailable


def configure(parser: argparse.ArgumentParser) -> None:
    command = parser.get_default("command")
    if command in ("drain", "undrain"):
        parser.add_argument("spine", metavar="SPINE", help="its name under switches")
    if command == "drain":
        parser.add_argument("--force", action="store_true", help="even the last spine in service")
    if command == "cache":
        parser.add_argument("setting", choices=("on", "off"))
    if command == "apply":
        parser.add_argument("file", nargs="?", metavar="FILE", help="the same as --fabric")
        choice = parser.add_mutually_exclusive_group()
        choice.add_argument("-y", "--yes", action="store_true", help="do not ask")
        choice.add_argument("--dry-run", action="store_true", help="only show what would change")
        parser.add_argument("--no-wait", action="store_true", help="do not wait for keys to move")
        parser.add_argument(
            "--lost",
            action="append",
            default=[],
            metavar="SERVER",
            help="give up the keys of a server that the file lacks, and that is off for good",
        )
        parser.add_argument(
            "--vouch",
            action="append",
            default=[],
            metavar="SERVER",
            help="vouch that the store at this server's new address has the same keys",
        )
    stalls = ", and for a move that is held up" if command == "apply" else ""
    parser.add_argument(
        "--timeout",
        type=at_least(0.0),
        default=30.0,
        metavar="SECONDS",
        help=f"how long to wait for the switches{stalls} (default: 30)",
    )
    parser.epilog = "Returns once every live switch acts on the change. Safe to repeat."
    if command == "apply":
        parser.epilog += " It also waits for keys to move; interrupting it stops nothing."
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    if args.command == "apply":
        if args.file and args.fabric and args.file != args.fabric:
            raise Error("name the fabric file once: as FILE or with --fabric.")
        args.fabric = args.file or args.fabric
    with Fleet.from_args(args) as fleet:
        controllers = fleet.controllers
        if args.command == "apply":
            _apply(fleet, args)
        elif args.command == "drain":
            outcome = controllers.drain(args.spine, args.force)
            _finish(fleet, args, outcome, f"{args.spine} was already drained.")
        elif args.command == "undrain":
            _finish(fleet, args, controllers.undrain(args.spine), f"{args.spine} was not drained.")
        else:
            outcome = controllers.set_cache(args.setting == "on")
            _finish(fleet, args, outcome, f"The cache was already {args.setting}.")


def _apply(fleet: Fleet, args: argparse.Namespace) -> None:
    unchanged = "The running fabric is as the file describes it."
    apply = partial(fleet.controllers.apply, fleet.fabric, lost=args.lost, vouched=args.vouch)
    require_servers(fleet.fabric, args.vouch)
    if args.lost:
        running = fleet.controllers.get_map().fabric.servers
        for name in sorted(set(args.lost) - running.keys()):
            print(f'The running fabric has no server "{printable(name)}" to lose.', file=sys.stderr)
    preview = apply(dry_run=True)
    if args.dry_run:
        closing = "This was a dry run: nothing was changed." if preview.sentences else unchanged
        _report(args, preview, [closing], [])
        return
    if not args.yes:
        if preview.sentences:
            _confirm(preview)
            if _gist(apply(dry_run=True)) != _gist(preview):
                raise Error("the fabric changed meanwhile, so nothing was applied. Try again.")
        else:
            _finish(fleet, args, preview, unchanged)
            return
    _finish(fleet, args, apply(), unchanged)


def _gist(outcome: Outcome) -> list[str]:
    """Without the share of the keys that would move, which each move that begins changes."""
    return [sentence for sentence in outcome.sentences if "of the keys change" not in sentence]


def _confirm(preview: Outcome) -> None:
    lines = [f"  {printable(line)}" for line in _changes(preview)]
    print("This would change:", *lines, sep="\n", file=sys.stderr)
    confirm("Apply it?", "nothing was changed")


def _finish(fleet: Fleet, args: argparse.Namespace, outcome: Outcome, unchanged: str) -> None:
    """Waits even when nothing changed: an earlier run may have ended before the switches did."""
    try:
        fleet.controllers.wait_applied(outcome.version, timeout_s=args.timeout)
        current = fleet.controllers.get_map()
    except Unavailable as error:
        raise Error(
            f"the controllers have the change, but after {args.timeout:g} s {error}. "
            "`distcache doctor` tells why; repeat this command to wait again."
        ) from None
    closing = [] if outcome.sentences else [unchanged]
    closing.append(f"Every live switch acts on map {outcome.version}.")
    if args.command == "apply" and (outcome.tokens_moving or current.next_fabric):
        if args.no_wait:
            closing.append("Keys go on moving. `distcache status` shows how far they are.")
        else:
            # The heirs of a lost server wait for one lease.
            wait_for_moves(fleet.controllers, args.timeout + current.fabric.tuning.lease_s)
            closing.append("Every key is on its server.")
            current = fleet.controllers.get_map()
    if current.dead:
        closing.append(f"Not reached, and to follow once back: {', '.join(current.dead)}.")
    if args.command == "undrain" and (state := switch_state(current, args.spine)) != "up":
        closing.append(f"{args.spine} is {state}, so it does not serve yet.")
    _report(args, outcome, closing, list(current.dead))


def _changes(outcome: Outcome) -> list[str]:
    moved = [f"{outcome.partitions_moved} partitions of the keys change their spine."]
    return [*outcome.sentences, *(moved if outcome.partitions_moved else [])]


def _report(
    args: argparse.Namespace, outcome: Outcome, closing: list[str], not_reached: list[str]
) -> None:
    if args.json:
        print_json(
            {
                "changed": bool(outcome.sentences),
                "dry_run": getattr(args, "dry_run", False),
                "map_version": outcome.version,
                "changes": outcome.sentences,
                "partitions_moved": outcome.partitions_moved,
                "not_reached": not_reached,
                "share_to_move": round(outcome.tokens_moving / TOKENS, 5),
            }
        )
    else:
        print(*map(printable, [*_changes(outcome), *closing]), sep="\n")
