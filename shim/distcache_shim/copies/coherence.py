"""Keeps the switches' copies of keys equal to the store. No I/O and no clock."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import count

from distcache_core import wire
from distcache_core.wire import Op, Place, Update
from distcache_shim.copies.copy import NOTHING, Copy, Nothing
from distcache_shim.effects import LONG_AGO, NEVER, Effects, OnOutcome
from distcache_shim.stores.base import Failed, Fetch, Fetched, Outcome

MAX_COPIES = 1 << 18
MAX_KEY_BYTES_HELD = 32 << 20
SILENT_LEASES = 3
"""After this many leases with no acknowledgement a copy is given up."""
RENEWAL_STEPS = 8
"""Renewals fall on this many instants a lease, so that they reach the store in batches."""
STORE_RETRY_S = 0.2
UPKEEP_PER_TURN = 48
"""Keys that one `on_time` fills, renews or sends again for. The shell reads more datagrams than
that between two calls, so acknowledgements never pile up and draw yet more sending. A shim that
cannot keep up lets leases lapse, and goes on serving."""


class Line:
    """A key that has copies in switches, or replicas on other servers."""

    def __init__(self, key: bytes, key_id: bytes) -> None:
        self.key = key
        self.key_id = key_id
        self.value_bytes: int | None = None
        """The size at the last fetch."""
        self.copies: list[Copy] = []
        self.value: bytes | Nothing | None = NOTHING
        """What the copies may be serving."""
        self.good_until = LONG_AGO
        """How far leases on that value may be extended."""
        self.blocked: list[Callable[[], None]] = []
        """What waits for every copy to stop serving."""
        self.generation = 0
        """Counts revocations, so that a fetch that one overtook is not believed."""
        self.fetching = False
        self.fetch_at = LONG_AGO
        self.wake_at = NEVER
        self.followed_until = LONG_AGO
        """Until then its value is kept known for the replicas' sake, with or without copies."""
        self.max_value_bytes = wire.MAX_CACHED_BYTES
        self.digest: bytes | None = None
        self.given_up = False


class Coherence:
    """The two phases: `exclusively` takes every copy out of service, then the key is read again
    from the store and the copies are refilled.

    Every renewal reads the store too, so a change made behind the shim outlives no lease.
    """

    def __init__(self, effects: Effects, lease_s: float, first_lease_at: float) -> None:
        self.lease_s = lease_s
        self.lines: dict[bytes, Line] = {}
        self.events: Counter[str] = Counter()
        self._effects = effects
        self._first_lease_at = first_lease_at
        """No key is fetched for its copies before this time."""
        self._phase = first_lease_at
        self._holds: Counter[bytes | None] = Counter()
        """Keys that must not be refilled while an action waits for others. None stands for all."""
        self._all_out = False
        """Whether all copies have been out of service, and none has been refilled since."""
        self._by_switch: dict[str, dict[int, tuple[Line, Copy]]] = {}
        """By the switch's address, then by ticket."""
        self._copy_count = 0
        self._uncached = 0
        """Lines without a copy."""
        self._key_bytes = 0
        self._timers: list[tuple[float, int, Line]] = []
        self._urgent_timers: list[tuple[float, int, Line]] = []
        """Those of keys that something waits for. No amount of upkeep delays them."""
        self._sequence = count()

    @property
    def wake_at(self) -> float:
        upkeep_at = self._timers[0][0] if self._timers else NEVER
        return min(upkeep_at, self._urgent_timers[0][0]) if self._urgent_timers else upkeep_at

    @property
    def cached_keys(self) -> int:
        return len(self.lines) - self._uncached

    def held_by(self, address: str) -> Iterator[tuple[int, Line]]:
        """The ticket and line of each copy in one switch."""
        return ((ticket, line) for ticket, (line, _) in self._by_switch.get(address, {}).items())

    def attach(self, key: bytes, key_id: bytes, address: str, place: Place, now: float) -> bool:
        """Takes up an empty entry, unless that would pass a limit."""
        tickets = self._by_switch.setdefault(address, {})
        full = self._copy_count >= MAX_COPIES or self._key_bytes + len(key) > MAX_KEY_BYTES_HELD
        if full or place.ticket in tickets:
            return False
        line, copy = self._line(key, key_id), Copy(address, place, now)
        self._uncached -= not line.copies
        line.copies.append(copy)
        tickets[place.ticket] = line, copy
        self._copy_count += 1
        self._wake(line, now)
        return True

    def follow(self, key: bytes, key_id: bytes, max_bytes: int, until: float, now: float) -> None:
        """Keeps a key's value known for `current_digest`, if it has at most `max_bytes`."""
        if self._key_bytes + len(key) <= MAX_KEY_BYTES_HELD:
            line = self._line(key, key_id)
            line.followed_until, line.max_value_bytes = until, max_bytes
            self._wake(line, now)

    def current_digest(self, key_id: bytes, now: float) -> bytes | None:
        """That of the key's value, at those times at which a switch could serve a copy of it."""
        line = self.lines.get(key_id)
        if line is None or now >= line.good_until or not isinstance(line.value, bytes):
            return None
        line.digest = line.digest or wire.digest_of(line.value)
        return line.digest

    def give_up(
        self, leaves: Callable[[bytes], bool], action: Callable[[], None], now: float
    ) -> None:
        """Ends some keys' copies for good. `action` runs after that, and after all that waits."""
        for key_id, line in self.lines.items():
            line.given_up |= leaves(key_id)
        awaited = [key_id for key_id, line in self.lines.items() if line.given_up or line.blocked]
        self.exclusively_each(awaited, action, now)

    def exclusively(self, key_id: bytes, action: Callable[[], None], now: float) -> None:
        """Runs `action` once no switch can serve the key, which takes at most one lease.

        Copies are refilled only from a fetch that follows whatever `action` gave the store.
        """
        line = self.lines.get(key_id)
        if line is None:
            action()
            return
        line.blocked.append(action)
        line.generation += 1
        line.good_until, line.wake_at = LONG_AGO, NEVER
        for copy in line.copies:
            self._send(copy, copy.revoke(now), "invalidations")
        self._advance(line, now)

    def exclusively_each(
        self, key_ids: Collection[bytes], action: Callable[[], None], now: float
    ) -> None:
        """`exclusively` for several keys at once: none is refilled while another is awaited."""
        if len(key_ids) == 1:
            self.exclusively(next(iter(key_ids)), action, now)
        else:
            self._hold(list(key_ids), [k for k in key_ids if k in self.lines], action, now)

    def exclusively_all(self, action: Callable[[], None], now: float) -> None:
        """`exclusively` for every key, also those that are cached meanwhile.

        Refills pause for half a lease, so that a stream of such actions costs one invalidation.
        """
        self.events["store_wide_commands"] += 1
        self._first_lease_at = max(self._first_lease_at, now + self.lease_s / 2)
        if self._all_out:
            action()
            return

        def all_out() -> None:
            self._all_out = True
            action()

        self._hold([None], list(self.lines), all_out, now)

    def confirm(
        self, key_ids: Iterable[bytes], then: Callable[[float], None], fail: OnOutcome, now: float
    ) -> None:
        """Runs `then` once no copy of the keys is older than what the store has just answered.

        An answer such as EXISTS's can show that the store has evicted a key. Were a switch to go
        on serving it, a later GET would bring the key back.
        """
        lines = [self.lines[k] for k in key_ids if k in self.lines]
        lines = [line for line in lines if line.value is not NOTHING]
        if not lines:
            then(now)
            return
        outcomes: list[Outcome] = []

        def fetched(outcome: Outcome, now: float) -> None:
            outcomes.append(outcome)
            if len(outcomes) < len(lines):
                return
            stale = []
            for line, seen in zip(lines, outcomes, strict=True):
                if isinstance(seen, Failed):
                    fail(seen, now)
                    return
                if self.contradicts(line.key_id, value_of(seen)):
                    stale.append(line.key_id)
            self.exclusively_each(stale, lambda: then(now), now)

        for line in lines:
            self._effects.ask_store(Fetch(line.key), fetched)

    def _line(self, key: bytes, key_id: bytes) -> Line:
        line = self.lines.get(key_id)
        if line is None:
            line = self.lines[key_id] = Line(key, key_id)
            line.fetch_at = self._first_lease_at
            self._key_bytes += len(key)
            self._uncached += 1
        return line

    def _hold(
        self, held: list[bytes | None], cached: list[bytes], action: Callable[[], None], now: float
    ) -> None:
        awaited = len(cached) + 1

        def one_out() -> None:
            nonlocal awaited
            awaited -= 1
            if awaited:
                return
            action()
            for key_id in held:
                self._holds[key_id] -= 1
                if not self._holds[key_id]:
                    del self._holds[key_id]
            for key_id in self.lines if held == [None] else held:
                if key_id and (line := self.lines.get(key_id)):
                    self._wake(line, now)

        self._holds.update(held)
        for key_id in cached:
            self.exclusively(key_id, one_out, now)
        one_out()

    def contradicts(self, key_id: bytes, value: bytes | Nothing | None) -> bool:
        """Whether a switch may be serving something other than what the store just said."""
        line = self.lines.get(key_id)
        return line is not None and line.value is not NOTHING and line.value != value

    def on_ack(self, address: str, ack: Update, now: float) -> None:
        line, copy = self._by_switch.get(address, {}).get(ack.place.ticket, (None, None))
        if line is None or copy is None or not copy.answers(ack):
            return
        if ack.op == Op.ACCEPTED:
            copy.accepted(ack.time, now)
        else:
            # The entry no longer bears this ticket, so it serves no read of this key either.
            self._drop(line, copy, "evicted")
        self._advance(line, now)

    def on_time(self, now: float) -> None:
        for timers, allowance in ((self._urgent_timers, NEVER), (self._timers, UPKEEP_PER_TURN)):
            while allowance and timers and timers[0][0] <= now:
                at, _, line = heapq.heappop(timers)
                if at == line.wake_at:
                    line.wake_at = NEVER
                    allowance -= 1
                    self._advance(line, now)

    def _advance(self, line: Line, now: float) -> None:
        """Does all that is due for one key, and sets its timer."""
        if self.lines.get(line.key_id) is not line:
            return
        if line.blocked and all(copy.lease_end <= now for copy in line.copies):
            line.value, line.fetch_at = NOTHING, self._first_lease_at
            blocked, line.blocked = line.blocked, []
            for action in blocked:
                action()
        wake_at = NEVER
        for copy in list(line.copies):
            wake_at = min(wake_at, self._advance_copy(line, copy, now))
        if not line.copies and (line.given_up or line.followed_until <= now):
            del self.lines[line.key_id]
            self._key_bytes -= len(line.key)
            self._uncached -= 1
            for action in line.blocked:
                action()
            return
        held = line.key_id in self._holds or None in self._holds
        if not line.blocked and not line.fetching and not held:
            fetch_at = max(line.fetch_at, self._first_lease_at)
            if fetch_at <= now:
                self._fetch(line, now)
            else:
                wake_at = min(wake_at, fetch_at)
        self._wake(line, wake_at)

    def _wake(self, line: Line, at: float) -> None:
        if at < line.wake_at:
            line.wake_at = at
            timers = self._urgent_timers if line.blocked else self._timers
            heapq.heappush(timers, (at, next(self._sequence), line))

    def _advance_copy(self, line: Line, copy: Copy, now: float) -> float:
        """Returns when the copy next needs attention."""
        live = copy.lease_end > now
        if copy.waiting and not live and now - copy.silent_since > SILENT_LEASES * self.lease_s:
            self._drop(line, copy, "unreachable")
            return NEVER
        if line.given_up or copy.worn_out or (line.value_bytes or 0) > copy.place.capacity:
            if not live:
                reason = "moved" if line.given_up else "worn_out" if copy.worn_out else "outgrown"
                self._drop(line, copy, reason)
                return NEVER
        elif line.value is not NOTHING:
            self._send(copy, copy.offer(line.value, line.good_until, now), "grants")
        self._send(copy, copy.resend(now), "resends")
        return min(copy.resend_at, copy.lease_end) if line.blocked and live else copy.resend_at

    def _fetch(self, line: Line, asked_at: float) -> None:
        generation = line.generation

        def done(outcome: Outcome, now: float) -> None:
            line.fetching = False
            if generation == line.generation and self.lines.get(line.key_id) is line:
                self._fetched(line, outcome, asked_at, now)
            self._advance(line, now)

        line.fetching, self._all_out = True, False
        self._effects.ask_store(Fetch(line.key, with_ttl=True), done)

    def _fetched(self, line: Line, outcome: Outcome, asked_at: float, now: float) -> None:
        if isinstance(outcome, Failed):
            line.fetch_at = now + STORE_RETRY_S
            return
        if self.contradicts(line.key_id, value_of(outcome)):
            self.events["changes_behind"] += 1
            self.exclusively(line.key_id, lambda: None, now)
            return
        step_s = self.lease_s / RENEWAL_STEPS
        due_at = asked_at + self.lease_s / 2
        line.fetch_at = due_at + (self._phase - due_at) % step_s
        line.value_bytes = size_of(outcome)
        if isinstance(outcome, Fetched) and line.value_bytes <= line.max_value_bytes:
            if line.value is NOTHING:
                line.value, line.digest = outcome.value, None
            ttl_s = outcome.ttl_s * (1 - wire.CLOCK_DRIFT)
            line.good_until = asked_at + min(self.lease_s, ttl_s)

    def _send(self, copy: Copy, update: Update | None, event: str) -> None:
        if update:
            self.events[event] += 1
            self._effects.send((copy.address, wire.UDP_PORT), wire.pack_update(update))

    def _drop(self, line: Line, copy: Copy, reason: str) -> None:
        line.copies.remove(copy)
        self._uncached += not line.copies
        del self._by_switch[copy.address][copy.place.ticket]
        self._copy_count -= 1
        self.events[f"copies_{reason}"] += 1


def value_of(outcome: Outcome) -> bytes | Nothing | None:
    return outcome.value if isinstance(outcome, Fetched) else NOTHING


def size_of(outcome: Outcome) -> int:
    """A fetched value's size; what is not a string counts as too large for a switch."""
    if isinstance(outcome, Fetched):
        return len(outcome.value or b"")
    return wire.MAX_CACHED_BYTES + 1
