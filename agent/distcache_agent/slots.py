"""Hands out one pipe's entries and value slots. No I/O."""

from __future__ import annotations

from typing import NamedTuple

from distcache_core.wire import ARRAYS, SLOT_BYTES

ALL_ARRAYS = (1 << ARRAYS) - 1
_HALVES = (0x0F, 0xF0)


class Room(NamedTuple):
    entry: int
    slot: int
    arrays: int


def arrays_needed(value_bytes: int) -> int:
    """An empty or absent value gets one array too, so that a short write finds room."""
    return max(-(-value_bytes // SLOT_BYTES), 1)


class Slots:
    """A value needs enough free arrays at one index, in any order, and takes the tightest fit."""

    def __init__(self, entries: int, slots: int, first_entry: int = 0) -> None:
        self._free_entries = dict.fromkeys(reversed(range(first_entry, entries)))
        self._free_arrays = [ALL_ARRAYS] * slots
        # For each number of free arrays, the slots that have so many. Dicts are ordered sets.
        self._by_free: list[dict[int, None]] = [{} for _ in range(ARRAYS)]
        self._by_free.append(dict.fromkeys(reversed(range(slots))))

    @property
    def out_of_entries(self) -> bool:
        return not self._free_entries

    def free_in(self, slot: int) -> int:
        return self._free_arrays[slot].bit_count()

    def roomiest(self) -> int | None:
        """The slot with the most free arrays, or None when all are full."""
        return next((next(reversed(slots)) for slots in self._by_free[:0:-1] if slots), None)

    def take(self, arrays: int, avoid: int | None = None) -> Room | None:
        """Room for a value of so many arrays, in any slot but `avoid`."""
        if self.out_of_entries:
            return None
        for slots in self._by_free[arrays:]:
            for slot in reversed(slots):
                if slot != avoid:
                    entry = next(reversed(self._free_entries))
                    room = Room(entry, slot, _choose(self._free_arrays[slot], arrays))
                    self.claim(room)
                    return room
        return None

    def claim(self, room: Room) -> bool:
        """Marks a given room as used, unless some of it is, or it lies outside the pipe."""
        if (
            room.entry not in self._free_entries
            or room.slot >= len(self._free_arrays)
            or room.arrays & ~self._free_arrays[room.slot]
        ):
            return False
        del self._free_entries[room.entry]
        self._set_free(room.slot, self._free_arrays[room.slot] & ~room.arrays)
        return True

    def release(self, room: Room) -> None:
        self._free_entries[room.entry] = None
        self._set_free(room.slot, self._free_arrays[room.slot] | room.arrays)

    def _set_free(self, slot: int, arrays: int) -> None:
        del self._by_free[self.free_in(slot)][slot]
        self._free_arrays[slot] = arrays
        self._by_free[arrays.bit_count()][slot] = None


def _choose(free: int, count: int) -> int:
    """Arrays from one half where that can be done, since each half takes a fill of its own."""
    fitting = [free & half for half in _HALVES if (free & half).bit_count() >= count]
    arrays = min(fitting, key=int.bit_count, default=free)
    while arrays.bit_count() > count:
        arrays ^= 1 << arrays.bit_length() - 1
    return arrays
