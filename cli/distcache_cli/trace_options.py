"""The options that say how a trace is read, which `plan`, `replay` and `demo` share."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import get_args

from distcache_cli.arguments import at_least
from distcache_cli.output import printable
from distcache_lab.workloads.trace import Format, Trace
from distcache_lab.workloads.traces.fields import ROLES
from distcache_lab.workloads.traces.summary import Summary


def add_trace_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--format", choices=get_args(Format), default="auto", help="the trace's (default: auto)")
    add(
        "--columns",
        type=_columns,
        metavar="ROLE=COLUMN,...",
        help=f"the heading or number of the trace's {', '.join(ROLES)}, as in key=2,size=bytes",
    )
    add("--database", type=at_least(0), metavar="N", help="the only one to take from MONITOR")


def trace_from(args: argparse.Namespace, path: Path, limit: int | None) -> Trace:
    return Trace(path, args.format, limit, args.columns, args.database)


def tell(summary: Summary, as_json: bool) -> None:
    """Beside JSON, the words go to standard error."""
    lines = map(printable, summary.text().split("\n"))
    print(*lines, sep="\n", file=sys.stderr if as_json else sys.stdout, flush=True)


def _columns(text: str) -> dict[str, str]:
    chosen = {}
    for part in text.split(","):
        role, equals, column = (each.strip() for each in part.partition("="))
        if role not in ROLES or not equals or len(column) > 200:
            raise argparse.ArgumentTypeError(
                f"{part!r} is not ROLE=COLUMN, with a role among {', '.join(ROLES)}"
            )
        chosen[role] = column
    return chosen
