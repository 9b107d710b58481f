"""`distcache replay`"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice
from pathlib import Path

from distcache_cli.arguments import at_least
from distcache_cli.output import add_json_option, print_json
from distcache_cli.progress import progress
from distcache_cli.trace_options import add_trace_options, tell, trace_from
from distcache_core.errors import Error
from distcache_lab.workloads.player import NEVER, Player, Tally
from distcache_lab.workloads.request import Request

MAX_PIPED_REQUESTS = 2_000_000
MAX_PIPED_BYTES = 256 << 20
"""Of keys. A trace is played after it is loaded, so what a pipe gives is held in memory."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A trace has one key a line, the output of MONITOR, columns, JSON Lines or libCacheSim's "
        "oracleGeneral; it may be "
        "compressed with gzip, bzip2, xz or zstd. The replay writes the trace's keys, under a "
        "prefix, and removes them at the end. It exits with status 1 if an answer was wrong."
    )
    add = parser.add_argument
    add("trace", type=Path, metavar="TRACE", help="a file, or - for standard input")
    add_trace_options(parser)
    add("--seconds", type=at_least(0.1), help="play the trace in a loop for this long")
    add("--limit", type=at_least(1), metavar="N", help="use only the first N requests")
    add("--value-size", type=at_least(0), default=128, metavar="BYTES", help="default: 128")
    add("--prefix", help="put before every key (default: replay:RANDOM:)")
    add("--keep", action="store_true", help="leave the keys in the stores")
    add("--dry-run", action="store_true", help="only read the trace, and say what it holds")
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    trace = trace_from(args, args.trace, args.limit)
    held: list[Request] = []
    size = 0
    for count, request in enumerate(trace, start=1):
        if trace.is_repeatable:
            continue
        if not args.dry_run:
            held.append(request)
            size += len(request.key)
        if size > MAX_PIPED_BYTES or (count > MAX_PIPED_REQUESTS and (held or not args.limit)):
            raise Error(
                f"a pipe is read only up to {count - 1:,} requests. Save it to a file, or take "
                "fewer with --limit."
            )
    summary, total = trace.summary, trace.summary.requests
    tell(summary, args.json)
    if args.dry_run:
        if args.json:
            print_json({"requests": total, **summary.verbs, "trace": summary.fields()})
        return

    def once() -> Iterator[Request]:
        # A capture may still be growing, and only what was loaded can be checked.
        return iter(held) if held else islice(trace.uncounted(), total)

    def looped() -> Iterator[Request]:
        while True:
            yield from once()

    prefix = f"replay:{os.urandom(4).hex()}:" if args.prefix is None else args.prefix
    player = Player(os.fsencode(prefix), args.value_size)
    with progress("Loading") as show:
        player.load(once(), lambda done, keys: show(done / keys, f"{keys:,} keys"))
    keys = player.key_count
    try:
        with progress("Playing") as show:

            def on_tally(so_far: Tally) -> None:
                done = (so_far.reads + so_far.writes) / total
                show(so_far.seconds / args.seconds if args.seconds else done, state_of(so_far))

            tally = player.play(
                looped() if args.seconds else once(), args.seconds or NEVER, on_tally
            )
    except KeyboardInterrupt:
        if not args.keep:
            player.unload()
        raise
    if not args.keep:
        player.unload()
    reads = max(tally.reads, 1)
    _report(
        args,
        {**asdict(tally), "keys": keys, "hit_share": tally.hit_share, "trace": summary.fields()},
        f"{tally.reads:,} reads and {tally.writes:,} writes of {keys:,} keys in "
        f"{tally.seconds:.1f} s ({tally.per_second:,.0f} a second).\n"
        f"Spines answered {tally.spine_hits / reads:.1%} of the reads, and leaves "
        f"{tally.leaf_hits / reads:.1%}.\nWrong answers: {tally.wrong_answers}",
    )
    if tally.wrong_answers:
        raise Error(f"{tally.wrong_answers} answers were wrong")


def state_of(tally: Tally) -> str:
    return f"{tally.per_second:,.0f} requests/s, {tally.hit_share:.0%} from switches"


def _report(args: argparse.Namespace, result: dict[str, object], text: str) -> None:
    if args.json:
        print_json(result)
    else:
        print(text)
