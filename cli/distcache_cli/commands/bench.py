"""`distcache bench`"""

from __future__ import annotations

import argparse
import importlib
import multiprocessing
import os
import platform
import subprocess
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path

import redis

from distcache_cli.arguments import at_least
from distcache_cli.output import add_json_option, console, print_json, printable, table
from distcache_core.errors import Error
from distcache_lab.bench.options import Options
from distcache_lab.bench.plot import draw
from distcache_lab.bench.results import Comparison, Figure, Result, Score, Skipped, losses
from distcache_lab.network.daemons import require_source
from distcache_lab.network.engines import xdp_obstacle
from distcache_lab.workloads.clusters import read_clusters
from distcache_lab.workloads.demo import demo_requests

SUITES = {
    "speed": "beside Redis and twemproxy, 2 minutes",
    "trace": "the demo's workload and a real trace, cache on and off, 3 minutes",
    "harm": "workloads that the cache cannot help, with it on and off, 5 minutes",
    "upkeep": "the CPU of a lab at rest and of an idle copy, 2 minutes",
    "commands": "19 commands through our proxy and twemproxy, 5 minutes",
    "mixes": "the traffic of five production clusters through both proxies, 4 minutes",
    "cluster": "beside Redis Cluster, 2 minutes",
    "views": "values of up to 1 KB and hashes from switches, 2 minutes",
    "balance": "32 rate-limited servers with the cache on and off, 8 minutes",
    "servers": "large values on 8 servers, with moving boundaries and replicas, 7 minutes",
    "recovery": "a new hot set, a killed spine and a killed leader, 1 minute",
    "scale": "the agent and the controller at full size, 20 seconds",
    "memory": "ten million distinct keys, 6 minutes",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Suites: " + "; ".join(f"{name}: {what}" for name, what in SUITES.items()) + "."
    add = parser.add_argument
    add(
        "--suite",
        action="append",
        choices=[*SUITES, "all"],
        help="may be repeated (default: speed)",
    )
    add("--match", default="", metavar="TEXT", help="only the cases with this in their names")
    add("--engine", choices=("auto", "user", "xdp"), default="auto", help="default: auto")
    add("--rounds", type=at_least(1), default=Options.rounds, metavar="N", help="default: 5")
    add("--seconds", type=at_least(0.01), default=Options.seconds, help="a turn (default: 0.5)")
    add(
        "--distinct-keys",
        type=at_least(1),
        default=Options.distinct_keys,
        metavar="N",
        help="for the memory suite (default: ten million)",
    )
    add(
        "--warm-up",
        type=at_least(0.01),
        default=Options.warm_up_s,
        metavar="SECONDS",
        help="before the cache is measured (default: 10)",
    )
    add(
        "--key-space",
        type=at_least(100),
        default=Options.key_space,
        metavar="N",
        help="for the harm, commands and mixes suites (default: a million)",
    )
    add("--workers", type=at_least(1), default=1, metavar="N", help="of our proxy (default: 1)")
    add("--trace", type=Path, metavar="FILE", help="a real trace, as `replay` takes it")
    add("--clusters", type=Path, metavar="FILE", help="the table of Twitter's cache clusters")
    add(
        "--rows",
        type=lambda text: tuple(text.split(",")),
        default=Options.rows,
        metavar="NAME,...",
        help=f"of that table (default: {','.join(Options.rows)})",
    )
    add(
        "--released",
        type=Path,
        metavar="DIR",
        help="an earlier release's source, for upkeep and views",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the ratios in this PNG, SVG or PDF file")
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    if args.plot and (
        args.plot.suffix not in (".png", ".svg", ".pdf") or not args.plot.parent.is_dir()
    ):
        raise Error(f"--plot: {args.plot} must end in .png, .svg or .pdf, in a folder that exists")
    engine = args.engine
    if engine == "auto":
        engine = "user" if xdp_obstacle() else "xdp"
    options = Options(
        engine,
        args.rounds,
        args.seconds,
        args.match,
        args.distinct_keys,
        args.warm_up,
        args.key_space,
        args.workers,
        args.trace,
        args.clusters,
        args.rows,
        args.released,
    )
    _check_files(options)
    suites = list(SUITES) if "all" in (args.suite or ()) else args.suite or ["speed"]
    results: list[Result] = []
    for suite in suites:
        # A suite moves into its lab for good, so each has a process of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            module = importlib.import_module(f"distcache_lab.bench.{suite}")
            try:
                results += process.submit(module.run, options).result()
            except (redis.RedisError, subprocess.TimeoutExpired, BrokenExecutor) as error:
                raise Error(f"the {suite} suite failed: {error}") from None
    if not results:
        raise Error(f"no case of {', '.join(suites)} has {args.match!r} in its name")
    comparisons = [result for result in results if isinstance(result, Comparison)]
    figures = [result for result in results if isinstance(result, Figure)]
    skipped = [result for result in results if isinstance(result, Skipped)]
    machine = f"{os.cpu_count()} CPUs, {platform.machine()}, Linux {platform.release()}"
    title = f"The {engine} software engine on {machine}"
    if args.json:
        print_json(
            {
                "engine": engine,
                "machine": machine,
                "comparisons": [asdict(comparison) for comparison in comparisons],
                "figures": [{**asdict(figure), "met": figure.met} for figure in figures],
                "skipped": [asdict(each) for each in skipped],
                "losses": losses(results),
            }
        )
    else:
        _show(title, comparisons, figures)
        _list("Skipped", [f"{each.case}: {each.reason}" for each in skipped])
        _list("Losses and missed targets", losses(results))
    if args.plot and comparisons:
        draw(comparisons, title, args.plot)


def _check_files(options: Options) -> None:
    """A mistake is better found now than after minutes of other suites."""
    if options.trace:
        demo_requests(options.trace)
    if options.clusters:
        read_clusters(options.clusters)
    if options.released:
        require_source(options.released)


def _list(heading: str, lines: list[str]) -> None:
    if lines:
        console().print(f"\n{heading}:", *(f"  {printable(line)}" for line in lines), sep="\n")


def _show(title: str, comparisons: list[Comparison], figures: list[Figure]) -> None:
    screen = console()
    screen.print(title, "")
    if comparisons:
        rows = []
        for result in comparisons:
            verdict = _verdict(result.target, result.met)
            rows.append((result.case, *_cells(result.ours), f"{result.ratio:.2f}", verdict))
            rows.append(("", *_cells(result.peer), "", ""))
        headings = ("case", "", "req/s", "spread", "p50 µs", "p99 µs", "CPU µs", "ratio", "target")
        screen.print(table(headings, rows), "")
    if figures:
        lines = (
            (
                f.name,
                f"{f.value:,.{_decimals(f.value)}f} {f.unit}",
                _verdict(f.at_most if f.at_least is None else f.at_least, f.met),
            )
            for f in figures
        )
        screen.print(table(("measure", "", "target"), lines))


def _decimals(value: float) -> int:
    return 0 if value % 1 == 0 or abs(value) >= 100 else 2 if abs(value) >= 1 else 3


def _cells(score: Score) -> tuple[str, ...]:
    latencies = (f"{microseconds:,.0f}" for microseconds in (score.p50_us, score.p99_us))
    rate = f"{score.per_second:,.0f}"
    return score.name, rate, f"{score.spread:.0%}", *latencies, f"{score.cpu_us:.1f}"


def _verdict(target: float | None, met: bool) -> str:
    return "" if target is None else f"{target:g} {'met' if met else 'MISSED'}"
