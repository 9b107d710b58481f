"""Decides which keys a switch caches, and where. No I/O and no clock."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from random import Random
from typing import TypeVar

from distcache_agent.admission import EVICTION_COST, WRITE_COST
from distcache_agent.slots import Room, Slots, arrays_needed
from distcache_core import views
from distcache_core.fabric import Tuning, pipe_of
from distcache_core.wire import MAX_CACHED_BYTES, TICKET_SERIAL_BITS, Place

HOTTER_BY = 1.25
"""A key displaces others only if it is this much hotter than they are together."""
RATE_MEMORY_S = 1.0
RANKED_FOR = 8
"""Keys are ranked anew once one in so many has been measured, so that sorting follows the work."""
COUNTER_MODULUS = 1 << 32
MOST_SURPLUS, LEAST_SURPLUS = 4.0, -1 - EVICTION_COST
"""A key goes when its writes have cost more than it would to take it out and in again. Both
bounds are wider by a second's writes, since reads may come in bursts."""

_WARMTH = attrgetter("warmth")
_Name = TypeVar("_Name")


@dataclass(slots=True, eq=False)
class Resident:
    """A key that has an entry in the switch; or a view, which has one for each of its parts."""

    key_id: bytes
    server: str
    place: Place
    """That of its first part, whose counter and ticket stand for all."""
    reads_per_s: float
    counted_at: float
    last_read_at: float
    count: int | None = 0
    """The entry's counter when it was last read; None if it was found and not read yet."""
    measured: bool = False
    latest_reads_per_s: float = 0.0
    """Between its last two readings, unsmoothed."""
    writes_per_s: float = 0.0
    surplus: float = 0.0
    """What its reads have lately saved, less what its writes have cost."""
    further: tuple[Place, ...] = ()
    view_of: bytes = b""
    """For a command's view, its key's id. It is not known of one that was found."""

    @property
    def places(self) -> tuple[Place, ...]:
        return self.place, *self.further

    @property
    def entries(self) -> list[tuple[bytes, Place]]:
        further = enumerate(self.further, 1)
        others = [(views.id_of_part(self.key_id, number), place) for number, place in further]
        return [(self.key_id, self.place), *others]

    @property
    def parts(self) -> int:
        return 1 + len(self.further)

    @property
    def warmth(self) -> float:
        """Its reads a second for each entry that it takes."""
        return self.reads_per_s / (1 + len(self.further))

    @property
    def pipe(self) -> int:
        return pipe_of(self.place.home_port)

    @property
    def write_cost_per_s(self) -> float:
        return self.writes_per_s * WRITE_COST * self.parts

    def arrays_in(self, slot: int) -> int:
        return sum(place.arrays.bit_count() for place in self.places if place.slot == slot)


class Policy:
    def __init__(
        self,
        keys: int,
        entries: int,
        slots: int,
        tuning: Tuning,
        random: Random,
        first_entry: int = 0,
    ) -> None:
        """The switch has room for so many `keys`; each pipe for so many `entries` and `slots`."""
        self.tuning = tuning
        self.behind_spines = False
        """Whether spines may answer some of its keys' reads, unseen."""
        self.read_worth = 0.0
        """What each read that it counts saves, in the units of `Admission`; 0 until it is known."""
        self.residents: dict[bytes, Resident] = {}
        self.by_server: dict[str, dict[int, Resident]] = defaultdict(dict)
        """Then by the ticket of each part."""
        self.entries_used = 0
        self.packets_per_s = 0.0
        """The sum of the rates of the residents' parts."""
        self._latest_reads = self._latest_packets = 0.0
        """Sums of their latest rates, which follow a change of traffic at once."""
        self.events: Counter[str] = Counter()
        self.evicted: list[Resident] = []
        """Gone from here, and to be taken out of the switch before anything is put in."""
        self.displaced: list[Resident] = []
        """Those of them that only made way in their slot, and are to be inserted again."""
        self._keys = keys
        self._serial = random.getrandbits(TICKET_SERIAL_BITS)
        self._measured = 0
        self._pipes: dict[int, Slots] = defaultdict(lambda: Slots(entries, slots, first_entry))
        self._shelves: dict[tuple[int, int], list[Resident]] = {}
        self._views_of: dict[bytes, list[Resident]] = {}
        self._by_warmth: dict[int | None, list[Resident]] = {}
        """Warmest first, for each pipe and under None for the switch; made when needed."""

    @property
    def capacity(self) -> int:
        return min(self.tuning.cache_entries, self._keys)

    @property
    def full(self) -> bool:
        return self.entries_used >= self.capacity

    @property
    def parts_per_read(self) -> float:
        if self.entries_used == len(self.residents):
            return 1.0
        if self._latest_reads < 1:
            return self.entries_used / len(self.residents)
        return min(max(self._latest_packets / self._latest_reads, 1.0), views.MAX_PARTS)

    def adopt(self, resident: Resident) -> bool:
        """Takes over entries that were found in the switch, unless they overlap others."""
        slots, rooms = self._pipes[resident.pipe], list(map(_room_of, resident.places))
        claimed = [room for room in rooms if slots.claim(room)]
        if len(claimed) == len(rooms):
            self._settle(resident)
            return True
        for room in claimed:
            slots.release(room)
        return False

    def is_write_heavy(self, reads_per_s: float, writes_per_s: float, parts: int = 1) -> bool:
        is_dear = writes_per_s * WRITE_COST * parts > reads_per_s * self.read_worth
        return self._is_too_much(is_dear, reads_per_s, writes_per_s)

    def has_turned_write_heavy(self, resident: Resident) -> bool:
        """A leaf counts its reads twice. It would else drop a read-mostly key because a spine
        answers most of them, and the rest would fall on the key's server."""
        reads_per_s = resident.reads_per_s * (2 if self.behind_spines else 1)
        is_dear = resident.surplus < LEAST_SURPLUS * resident.parts - resident.write_cost_per_s
        return self._is_too_much(is_dear, reads_per_s, resident.writes_per_s)

    def is_crowded(self, key_id: bytes) -> bool:
        """Whether a further view of the key must displace one."""
        return len(self._views_of.get(key_id, ())) >= views.MAX_VIEWS

    def admit(
        self,
        key_id: bytes,
        server: str,
        home_port: int,
        value_bytes: int,
        reads_per_s: float,
        now: float,
        lease: int = 0,
        part_bytes: Sequence[int] = (),
        view_of: bytes = b"",
    ) -> Resident | None:
        """Finds the key a place, evicting colder ones if need be. It is to share that lease.

        The last two are as in `KeyFacts`.
        """
        sizes = part_bytes or [value_bytes]
        if max(sizes) > MAX_CACHED_BYTES or len(sizes) > min(views.MAX_PARTS, self.capacity or 1):
            self.events["rejected_oversized"] += 1
            return None
        pipe, warmth, rooms = pipe_of(home_port), reads_per_s / len(sizes), list[Room]()
        if self.is_crowded(view_of) and not self._displace(
            min(self._views_of[view_of], key=_WARMTH), warmth
        ):
            return None
        for size in sizes:
            if (room := self._find_room(pipe, arrays_needed(size), warmth, len(rooms))) is None:
                for room in rooms:
                    self._pipes[pipe].release(room)
                return None
            rooms.append(room)
        first, *further = [Place(self.new_ticket(server, lease), *r, home_port) for r in rooms]
        resident = Resident(
            key_id, server, first, reads_per_s, now, now, further=tuple(further), view_of=view_of
        )
        self._settle(resident)
        self.events["inserted"] += 1
        return resident

    def new_ticket(self, server: str, lease: int) -> int:
        """Tickets go round, so none comes again until millions of others have been used."""
        while True:
            self._serial = self._serial % ((1 << TICKET_SERIAL_BITS) - 1) + 1
            if (ticket := lease << TICKET_SERIAL_BITS | self._serial) not in self.by_server[server]:
                return ticket

    def evict(self, resident: Resident, reason: str) -> None:
        if not self.holds(resident):
            return
        del self.residents[resident.key_id]
        self.entries_used -= resident.parts
        self.packets_per_s -= resident.reads_per_s * resident.parts
        self._note_latest(resident, 0.0)
        for place in resident.places:
            self.by_server[resident.server].pop(place.ticket, None)
            _take_out(self._shelves, (resident.pipe, place.slot), resident)
            self._pipes[resident.pipe].release(_room_of(place))
        if resident.view_of:
            _take_out(self._views_of, resident.view_of, resident)
        self.evicted.append(resident)
        self.events[f"evicted_{reason}"] += 1

    def holds(self, resident: Resident) -> bool:
        return self.residents.get(resident.key_id) is resident

    def measure(self, resident: Resident, count: int, now: float) -> None:
        """Takes a reading of the entry's counter."""
        elapsed_s, before = now - resident.counted_at, resident.reads_per_s
        if resident.count is not None and elapsed_s > 0:
            if reads := (count - resident.count) % COUNTER_MODULUS:
                resident.last_read_at = now
            cost = resident.write_cost_per_s * min(elapsed_s, 2 * RATE_MEMORY_S)
            cost *= bool(self.read_worth)
            surplus = resident.surplus + reads * self.read_worth - cost
            resident.surplus = min(
                surplus, MOST_SURPLUS * resident.parts + resident.write_cost_per_s
            )
            weight = 1 - math.exp(-elapsed_s / RATE_MEMORY_S)
            rate = before + weight * (reads / elapsed_s - before)
            # A key that is read now and then is not cold for having been passed over once.
            resident.reads_per_s = max(rate, 0.5 / (now - resident.last_read_at + RATE_MEMORY_S))
            resident.measured = True
            self.packets_per_s += (resident.reads_per_s - before) * resident.parts
            self._note_latest(resident, reads / elapsed_s)
        resident.count, resident.counted_at = count, now
        self._measured += 1
        if self._measured * RANKED_FOR >= len(self.residents):
            self._measured = 0
            self._by_warmth.clear()

    def trim(self) -> None:
        """Evicts down to the capacity, which the operator may have lowered."""
        while self.entries_used > self.capacity and (coldest := self.coldest()):
            self.evict(coldest, "colder")

    def coldest(self, pipe: int | None = None) -> Resident | None:
        """Keys that came since the last ranking are considered only when no other is left."""
        ranked = self._by_warmth.get(pipe, [])
        while ranked and not self.holds(ranked[-1]):
            ranked.pop()
        if not ranked:
            among = (r for r in self.residents.values() if pipe in (None, r.pipe))
            ranked = self._by_warmth[pipe] = sorted(among, key=lambda r: -r.warmth)
        return ranked[-1] if ranked else None

    def _is_too_much(self, is_dear: bool, reads_per_s: float, writes_per_s: float) -> bool:
        """An operator who has raised the share wants such keys cached, whatever they cost."""
        share = self.tuning.max_write_share
        is_dear &= bool(self.read_worth) and share <= Tuning.max_write_share
        return is_dear or writes_per_s > share * (reads_per_s + writes_per_s)

    def _settle(self, resident: Resident) -> None:
        self.residents[resident.key_id] = resident
        self.entries_used += resident.parts
        self.packets_per_s += resident.reads_per_s * resident.parts
        self._note_latest(resident, resident.reads_per_s)
        for place in resident.places:
            self.by_server[resident.server][place.ticket] = resident
            self._shelves.setdefault((resident.pipe, place.slot), []).append(resident)
        if resident.view_of:
            self._views_of.setdefault(resident.view_of, []).append(resident)

    def _note_latest(self, resident: Resident, reads_per_s: float) -> None:
        more, resident.latest_reads_per_s = reads_per_s - resident.latest_reads_per_s, reads_per_s
        self._latest_reads += more
        self._latest_packets += more * resident.parts

    def _find_room(self, pipe: int, arrays: int, warmth: float, unsettled: int) -> Room | None:
        """For one part. So many earlier ones have their room, and are not counted yet."""
        slots = self._pipes[pipe]
        is_full = self.entries_used + unsettled >= self.capacity
        if (is_full or slots.out_of_entries) and not self._displace(
            self.coldest(pipe if slots.out_of_entries else None), warmth
        ):
            return None
        room = slots.take(arrays)
        if room is None and (self._compact(pipe, arrays) or self._clear(pipe, arrays, warmth)):
            room = slots.take(arrays)
        if room is None:
            self.events["rejected_no_room"] += 1
        return room

    def _displace(self, resident: Resident | None, warmth: float) -> bool:
        if resident is None or HOTTER_BY * resident.warmth >= warmth:
            self.events["rejected_cold"] += 1
            return False
        self.evict(resident, "colder")
        return True

    def _compact(self, pipe: int, arrays: int) -> bool:
        """Makes room in the emptiest slot by moving its values into the gaps of others."""
        slots = self._pipes[pipe]
        slot = slots.roomiest()
        if slot is None:
            return False
        free = slots.free_in(slot)
        moves: list[tuple[Resident, Room]] = []
        for resident in sorted(self._shelves.get((pipe, slot), ()), key=_WARMTH):
            size = resident.arrays_in(slot)
            # One in several parts would lose the room of its others.
            if free < arrays and not resident.further and (gap := slots.take(size, avoid=slot)):
                moves.append((resident, gap))
                free += size
        for resident, gap in moves:
            slots.release(gap)
            if free >= arrays:
                self.evict(resident, "moved")
                self.displaced.append(resident)
        return free >= arrays

    def _clear(self, pipe: int, arrays: int, warmth: float) -> bool:
        """Makes room in the slot of the pipe's coldest key, if those in the way are cold enough."""
        coldest = self.coldest(pipe)
        if coldest is None:
            return False
        slot = coldest.place.slot
        free, victims = self._pipes[pipe].free_in(slot), []
        for resident in sorted(self._shelves[pipe, slot], key=_WARMTH):
            if free < arrays:
                victims.append(resident)
                free += resident.arrays_in(slot)
        if HOTTER_BY * sum(map(_WARMTH, victims)) >= warmth:
            return False
        for victim in victims:
            self.evict(victim, "colder")
        return True


def _room_of(place: Place) -> Room:
    return Room(place.entry, place.slot, place.arrays)


def _take_out(lists: dict[_Name, list[Resident]], name: _Name, resident: Resident) -> None:
    lists[name].remove(resident)
    if not lists[name]:
        del lists[name]
