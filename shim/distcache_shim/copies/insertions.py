"""Answers agents, who find hot keys and make room for them. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Callable
from random import Random

from distcache_core.errors import Error
from distcache_core.fabric import Fabric, pipe_of
from distcache_core.keys import ID_BYTES
from distcache_core.shim_api import (
    MAX_BATCH,
    Audit,
    Holdings,
    Inquiry,
    KeyFacts,
    Offer,
    Placement,
    Taken,
)
from distcache_core.wire import TICKET_SERIAL_BITS, Place
from distcache_shim.copies.coherence import Coherence
from distcache_shim.traffic import Traffic

NEGLIGIBLE_WRITES_PER_S = 0.05


class Insertions:
    fabric: Fabric
    """As the latest map has it."""

    def __init__(
        self,
        coherence: Coherence,
        traffic: Traffic,
        is_served: Callable[[bytes], bool],
        random: Random,
    ) -> None:
        """`is_served` tells by a key's id whether this server's store has its present value."""
        self._coherence = coherence
        self._traffic = traffic
        self._recents = traffic.recents
        self._is_served = is_served
        self._random = random
        self._nonces: dict[str, int] = {}

    def inquire(self, switch: str, inquiry: Inquiry, now: float) -> Offer:
        address = self._address_of(switch)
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
        leases = self._coherence.shared_leases.held_by(address)
        tickets = tuple(lease.place.ticket for lease in leases)
        return Offer(
            self._nonces[switch], tuple(facts), tickets, self._traffic.requests_per_round()
        )

    def place(self, switch: str, placement: Placement, now: float) -> Taken:
        """A ticket taken up a second time would start its versions again, hence the nonce."""
        address, coherence = self._address_of(switch), self._coherence
        if self._nonces.get(switch) != placement.nonce:
            return Taken(())
        del self._nonces[switch]
        for place in filter(_is_sound, placement.new_leases[:MAX_BATCH]):
            coherence.shared_leases.take_up(address, place, now)
        leases = {
            (pipe_of(lease.place.home_port), lease.place.ticket >> TICKET_SERIAL_BITS): lease
            for lease in coherence.shared_leases.held_by(address)
            if lease.place.ticket in placement.leases
        }
        taken = []
        for key_id, place in placement.places[:MAX_BATCH]:
            known = coherence.lines.get(key_id) or self._recents.find(key_id)
            number = place.ticket >> TICKET_SERIAL_BITS if placement.leases else 0
            shared = leases.get((pipe_of(place.home_port), number))
            if (
                known
                and self._is_served(key_id)
                and _is_sound(place)
                and place.arrays
                and (shared or not number)
                and coherence.attach(known.key, key_id, address, place, now, shared)
            ):
                taken.append(place.ticket)
        return Taken(tuple(taken))

    def audit(self, switch: str, audit: Audit, now: float) -> Holdings:
        address, coherence = self._address_of(switch), self._coherence
        writes: dict[int, float] = {}
        for ticket in audit.ended:
            coherence.let_go(address, ticket, now)
        for key_id, line in list(coherence.written.items()):
            recent = self._recents.find(key_id)
            if recent and (rate := recent.writes_per_s(now)) > NEGLIGIBLE_WRITES_PER_S:
                writes |= {c.place.ticket: rate for c in line.copies if c.address == address}
            else:
                del coherence.written[key_id]
        held = coherence.held_by(address)
        leaving = {ticket for ticket in audit.ended if ticket in held}
        as_expected = audit.ticket_sum == sum(held) - sum(leaving)
        tickets = () if as_expected else tuple(held.keys() - leaving)
        return Holdings(tickets, writes, as_expected, coherence.freshness.is_tracked)

    def _address_of(self, switch: str) -> str:
        known = self.fabric.switches.get(switch)
        if known is None:
            raise Error(f"{switch} is not a switch in this shim's map")
        return known.address


def _is_sound(place: Place) -> bool:
    """Whether each field fits its place on the wire. Ticket 0 marks a free entry."""
    widths = (32, 16, 16, 8, 9)
    fits = all(0 <= field < 1 << bits for field, bits in zip(place, widths, strict=True))
    return fits and place.ticket != 0
