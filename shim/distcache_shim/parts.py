"""The state that a shim's reads and writes share. No I/O and no clock."""

from __future__ import annotations

from collections import Counter

from distcache_core.fabric_map import FabricMap
from distcache_core.keys import KeyHasher
from distcache_core.peer_api import Handover
from distcache_shim.answers import Answers
from distcache_shim.arrivals import Arrivals
from distcache_shim.coherence import Coherence
from distcache_shim.effects import Effects
from distcache_shim.gate import Gate
from distcache_shim.ownership import Ownership
from distcache_shim.receipts import Receipts
from distcache_shim.recents import Recents
from distcache_shim.watches import Watches


class Parts:
    def __init__(
        self,
        name: str,
        fabric_map: FabricMap,
        incarnation: int,
        started_at: float,
        effects: Effects,
        loads: list[float],
    ) -> None:
        """`started_at` must be no earlier than the moment this shim took over the server's port."""
        fabric = fabric_map.fabric
        self.name = name
        self.map = fabric_map
        self.incarnation = incarnation
        self.effects = effects
        self.loads = loads
        """The cost of all requests so far, by token."""
        self.events: Counter[str] = Counter()
        self.hasher = KeyHasher(bytes.fromhex(fabric.key_seed))
        self.id_of = self.hasher.id_of
        self.gate = Gate(name, self.id_of, started_at + fabric.tuning.lease_s)
        self.ownership = Ownership(name)
        self.coherence = Coherence(effects, fabric.tuning.lease_s, self.gate.open_at)
        self.recents = Recents()
        self.receipts = Receipts(started_at)
        self.watches = Watches(incarnation)
        self.answers = Answers(self.ownership, self.receipts, incarnation, effects)
        self.arrivals = Arrivals(self.ownership, effects, self.events, self.id_of, self._take_over)

    def use_map(self, fabric_map: FabricMap, now: float) -> None:
        self.map, tuning = fabric_map, fabric_map.fabric.tuning
        self.coherence.lease_s, self.gate.max_value_bytes = tuning.lease_s, tuning.max_value_bytes
        self.ownership.use_map(fabric_map)
        self.arrivals.use_map(fabric_map, now)

    def note_load(self, kind: str, token: int) -> None:
        self.events[kind] += 1
        self.loads[token] += 1

    def _take_over(self, handover: Handover, now: float) -> None:
        self.receipts.inherit(handover.receipts, handover.memory_s, now)
        # A watched key may have been ours before, and have been written elsewhere since.
        self.watches.note_write((), unbounded=True)
