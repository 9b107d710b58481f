"""Reads the published table of Twitter's cache clusters: for each, what its traffic is like."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from pathlib import Path

from distcache_lab.workloads.lines import TraceError

COLUMNS = "cluster,key_bytes,value_bytes,common_ttls,operations,zipf_alpha"
_UNITS_S = {"s": 1, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Cluster:
    key_bytes: int
    value_bytes: int
    ttls_s: dict[int, float]
    """Each with its share of the writes."""
    operations: dict[str, float]
    """memcached's names, each with its share."""
    zipf_exponent: float
    """0, which is uniform, where the table has none."""


def read_clusters(path: Path) -> dict[str, Cluster]:
    """By name. Raises TraceError, with the line, at what cannot be read."""
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise TraceError(f"cannot read {path}: {error.strerror}") from None
    rows, clusters = csv.DictReader(lines, restval=""), {}
    try:
        for row in rows:
            ttls = _shares(row["common_ttls"])
            clusters[row["cluster"]] = Cluster(
                int(row["key_bytes"]),
                int(row["value_bytes"]),
                {max(round(float(t[:-1]) * _UNITS_S[t[-1:]]), 1): ttls[t] for t in ttls},
                _shares(row["operations"]),
                0.0 if row["zipf_alpha"] == "NA" else float(row["zipf_alpha"]),
            )
    except (KeyError, ValueError, OverflowError, csv.Error) as error:
        raise TraceError(
            f"{path}:{rows.line_num}: cannot make sense of {error}; the columns are {COLUMNS}"
        ) from None
    return clusters


def _shares(text: str) -> dict[str, float]:
    parts = (part.partition(":") for part in text.replace(",", " ").split())
    shares = {name: float(share) for name, _, share in parts}
    if not sum(shares.values()) > 0:
        raise ValueError(repr(text))
    return shares
