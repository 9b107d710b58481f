"""Answers agents, who find hot keys and make room for them. No I/O and no clock."""

from __future__ import annotations

from random import Random

from distcache_core.errors import Error
from distcache_core.keys import ID_BYTES
from distcache_core.shim_api import MAX_BATCH, Holdings, Inquiry, KeyFacts, Offer, Placement, Taken
from distcache_core.wire import Place
from distcache_shim.parts import Parts

NEGLIGIBLE_WRITES_PER_S = 0.05


class Insertions:
    def __init__(self, parts: Parts, random: Random) -> None:
        self._parts = parts
        self._random = random
        self._nonces: dict[str, int] = {}

    def inquire(self, switch: str, inquiry: Inquiry, now: float) -> Offer:
        self._address_of(switch)
        # A slow shim draws retries, which make every key look hot. Caching them would slow it more.
        least_reads = min(2, self._parts.map.fabric.tuning.hot_threshold)
        facts = []
        for key_id in inquiry.key_ids[:MAX_BATCH]:
            if len(key_id) != ID_BYTES or not self._parts.arrivals.has(key_id):
                continue
            # While one layer answers all of a key's reads, the shim sees none, but has its line.
            recent = self._parts.recents.find(key_id)
            line = self._parts.coherence.lines.get(key_id)
            writes_per_s = recent.writes_per_s(now) if recent else 0.0
            if line and line.value_bytes is not None:
                facts.append(KeyFacts(key_id, line.value_bytes, writes_per_s))
            elif recent and recent.first_tries >= least_reads:
                facts.append(KeyFacts(key_id, recent.value_bytes, writes_per_s))
        self._nonces[switch] = self._random.getrandbits(63)
        return Offer(self._nonces[switch], tuple(facts))

    def place(self, switch: str, placement: Placement, now: float) -> Taken:
        """A ticket taken up a second time would start its versions again, hence the nonce."""
        address, coherence = self._address_of(switch), self._parts.coherence
        if self._nonces.get(switch) != placement.nonce:
            return Taken(())
        del self._nonces[switch]
        taken = []
        for key_id, place in placement.places[:MAX_BATCH]:
            known = coherence.lines.get(key_id) or self._parts.recents.find(key_id)
            if (
                known
                and self._parts.arrivals.has(key_id)
                and _is_sound(place)
                and coherence.attach(known.key, key_id, address, place, now)
            ):
                taken.append(place.ticket)
        return Taken(tuple(taken))

    def audit(self, switch: str, now: float) -> Holdings:
        tickets, writes = [], {}
        for ticket, line in self._parts.coherence.held_by(self._address_of(switch)):
            tickets.append(ticket)
            recent = self._parts.recents.find(line.key_id)
            if recent and (rate := recent.writes_per_s(now)) > NEGLIGIBLE_WRITES_PER_S:
                writes[ticket] = rate
        return Holdings(tuple(tickets), writes)

    def _address_of(self, switch: str) -> str:
        known = self._parts.map.fabric.switches.get(switch)
        if known is None:
            raise Error(f"{switch} is not a switch in the map that {self._parts.name} has")
        return known.address


def _is_sound(place: Place) -> bool:
    """Whether each field fits its place on the wire. Ticket 0 marks a free entry."""
    widths = (32, 16, 16, 8, 9)
    fits = all(0 <= field < 1 << bits for field, bits in zip(place, widths, strict=True))
    return fits and place.ticket != 0 and place.arrays != 0
