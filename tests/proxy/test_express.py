"""A connection that the loop in C has taken over behaves as any other."""

import socket
from contextlib import ExitStack

import pytest

from distcache_proxy.connection import EXPRESS_AFTER_GETS
from support.lab import eventually
from support.proxy import packed, running_proxy

VALUE = b"$5\r\nvalue\r\n"


def seat(wire):
    for _ in range(2 * EXPRESS_AFTER_GETS):
        assert wire("GET", "key") == VALUE


@pytest.fixture
def wire(solo, solo_proxy):
    solo.redis.direct.mset({"key": "value", "large": bytes(5000)})
    with solo_proxy.connect() as connected:
        before = connected.figure("express_reads")
        eventually(lambda: seat(connected) or connected.figure("express_reads") > before)
        seat(connected)
        yield connected


@pytest.mark.parametrize(("protocol", "null"), [(2, b"$-1\r\n"), (3, b"_\r\n")])
def test_missing_key_is_the_protocols_null(wire, protocol, null):
    wire("HELLO", protocol)
    seat(wire)
    assert wire("get", "missing") == null


def test_other_commands_and_answers_take_it_back(wire):
    assert wire("GET", "large") == b"$5000\r\n%b\r\n" % bytes(5000)
    seat(wire)
    assert [wire("MULTI"), wire("GET", "key")] == [b"+OK\r\n", b"+QUEUED\r\n"]
    assert wire("EXEC") == b"*1\r\n" + VALUE


@pytest.mark.parametrize("cut", [1, 15, 22, 23, 30])
def test_input_in_any_pieces_is_answered_in_order(wire, cut):
    commands = packed("GET", "key") + packed("ECHO", "x") + packed("GET", "key")
    for _ in range(20):
        wire.sock.sendall(commands[:cut])
        wire.sock.sendall(commands[cut:])
        assert [wire.read() for _ in range(3)] == [VALUE, b"$1\r\nx\r\n", VALUE]
        seat(wire)


def test_get_before_the_end_of_input_is_answered(wire):
    wire.sock.sendall(packed("GET", "key"))
    wire.sock.shutdown(socket.SHUT_WR)
    assert [wire.read(), wire.read()] == [VALUE, b""]


def test_get_that_the_fabric_leaves_unanswered_is_tried_again(solo, wire):
    solo.stop()
    wire.sock.sendall(packed("GET", "key"))
    solo.start()
    assert wire.read() == VALUE


def test_more_connections_than_seats_are_served_and_all_end_with_the_proxy(solo, wire, tmp_path):
    with ExitStack() as stack, running_proxy(tmp_path, "--config", solo.config) as proxy:
        wires = [stack.enter_context(proxy.connect()) for _ in range(140)]
        for _ in range(EXPRESS_AFTER_GETS + 4):
            for each in wires:
                each.sock.sendall(packed("GET", "key"))
            assert {each.read() for each in wires} == {VALUE}
        proxy.process.terminate()
        assert {each.read() for each in wires} == {b""}
        assert proxy.process.wait(30) == 0
