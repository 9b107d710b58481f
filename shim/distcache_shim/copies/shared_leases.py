"""The leases that a shim's copies in one switch share, so that one packet renews them all.

A write need not wait for a silent switch for longer than a lease. For that, a shared lease is not
extended past what it might have been when an invalidation was sent, until that is acknowledged.
No I/O and no clock.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable

from distcache_core.fabric import pipe_of
from distcache_core.wire import Op, Place, Update
from distcache_shim.copies.entry import FIRST_RESEND_S, Entry
from distcache_shim.effects import LONG_AGO, NEVER


class SharedLease(Entry):
    def __init__(self, address: str, place: Place, now: float) -> None:
        super().__init__(address, place, now)
        self.tickets: set[int] = set()
        """Those of its copies."""
        self.allowed_until = LONG_AGO
        """How far it may be extended, were no invalidation under way."""
        self.held_back: OrderedDict[int, float] = OrderedDict()
        """By ticket, how far it may go while each invalidation is under way. The least is first."""
        self.is_over = False
        """It is never renewed again."""
        self.is_silent = False
        """Whether that is because the switch does not answer."""

    def hold_back(self, ticket: int, now: float) -> float:
        """Returns the time by which it will have lapsed, unless that copy acknowledges."""
        if self.in_flight and now - self.silent_since > FIRST_RESEND_S:
            # The switch may be dead, and writes must not wait for renewals that were never sent.
            self.held_back[ticket] = self.lease_end
            self.held_back.move_to_end(ticket, last=False)
        return self.held_back.setdefault(ticket, self.allowed_until)

    def renewal(self, now: float) -> Update | None:
        until = next(iter(self.held_back.values()), self.allowed_until)
        if self.in_flight or self.is_over or not self.tickets:
            return None
        if self.clock is None:
            return self._issue(self._next(Op.RENEW), now)
        if until <= max(self.granted_until, now):
            return None
        return self._issue(self._next(Op.RENEW, ticks=self._grant(until, self.clock)), now)


class SharedLeases:
    def __init__(
        self,
        send: Callable[[Entry, Update | None, str], None],
        grant_anew: Callable[[SharedLease, float], None],
        drop_copies: Callable[[SharedLease, float], None],
    ) -> None:
        """`grant_anew` is for a lease whose clock has become known, or has wrapped. `drop_copies`
        is for one that has lapsed for good."""
        self.lease_s = 0.0
        self.wake_at = NEVER
        self._send = send
        self._grant_anew = grant_anew
        self._drop_copies = drop_copies
        self._allowed_until = LONG_AGO
        self._leases: dict[tuple[str, int], SharedLease] = {}
        """By the switch's address and the ticket."""

    def find(self, address: str, ticket: int) -> SharedLease | None:
        return self._leases.get((address, ticket))

    def held_by(self, address: str) -> list[SharedLease]:
        return [e for e in self._leases.values() if e.address == address and not e.is_over]

    def take_up(self, address: str, place: Place, now: float) -> None:
        """One that had the same entry before has lost it."""
        where = pipe_of(place.home_port), place.entry
        for lease in self.held_by(address):
            if (pipe_of(lease.place.home_port), lease.place.entry) == where:
                self.end(lease, now)
        lease = self._leases.setdefault((address, place.ticket), SharedLease(address, place, now))
        lease.allowed_until = self._allowed_until

    def allow(self, until: float, now: float) -> None:
        self._allowed_until = max(self._allowed_until, until)
        for lease in self._leases.values():
            lease.allowed_until = self._allowed_until
        self._advance_each(self._leases.values(), now)

    def end(self, lease: SharedLease, now: float) -> None:
        lease.is_over = True
        self.wake_at = min(self.wake_at, now)

    def on_ack(self, lease: SharedLease, ack: Update, now: float) -> None:
        if not lease.answers(ack):
            return
        if ack.op == Op.ACCEPTED:
            is_new_clock = lease.clock is None or ack.time < lease.clock[0]
            lease.accepted(ack.time, now)
            if is_new_clock:
                lease.granted_until = LONG_AGO
                self._grant_anew(lease, now)
        else:
            lease.is_over = True
        self.advance(lease, now)

    def on_time(self, now: float) -> None:
        if now >= self.wake_at:
            self._advance_each(self._leases.values(), now)

    def advance(self, lease: SharedLease, now: float) -> None:
        lease.is_silent |= not lease.is_over and lease.is_unreachable(self.lease_s, now)
        lease.is_over |= lease.worn_out or lease.is_silent
        if not lease.is_over:
            self._send(lease, lease.renewal(now), "renewals")
            self._send(lease, lease.resend(now), "resends")
            self.wake_at = min(self.wake_at, lease.resend_at)
        elif lease.lease_end > now:
            self.wake_at = min(self.wake_at, lease.lease_end)
        elif self._leases.pop((lease.address, lease.place.ticket), None):
            self._drop_copies(lease, now)

    def _advance_each(self, leases: Iterable[SharedLease], now: float) -> None:
        self.wake_at = NEVER
        for lease in list(leases):
            self.advance(lease, now)
