"""Answers agents, who find hot keys and make room for them. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Callable
from random import Random

from distcache_core.errors import Error
from distcache_core.fabric import Fabric
from distcache_core.keys import ID_BYTES
from distcache_core.shim_api import MAX_BATCH, Holdings, Inquiry, KeyFacts, Offer, Placement, Taken
from distcache_core.wire import Place
from distcache_shim.copies.coherence import Coherence
from distcache_shim.traffic import Recents

NEGLIGIBLE_WRITES_PER_S = 0.05


class Insertions:
    fabric: Fabric
    """As the latest map has it."""

    def __init__(
        self,
        coherence: Coherence,
        recents: Recents,
        is_served: Callable[[bytes], bool],
        random: Random,
    ) -> None:
        """`is_served` tells by a key's id whether this server's store has its present value."""
        self._coherence = coherence
        self._recents = recents
        self._is_served = is_served
        self._random = random
        self._nonces: dict[str, int] = {}

    def inquire(self, switch: str, inquiry: Inquiry, now: float) -> Offer:
        self._address_of(switch)
        # A slow shim draws retries, which make every key look hot. Caching them would slow it more.
        least_reads = min(2, self.fabric.tuning.hot_threshold)
        facts = []
        for key_id in inquiry.key_ids[:MAX_BATCH]:
            if len(key_id) != ID_BYTES or not self._is_served(key_id):
                continue
            # While one layer answers all of a key's reads, the shim sees none, but has its line.
            recent = self._recents.find(key_id)
            line = self._coherence.lines.get(key_id)
            writes_per_s = recent.writes_per_s(now) if recent else 0.0
            if line and line.value_bytes is not None:
                facts.append(KeyFacts(key_id, line.value_bytes, writes_per_s))
            elif recent and recent.first_tries >= least_reads:
                facts.append(KeyFacts(key_id, recent.value_bytes, writes_per_s))
        self._nonces[switch] = self._random.getrandbits(63)
        return Offer(self._nonces[switch], tuple(facts))

    def place(self, switch: str, placement: Placement, now: float) -> Taken:
        """A ticket taken up a second time would start its versions again, hence the nonce."""
        address, coherence = self._address_of(switch), self._coherence
        if self._nonces.get(switch) != placement.nonce:
            return Taken(())
        del self._nonces[switch]
        taken = []
        for key_id, place in placement.places[:MAX_BATCH]:
            known = coherence.lines.get(key_id) or self._recents.find(key_id)
            if (
                known
                and self._is_served(key_id)
                and _is_sound(place)
                and coherence.attach(known.key, key_id, address, place, now)
            ):
                taken.append(place.ticket)
        return Taken(tuple(taken))

    def audit(self, switch: str, now: float) -> Holdings:
        tickets, writes = [], {}
        for ticket, line in self._coherence.held_by(self._address_of(switch)):
            tickets.append(ticket)
            recent = self._recents.find(line.key_id)
            if recent and (rate := recent.writes_per_s(now)) > NEGLIGIBLE_WRITES_PER_S:
                writes[ticket] = rate
        return Holdings(tuple(tickets), writes)

    def _address_of(self, switch: str) -> str:
        known = self.fabric.switches.get(switch)
        if known is None:
            raise Error(f"{switch} is not a switch in this shim's map")
        return known.address


def _is_sound(place: Place) -> bool:
    """Whether each field fits its place on the wire. Ticket 0 marks a free entry."""
    widths = (32, 16, 16, 8, 9)
    fits = all(0 <= field < 1 << bits for field, bits in zip(place, widths, strict=True))
    return fits and place.ticket != 0 and place.arrays != 0
