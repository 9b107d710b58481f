"""`distcache import`"""

from __future__ import annotations

import argparse
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

from distcache import Error
from distcache_cli.arguments import at_least, database
from distcache_cli.migration.address import Address, hide_stray_arguments, parse_addresses
from distcache_cli.migration.copying import VERDICTS, copy_all
from distcache_cli.migration.journal import Journal
from distcache_cli.migration.link import PATIENCE_S
from distcache_cli.migration.source import Source
from distcache_cli.migration.survey import other_databases, survey
from distcache_cli.migration.target import Target
from distcache_cli.output import add_json_option, print_json, printable
from distcache_core.databases import out_of_range

DEFAULT_STATE = "distcache-import.state"
MAX_PASSES = 3
"""A cluster is read again if keys moved between its nodes meanwhile."""


def configure(parser: argparse.ArgumentParser) -> None:
    hide_stray_arguments(parser)
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="HOST:PORT, or a redis(s):// or unix:// URL")
    add("--password-file", metavar="FILE", help="the sources' password")
    add(
        "--database",
        type=at_least(0),
        metavar="N",
        help="the one to take, where a URL does not say",
    )
    add(
        "--into-database",
        type=database,
        default=0,
        metavar="N",
        help="the fabric's database for the one that is taken (default: 0)",
    )
    add("--only-listed", action="store_true", help="do not look for a cluster's other primaries")
    add(
        "--wait",
        type=at_least(0.0),
        default=PATIENCE_S,
        metavar="SECONDS",
        help=f"for a source that is loading, busy or full of clients (default: {PATIENCE_S:g})",
    )
    add("--match", metavar="PATTERN", help="copy only the keys that match, as in SCAN")
    add("--replace", action="store_true", help="overwrite keys that the fabric already has")
    add(
        "--state",
        type=Path,
        default=Path(DEFAULT_STATE),
        metavar="FILE",
        help=f"where progress is kept (default: ./{DEFAULT_STATE})",
    )
    add("--restart", action="store_true", help="start from the beginning, whatever that file says")
    add("--config", metavar="FILE", help="the client file (default: $DISTCACHE_CONFIG)")
    add("--timeout", type=at_least(0.01), default=10.0, metavar="SECONDS", help="default: 10")
    add_json_option(parser)
    parser.epilog = "Run the same command again to go on after an interruption."


def run(args: argparse.Namespace) -> None:
    addresses = parse_addresses(args.sources, args.password_file, args.database)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with Target(args.config, timeout=args.timeout) as target:
        target.replace = args.replace
        task = [target.identity, ascii(args.match), str(args.replace)]
        task += [f"into {args.into_database}"] if args.into_database else []
        journal = Journal(args.state, task, addresses, args.restart)
        counts, left = _import(addresses, target, journal, args)
    journal.remove()
    _report(journal, counts, left, args.json)


def _import(
    addresses: list[Address], target: Target, journal: Journal, args: argparse.Namespace
) -> tuple[dict[str, int], dict[str, str]]:
    """The number of keys with each verdict, and what was left besides single keys."""
    match = None if args.match is None else os.fsencode(args.match)
    found = survey(addresses, args.wait, args.only_listed)
    room = target.count_databases()
    if args.into_database >= room:
        raise Error(out_of_range(room).removeprefix("ERR "))
    # The others keep their numbers only where database 0 does.
    others = other_databases(found.nodes, args.wait, match, 1 if args.into_database else room)
    left = found.left | others.left
    copied_before = 0
    for number in range(1, MAX_PASSES + 1):
        nodes = [replace(node, into=args.into_database) for node in found.nodes] + others.nodes
        copy_all([Source(node, args.wait) for node in nodes], target, journal, match)
        layouts = {node.layout for node in found.nodes}
        if not any(layouts):
            break
        found = survey(addresses, args.wait, args.only_listed)
        if (now := {node.layout for node in found.nodes}) == layouts:
            break
        if number == MAX_PASSES:
            left["any keys that moved between a cluster's nodes"] = (
                f"slots moved during each of {MAX_PASSES} passes. Import again once they rest"
            )
        else:
            stale = [state for state in journal.sources.values() if state.layout not in now]
            copied_before += sum(state.counts.get("copied", 0) for state in stale)
    counts = {verdict: journal.total(verdict) for verdict in VERDICTS}
    # What one pass has copied, the next finds in the fabric.
    twice = min(copied_before, counts["kept"])
    return counts | {"copied": counts["copied"] + twice, "kept": counts["kept"] - twice}, left


def _report(journal: Journal, counts: dict[str, int], left: dict[str, str], as_json: bool) -> None:
    failures = {key: why for each in journal.sources.values() for key, why in each.failures.items()}
    if as_json:
        sources = list(journal.sources)
        print_json(
            {
                **counts,
                "resumed": journal.resumed,
                "failures": failures,
                "sources": sources,
                "left": left,
            }
        )
    else:
        print(f"Read {printable(', '.join(journal.sources))}.")
        print(
            "Copied {copied:,} keys. Kept {kept:,} that the fabric already had. "
            "{expired:,} expired on the way.".format(**counts)
        )
        for key, why in failures.items():
            print(f"Not copied: {key}: {printable(why)}")
    causes = [f"left {what}: {why}" for what, why in left.items()]
    if counts["failed"]:
        causes.insert(0, f"{counts['failed']:,} of the keys could not be copied")
    if causes:
        raise Error("\n".join(causes))
