"""Decides which keys a switch caches, and where. No I/O and no clock."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from random import Random

from distcache_agent.admission import EVICTION_COST, WRITE_COST
from distcache_agent.slots import Room, Slots, arrays_needed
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


@dataclass(slots=True, eq=False)
class Resident:
    """A key that has an entry in the switch."""

    key_id: bytes
    server: str
    place: Place
    reads_per_s: float
    counted_at: float
    last_read_at: float
    count: int | None = 0
    """The entry's counter when it was last read; None if it was found and not read yet."""
    measured: bool = False
    writes_per_s: float = 0.0
    surplus: float = 0.0
    """What its reads have lately saved, less what its writes have cost."""

    @property
    def room(self) -> Room:
        return Room(self.place.entry, self.place.slot, self.place.arrays)

    @property
    def shelf(self) -> tuple[int, int]:
        """Its pipe and slot."""
        return pipe_of(self.place.home_port), self.place.slot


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
        """Then by ticket."""
        self.reads_per_s = 0.0
        """The sum of the residents' rates."""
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
        self._by_warmth: dict[int | None, list[Resident]] = {}
        """Warmest first, for each pipe and under None for the switch; made when needed."""

    @property
    def capacity(self) -> int:
        return min(self.tuning.cache_entries, self._keys)

    @property
    def full(self) -> bool:
        return len(self.residents) >= self.capacity

    def adopt(self, resident: Resident) -> bool:
        """Takes over an entry that was found in the switch, unless it overlaps another."""
        if not self._pipes[resident.shelf[0]].claim(resident.room):
            return False
        self._settle(resident)
        return True

    def is_write_heavy(self, reads_per_s: float, writes_per_s: float) -> bool:
        is_dear = writes_per_s * WRITE_COST > reads_per_s * self.read_worth
        return self._is_too_much(is_dear, reads_per_s, writes_per_s)

    def has_turned_write_heavy(self, resident: Resident) -> bool:
        """A leaf counts its reads twice. It would else drop a read-mostly key because a spine
        answers most of them, and the rest would fall on the key's server."""
        reads_per_s = resident.reads_per_s * (2 if self.behind_spines else 1)
        is_dear = resident.surplus < LEAST_SURPLUS - resident.writes_per_s * WRITE_COST
        return self._is_too_much(is_dear, reads_per_s, resident.writes_per_s)

    def admit(
        self,
        key_id: bytes,
        server: str,
        home_port: int,
        value_bytes: int,
        reads_per_s: float,
        now: float,
        lease: int = 0,
    ) -> Resident | None:
        """Finds the key a place, evicting colder ones if need be. It is to share that lease."""
        if value_bytes > MAX_CACHED_BYTES:
            self.events["rejected_oversized"] += 1
            return None
        pipe, arrays = pipe_of(home_port), arrays_needed(value_bytes)
        slots = self._pipes[pipe]
        if self.full or slots.out_of_entries:
            coldest = self.coldest(pipe if slots.out_of_entries else None)
            if coldest is None or HOTTER_BY * coldest.reads_per_s >= reads_per_s:
                self.events["rejected_cold"] += 1
                return None
            self.evict(coldest, "colder")
        room = slots.take(arrays)
        if room is None and (self._compact(pipe, arrays) or self._clear(pipe, arrays, reads_per_s)):
            room = slots.take(arrays)
        if room is None:
            self.events["rejected_no_room"] += 1
            return None
        place = Place(self.new_ticket(server, lease), *room, home_port)
        resident = Resident(key_id, server, place, reads_per_s, now, now)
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
        self.by_server[resident.server].pop(resident.place.ticket, None)
        self.reads_per_s -= resident.reads_per_s
        shelf = resident.shelf
        self._shelves[shelf].remove(resident)
        if not self._shelves[shelf]:
            del self._shelves[shelf]
        self._pipes[shelf[0]].release(resident.room)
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
            cost = resident.writes_per_s * min(elapsed_s, 2 * RATE_MEMORY_S) * WRITE_COST
            cost *= bool(self.read_worth)
            surplus = resident.surplus + reads * self.read_worth - cost
            resident.surplus = min(surplus, MOST_SURPLUS + resident.writes_per_s * WRITE_COST)
            weight = 1 - math.exp(-elapsed_s / RATE_MEMORY_S)
            rate = before + weight * (reads / elapsed_s - before)
            # A key that is read now and then is not cold for having been passed over once.
            resident.reads_per_s = max(rate, 0.5 / (now - resident.last_read_at + RATE_MEMORY_S))
            resident.measured = True
            self.reads_per_s += resident.reads_per_s - before
        resident.count, resident.counted_at = count, now
        self._measured += 1
        if self._measured * RANKED_FOR >= len(self.residents):
            self._measured = 0
            self._by_warmth.clear()

    def trim(self) -> None:
        """Evicts down to the capacity, which the operator may have lowered."""
        while len(self.residents) > self.capacity and (coldest := self.coldest()):
            self.evict(coldest, "colder")

    def coldest(self, pipe: int | None = None) -> Resident | None:
        """Keys that came since the last ranking are considered only when no other is left."""
        ranked = self._by_warmth.get(pipe, [])
        while ranked and not self.holds(ranked[-1]):
            ranked.pop()
        if not ranked:
            among = (r for r in self.residents.values() if pipe in (None, r.shelf[0]))
            ranked = self._by_warmth[pipe] = sorted(among, key=lambda r: -r.reads_per_s)
        return ranked[-1] if ranked else None

    def _is_too_much(self, is_dear: bool, reads_per_s: float, writes_per_s: float) -> bool:
        """An operator who has raised the share wants such keys cached, whatever they cost."""
        share = self.tuning.max_write_share
        is_dear &= bool(self.read_worth) and share <= Tuning.max_write_share
        return is_dear or writes_per_s > share * (reads_per_s + writes_per_s)

    def _settle(self, resident: Resident) -> None:
        self.residents[resident.key_id] = resident
        self.by_server[resident.server][resident.place.ticket] = resident
        self.reads_per_s += resident.reads_per_s
        self._shelves.setdefault(resident.shelf, []).append(resident)

    def _compact(self, pipe: int, arrays: int) -> bool:
        """Makes room in the emptiest slot by moving its values into the gaps of others."""
        slots = self._pipes[pipe]
        slot = slots.roomiest()
        if slot is None:
            return False
        free = slots.free_in(slot)
        moves: list[tuple[Resident, Room]] = []
        for resident in sorted(self._shelves.get((pipe, slot), ()), key=lambda r: r.reads_per_s):
            size = resident.place.arrays.bit_count()
            if free < arrays and (gap := slots.take(size, avoid=slot)):
                moves.append((resident, gap))
                free += size
        for resident, gap in moves:
            slots.release(gap)
            if free >= arrays:
                self.evict(resident, "moved")
                self.displaced.append(resident)
        return free >= arrays

    def _clear(self, pipe: int, arrays: int, reads_per_s: float) -> bool:
        """Makes room in the slot of the pipe's coldest key, if those in the way are cold enough."""
        coldest = self.coldest(pipe)
        if coldest is None:
            return False
        free = self._pipes[pipe].free_in(coldest.place.slot)
        victims = []
        for resident in sorted(self._shelves[coldest.shelf], key=lambda r: r.reads_per_s):
            if free < arrays:
                victims.append(resident)
                free += resident.place.arrays.bit_count()
        if HOTTER_BY * sum(victim.reads_per_s for victim in victims) >= reads_per_s:
            return False
        for victim in victims:
            self.evict(victim, "colder")
        return True
