"""`distcache plan`"""

from __future__ import annotations

import argparse
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import get_args

from distcache_cli.arguments import at_least
from distcache_cli.commands import DEFAULT_FABRIC_FILE, fabric_path
from distcache_cli.commands.simulate import add_capacity_options
from distcache_cli.output import add_json_option, console, print_json, table
from distcache_core.fabric_file import load_fabric
from distcache_lab.simulator.settings import OBJECTS, VALUE_BYTES, SimulationError
from distcache_lab.workloads.trace import Format, read_trace

TRACE_REQUESTS = 5_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    where = f"the fabric file (default: $DISTCACHE_FABRIC, else ./{DEFAULT_FABRIC_FILE})"
    add("file", nargs="?", metavar="FILE", help=where)
    add("--fabric", metavar="FILE", help="the same, as other commands take it")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--trace", type=Path, help="a workload, in a format that replay reads")
    source.add_argument("--zipf", type=at_least(0.0), metavar="S", help="or a Zipf exponent")
    add("--format", choices=get_args(Format), default="auto", help="the trace's (default: auto)")
    for option, least, default, meaning in (
        ("--limit", 1, TRACE_REQUESTS, "the most requests to read from the trace"),
        ("--value-size", 0, VALUE_BYTES, "bytes in a value, where the trace does not say"),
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
    fabric = load_fabric(fabric_path(args))
    listed = planner.keys_needed(fabric)
    if args.trace is None:
        objects, write_ratio = args.objects or OBJECTS, args.write_ratio or 0.0
        workload = zipf_workload(fabric, args.zipf, objects, listed, write_ratio, args.value_size)
    elif args.objects is not None or args.write_ratio is not None:
        raise SimulationError("--objects and --write-ratio go with --zipf; a trace has its own.")
    else:
        requests = islice(read_trace(args.trace, args.format), args.limit)
        workload = trace_workload(fabric, requests, listed, args.value_size)
    plan = planner.plan(fabric, workload, args.server_rate, args.switch_rate, args.copy_cost)
    if args.json:
        print_json(asdict(plan))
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
