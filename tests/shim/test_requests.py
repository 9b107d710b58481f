"""The shim's logic, step by step: what it answers, what it holds back, and its limits."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_core import wire
from distcache_core.keys import KeyHasher
from distcache_core.shim_api import Audit, Inquiry, Placement
from distcache_core.wire import Op, Place, Status
from distcache_shim.copies.line import UPKEEP_PER_TURN
from distcache_shim.effects import Effects
from distcache_shim.serving import gate, receipts
from distcache_shim.shim import Shim
from simulation.stores import SimStore
from simulation.world import World
from support.solo import solo_map

MAP = solo_map(lease_s=2.0)
CLIENT = ("10.2.0.10", 40000)
SWITCH = (MAP.fabric.switches["leaf0"].address, wire.UDP_PORT)
PLACE = Place(ticket=7, entry=1, slot=2, arrays=0b11, home_port=8)
INCARNATION = Shim("server0", MAP, Random(0), 0.0, Effects(), 0.0).answers.incarnation
id_of = KeyHasher(bytes.fromhex(MAP.fabric.key_seed)).id_of


class Bench:
    def __init__(self, now=10.0):
        self.now = now
        self.effects = Effects()
        self.shim = Shim("server0", MAP, Random(0), 0.0, self.effects, now)
        self.insertions = self.shim.insertions
        self.store = SimStore(World(0))
        self.updates = []

    def settle(self, turns=3):
        """Runs the store, keeps what was sent to the switch, and returns the replies' statuses."""
        for _ in range(turns):
            self.shim.coherence.on_time(self.now)
            while operations := self.effects.take_operations():
                for operation, done in operations:
                    done(self.store.apply(operation), self.now)
        sent = self.effects.take_messages()
        self.updates += [wire.unpack_update(message) for peer, message in sent if peer == SWITCH]
        return [wire.unpack_query(message).status for peer, message in sent if peer == CLIENT]

    def get(self, key=b"key", attempt=0):
        request = wire.pack_request(Op.GET, 1, id_of(key), attempt) + key
        self.shim.dispatch.on_message(request, CLIENT, self.now)
        return self.settle()

    def command(self, request_id, *arguments, incarnation=INCARNATION, stamp_us=1, turns=3):
        header = wire.pack_request(Op.COMMAND, request_id, id_of(b"key"), 0)
        body = wire.PASS.pack(incarnation, stamp_us) + wire.pack_arguments(arguments)
        self.shim.dispatch.on_message(header + body, CLIENT, self.now)
        return self.settle(turns)

    def acknowledge(self, op=Op.ACCEPTED):
        ack = self.updates[-1]._replace(op=op, time=5000)
        self.shim.dispatch.on_message(wire.pack_update(ack), SWITCH, self.now)
        return self.settle()

    def cache(self, ttl_s=float("inf")):
        self.store.data[b"key"] = b"old", ttl_s
        self.get(), self.get()
        offer = self.insertions.inquire("leaf0", Inquiry((id_of(b"key"),)), self.now)
        self.placement = Placement(offer.nonce, ((id_of(b"key"), PLACE),))
        assert self.insertions.place("leaf0", self.placement, self.now).tickets == (7,)
        self.settle()
        self.acknowledge()
        self.acknowledge()
        assert self.updates[-1].piece.startswith(b"old") and self.updates[-1].time
        return self


def test_write_waits_for_the_invalidation_and_then_refills_the_copy():
    bench = Bench().cache()
    assert bench.command(1, b"SET", b"key", b"new") == []
    assert (bench.updates[-1].op, bench.updates[-1].time) == (Op.LEASE, 0)
    assert bench.store.data[b"key"][0] == b"old"
    assert bench.acknowledge() == [Status.BYTES]
    assert bench.updates[-1].piece.startswith(b"new")


def test_write_waits_one_lease_for_a_silent_switch_and_the_next_not_at_all():
    bench = Bench().cache()
    bench.command(1, b"SET", b"key", b"new")
    bench.now += 1.99
    assert bench.settle() == []
    bench.now += 0.02
    assert bench.settle() == [Status.BYTES]
    assert bench.command(2, b"SET", b"key", b"newer") == [Status.BYTES]


def test_refusal_ends_the_copy_and_the_wait():
    bench = Bench().cache()
    bench.command(1, b"DEL", b"key")
    assert bench.acknowledge(Op.REFUSED) == [Status.INTEGER]
    assert bench.insertions.audit("leaf0", Audit(), bench.now).tickets == ()
    assert not bench.shim.coherence.lines


def test_lease_ends_before_the_keys_ttl():
    lease = Bench().cache(ttl_s=0.5).updates[-1]
    assert 0.45 < (lease.time - 5000) * wire.TICK_S < 0.5


def test_value_that_outgrows_its_place_releases_it():
    bench = Bench().cache()
    bench.command(1, b"SET", b"key", bytes(33))
    bench.acknowledge()
    assert bench.insertions.audit("leaf0", Audit(), bench.now).tickets == ()
    (facts,) = bench.insertions.inquire("leaf0", Inquiry((id_of(b"key"),)), bench.now).keys
    assert facts.value_bytes == 33 and facts.writes_per_s > 0


def test_placement_cannot_be_played_again():
    bench = Bench().cache()
    bench.command(1, b"DEL", b"key")
    bench.acknowledge(Op.REFUSED)
    assert bench.insertions.place("leaf0", bench.placement, bench.now).tickets == ()


def test_retries_of_one_read_do_not_get_a_key_cached():
    bench, inquiry = Bench(), Inquiry((id_of(b"key"),))
    for attempt in range(5):
        bench.get(attempt=attempt)
    assert bench.insertions.inquire("leaf0", inquiry, bench.now).keys == ()
    bench.get()
    assert len(bench.insertions.inquire("leaf0", inquiry, bench.now).keys) == 1


def test_upkeep_of_many_copies_is_paced_and_holds_up_no_write():
    bench = Bench().cache()
    for number in range(100, 2100):
        key, place = b"%d" % number, PLACE._replace(ticket=number)
        assert bench.shim.coherence.attach(key, id_of(key), SWITCH[0], place, bench.now)
    bench.updates.clear()
    assert bench.command(1, b"SET", b"key", b"new", turns=1) == []
    assert len(bench.updates) == 1 + UPKEEP_PER_TURN
    bench.now += 2.01
    assert bench.settle(turns=1) == [Status.BYTES]
    assert len(bench.updates) <= 3 + 2 * UPKEEP_PER_TURN
    assert bench.shim.coherence.wake_at <= bench.now


def test_new_shim_serves_values_at_once_and_writes_after_one_lease():
    bench = Bench(now=1.9)
    bench.store.data[b"key"] = b"value", float("inf")
    assert bench.get() == [Status.BYTES]
    assert bench.get(b"absent") == bench.command(1, b"DEL", b"key") == [Status.BUSY]
    bench.now = 2.0
    assert bench.command(1, b"DEL", b"key") == [Status.INTEGER]


def test_repeated_write_is_answered_and_not_applied_again():
    bench = Bench()
    for request_id, value in ((1, b"first"), (2, b"second"), (1, b"first")):
        assert bench.command(request_id, b"SET", b"key", value) == [Status.BYTES]
    assert bench.store.data[b"key"][0] == b"second"


def test_write_that_may_have_been_forgotten_is_refused(monkeypatch):
    monkeypatch.setattr(receipts, "MAX_RECEIPTS", 2)
    bench = Bench()
    for request_id in (1, 2, 3):
        bench.command(request_id, b"SET", b"key", b"%d" % request_id)
    assert bench.command(1, b"SET", b"key", b"1") == [Status.STALE_PASS]
    assert bench.command(4, b"DEL", b"key", incarnation=98, stamp_us=1 << 40) == [Status.STALE_PASS]
    assert bench.store.data[b"key"][0] == b"3"


@pytest.mark.parametrize(
    "arguments",
    [(b"CONFIG", b"key"), (b"SET", b"another key", b"value"), (b"SET",), (b"SHUTDOWN",)],
)
def test_command_that_is_not_about_its_key_never_reaches_the_store(arguments):
    bench = Bench()
    assert bench.command(1, *arguments) == [Status.ERROR]
    assert not bench.store.data


def test_writes_that_wait_are_bounded(monkeypatch):
    monkeypatch.setattr(gate, "MAX_PENDING", 3)
    bench = Bench().cache()
    statuses = [bench.command(number, b"DEL", b"key") for number in range(5)]
    assert statuses == [[], [], [], [Status.BUSY], [Status.BUSY]]
    assert bench.acknowledge() == [Status.INTEGER] * 3


messages = st.binary() | st.builds(
    lambda op, flags, body: wire.pack_request(op, 1, id_of(b"key"), 0, flags) + body,
    st.integers(0, 0x32),
    st.integers(0, 3),
    st.binary() | st.binary().map(lambda rest: wire.PASS.pack(INCARNATION, 1) + rest),
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(messages)
def test_any_datagram_is_answered_or_counted(message):
    bench = Bench()
    if bench.shim.dispatch.on_message(message, CLIENT, bench.now):
        assert len(bench.settle()) == 1 or message[1] in (Op.ACCEPTED, Op.REFUSED)
    else:
        assert bench.shim.traffic.events["malformed"] == 1 and bench.settle() == []
