"""Keeps the switches' copies of keys equal to the store. No I/O and no clock."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from socket import inet_aton

from distcache_core import views, wire
from distcache_core.wire import Op, Place, Update
from distcache_shim.copies.copy import Copy
from distcache_shim.copies.entry import Entry
from distcache_shim.copies.freshness import RETRY_S, Freshness
from distcache_shim.copies.line import Line, Timers
from distcache_shim.copies.readings import Reading, read
from distcache_shim.copies.shared_leases import SharedLease, SharedLeases
from distcache_shim.copies.view import NOTHING, Answer, View
from distcache_shim.effects import LONG_AGO, NEVER, Effects, OnOutcome
from distcache_shim.stores.base import Failed

MAX_COPIES = 1 << 18
MAX_KEY_BYTES_HELD = 32 << 20
"""Of keys and of views' questions."""
MAX_VIEWS_HELD = 4 * views.MAX_VIEWS
"""Of one key. Each agent keeps to `MAX_VIEWS`, but they choose apart and tell of evictions late."""
MAX_WITHHELD, WITHHELD_S = 4096, 60.0
COPY_LEASE_S = 600.0
"""The longest that a copy's own lease lasts. It is renewed when half to three quarters are over."""


class Coherence:
    """The two phases: `exclusively` takes every copy out of service, then the key is read again
    from the store and the copies are refilled.

    A copy that nobody changes costs nothing: `Freshness` and `SharedLeases` work for all at once.
    """

    def __init__(
        self, effects: Effects, id_of: Callable[[bytes], bytes], first_lease_at: float
    ) -> None:
        self.lines: dict[bytes, Line] = {}
        self.lines_by_command: dict[bytes, Line] = {}
        """By the id of each view of a command."""
        self.max_cached_bytes = views.MAX_VALUE_BYTES
        self.invalidations: dict[bytes, bytes] = {}
        """For each line at rest, what `exclusively` would send: each update behind its switch's
        address. The lane may send them, if `exclusively` is called before anything else here."""
        self.written: dict[bytes, Line] = {}
        """The lines that have been taken out of service. `Insertions` forgets the quiet ones."""
        self.events: Counter[str] = Counter()
        self.shared_leases = SharedLeases(self._send, self._grant_anew, self._drop_copies)
        self.freshness = Freshness(self.lines, effects, id_of, self._on_change, self._on_round)
        self._effects = effects
        self._id_of = id_of
        self._first_lease_at = first_lease_at
        """No key is fetched for its copies before this time."""
        self._holds: Counter[bytes | None] = Counter()
        """Keys that must not be refilled while an action waits for others. None stands for all."""
        self._all_out = False
        """Whether all copies have been out of service, and none has been refilled since."""
        self._by_switch: dict[str, dict[int, tuple[Line, Copy]]] = {}
        """By the switch's address, then by ticket."""
        self._unshared: dict[Copy, Line] = {}
        """The copies that share no lease."""
        self._withheld_until: dict[bytes, float] = {}
        """Views that the store has refused for copies, though it answers their reads."""
        self._copy_count = 0
        self._uncached = 0
        """Lines without a copy."""
        self._key_bytes = 0
        self._timers = Timers(self.lines)

    @property
    def lease_s(self) -> float:
        return self.freshness.lease_s

    @lease_s.setter
    def lease_s(self, seconds: float) -> None:
        self.freshness.lease_s = self.shared_leases.lease_s = seconds

    @property
    def wake_at(self) -> float:
        return min(self._timers.wake_at, self.freshness.wake_at, self.shared_leases.wake_at)

    @property
    def cached_keys(self) -> int:
        return len(self.lines) - self._uncached

    def held_by(self, address: str) -> Mapping[int, tuple[Line, Copy]]:
        """The copies in one switch, by ticket."""
        return self._by_switch.get(address, {})

    def limit_answers(self, max_cached_bytes: int, now: float) -> None:
        is_lower, self.max_cached_bytes = max_cached_bytes < self.max_cached_bytes, max_cached_bytes
        for line in self.lines.values() if is_lower else ():
            for copy in line.copies:
                if self._reason_to_go(line, copy):
                    self._send(copy, copy.revoke(now), "evictions")
                    self.invalidations.pop(line.key_id, None)
                    self._timers.set(line, now)

    def is_withheld(self, view_id: bytes, now: float) -> bool:
        return now < self._withheld_until.get(view_id, now)

    def may_hold(self, key_id: bytes, view_id: bytes, now: float) -> bool:
        if self.is_withheld(view_id, now):
            return False
        line = self.lines.get(key_id)
        return line is None or view_id in line.views or len(line.views) < MAX_VIEWS_HELD

    def attach(
        self,
        key: bytes,
        key_id: bytes,
        address: str,
        place: Place,
        now: float,
        shared: SharedLease | None = None,
        *,
        view_id: bytes = b"",
        question: bytes = views.VALUE,
        further: Sequence[Place] = (),
    ) -> bool:
        """Takes up an empty entry, and those for `further` parts, unless that would pass a limit.

        It is for the key's own view, unless another is given.
        """
        tickets, places = self._by_switch.setdefault(address, {}), (place, *further)
        new = {each.ticket for each in places}
        if (
            self._copy_count + len(places) > MAX_COPIES
            or self._key_bytes + len(key) + len(question) > MAX_KEY_BYTES_HELD
            or not self.may_hold(key_id, view_id or key_id, now)
            or len(new) < len(places)
            or any(ticket in tickets or self.shared_leases.find(address, ticket) for ticket in new)
        ):
            return False
        line = self._line(key, key_id)
        view = self._view(line, view_id or key_id, question)
        self._uncached -= not line.copies
        self._copy_count += len(places)
        view.copies += len(places)
        for part in range(len(places)):
            line.copies.append(copy := Copy(address, places, part, view, shared, now))
            tickets[copy.place.ticket] = line, copy
            if not shared:
                self._unshared[copy] = line
        if shared:
            shared.tickets |= new
            if len(shared.tickets) == len(new):
                # The last reading may be hours old.
                shared.clock = None
                self.shared_leases.advance(shared, now)
        self._timers.set(line, now)
        return True

    def let_go(self, address: str, ticket: int, now: float) -> None:
        """Takes an agent's word that it has ended an entry."""
        if held := self.held_by(address).get(ticket):
            line, copy = held
            copy.is_evicted = True
            self._send(copy, copy.revoke(now), "evictions")
            self._advance(line, now)
        elif lease := self.shared_leases.find(address, ticket):
            self.shared_leases.end(lease, now)

    def follow(self, key: bytes, key_id: bytes, max_bytes: int, until: float, now: float) -> None:
        """Keeps a key's value known for `current_digest`, if it has at most `max_bytes`."""
        if self._key_bytes + len(key) <= MAX_KEY_BYTES_HELD:
            line = self._line(key, key_id)
            self._view(line, key_id, views.VALUE)
            line.followed_until, line.max_value_bytes = until, max_bytes
            self._timers.set(line, now)

    def current_digest(self, key_id: bytes, now: float) -> bytes | None:
        """That of the key's value, at those times at which a switch could serve a copy of it."""
        line = self.lines.get(key_id)
        if line is None or not isinstance(value := line.value, bytes):
            return None
        if now >= min(line.good_until, self.freshness.until):
            return None
        line.digest = line.digest or wire.digest_of(value)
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
        self.written[key_id] = line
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
        self,
        key_ids: Iterable[bytes],
        then: Callable[[float], None],
        fail: OnOutcome,
        now: float,
        seen: tuple[bytes, Answer] | None = None,
    ) -> None:
        """Runs `then` once no copy of the keys is older than what the store has just answered.

        An answer such as EXISTS's can show that the store has evicted a key. Were a switch to go
        on serving it, a later GET would bring the key back. `seen` has the question and the answer,
        for a read of one key: if switches have an answer to that, the key need not be read again.
        """
        lines = [line for k in key_ids if (line := self.lines.get(k)) and line.is_known]
        agrees = lines[0].agrees_with(*seen) if lines and seen else None
        if agrees or not lines:
            then(now)
            return
        if agrees is not None:
            self.exclusively(lines[0].key_id, partial(then, now), now)
            return
        stale: list[bytes] = []
        failures: list[Failed] = []
        awaited = len(lines)

        def fetched(key_id: bytes, reading: Reading | Failed, now: float) -> None:
            nonlocal awaited
            awaited -= 1
            if isinstance(reading, Failed):
                failures.append(reading)
            elif (line := self.lines.get(key_id)) and line.differs_from(reading, now):
                stale.append(key_id)
            if not awaited and failures:
                fail(failures[0], now)
            elif not awaited:
                self.exclusively_each(stale, partial(then, now), now)

        for line in lines:
            read(self._effects, line.key, line.questions, False, partial(fetched, line.key_id))

    def _line(self, key: bytes, key_id: bytes) -> Line:
        line = self.lines.get(key_id)
        if line is None:
            line = self.lines[key_id] = Line(key, key_id)
            line.fetch_at = self._first_lease_at
            self._key_bytes += len(key)
            self._uncached += 1
        return line

    def _view(self, line: Line, view_id: bytes, question: bytes) -> View:
        view = line.views.get(view_id)
        if view is None:
            view = line.views[view_id] = View(view_id, question, view_id == line.key_id)
            line.fetch_at = self._first_lease_at
            self._key_bytes += len(question)
            if question:
                self.lines_by_command[view_id] = line
        return view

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
                    self._timers.set(line, now)

        self._holds.update(held)
        for key_id in cached:
            self.exclusively(key_id, one_out, now)
        one_out()

    def on_ack(self, address: str, ack: Update, now: float) -> None:
        line, copy = self.held_by(address).get(ack.place.ticket, (None, None))
        if line is None or copy is None:
            if lease := self.shared_leases.find(address, ack.place.ticket):
                self.shared_leases.on_ack(lease, ack, now)
            return
        if not copy.answers(ack):
            return
        held_back = copy.holds_back_lease
        if ack.op == Op.ACCEPTED:
            copy.accepted(ack.time, now)
        else:
            # The entry no longer bears this ticket, so it serves no read of this key either.
            self._drop(line, copy, "evicted")
        if held_back and copy.shared and copy.shared.granted_until < copy.shared.allowed_until:
            self.shared_leases.advance(copy.shared, now)
        self._advance(line, now)

    def on_time(self, now: float) -> None:
        self.shared_leases.on_time(now)
        for line in self._timers.due(now):
            self._advance(line, now, may_fetch=True)
        self.freshness.on_time(now)

    def _on_change(self, line: Line, now: float) -> None:
        self.events["changes_behind" if now < line.good_until else "expiries"] += 1
        self.exclusively(line.key_id, lambda: None, now)

    def _on_round(self, now: float) -> None:
        self.shared_leases.allow(self.freshness.until, now)
        for line in self._unshared.values():
            self._timers.set(line, now)

    def _grant_anew(self, lease: SharedLease, now: float) -> None:
        for ticket in sorted(lease.tickets):
            line, copy = self._by_switch[lease.address][ticket]
            copy.granted_until = LONG_AGO
            self._timers.set(line, now)

    def _drop_copies(self, lease: SharedLease, now: float) -> None:
        held = [self._by_switch[lease.address][ticket] for ticket in sorted(lease.tickets)]
        for line, copy in held:
            self._drop(line, copy, "unreachable" if lease.is_silent else "evicted")
            self._timers.set(line, now)

    def _advance(self, line: Line, now: float, may_fetch: bool = False) -> None:
        """Does all that is due for one key, and sets its timer.

        A fetch waits for `on_time`, so that it goes with others and after the answers to writes.
        """
        key_id = line.key_id
        if self.lines.get(key_id) is not line:
            return
        if line.blocked and all(copy.lease_end <= now for copy in line.copies):
            line.forget_answers()
            line.fetch_at = self._first_lease_at
            blocked, line.blocked = line.blocked, []
            for action in blocked:
                action()
        wake_at = NEVER
        for copy in list(line.copies):
            wake_at = min(wake_at, self._advance_copy(line, copy, now))
        self.invalidations.pop(key_id, None)
        self._drop_unused_views(line, now)
        if not line.copies:
            if line.given_up or line.followed_until <= now:
                self._forget(line)
                return
            wake_at = line.followed_until
        is_held = line.given_up or key_id in self._holds or None in self._holds
        if not (line.blocked or line.fetching or is_held):
            fetch_at = max(line.fetch_at, self._first_lease_at)
            if may_fetch and fetch_at <= now:
                self._fetch(line, now)
            else:
                wake_at = min(wake_at, fetch_at)
        if not (line.blocked or any(copy.in_flight for copy in line.copies)):
            self.invalidations[key_id] = _invalidations(line)
        self._timers.set(line, wake_at)

    def _advance_copy(self, line: Line, copy: Copy, now: float) -> float:
        """Returns when the copy next needs attention."""
        if copy.is_unreachable(self.lease_s, now):
            if copy.shared and copy.holds_back_lease:
                # It would serve again if that were renewed.
                copy.shared.is_silent = True
                self.shared_leases.end(copy.shared, now)
            else:
                self._drop(line, copy, "unreachable")
            return NEVER
        live = copy.lease_end > now
        if reason := self._reason_to_go(line, copy):
            if not (live or copy.holds_back_lease):
                self._drop(line, copy, reason)
                return NEVER
        elif copy.view.answer is not NOTHING:
            until = line.good_until if copy.shared else min(line.good_until, self.freshness.until)
            self._send(copy, copy.offer(copy.view.part(copy.part), until, now), "grants")
        self._send(copy, copy.resend(now), "resends")
        is_awaited = live and (line.blocked or reason)
        return min(copy.resend_at, copy.lease_end) if is_awaited else copy.resend_at

    def _reason_to_go(self, line: Line, copy: Copy) -> str | None:
        if line.given_up:
            return "moved"
        if copy.is_evicted:
            return "evicted"
        if copy.worn_out:
            return "worn_out"
        return None if copy.view.fits(copy.capacities, self.max_cached_bytes) else "outgrown"

    def _fetch(self, line: Line, asked_at: float) -> None:
        generation = line.generation

        def done(reading: Reading | Failed, now: float) -> None:
            line.fetching = False
            if generation == line.generation and self.lines.get(line.key_id) is line:
                self._fetched(line, reading, asked_at, now)
            self._advance(line, now)

        line.fetching, self._all_out = True, False
        read(self._effects, line.key, line.questions, True, done)

    def _fetched(self, line: Line, reading: Reading | Failed, asked_at: float, now: float) -> None:
        if isinstance(reading, Failed):
            line.fetch_at = now + RETRY_S
            return
        if line.differs_from(reading, now):
            self._on_change(line, now)
            return
        for view in line.views.values():
            if view.question in reading.refused:
                if len(self._withheld_until) >= MAX_WITHHELD:
                    self._withheld_until.clear()
                self._withheld_until[view.view_id] = now + WITHHELD_S
        is_whole = line.take(reading, self._id_of)
        line.fetch_at = asked_at + self.lease_s / 2
        if line.is_known:
            line.good_until = asked_at + min(COPY_LEASE_S, reading.ttl_s * (1 - wire.CLOCK_DRIFT))
        if all(view.answer is not NOTHING for view in line.views.values()):
            # Keys that came together are renewed apart.
            renew_at = asked_at + COPY_LEASE_S * (0.5 + line.key_id[-1] / 1024)
            line.fetch_at = max(line.fetch_at, min(renew_at, line.good_until))
        if not is_whole:
            line.fetch_at = now

    def _send(self, entry: Entry, update: Update | None, event: str) -> None:
        if update:
            self.events[event] += 1
            self._effects.send((entry.address, wire.UDP_PORT), wire.pack_update(update))

    def _drop(self, line: Line, copy: Copy, reason: str) -> None:
        line.copies.remove(copy)
        self.invalidations.pop(line.key_id, None)
        self._uncached += not line.copies
        del self._by_switch[copy.address][copy.place.ticket]
        if copy.shared:
            copy.shared.tickets.remove(copy.place.ticket)
            copy.shared.held_back.pop(copy.place.ticket, None)
        else:
            del self._unshared[copy]
        self._copy_count -= 1
        self.events[f"copies_{reason}"] += 1
        copy.view.copies -= 1

    def _drop_unused_views(self, line: Line, now: float) -> None:
        is_followed = line.followed_until > now and not line.given_up
        for view in [view for view in line.views.values() if not view.copies]:
            if not (view.is_own and is_followed):
                del line.views[view.view_id]
                self.lines_by_command.pop(view.view_id, None)
                self._key_bytes -= len(view.question)
                line.is_known = any(each.answer is not NOTHING for each in line.views.values())

    def _forget(self, line: Line) -> None:
        del self.lines[line.key_id]
        self.written.pop(line.key_id, None)
        self._key_bytes -= len(line.key)
        self._uncached -= 1
        line.wake_at = NEVER
        for action in line.blocked:
            action()


def _invalidations(line: Line) -> bytes:
    live = [copy for copy in line.copies if copy.was_granted]
    return b"".join([inet_aton(c.address) + wire.pack_update(c.invalidation) for c in live])
