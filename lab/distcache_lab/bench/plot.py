"""Draws the comparisons' ratios against their targets."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from distcache_lab.bench.results import Comparison


def draw(comparisons: Sequence[Comparison], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.2 + 0.42 * len(comparisons)), layout="constrained")
    axes = figure.subplots()
    for row, result in enumerate(comparisons):
        met = result.target is None or result.ratio >= result.target
        colour = "0.6" if result.target is None else "tab:green" if met else "tab:red"
        axes.barh(row, result.ratio - 1, left=1, color=colour)
        axes.annotate(
            f" {result.ratio:.2f}", (max(result.ratio, result.target or 0, 1), row), va="center"
        )
        if result.target:
            axes.vlines(result.target, row - 0.45, row + 0.45, color="black")
    labels = [f"{result.case}\nagainst {result.peer.name}" for result in comparisons]
    axes.set_yticks(range(len(comparisons)), labels, fontsize=8)
    axes.invert_yaxis()
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(x=0.12)
    axes.set_xlabel("our rate over the peer's; a black mark is the target")
    axes.set_title(title, fontsize=10)
    figure.savefig(path)
