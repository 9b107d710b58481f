"""The paper's figures 9 to 12, in one."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import astuple, fields
from pathlib import Path

from distcache_lab.simulator.rebalancing.comparison import POLICIES, Measures, compare
from distcache_lab.simulator.rebalancing.scenario import LOAD_THRESHOLDS, Scenario

NAME = "rebalancing"
_PANELS = (
    ("imbalance", "busiest server over the mean", 1),
    ("servers", "servers", 1),
    ("data_moved", "% of objects moved in an interval", 100),
    ("replication_overhead", "replication overhead, %", 100),
)


def save(folder: Path, styles: Sequence[str]) -> None:
    import matplotlib
    from matplotlib.figure import Figure as Canvas

    results = [compare(Scenario(load_threshold=threshold)) for threshold in LOAD_THRESHOLDS]
    with (folder / f"{NAME}.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["load_threshold", "policy", *(field.name for field in fields(Measures))])
        for threshold, result in zip(LOAD_THRESHOLDS, results, strict=True):
            for name, measures in result.items():
                writer.writerow([threshold, name, *(f"{x:.4f}" for x in astuple(measures))])
    canvas = Canvas(figsize=(8, 5.6), layout="constrained")
    for axes, (measure, title, scale) in zip(canvas.subplots(2, 2).flat, _PANELS, strict=True):
        for name, style in zip(POLICIES, styles, strict=True):
            axes.plot([getattr(r[name], measure) * scale for r in results], style, label=name)
        axes.set_xticks(range(len(results)), [str(threshold) for threshold in LOAD_THRESHOLDS])
        axes.set(title=title, xlabel="load threshold")
        axes.set_ylim(bottom=1 if measure == "imbalance" else 0)
    handles, labels = axes.get_legend_handles_labels()
    canvas.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": NAME}):
        canvas.savefig(folder / f"{NAME}.svg", metadata={"Date": None, "Creator": None})
