"""`distcache replay`"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import get_args

from distcache_cli.arguments import at_least
from distcache_cli.output import add_json_option, print_json
from distcache_cli.progress import progress
from distcache_core.errors import Error
from distcache_lab.workloads.player import NEVER, Player, Tally
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.trace import Format, read_trace


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A trace has one key a line, or the seven columns of Twitter's cache traces; it may be "
        "compressed with gzip, bzip2, xz or zstd. The replay writes the trace's keys, under a "
        "prefix, and removes them at the end. It exits with status 1 if an answer was wrong."
    )
    add = parser.add_argument
    add("trace", type=Path, metavar="TRACE")
    add("--format", choices=get_args(Format), default="auto", help="default: auto")
    add("--seconds", type=at_least(0.1), help="play the trace in a loop for this long")
    add("--limit", type=at_least(1), metavar="N", help="use only the first N requests")
    add("--value-size", type=at_least(0), default=128, metavar="BYTES", help="default: 128")
    add("--prefix", help="put before every key (default: replay:RANDOM:)")
    add("--keep", action="store_true", help="leave the keys in the stores")
    add("--dry-run", action="store_true", help="only read the trace, and say what it holds")
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    if args.trace.exists() and not args.trace.is_file():
        raise Error(f"{args.trace} is not a regular file, and a trace is read more than once")

    def once() -> Iterator[Request]:
        return islice(read_trace(args.trace, args.format), args.limit)

    def looped() -> Iterator[Request]:
        while True:
            yield from once()

    verbs = {"get": 0, "set": 0, "delete": 0}
    for request in once():
        verbs[request.verb] += 1
    total = sum(verbs.values())
    if args.dry_run:
        counts = ", ".join(f"{count:,} {verb}" for verb, count in verbs.items())
        _report(args, {"requests": total, **verbs}, f"{total:,} requests: {counts}.")
        return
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
        {**asdict(tally), "keys": keys, "hit_share": tally.hit_share},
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
