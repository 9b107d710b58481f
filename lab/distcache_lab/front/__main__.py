"""`make front-figures`: measures the tables of docs/front-cache.md, and prints them."""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import median

from distcache_core.errors import Error
from distcache_lab.front import in_lab
from distcache_lab.front.experiments import (
    PAPERS_RATIOS,
    TARGET_IMBALANCE,
    Ours,
    hit_share,
    ids_of,
    imbalance,
    lines_to_balance,
    perfect_share,
    policies,
    sizes,
    zipf_ids,
)
from distcache_lab.workloads.trace import read_trace

LINES = 512
HIT_READS, BALANCE_READS, ELASTIC_READS = 2_000_000, 500_000, 1_000_000
SEEDS = range(5)
TABLES = ("hits", "balance", "elastic", "lab")


def hits(trace: Path | None) -> Iterator[list[str]]:
    def row(name: str, reads: list[bytes], ratio: int, perfect: float) -> list[str]:
        shares = [hit_share(make(LINES), reads) for make in policies(ratio).values()]
        return [name, *(f"{share:.1%}" for share in (*shares, perfect))]

    if trace:
        reads = ids_of(each.key for each in read_trace(trace) if each.verb == "get")
        if not reads:
            raise Error(f"{trace} has no reads")
        hottest = sum(count for _, count in Counter(reads).most_common(LINES))
        yield row(trace.name, reads, max(PAPERS_RATIOS.values()), hottest / len(reads))
    for exponent, ratio in PAPERS_RATIOS.items():
        reads = zipf_ids(exponent, HIT_READS)
        yield row(f"Zipf {exponent}", reads, ratio, perfect_share(exponent, LINES))


def balance() -> Iterator[list[str]]:
    for exponent, ratio in PAPERS_RATIOS.items():
        bare, needs = [], []
        for seed in SEEDS:
            reads = zipf_ids(exponent, BALANCE_READS, seed)
            bare.append(imbalance(lambda _: False, reads))
            needs.append([lines_to_balance(make, reads) for make in policies(ratio).values()])
        cells = (f"{median(n)} ({min(n)}-{max(n)})" for n in zip(*needs, strict=True))
        yield [f"Zipf {exponent}", f"{median(bare):.2f}", *cells]


def elastic() -> Iterator[list[str]]:
    for seed in SEEDS:
        ours, reads = (
            Ours(target_imbalance=TARGET_IMBALANCE),
            zipf_ids(1.2, 2 * ELASTIC_READS, seed),
        )
        lines, grown_after = sizes(ours, reads[:ELASTIC_READS])[-1]
        tracker = ours.store.policy.tracker_size
        reached = imbalance(ours, reads[ELASTIC_READS:])
        least, shrunk_after = sizes(ours, zipf_ids(0, ELASTIC_READS // 2, seed))[-1]
        figures = lines, tracker, grown_after, round(reached, 3), least, shrunk_after
        yield [str(seed), *(f"{figure:,}" for figure in figures)]


def show(headings: list[str], rows: Iterable[list[str]]) -> None:
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trace", type=Path, help="also compare the policies on this trace")
    parser.add_argument("--table", action="append", choices=TABLES, help="default: all")
    args = parser.parse_args()
    wanted, names = args.table or TABLES, list(policies(1))
    if "hits" in wanted:
        show(["Reads", *names, "Perfect"], hits(args.trace))
    if "balance" in wanted:
        show(["Reads", "No cache", *names], balance())
    if "elastic" in wanted:
        grown = ["Lines", "Tracker", "After reads", "Imbalance"]
        show(["Seed", *grown, "Lines on uniform keys", "After reads"], elastic())
    if "lab" in wanted:
        loads = ["Busiest / mean", "Busiest / idlest"]
        show(["Front cache", "Lines", "Front hits", *loads, "Reads a second"], in_lab.rows())


if __name__ == "__main__":
    try:
        main()
    except Error as error:
        sys.exit(str(error))
