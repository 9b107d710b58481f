"""`distcache demo`"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import asdict
from itertools import cycle
from pathlib import Path
from typing import Any

from rich.text import Text

from distcache_cli.arguments import at_least
from distcache_cli.commands.lab import add_lab_options, lab_from
from distcache_cli.commands.replay import state_of
from distcache_cli.fleet import Fleet
from distcache_cli.output import add_json_option, console, print_json, printable, table
from distcache_cli.progress import progress
from distcache_cli.trace_options import add_trace_options, tell, trace_from
from distcache_core.errors import Error
from distcache_lab.workloads.demo import (
    MAX_TRACE_REQUESTS,
    ZIPF_EXPONENT,
    ZIPF_OBJECTS,
    demo_requests,
)
from distcache_lab.workloads.player import Player
from distcache_lab.workloads.request import Request

BAR_COLUMNS = 36


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trace",
        type=Path,
        metavar="FILE",
        help=f"play this trace's first {MAX_TRACE_REQUESTS:,} requests in a loop "
        f"(default: Zipf {ZIPF_EXPONENT})",
    )
    parser.add_argument(
        "--seconds",
        type=at_least(0.5),
        default=5.0,
        help="the length of each measurement; the cache warms for twice as long (default: 5)",
    )
    add_trace_options(parser)
    add_lab_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    if args.trace:
        trace = trace_from(args, args.trace, MAX_TRACE_REQUESTS)
        requests = list(trace)
        tell(trace.summary, args.json)
        workload = f"{printable(args.trace.name)}, {len(requests):,} requests in a loop"
    else:
        requests = demo_requests(None)
        workload = f"Zipf {ZIPF_EXPONENT} over {ZIPF_OBJECTS:,} keys"
    with lab_from(args) as lab:
        lab.enter("client0")
        with Fleet(lab.fabric, lab.directory.pki("operator")) as fleet:
            report = {"workload": workload, "engine": lab.engine}
            report |= _measure(fleet, requests, args.seconds)
    if args.json:
        print_json(report | ({"trace": trace.summary.fields()} if args.trace else {}))
    else:
        _draw(report)
    if report["wrong_answers"]:
        raise Error(f"{report['wrong_answers']} answers were wrong")


def _measure(fleet: Fleet, requests: Sequence[Request], seconds: float) -> dict[str, Any]:
    player, endless = Player(), cycle(requests)

    def served() -> dict[str, int]:
        return {
            name: shim.events.get("reads", 0) + shim.events.get("writes", 0)
            for name, shim in fleet.servers().items()
        }

    def phase(title: str, length_s: float) -> dict[str, Any]:
        before = served()
        with progress(title) as show:
            tally = player.play(
                endless, length_s, lambda t: show(t.seconds / length_s, state_of(t))
            )
        return {
            **asdict(tally),
            "per_second": tally.per_second,
            "hit_share": tally.hit_share,
            "server_requests": {name: count - before[name] for name, count in served().items()},
        }

    fleet.controllers.wait_applied(fleet.controllers.set_cache(False).version)
    with progress("Loading Redis") as show:
        player.load(requests, lambda done, keys: show(done / keys, f"{keys:,} keys"))
    phases = {"cache_off": phase("Cache off", seconds)}
    fleet.controllers.wait_applied(fleet.controllers.set_cache(True).version)
    phases["warm_up"] = phase("Warming up", 2 * seconds)
    phases["cache_on"] = phase("Cache on", seconds)
    return {
        **phases,
        "ratio": phases["cache_on"]["per_second"] / phases["cache_off"]["per_second"],
        "wrong_answers": sum(p["wrong_answers"] for p in phases.values()),
    }


def _draw(report: dict[str, Any]) -> None:
    screen = console()
    block = "█" if screen.encoding.startswith("utf") else "#"
    screen.print(f"\n{report['workload']}, on the {report['engine']} engine")
    shares = {name: _shares(report[name]) for name in ("cache_off", "cache_on")}
    widest = max(share for phase in shares.values() for share in phase.values())
    for name, title in (("cache_off", "Cache off"), ("cache_on", "Cache on")):
        phase = report[name]
        screen.print(Text(f"\n{title}: {phase['per_second']:,.0f} requests a second", "bold"))
        rows = (
            (
                node,
                f"{share:6.1%}",
                Text(
                    block * round(BAR_COLUMNS * share / widest),
                    "red" if node in phase["server_requests"] else "green",
                ),
            )
            for node, share in shares[name].items()
        )
        screen.print(table(("answered by", " share", ""), rows))
    checked = sum(report[name]["reads"] for name in ("cache_off", "warm_up", "cache_on"))
    screen.print(f"\nSwitches answered {report['cache_on']['hit_share']:.1%} of the reads.")
    screen.print(f"With the cache on, the rate is {report['ratio']:.2f} times that with it off.")
    screen.print(f"Wrong answers: {report['wrong_answers']} of {checked:,}")


def _shares(phase: dict[str, Any]) -> dict[str, float]:
    counts = {"spines": phase["spine_hits"], "leaves": phase["leaf_hits"]}
    total = max(phase["reads"] + phase["writes"], 1)
    return {node: count / total for node, count in (counts | phase["server_requests"]).items()}
