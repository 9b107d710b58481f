"""`distcache simulate`"""

from __future__ import annotations

import argparse
from dataclasses import asdict
from typing import get_args

from distcache_cli.arguments import at_least
from distcache_cli.output import add_json_option, print_json
from distcache_lab.simulator.rebalancing.scenario import Scenario
from distcache_lab.simulator.settings import (
    ENTRIES_PER_SWITCH,
    OBJECTS,
    VALUE_BYTES,
    Mechanism,
    Settings,
    SimulationError,
)

_OF_REBALANCING = ("load_threshold", "low_share", "drift", "intervals")
_OF_BOTH = ("zipf", "objects", "seed", "json", "rebalancing")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--mechanism", choices=get_args(Mechanism), default="adaptive", help="default: adaptive")
    for option, least, default, meaning in (
        ("--zipf", 0.0, 0.99, "the exponent of the keys' popularity; 0 is uniform"),
        ("--spines", 0, 32, "spine switches; 0 needs --racks 1"),
        ("--racks", 1, 32, "storage racks"),
        ("--servers", 1, 32, "servers in each rack"),
        ("--write-ratio", 0.0, 0.0, "the share of requests that are writes"),
        ("--value-size", 0, VALUE_BYTES, "bytes in a value"),
        ("--seed", 0, 0, "another seed places the keys differently"),
    ):
        described = f"{meaning} (default: {default})"
        add(option, type=at_least(least), default=default, metavar="N", help=described)
    add(
        "--objects",
        type=at_least(1),
        metavar="N",
        help=f"keys (default: {OBJECTS}, or {Scenario.objects} with --rebalancing)",
    )
    add(
        "--cache-size",
        type=at_least(0),
        metavar="N",
        help=f"entries in both layers together (default: {ENTRIES_PER_SWITCH} a switch)",
    )
    add_capacity_options(parser, "a rack's servers together")
    add_json_option(parser)
    add = parser.add_argument_group("rebalancing among servers, with no switches").add_argument
    add(
        "--rebalancing",
        action="store_true",
        help="compare Meezan with consistent hashing, SPORE and APAC over a day",
    )
    for option, least, default, meaning in (
        ("--load-threshold", 1, Scenario.load_threshold, "a server's requests in an interval"),
        ("--low-share", 0.0, Scenario.low_share, "of that, below which baselines remove a server"),
        ("--drift", 0.0, Scenario.drift, "the share of popular keys replaced in an interval"),
        ("--intervals", 1, Scenario.intervals, "in the day"),
    ):
        described = f"{meaning} (default: {default})"
        add(option, type=at_least(least), default=default, metavar="N", help=described)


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
    _refuse_options_of_the_other_model(args)
    if args.rebalancing:
        _compare_rebalancing(args)
    else:
        _simulate_switches(args)


def _refuse_options_of_the_other_model(args: argparse.Namespace) -> None:
    parser = argparse.ArgumentParser()
    configure(parser)
    for name, default in vars(parser.parse_args([])).items():
        is_foreign = name not in _OF_BOTH and (name in _OF_REBALANCING) != args.rebalancing
        if is_foreign and getattr(args, name) != default:
            relation = "has no meaning with" if args.rebalancing else "needs"
            raise SimulationError(f"--{name.replace('_', '-')} {relation} --rebalancing.")


def _compare_rebalancing(args: argparse.Namespace) -> None:
    from distcache_lab.simulator.rebalancing.comparison import compare

    options = {name: getattr(args, name) for name in _OF_REBALANCING}
    scenario = Scenario(args.zipf, args.objects or Scenario.objects, seed=args.seed, **options)
    results = compare(scenario)
    if args.json:
        print_json(asdict(scenario) | {"policies": {n: asdict(m) for n, m in results.items()}})
        return
    print("policy        imbalance  servers  overload  server changes  data moved  replication")
    for name, m in results.items():
        print(
            f"{name:12}  {m.imbalance:9.2f}  {m.servers:7.1f}  {m.overload:8.2%}  "
            f"{m.server_changes:14.2f}  {m.data_moved:10.2%}  {m.replication_overhead:11.2%}"
        )


def _simulate_switches(args: argparse.Namespace) -> None:
    from distcache_lab.simulator.experiments import simulate_zipf

    size = args.cache_size
    if size is None:
        size = ENTRIES_PER_SWITCH * (args.spines + args.racks)
    result = simulate_zipf(
        Settings(args.mechanism, size, args.server_rate, args.switch_rate, args.copy_cost),
        *(args.zipf, args.spines, args.racks, args.servers),
        *(args.objects or OBJECTS, args.write_ratio, args.seed, args.value_size),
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
