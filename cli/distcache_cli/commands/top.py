"""`distcache top`"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from distcache_cli.arguments import at_least
from distcache_cli.commands import add_fabric_options
from distcache_cli.fleet import Fleet
from distcache_cli.load import LoadMeter
from distcache_cli.output import add_json_option, console, print_json, printable, table
from distcache_cli.subjects import command_text
from distcache_core.errors import Error

MAX_KEYS = 1000
MAX_INTERVAL_S = 3600
_BAR_CELLS = 20
_LIVE_KEY_CELLS = 40
# The lines of the live view that are not rows of switches, servers or keys.
_FRAME_LINES = 10

Rows = dict[str, dict[str, Any]]


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--interval", type=at_least(0.1), default=2.0, metavar="SECONDS", help="default: 2")
    add("--count", type=at_least(0), metavar="N", help="print N snapshots; 0 for no end")
    add("--keys", type=at_least(0), default=10, metavar="N", help="keys to list (default: 10)")
    parser.epilog = "Live on a terminal, until Ctrl-C. Piped or with --json, one snapshot."
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    if args.keys > MAX_KEYS or args.interval > MAX_INTERVAL_S:
        raise Error(f"--keys is at most {MAX_KEYS}, and --interval at most {MAX_INTERVAL_S}.")
    screen = console()
    with Fleet.from_args(args) as fleet:
        snapshots = _snapshots(LoadMeter(fleet), args)
        interactive = screen.is_terminal and not screen.is_dumb_terminal
        if interactive and not args.json and args.count is None:
            live = Live("Measuring...", console=screen, screen=True, refresh_per_second=2)
            with suppress(KeyboardInterrupt), live:
                for snapshot in snapshots:
                    live.update(_view(snapshot, screen.height), refresh=True)
            return
        for number, snapshot in enumerate(
            islice(snapshots, 1 if args.count is None else args.count or None)
        ):
            if args.json:
                print_json(snapshot)
            else:
                screen.print(*([""] if number else []), _view(snapshot, None))
            sys.stdout.flush()


def _snapshots(meter: LoadMeter, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    while True:
        time.sleep(args.interval)
        yield meter.snapshot(args.keys)


def _view(snapshot: dict[str, Any], height: int | None) -> RenderableType:
    """With a `height`, each table is cut to its share of the screen, and has bars."""
    share = snapshot["hit_share"]
    cache = {True: "", False: " The cache is off.", None: " No controller answers."}
    parts: list[RenderableType] = [
        Text(
            f"{printable(snapshot['fabric'])}: {snapshot['reads_per_s']:,.0f} reads/s, "
            + ("" if share is None else f"{share:.1%} from switches, ")
            + f"{snapshot['writes_per_s']:,.0f} writes/s.{cache[snapshot['cache_enabled']]}",
            "bold",
        )
    ]
    switches, servers = snapshot["switches"], snapshot["servers"]
    hot, uncached = snapshot["hot_keys"], snapshot["hot_uncached_keys"]
    limits = _share_out(height, [len(rows) for rows in (switches, servers, hot, uncached)])
    for noun, rows, loads, limit in (
        ("switch", switches, ("requests", "hits"), limits[0]),
        ("server", servers, ("reads", "writes"), limits[1]),
    ):
        parts += ["", _load_table(noun, rows, loads, limit, bars=height is not None)]
    if hot:
        keys = (
            (
                _name(row, height),
                _number(row["reads_per_s"]),
                row["parts"],
                row["server"],
                ",".join(row["switches"]),
            )
            for row in hot[: limits[2]]
        )
        parts += ["", table(("hot key", "reads/s", "parts", "server", "cached in"), keys)]
    if uncached:
        others = (
            (_name(row, height), row["server"], row["reason"]) for row in uncached[: limits[3]]
        )
        parts += ["", table(("hot, not cached", "server", "because"), others)]
    return Group(*parts)


def _share_out(height: int | None, wanted: list[int]) -> list[int]:
    limits = list(wanted)
    while height is not None and sum(limits) > max(height - _FRAME_LINES, len(limits)):
        limits[limits.index(max(limits))] -= 1
    return limits


def _load_table(
    noun: str, rows: Rows, loads: tuple[str, str], limit: int, bars: bool
) -> RenderableType:
    summed = loads if noun == "server" else loads[:1]
    load = {name: sum(row[f"{kind}_per_s"] or 0 for kind in summed) for name, row in rows.items()}
    names, most = list(rows), max(load.values(), default=0) or 1
    if limit < len(names):
        names = sorted(names, key=lambda name: (not rows[name]["trouble"], -load[name]))[:limit]
        noun += f" ({limit} of {len(rows)})"

    def remark(name: str) -> Text:
        if trouble := rows[name]["trouble"]:
            return Text(printable(trouble), "red", no_wrap=bars, overflow="ellipsis")
        if (state := rows[name].get("state", "up")) not in ("up", "unknown"):
            return Text(state, "yellow")
        return Text("|" * round(_BAR_CELLS * load[name] / most) if bars else "", "cyan")

    cells = (
        (
            name,
            *(_number(rows[name][f"{kind}_per_s"]) for kind in loads),
            _number(rows[name]["cached_keys"]),
            remark(name),
        )
        for name in names
    )
    return table((noun, *(f"{kind}/s" for kind in loads), "cached keys", ""), cells)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f}"


def _name(row: dict[str, Any], height: int | None) -> Text:
    name = Text(f"(id {row['id']})" if row["key"] is None else row["key"])
    place = f" (db {row['database']})" if row["database"] else ""
    command = Text(f"{place} {command_text(row)}".rstrip(), "cyan")
    if height is not None:
        # The command tells a key's rows apart, so a long key leaves it room.
        command.truncate(
            max(_LIVE_KEY_CELLS - name.cell_len, _LIVE_KEY_CELLS // 2), overflow="ellipsis"
        )
        name.truncate(_LIVE_KEY_CELLS - command.cell_len, overflow="ellipsis")
    return name + command
