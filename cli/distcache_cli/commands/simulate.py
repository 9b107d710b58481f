"""`distcache simulate`"""

from __future__ import annotations

import argparse
from dataclasses import asdict
from typing import get_args

from distcache_cli.arguments import at_least
from distcache_cli.output import add_json_option, print_json
from distcache_lab.simulator.settings import (
    ENTRIES_PER_SWITCH,
    OBJECTS,
    Mechanism,
    Settings,
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--mechanism", choices=get_args(Mechanism), default="adaptive", help="default: adaptive")
    for option, least, default, meaning in (
        ("--zipf", 0.0, 0.99, "the exponent of the keys' popularity; 0 is uniform"),
        ("--spines", 0, 32, "spine switches; 0 needs --racks 1"),
        ("--racks", 1, 32, "storage racks"),
        ("--servers", 1, 32, "servers in each rack"),
        ("--objects", 1, OBJECTS, "keys"),
        ("--write-ratio", 0.0, 0.0, "the share of requests that are writes"),
        ("--seed", 0, 0, "another seed places the keys differently"),
    ):
        described = f"{meaning} (default: {default})"
        add(option, type=at_least(least), default=default, metavar="N", help=described)
    add(
        "--cache-size",
        type=at_least(0),
        metavar="N",
        help=f"entries in both layers together (default: {ENTRIES_PER_SWITCH} a switch)",
    )
    add_capacity_options(parser, "a rack's servers together")
    add_json_option(parser)


def add_capacity_options(parser: argparse.ArgumentParser, switch_default: str) -> None:
    parser.add_argument(
        "--server-rate",
        type=at_least(1.0),
        default=Settings.server_rate,
        metavar="N",
        help="requests a second that a server can take (default: %(default).0f)",
    )
    parser.add_argument(
        "--switch-rate",
        type=at_least(1.0),
        metavar="N",
        help=f"the same for a spine or storage leaf (default: {switch_default})",
    )
    parser.add_argument(
        "--copy-cost",
        type=at_least(0.0),
        default=Settings.copy_cost,
        metavar="N",
        help="what a write costs its server for each copy, in requests (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    from distcache_lab.simulator.experiments import simulate_zipf

    size = args.cache_size
    if size is None:
        size = ENTRIES_PER_SWITCH * (args.spines + args.racks)
    result = simulate_zipf(
        Settings(args.mechanism, size, args.server_rate, args.switch_rate, args.copy_cost),
        *(args.zipf, args.spines, args.racks, args.servers),
        *(args.objects, args.write_ratio, args.seed),
    )
    servers = args.racks * args.servers
    if args.json:
        about = {"mechanism": args.mechanism, "total_servers": servers, "cache_size": size}
        print_json(about | asdict(result))
        return
    busiest = ", ".join(f"{layer} {share:.0%}" for layer, share in result.utilisation.items())
    print(
        f"throughput    {result.throughput:.1f} times one server's, with {servers} servers\n"
        f"best split    {result.optimal_throughput:.1f}\n"
        f"hits          {result.hit_share:.1%} of all; {result.spine_hit_share:.1%} in spines\n"
        f"bottleneck    {result.bottleneck}\n"
        f"busiest       {busiest}\n"
        f"extra copies  {result.extra_copies}, of {result.spread_keys} keys"
    )
