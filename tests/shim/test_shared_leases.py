"""Copies that share a lease: what they cost, and how long a write waits for a silent switch."""

import pytest

from distcache_core import wire
from distcache_core.shim_api import Audit, Inquiry, Placement
from distcache_core.wire import Op, Place, Status
from distcache_shim.copies.coherence import COPY_LEASE_S
from distcache_shim.stores.base import Changes, Failed, Fetch
from shim.test_requests import SWITCH, Bench, id_of

SHARED = Place(3 << wire.TICKET_SERIAL_BITS | 1, 3, 0, 0, 8)
KEYS = [b"key", *(b"%d" % number for number in range(99))]


class Switched(Bench):
    """The test plays a switch that follows the P4's rules, and may lose what it is sent."""

    def __init__(self, ttl_s=float("inf")):
        super().__init__()
        self.loses, self.clock_ahead_s = lambda update: False, 0.0
        self.asked, self.times, self.values = [], {}, {}
        apply = self.store.apply
        self.store.apply = lambda operation: (self.asked.append(operation), apply(operation))[1]
        self.store.world.now = self.now
        for key in KEYS:
            self.store.data[key] = b"old", self.now + ttl_s
            self.get(key), self.get(key)
        self.places = {k: Place(SHARED.ticket + 1 + n, 9, 9, 1, 8) for n, k in enumerate(KEYS)}
        assert len(self.place(new=(SHARED,))) == len(KEYS)
        self.run(0.2)
        assert all(self.served(key) == b"old" for key in KEYS)

    @property
    def ticks(self):
        return int((self.now + self.clock_ahead_s) / wire.TICK_S) & wire.MAX_TICK

    def place(self, new=()):
        offer = self.insertions.inquire("leaf0", Inquiry(()), self.now)
        places = tuple((id_of(key), place) for key, place in self.places.items())
        placement = Placement(offer.nonce, places, (SHARED.ticket,), new)
        return self.insertions.place("leaf0", placement, self.now).tickets

    def served(self, key=b"key"):
        ticket = self.places[key].ticket
        is_leased = all(0 < self.times[t] - self.ticks < 1 << 24 for t in (ticket, SHARED.ticket))
        return self.values[ticket] if is_leased else None

    def run(self, seconds):
        """Returns the statuses of the replies."""
        end, replies = self.now + seconds, []
        while self.now < end:
            replies += self.settle()
            updates, self.updates = self.updates, []
            self.asked += updates
            for update in [each for each in updates if not self.loses(each)]:
                self.times[update.place.ticket] = update.time
                if update.piece:
                    self.values[update.place.ticket] = update.piece[: update.value_length]
                ack = wire.pack_update(update._replace(op=Op.ACCEPTED, time=self.ticks))
                self.shim.dispatch.on_message(ack, SWITCH, self.now)
            self.now = self.store.world.now = self.now + 0.02
        return replies


def test_copies_that_nobody_writes_cost_one_question_and_one_packet_for_all():
    bench = Switched()
    bench.asked.clear()
    bench.run(10)
    assert all(bench.served(key) == b"old" for key in KEYS)
    assert 0 < len(bench.asked) <= 2 * 10
    assert all(isinstance(each, Changes) or each.op == Op.RENEW for each in bench.asked)


def test_copies_outlast_their_own_leases():
    bench = Switched()
    for _ in range(int(1.2 * COPY_LEASE_S)):
        bench.now = bench.store.world.now = bench.now + 0.9
        bench.run(0.1)
        assert bench.served() == b"old"


@pytest.mark.parametrize("lost", ["everything", "invalidations"])
def test_write_waits_at_most_a_lease_and_the_old_value_never_returns(lost):
    bench = Switched()
    bench.loses = lambda update: lost == "everything" or update.op != Op.RENEW
    assert bench.command(1, b"SET", b"key", b"new") == []
    assert bench.run(2.02) == [Status.BYTES]
    for _ in range(400):
        assert bench.served() is None
        bench.run(0.02)
    assert not bench.shim.coherence.lines
    assert bench.insertions.inquire("leaf0", Inquiry(()), bench.now).leases == ()


def test_no_write_waits_once_a_dead_switchs_last_renewal_has_run_out():
    bench = Switched()
    bench.loses = lambda update: True
    bench.run(3.1)
    assert bench.command(1, b"SET", b"key", b"new") == [Status.BYTES]


def test_version_that_the_lane_may_have_sent_is_used_up_though_the_lease_has_lapsed():
    bench = Switched(ttl_s=0.5)
    coherence = bench.shim.coherence
    ready = wire.unpack_update(coherence.invalidations[id_of(b"key")][4:])
    bench.now += 0.4
    coherence.exclusively(id_of(b"key"), lambda: None, bench.now)
    (copy,) = coherence.lines[id_of(b"key")].copies
    assert copy.lease_end < bench.now and copy.in_flight == ready


def test_first_copy_after_hours_with_none_gets_a_whole_lease():
    bench = Switched()
    ended = tuple(place.ticket for place in bench.places.values())
    bench.insertions.audit("leaf0", Audit(ended), bench.now)
    bench.run(0.1)
    bench.now = bench.store.world.now = bench.now + 7200
    bench.store.data[b"key"] = b"new", bench.now + 60
    bench.places = {b"key": Place(SHARED.ticket + 500, 9, 9, 1, 8)}
    assert bench.place()
    bench.run(0.3)
    assert bench.served() == b"new"


def test_others_serve_again_once_a_late_invalidation_is_acknowledged():
    bench = Switched()
    bench.loses = lambda update: update.op != Op.RENEW
    bench.command(1, b"SET", b"key", b"new")
    bench.run(3)
    assert bench.served(KEYS[1]) is None
    bench.loses = lambda update: False
    bench.run(0.4)
    assert (bench.served(), bench.served(KEYS[1])) == (b"new", b"old")


def test_a_stream_of_writes_holds_no_renewal_up():
    bench = Switched()
    for number in range(1, 300):
        bench.command(number, b"SET", b"key", b"%d" % number)
        bench.run(0.02)
        assert bench.served(KEYS[1]) == b"old"


@pytest.mark.parametrize("store", ["tracks", "loses track", "cannot track"])
@pytest.mark.parametrize("change", ["value", "expiry"])
def test_change_behind_the_shim_is_served_within_a_lease(store, change):
    bench = Switched()
    if store != "tracks":
        bench.store.tracks = store == "loses track"
        bench.store.lose_track()
    bench.store.data[b"key"] = (
        (b"new", float("inf")) if change == "value" else (b"old", bench.now + 3)
    )
    bench.run(2 if change == "value" else 3)
    assert bench.served() != b"old" and bench.served(KEYS[1]) == b"old"
    bench.run(3)
    holdings = bench.insertions.audit("leaf0", Audit(), bench.now)
    assert holdings.keeping_is_free == (store != "cannot track")


def test_nothing_is_served_for_more_than_a_lease_after_the_store_falls_silent():
    bench = Switched()
    bench.store.apply = lambda operation: Failed("it is down", False)
    bench.run(2)
    assert not any(map(bench.served, KEYS))


def test_no_copy_outlives_its_key_though_the_shared_lease_is_renewed():
    bench = Switched(ttl_s=30)
    bench.loses = lambda update: update.op != Op.RENEW
    bench.run(29)
    assert bench.served() == b"old"
    bench.run(0.8)
    assert bench.served() is None


def test_copies_serve_again_soon_after_the_switchs_clock_wraps():
    bench = Switched()
    bench.clock_ahead_s = (1 << 32) * wire.TICK_S - bench.now
    bench.times = dict.fromkeys(bench.times, 0)
    bench.run(1.2)
    assert all(bench.served(key) == b"old" for key in KEYS)


def test_restarted_shim_takes_no_copy_under_its_predecessors_lease():
    bench, successor = Switched(), Bench()
    for key in KEYS:
        successor.get(key), successor.get(key)
    bench.insertions = successor.insertions
    assert bench.place() == ()


def test_audit_lists_no_ticket_while_both_sides_agree():
    bench = Switched()
    tickets = [place.ticket for place in bench.places.values()]
    holdings = bench.insertions.audit("leaf0", Audit((tickets[0],), sum(tickets[1:])), bench.now)
    assert holdings.as_expected and not holdings.tickets
    bench.run(0.1)
    holdings = bench.insertions.audit("leaf0", Audit((), sum(tickets)), bench.now)
    assert not holdings.as_expected and sorted(holdings.tickets) == tickets[1:]


def test_a_store_that_evicts_is_shown_every_cached_key_in_turn():
    bench = Switched()
    bench.shim.coherence.freshness.store_evicts = True
    bench.run(17)
    assert {k for each in bench.asked if isinstance(each, Changes) for k in each.touch} == {*KEYS}


def test_keys_that_have_been_given_up_are_not_read_again_while_a_silent_switch_has_copies():
    bench = Switched()
    bench.loses, done = lambda update: True, []
    bench.shim.coherence.give_up(lambda key_id: True, lambda: done.append(bench.now), bench.now)
    bench.asked.clear()
    bench.run(4)
    assert done and bench.shim.coherence.lines
    assert not any(isinstance(each, Fetch) for each in bench.asked)
