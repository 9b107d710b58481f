"""Runs the papers' experiments. `make figures` draws them, and keeps the numbers beside them."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from distcache_controller.remap import first_map
from distcache_lab.simulator.experiments import fail_spines, simulate_zipf
from distcache_lab.simulator.rebalancing import figure as rebalancing
from distcache_lab.simulator.settings import (
    ENTRIES_PER_SWITCH,
    OBJECTS,
    Mechanism,
    Settings,
    even_fabric,
)
from distcache_lab.simulator.workload import keys_to_list, zipf_workload

NAMES: dict[Mechanism, str] = {
    "nocache": "NoCache",
    "partition": "CachePartition",
    "replication": "CacheReplication",
    "distcache": "DistCache",
    "adaptive": "Adaptive",
}
STYLES = ("x:", "s-.", "^--", "o-", ".-")
FAILURES_AT_S = (5, 10, 15, 20)
RESTORED_AT_S = 40
GRACE_S = 10.0


@dataclass(frozen=True)
class Figure:
    title: str
    x_label: str
    xs: Sequence[float]
    series: Mapping[str, Sequence[float]]
    log_y: bool = False


@cache
def throughput(mechanism: Mechanism, zipf: float, racks: int, size: int, writes: float) -> float:
    settings = Settings(mechanism, size)
    return simulate_zipf(settings, zipf, racks, racks, write_ratio=writes).throughput


def _sweep(
    title: str,
    x_label: str,
    xs: Sequence[float],
    point: Callable[[float], tuple[float, int, int, float]],
    log_y: bool = False,
) -> Figure:
    """`point` gives the exponent, the racks, the cache size and the write ratio."""
    series = {name: [throughput(m, *point(x)) for x in xs] for m, name in NAMES.items()}
    return Figure(title, x_label, xs, series, log_y)


def skew() -> Figure:
    return _sweep("Skew", "Zipf exponent", (0, 0.9, 0.95, 0.99), lambda x: (x, 32, 6400, 0))


def cache_size() -> Figure:
    sizes = (64, 160, 640, 6400)
    return _sweep("Cache size", "entries in all switches", sizes, lambda x: (0.99, 32, int(x), 0))


def scale() -> Figure:
    def point(racks: float) -> tuple[float, int, int, float]:
        return 0.99, int(racks), 2 * ENTRIES_PER_SWITCH * int(racks), 0

    return _sweep("Scale", "racks of 32 servers, and spines", (8, 16, 32, 64, 128), point)


def _writes(zipf: float, size: int) -> Figure:
    title, ratios = f"Writes, at Zipf {zipf} with {size} entries", (0, 0.02, 0.1, 0.2, 0.5, 1)
    return _sweep(title, "write ratio", ratios, lambda x: (zipf, 32, size, x), log_y=True)


def failures() -> Figure:
    """The spines that fail are those of the hottest keys."""
    fabric = even_fabric(32, 32, 32)
    fabric = replace(fabric, tuning=replace(fabric.tuning, grace_s=GRACE_S))
    workload = zipf_workload(fabric, 0.99, OBJECTS, keys_to_list(6400, fabric))
    fabric_map, spines = first_map(fabric), fabric.named("spine")
    homes = {s: None for k in workload.key_ids[:32] for s in spines if fabric_map.caches(s, k)}
    failing, seconds = dict(zip(homes, FAILURES_AT_S, strict=False)), RESTORED_AT_S + 10
    series = {
        name: fail_spines(fabric, workload, Settings(mechanism), failing, RESTORED_AT_S, seconds)
        for mechanism, name in NAMES.items()
    }
    return Figure("Four spines fail, at half load", "seconds", range(seconds), series)


def netcache() -> Figure:
    """One rack of 128 servers under a switch with 10,000 entries that is never the limit."""
    exponents = (0, 0.9, 0.95, 0.99)
    mechanisms: dict[str, Mechanism] = {"NoCache": "nocache", "NetCache": "partition"}
    series = {
        name: [
            simulate_zipf(Settings(mechanism, 10_000, switch_rate=1e12), x, 0, 1, 128).throughput
            for x in exponents
        ]
        for name, mechanism in mechanisms.items()
    }
    return Figure("One rack of 128 servers", "Zipf exponent", exponents, series)


FIGURES: dict[str, Callable[[], Figure]] = {
    "skew": skew,
    "cache-size": cache_size,
    "scale": scale,
    "writes-0.9": lambda: _writes(0.9, 640),
    "writes-0.99": lambda: _writes(0.99, 6400),
    "failures": failures,
    "netcache": netcache,
}


def save(figure: Figure, folder: Path, name: str) -> None:
    import matplotlib
    from matplotlib.figure import Figure as Canvas

    with (folder / f"{name}.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([figure.x_label, *figure.series])
        for x, *row in zip(figure.xs, *figure.series.values(), strict=True):
            writer.writerow([x, *(f"{y:.1f}" for y in row)])
    canvas = Canvas(figsize=(5.2, 3.4), layout="constrained")
    axes = canvas.subplots()
    is_timeline = isinstance(figure.xs, range)
    for (label, ys), style in zip(figure.series.items(), STYLES, strict=False):
        axes.plot(ys, style[1:] if is_timeline else style, label=label)
    if not is_timeline:
        axes.set_xticks(range(len(figure.xs)), [f"{x:g}" for x in figure.xs])
    axes.set(title=figure.title, xlabel=figure.x_label, ylabel="throughput, in servers")
    if figure.log_y:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    canvas.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        canvas.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    names = [*FIGURES, rebalancing.NAME]
    parser.add_argument("--only", action="append", choices=names, help="default: all")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.only or names:
        if name == rebalancing.NAME:
            rebalancing.save(args.folder, STYLES)
        else:
            save(FIGURES[name](), args.folder, name)
        print(f"Drew {args.folder / name}.svg.", flush=True)


if __name__ == "__main__":
    main()
