"""`distcache controller`"""

from __future__ import annotations

import argparse
import secrets
import sys
from dataclasses import asdict
from pathlib import Path

from distcache_cli.commands import add_fabric_options, fabric_of, pki_of
from distcache_cli.fleet import Fleet
from distcache_cli.output import add_json_option, console, print_json, printable, table
from distcache_controller import backups
from distcache_core.controller_api import HELD_MAP, ControllerClient, HeldMap, Outcome
from distcache_core.errors import Error
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.identity import OPERATOR, Credentials
from distcache_core.map_codec import decode_map, fingerprint
from distcache_core.ownership import is_ahead
from distcache_core.rpc import Empty, Unavailable

_SHOWN_DECISIONS = 10
_RESTORE_TIMEOUT_S = 30.0
"""A new leader first listens for three of the shims' heartbeats."""


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    status = actions.add_parser("status", help="show the replicas; fail if they have no leader")
    replace = actions.add_parser(
        "replace", help="give the vote to a running replica that is new or has lost its state"
    )
    replace.add_argument("replica", metavar="NAME", help="its name under controllers")
    backup = actions.add_parser(
        "backup",
        help="write the map to a file",
        description="Write the controllers' map to a file or, if they are down, the newest that "
        "a node has. The file holds the key_seed.",
    )
    backup.add_argument("file", metavar="FILE", type=Path, help="a new file, or an older backup")
    restore = actions.add_parser(
        "restore",
        help="bring back a backup's settings; keys stay where they last moved",
        description="Bring back a backup's settings. Which server has which keys is taken from the "
        "backup only if neither the controllers nor a node knows of later moves.",
    )
    restore.add_argument("file", metavar="FILE", type=Path, help="a backup, or a node's `map` file")
    restore.add_argument(
        "--state-dir",
        metavar="DIR",
        type=Path,
        help="replace the state of a stopped controller, to found the cluster anew; "
        "do so for every replica",
    )
    restore.add_argument("--dry-run", action="store_true", help="only say what would change")
    acts = (status, _status), (replace, _replace), (backup, _backup), (restore, _restore)
    for action, act in acts:
        add_fabric_options(action)
        add_json_option(action)
        action.set_defaults(act=act)


def run(args: argparse.Namespace) -> int:
    args.act(fabric_of(args), args)
    return 0


def _status(fabric: Fabric, args: argparse.Namespace) -> None:
    with Fleet(fabric, pki_of(args, fabric)) as fleet:
        status = fleet.controllers.status()
    if args.json:
        print_json(asdict(status))
    else:
        print(f"Map {status.version}, kept by {printable(status.backend)}.\n")
        rows = (
            (name, replica.version, "yes" if replica.voting else "no", replica.sentence)
            if replica.reachable
            else (name, "?", "?", replica.sentence)
            for name, replica in status.replicas.items()
        )
        console().print(table(["Replica", "Map", "Votes", "State"], rows))
        if status.leader and status.decisions:
            print("\nLatest decisions:")
            for sentence in status.decisions[-_SHOWN_DECISIONS:]:
                print(f"  {printable(sentence)}")
    if status.leader is None:
        raise Error("the controllers have no leader, so the map cannot change.")


def _replace(fabric: Fabric, args: argparse.Namespace) -> None:
    with Fleet(fabric, pki_of(args, fabric)) as fleet:
        outcome = fleet.controllers.replace(args.replica)
    if args.json:
        print_json({"replica": args.replica, "changed": bool(outcome.sentences)})
    else:
        print(printable(" ".join(outcome.sentences) or f"{args.replica} already has a vote."))


def _backup(fabric: Fabric, args: argparse.Namespace) -> None:
    backups.require_writable(args.file)
    with Fleet(fabric, pki_of(args, fabric)) as fleet:
        source, saved, warning = _newest_map(fleet)
    backups.write_backup(args.file, saved)
    if args.json:
        print_json(
            {"file": args.file, "version": saved.version, "source": source, "warning": warning}
        )
        return
    print(printable(f"Map {saved.version}, from {source}, is in {args.file}."))
    if warning:
        print(printable(f"Warning: {warning}."), file=sys.stderr)


def _newest_map(fleet: Fleet) -> tuple[str, FabricMap, str | None]:
    """Where it is from, the map, and why there may be a newer one."""
    maps: dict[str, FabricMap] = {}
    try:
        status = fleet.controllers.status()
        if status.leader:
            return status.leader, fleet.current_map(), status.dispute
        cause = "the controllers have no leader"
        if status.version:
            maps["the controllers"] = fleet.current_map()
    except Unavailable as error:
        cause = str(error)
    fabric = fleet.fabric
    for name, answer in fleet.ask([*fabric.switches, *fabric.servers], HELD_MAP, Empty()).items():
        if isinstance(answer, HeldMap) and answer.map:
            held = decode_map(answer.map)
            if fingerprint(held.fabric) == fingerprint(fabric):
                maps[name] = held
    if not maps:
        raise Error(f"no agent or shim gives its map, and {cause}")
    best, *others = sorted(maps, key=lambda name: -maps[name].version)
    for name in others:
        if is_ahead(maps[name], maps[best]) and not is_ahead(maps[best], maps[name]):
            best = name
    warning = "no controller leads, so this is the newest map among those that answer"
    if rival := next((name for name in maps if is_ahead(maps[name], maps[best])), None):
        warning = f"no controller leads, and the map of {rival} has moves that this one lacks"
    return best, maps[best], warning


def _restore(fabric: Fabric, args: argparse.Namespace) -> None:
    backup = backups.read_backup(args.file, fabric)
    if args.state_dir:
        origin = secrets.token_hex(8)
        seed, kept = backups.seed(args.state_dir, backup, fabric, origin, args.dry_run)
        sentence = f"The controller in {args.state_dir} starts anew from map {seed.version}."
        outcome = Outcome(seed.version, (sentence,), kept=tuple(kept))
        ending = "Start the replicas once the same is done for each."
    else:
        credentials = Credentials.for_fabric(fabric, OPERATOR, pki_of(args, fabric))
        with ControllerClient(fabric, credentials, _RESTORE_TIMEOUT_S) as client:
            outcome = client.restore(backup, args.dry_run)
        ending = f"The map is at version {outcome.version}."
    if args.json:
        print_json(
            {
                "backup_version": backup.version,
                "version": outcome.version,
                "dry_run": args.dry_run,
                "changes": outcome.sentences,
                "kept": outcome.kept,
            }
        )
        return
    for sentence in outcome.sentences or ["The backup has nothing to bring back."]:
        print(printable(sentence))
    for sentence in outcome.kept:
        print(printable(f"Kept: {sentence}"))
    print("This was a dry run: nothing has changed." if args.dry_run else ending)
