"""Holds requests back until their keys have come from another server. No I/O and no clock."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from distcache_core.controller_api import MoveProgress
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import tag_of, token_of
from distcache_core.peer_api import Handover
from distcache_shim.arrival import Arrival
from distcache_shim.copies import NEVER
from distcache_shim.effects import Effects, Peer
from distcache_shim.ownership import ARRIVING, SERVED, Ownership

MAX_HELD = 2048
MAX_HELD_BYTES = 32 << 20
HOLD_S = 10.0


class NotHere(Exception):
    """A request must wait: for these keys or, with none, for the handover."""

    def __init__(
        self, arrival: Arrival, keys: Mapping[bytes, bytes], tags: frozenset[bytes] = frozenset()
    ) -> None:
        self.arrival = arrival
        self.keys = keys
        self.tags = tags

    @property
    def over(self) -> bool:
        arrival = self.arrival
        return arrival.ended or (
            arrival.open
            and all(map(arrival.has_key, self.keys))
            and all(map(arrival.has_tag, self.tags))
        )

    @property
    def reason(self) -> str:
        move, trouble = self.arrival.move, self.arrival.progress.trouble
        reason = f"the key is moving from {move.source or 'a lost server'} to {move.target}"
        return f"{reason}: {trouble}" if trouble else reason


@dataclass
class _Held:
    cause: NotHere
    size: int
    until: float
    resume: Callable[[bool, float], None]


class Arrivals:
    map: FabricMap

    def __init__(
        self,
        ownership: Ownership,
        effects: Effects,
        events: Counter[str],
        id_of: Callable[[bytes], bytes],
        take_over: Callable[[Handover, float], None],
    ) -> None:
        self.events = events
        self._ownership = ownership
        self._effects = effects
        self._id_of = id_of
        self._take_over = take_over
        self._by_number: dict[int, Arrival] = {}
        self._held: dict[tuple[Peer, int], _Held] = {}
        self._held_bytes = 0

    @property
    def wake_at(self) -> float:
        wake_at = min([arrival.wake_at for arrival in self._by_number.values()], default=NEVER)
        return min(wake_at, next(iter(self._held.values())).until) if self._held else wake_at

    @property
    def progress(self) -> tuple[MoveProgress, ...]:
        return tuple([arrival.progress for arrival in self._by_number.values()])

    def use_map(self, fabric_map: FabricMap, now: float) -> None:
        """Call it straight after `Ownership` has the map, and `on_time` soon."""
        self.map, before = fabric_map, self._by_number
        self._by_number = {
            move.number: before.get(move.number)
            or Arrival(move, self, self._effects, self._id_of, now)
            for move in fabric_map.moves
            if move.target == self._ownership.name
        }
        for arrival in self._by_number.values():
            if not arrival.done:
                self._ownership.mark(arrival.move.first, arrival.move.last, ARRIVING)
        for number, arrival in before.items():
            arrival.ended = number not in self._by_number
        self._resume(now)

    def on_time(self, now: float) -> None:
        for arrival in self._by_number.values():
            if arrival.wake_at <= now:
                arrival.advance(now)
        if self._held and next(iter(self._held.values())).until <= now:
            self._resume(now)

    def has(self, key_id: bytes) -> bool:
        """Whether the key is this server's, and nowhere else."""
        state = self._ownership.states[token_of(key_id)]
        return self._covering(key_id).has_key(key_id) if state == ARRIVING else state == SERVED

    def require_handover(self, key_id: bytes) -> None:
        """For an arriving token. Raises `NotHere`."""
        if not (arrival := self._covering(key_id)).open:
            raise NotHere(arrival, {})

    def require(self, keys: Mapping[bytes, bytes], whole_tags: bool = False) -> None:
        """Raises `NotHere` unless the keys, given by id, are here.

        A script may use undeclared keys under the hash tags of its declared ones: `whole_tags`.
        """
        for arrival in self._by_number.values():
            first, last = arrival.move.first, arrival.move.last
            ours = {i: key for i, key in keys.items() if first <= token_of(i) <= last}
            tags = frozenset(filter(None, map(tag_of, ours.values() if whole_tags else ())))
            if ours and not (waiting := NotHere(arrival, ours, tags)).over:
                raise waiting

    def hold(
        self,
        cause: NotHere,
        asker: tuple[Peer, int],
        size: int,
        resume: Callable[[bool, float], None],
        now: float,
    ) -> bool:
        """Returns False if there is no room, or the request is held already.

        Otherwise `resume` is called within `HOLD_S`, and told whether the wait is over.
        """
        full = len(self._held) >= MAX_HELD or self._held_bytes >= MAX_HELD_BYTES
        if full or asker in self._held:
            return False
        self._held[asker] = _Held(cause, size, now + HOLD_S, resume)
        self._held_bytes += size
        self.events["held_for_moves"] += 1
        # Not at once: the requests that came with this one can share its batch.
        cause.arrival.wake_at = min(cause.arrival.wake_at, now)
        return True

    def take_over(self, handover: Handover, now: float) -> None:
        self._take_over(handover, now)

    def wanted_keys(self, arrival: Arrival) -> Iterator[bytes]:
        seen = set()
        for cause in self._causes(arrival):
            for key_id, key in cause.keys.items():
                if key_id not in seen and not arrival.has_key(key_id):
                    seen.add(key_id)
                    yield key

    def wanted_tag(self, arrival: Arrival) -> bytes | None:
        tags = (tag for cause in self._causes(arrival) for tag in sorted(cause.tags))
        return next((tag for tag in tags if not arrival.has_tag(tag)), None)

    def progressed(self, arrival: Arrival, now: float) -> None:
        if arrival.done:
            self._ownership.mark(arrival.move.first, arrival.move.last, SERVED)
        self._resume(now)

    def _causes(self, arrival: Arrival) -> Iterator[NotHere]:
        return (held.cause for held in self._held.values() if held.cause.arrival is arrival)

    def _covering(self, key_id: bytes) -> Arrival:
        token = token_of(key_id)
        return next(a for a in self._by_number.values() if a.move.first <= token <= a.move.last)

    def _resume(self, now: float) -> None:
        for asker, held in list(self._held.items()):
            if (over := held.cause.over) or held.until <= now:
                del self._held[asker]
                self._held_bytes -= held.size
                held.resume(over, now)
