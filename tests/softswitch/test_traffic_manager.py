"""Ports, pipes, mirroring and recirculation."""

import random

import pytest

from distcache_softswitch.abi import MAX_FRAME_BYTES, MAX_PASSES
from distcache_softswitch.errors import InvalidArgumentError
from support import tna_relay as relay
from support.tna import device_fixture
from support.tna_relay import Order, arrived

switch = device_fixture(relay.PROGRAM)


def passed(device, gress):
    return [count.packets for count in device.counter_read(f"pipe.{gress}.passed", 0)]


def drops(device):
    return {cause: count for cause, count in device.drops().items() if count}


def test_payloads_of_any_length_pass_byte_for_byte(switch):
    rng = random.Random(0)
    for length in (0, 1, 46, 1500, 1504, MAX_FRAME_BYTES - 14):
        payload = rng.randbytes(length)
        assert switch.inject(1, bytes(Order(130)) + payload) == [(130, arrived(130) + payload)]


def test_ingress_uses_the_pipe_of_arrival_and_egress_that_of_departure(switch):
    switch.inject(1, bytes(Order(130)))
    assert (passed(switch, "Ingress"), passed(switch, "Egress")) == ([1, 0], [0, 1])


def test_bypass_skips_egress(switch):
    expected = bytes(Order(0, flags=relay.BYPASS, ingresses=1))
    assert switch.inject(1, bytes(Order(2, flags=relay.BYPASS))) == [(2, expected)]


def test_a_packet_with_no_port_or_with_drop_ctl_goes_nowhere(switch):
    assert switch.inject(1, bytes(Order(relay.NO_PORT))) == []
    assert switch.inject(1, bytes(Order(2, flags=relay.DROP_AT_INGRESS))) == []
    assert passed(switch, "Egress") == [0, 0]
    assert switch.inject(1, bytes(Order(2, flags=relay.DROP_AT_EGRESS))) == []
    assert drops(switch) == {}


def test_a_port_that_does_not_exist_is_counted_or_refused(switch):
    for port in (72, 256):
        assert switch.inject(1, bytes(Order(port))) == []
        with pytest.raises(InvalidArgumentError, match=f"no port {port}"):
            switch.inject(port, bytes(Order(1)))
    assert drops(switch) == {"no_such_port": 2}


def test_a_frame_grows_and_shrinks_within_the_limits(switch):
    grow, shrink = relay.GROW, relay.SHRINK | relay.BYPASS
    grown = arrived(2, flags=grow) + relay.GROWTH + b"abc"
    assert switch.inject(1, bytes(Order(2, flags=grow)) + b"abc") == [(2, grown)]
    assert switch.inject(1, bytes(Order(2, flags=shrink)) + b"x" * 14) == [(2, b"x" * 14)]
    assert switch.inject(1, bytes(Order(2, flags=shrink)) + b"x" * 13) == []
    assert switch.inject(1, bytes(Order(2, flags=grow)).ljust(MAX_FRAME_BYTES)) == []
    assert switch.inject(1, bytes(Order(68, 68, flags=grow))) == []
    assert drops(switch) == {"too_short": 1, "too_long": 2}
    for length in (13, MAX_FRAME_BYTES + 1):
        with pytest.raises(InvalidArgumentError, match=f"not {length}"):
            switch.inject(1, bytes(length))


def test_a_recirculation_port_leads_to_its_own_pipes_ingress(switch):
    assert switch.inject(1, bytes(Order(128 + 71, 3))) == [(3, arrived(3, 2, 2, next_port=3))]
    assert passed(switch, "Ingress") == [1, 1]


def test_endless_recirculation_is_cut_off(switch):
    assert switch.inject(1, bytes(Order(68, 68))) == []
    assert passed(switch, "Ingress") == [MAX_PASSES, 0]
    assert drops(switch) == {"too_many_passes": 1}


def test_a_mirrored_copy_passes_egress_in_the_pipe_of_its_sessions_port(switch):
    switch.mirror_set(5, 131)
    original = arrived(2) + b"abc"
    assert switch.inject(1, bytes(Order(2, session=5)) + b"abc") == [
        (2, original),
        (131, arrived(131, egresses=2) + original),
    ]
    assert passed(switch, "Egress") == [1, 1]


def test_drop_ctl_drops_the_original_and_the_copy_separately(switch):
    switch.mirror_set(5, 131)
    for flags, port in ((relay.DROP_AT_EGRESS, 131), (relay.NO_MIRROR, 2)):
        assert [p for p, _ in switch.inject(1, bytes(Order(2, session=5, flags=flags)))] == [port]


def test_a_copy_is_cut_to_its_sessions_length_and_needs_a_session(switch):
    frame = bytes(Order(2, session=5)) + bytes(100)
    switch.mirror_set(5, 3, max_length=40)
    assert [len(sent) for _, sent in switch.inject(1, frame)] == [114, 40]
    switch.mirror_delete(5)
    assert [len(sent) for _, sent in switch.inject(1, frame)] == [114]
    assert drops(switch) == {"no_mirror_session": 1}


def test_a_copy_waits_unchanged_while_its_original_recirculates(switch):
    switch.mirror_set(5, 131)
    payload = random.Random(1).randbytes(1500)
    original, copy = switch.inject(1, bytes(Order(68, 2, session=5)) + payload)
    assert original == (2, arrived(2, 2, 2, next_port=2) + payload)
    assert copy == (131, arrived(131, 1, 2, next_port=2) + arrived(68, next_port=2) + payload)
