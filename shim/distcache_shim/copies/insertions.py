"""Answers agents, who find hot keys and make room for them. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Callable
from random import Random

from distcache_core import views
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
from distcache_core.wire import MAX_CACHED_BYTES, TICKET_SERIAL_BITS, Place
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.subjects import Subject, Subjects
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
        is_viewable: Callable[[bytes], bool],
        random: Random,
    ) -> None:
        """`is_served` tells by a key's id whether this server's store has its present value,
        and `is_viewable` whether switches may hold the answer to a question."""
        self._coherence = coherence
        self._traffic = traffic
        self._recents = traffic.recents
        self._subjects = Subjects(coherence, traffic.recents)
        self._is_served = is_served
        self._is_viewable = is_viewable
        self._random = random
        self._nonces: dict[str, int] = {}

    def inquire(self, switch: str, inquiry: Inquiry, now: float) -> Offer:
        address = self._address_of(switch)
        facts = {}
        for view_id in inquiry.key_ids[:MAX_BATCH]:
            if not (subject := self._subject(view_id)):
                view_id, subject = self._whole_of(view_id)
            if subject and (found := self._facts(view_id, subject, now)):
                facts[view_id] = found
        self._nonces[switch] = self._random.getrandbits(63)
        leases = self._coherence.shared_leases.held_by(address)
        tickets = tuple(lease.place.ticket for lease in leases)
        return Offer(
            self._nonces[switch], tuple(facts.values()), tickets, self._traffic.requests_per_round()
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
        for view_id, place in placement.places[:MAX_BATCH]:
            subject, further = self._subject(view_id), placement.further_parts.get(place.ticket, ())
            places, leased = (place, *further), _lease_of(place, placement)
            shared = leases.get(leased)
            if (
                subject
                and (not subject.question or self._is_viewable(subject.question))
                and len(places) <= (1 if view_id == subject.key_id else views.MAX_PARTS)
                and all(_is_sound(p) and p.arrays for p in places)
                and all(_lease_of(p, placement) == leased for p in further)
                and (shared or not leased[1])
                and coherence.attach(
                    *(subject.key, subject.key_id, address, place, now, shared),
                    view_id=view_id,
                    question=subject.question,
                    further=further,
                )
            ):
                taken += [each.ticket for each in places]
        return Taken(tuple(taken))

    def audit(self, switch: str, audit: Audit, now: float) -> Holdings:
        address, coherence = self._address_of(switch), self._coherence
        writes: dict[int, float] = {}
        for ticket in audit.ended:
            coherence.let_go(address, ticket, now)
        for key_id, line in list(coherence.written.items()):
            recent = self._recents.find(key_id)
            if recent and (rate := recent.writes_per_s(now)) > NEGLIGIBLE_WRITES_PER_S:
                firsts = (c for c in line.copies if c.address == address and not c.part)
                writes |= {copy.place.ticket: rate for copy in firsts}
            else:
                del coherence.written[key_id]
        held = coherence.held_by(address)
        leaving = {ticket for ticket in audit.ended if ticket in held}
        as_expected = audit.ticket_sum == sum(held) - sum(leaving)
        tickets = () if as_expected else tuple(held.keys() - leaving)
        return Holdings(tickets, writes, as_expected, coherence.freshness.is_tracked)

    def _subject(self, view_id: bytes) -> Subject | None:
        subject = self._subjects.find(view_id) if len(view_id) == ID_BYTES else None
        return subject if subject and self._is_served(subject.key_id) else None

    def _whole_of(self, part_id: bytes) -> tuple[bytes, Subject | None]:
        """The view of which this is a further part, if another switch has it.

        The loads that a first part's hit teaches a client leaf may aim the rest at the key's
        other switch, which then never sees the first one miss.
        """
        for number in range(1, views.MAX_PARTS) if len(part_id) == ID_BYTES else ():
            subject = self._subject(view_id := views.id_of_part(part_id, number))
            if subject and view_id != subject.key_id and subject.fetched_bytes is not None:
                return view_id, subject
        return part_id, None

    def _facts(self, view_id: bytes, subject: Subject, now: float) -> KeyFacts | None:
        tuning, size, question = self.fabric.tuning, subject.value_bytes, subject.question
        reads = subject.asked.first_tries if subject.asked else 0
        is_cached = subject.fetched_bytes is not None
        # A slow shim draws retries, which make every key look hot. Caching them would slow it more.
        if not is_cached and reads < min(2, tuning.hot_threshold):
            return None
        writes_per_s = subject.writes_per_s(now)
        if view_id == subject.key_id:
            return KeyFacts(view_id, size, writes_per_s)
        if not question and size <= MAX_CACHED_BYTES:
            return None
        if not (
            views.fits(bool(question), size, tuning.max_cached_bytes)
            and self._coherence.may_hold(subject.key_id, view_id, now)
            and (not question or self._is_viewable(question))
        ):
            return KeyFacts(view_id, views.UNFIT_BYTES, writes_per_s)
        parts = views.part_sizes(bool(question), size) if size > MAX_CACHED_BYTES else ()
        of_key = subject.key_id if question else b""
        return KeyFacts(view_id, size, writes_per_s, parts, None if is_cached else reads, of_key)

    def _address_of(self, switch: str) -> str:
        known = self.fabric.switches.get(switch)
        if known is None:
            raise Error(f"{switch} is not a switch in this shim's map")
        return known.address


def _lease_of(place: Place, placement: Placement) -> tuple[int, int]:
    """The pipe and the number of the lease that it is to share."""
    return pipe_of(place.home_port), place.ticket >> TICKET_SERIAL_BITS if placement.leases else 0


def _is_sound(place: Place) -> bool:
    """Whether each field fits its place on the wire. Ticket 0 marks a free entry."""
    widths = (32, 16, 16, 8, 9)
    fits = all(0 <= field < 1 << bits for field, bits in zip(place, widths, strict=True))
    return fits and place.ticket != 0
