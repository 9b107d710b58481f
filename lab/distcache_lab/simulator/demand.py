"""The workload summed by what can answer it. All figures are shares of the requests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distcache_lab.simulator.layout import Layout, add_by
from distcache_lab.simulator.workload import Flags, Floats, Ints


@dataclass(frozen=True)
class Contents:
    in_spine: Flags
    """For each stream, whether its spine has the key."""
    in_leaf: Flags
    """For each key."""
    in_every_spine: Flags
    """For each key; only under CacheReplication."""


class Demand:
    """Reads by spine and leaf, so that a step of the routing costs nothing for each key.

    With `in_packets`, a read of a cached key counts once for each of its entries, as it does for
    the switches that it reaches. A server's work is always in requests.
    """

    def __init__(
        self, layout: Layout, contents: Contents, copy_cost: float, in_packets: bool = False
    ) -> None:
        self.layout = layout
        workload, key, spine = layout.workload, layout.key, layout.spine
        servers, leaves = len(layout.servers), len(layout.leaves)
        replicated = contents.in_every_spine[key]
        cached = replicated | contents.in_spine | contents.in_leaf[key]
        reads = layout.reads * np.where(cached & in_packets, layout.entries[key], 1)
        self.total = 1 + float((reads - layout.reads).sum())
        """All that is sent, writes included."""
        self.reads: Floats = np.where(replicated, 0.0, reads)
        """Of each stream, less those that any spine answers."""
        self.replicated = float(reads[replicated].sum())
        self.key, self.spine, self.leaf, self.pinned = key, spine, layout.leaf, layout.pinned
        self.server = layout.server_of_key[key]
        self.in_spine, self.in_leaf = contents.in_spine, contents.in_leaf[key]

        copies = add_by(key, self.in_spine.astype(np.float64), len(workload.key_ids))
        copies += contents.in_leaf + contents.in_every_spine * len(layout.spines)
        others = workload.other_reads + workload.other_writes
        work = workload.writes + workload.invalidations * copy_cost * copies * layout.entries
        self.server_base = add_by(layout.server_of_key, work, servers)
        """The work that reaches each server however reads are aimed."""
        self.server_base += others * layout.server_shares
        uncached = ~self.in_spine & ~self.in_leaf
        self.server_base += add_by(self.server[uncached], self.reads[uncached], servers)
        leaf_shares = add_by(layout.leaf_of_server, layout.server_shares, leaves)
        self.leaf_whole = add_by(layout.leaf_of_key, workload.writes, leaves) + others * leaf_shares
        """What would reach each leaf if no read were aimed."""
        self.leaf_whole += add_by(self.leaf, self.reads, leaves)

        self._spine_only = np.flatnonzero(self.in_spine & ~self.in_leaf)
        self._all = self._by_pair(np.ones(len(key), dtype=bool))
        self._all[0] += workload.other_reads * np.outer(layout.spine_shares, leaf_shares)
        self._hit = self._by_pair(self.in_spine)
        self._both = self._by_pair(self.in_spine & self.in_leaf)
        self._leaf_cached = add_by(self.leaf, self.reads * self.in_leaf, leaves)

    def aimed(self, shares: Floats) -> Floats:
        """The reads aimed at each spine, bound for each leaf."""
        return self._apply(self._all, shares)

    def spine_hits(self, shares: Floats) -> Floats:
        return self._apply(self._hit, shares)

    def leaf_hits(self, shares: Floats) -> Floats:
        hits: Floats = self._leaf_cached - self._apply(self._both, shares).sum(axis=0)
        return hits

    def server_work(self, shares: Floats) -> Floats:
        streams = self._spine_only
        missed = self.layout.reads[streams] * (1 - self.aimed_of(shares, streams))
        return self.server_base + add_by(self.server[streams], missed, len(self.server_base))

    def aimed_of(self, shares: Floats, streams: Ints | slice = slice(None)) -> Floats:
        """The share of each of these streams that is aimed."""
        spine = self.spine[streams]
        padded = np.vstack([shares, np.zeros(shares.shape[1])])
        chosen = padded[spine, self.leaf[streams]]
        return np.where(self.pinned[streams], spine != self.layout.nowhere, chosen)

    def _by_pair(self, which: Flags) -> Floats:
        """Indexed by whether pinned, spine and leaf."""
        shape = (2, self.layout.nowhere + 1, len(self.layout.leaves))
        cells = np.ravel_multi_index((self.pinned.astype(np.int64), self.spine, self.leaf), shape)
        return add_by(cells[which], self.reads[which], int(np.prod(shape))).reshape(shape)

    @staticmethod
    def _apply(by_pair: Floats, shares: Floats) -> Floats:
        result: Floats = by_pair[0, :-1] * shares + by_pair[1, :-1]
        return result
