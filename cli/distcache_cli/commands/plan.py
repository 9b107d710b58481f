"""`distcache plan`"""

from __future__ import annotations

import argparse
import re
from dataclasses import asdict
from pathlib import Path

from distcache_cli.arguments import at_least
from distcache_cli.commands import DEFAULT_FABRIC_FILE, fabric_path
from distcache_cli.commands.simulate import add_capacity_options
from distcache_cli.migration.address import hide_stray_arguments, parse_addresses
from distcache_cli.output import add_json_option, console, print_json, table
from distcache_cli.sampling import sample
from distcache_cli.trace_options import add_trace_options, tell, trace_from
from distcache_core.fabric_file import load_fabric
from distcache_lab.simulator.settings import OBJECTS, VALUE_BYTES, SimulationError

TRACE_REQUESTS = 5_000_000
SAMPLE_S = 10.0


def configure(parser: argparse.ArgumentParser) -> None:
    hide_stray_arguments(parser)
    add = parser.add_argument
    where = f"the fabric file (default: $DISTCACHE_FABRIC, else ./{DEFAULT_FABRIC_FILE})"
    add("file", nargs="?", metavar="FILE", help=where)
    add("--fabric", metavar="FILE", help="the same, as other commands take it")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--trace", type=Path, help="a workload as replay reads it; - is stdin")
    source.add_argument("--zipf", type=at_least(0.0), metavar="S", help="or a Zipf exponent")
    source.add_argument(
        "--from",
        dest="live",
        action="append",
        metavar="URL",
        help="or a live Redis to sample with MONITOR, which slows it; repeat it for each shard",
    )
    add("--seconds", type=at_least(0.1), help=f"with --from: how long (default: {SAMPLE_S:g})")
    add("--password-file", metavar="FILE", help="with --from: the server's password")
    add("--only-listed", action="store_true", help="with --from: not a cluster's other primaries")
    add_trace_options(parser)
    for option, least, default, meaning in (
        ("--limit", 1, TRACE_REQUESTS, "the most requests to read from the trace"),
        (
            "--value-size",
            0,
            VALUE_BYTES,
            "bytes in a value or a reply, where the trace does not say",
        ),
    ):
        described = f"{meaning} (default: {default})"
        add(option, type=at_least(least), default=default, metavar="N", help=described)
    add("--objects", type=at_least(1), metavar="N", help=f"with --zipf: keys (default: {OBJECTS})")
    add("--write-ratio", type=at_least(0.0), metavar="W", help="with --zipf (default: 0)")
    add_capacity_options(parser, "1e9 for a Tofino, 1e6 for a software switch")
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    from distcache_lab.simulator import planner
    from distcache_lab.simulator.workload import trace_workload, zipf_workload

    args.fabric = args.file or args.fabric
    if any(re.match(r"(?i)(rediss?|unix):/", str(path)) for path in (args.fabric, args.trace)):
        # The error for a missing file would show the URL's password.
        raise SimulationError("a URL stands where a file should. Put --from before each URL.")
    fabric = load_fabric(fabric_path(args))
    listed = planner.keys_needed(fabric)
    summary = None
    if not args.live and (args.seconds or args.password_file or args.only_listed):
        raise SimulationError("--seconds, --password-file and --only-listed go with --from.")
    if args.zipf is not None:
        objects, write_ratio = args.objects or OBJECTS, args.write_ratio or 0.0
        workload = zipf_workload(fabric, args.zipf, objects, listed, write_ratio, args.value_size)
    elif args.objects is not None or args.write_ratio is not None:
        raise SimulationError("--objects and --write-ratio go with --zipf; a trace has its own.")
    elif args.live:
        addresses = parse_addresses(args.live, args.password_file, args.database)
        requests, summary = sample(
            addresses, args.seconds or SAMPLE_S, args.limit, args.only_listed
        )
        workload = trace_workload(fabric, requests, listed, args.value_size)
    else:
        trace = trace_from(args, args.trace, args.limit)
        workload = trace_workload(fabric, trace, listed, args.value_size)
        summary = trace.summary
    if summary:
        tell(summary, args.json)
    plan = planner.plan(fabric, workload, args.server_rate, args.switch_rate, args.copy_cost)
    if args.json:
        print_json(asdict(plan) | ({"trace": summary.fields()} if summary else {}))
        return
    rows = (
        (
            f"{size.cache_entries or 'no cache'}",
            f"{size.hit_share:.1%}",
            f"{size.requests_per_s:,.0f}",
            f"{size.gain:.2f}",
            size.bottleneck,
        )
        for size in plan.sizes
    )
    console().print(table(("ENTRIES A SWITCH", "HITS", "REQUESTS/S", "GAIN", "BOTTLENECK"), rows))
    print("", *plan.advice, sep="\n")
