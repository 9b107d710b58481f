"""A plain answer is decoded in four places, three of them for speed. They must agree."""

import asyncio
import socket
from itertools import product

import pytest

import distcache
from distcache._base import new_tally
from distcache._call import Read
from distcache._channel import Channel
from distcache._owners import Owners
from distcache_core import resp, wire
from distcache_core.client_config import ClientConfig
from distcache_core.wire import Op
from distcache_proxy.fleet import Fleet
from distcache_proxy.reads import UNANSWERED, Reads
from support.solo import loopback_address

BODY = bytes(range(256))
PASSED_OVER = "passed over"
# Version, op, layer, value length, status, and the length of the datagram.
FORMS = list(
    product((1, 2), (Op.HIT, Op.VALUE, Op.GET), range(4), (0, 5, 128, 255), range(4), (39, 40, 45))
)
FORMS += product((1,), (Op.HIT, Op.VALUE), (0, 1), (128, 129, 255), (0, 1), (167, 168, 296))


def answer(request, form):
    version, op, layer, value_length, status, size = form
    head = bytes([version, op, layer, value_length]) + request[4:29] + bytes([status])
    return (head + bytes(10) + BODY)[:size]


class Scripted:
    """Answers each request at once, in the form that is set."""

    def __init__(self, sock):
        self.fileno, self.close = sock.fileno, sock.close
        self.form, self._replies = None, []

    def send(self, request):
        self._replies.append(answer(request, self.form))

    def recv(self, size):
        if not self._replies:
            raise BlockingIOError
        return self._replies.pop()


def by_the_call(form):
    call, tally = Read(Owners(), 1, b"key", bytes(16), 5.0), new_tally()
    call.receive(answer(call.message(0.0), form), 0.0)
    tally[call.layer] += call.done
    return call.result if call.done else PASSED_OVER, tally


@pytest.fixture
def config(tmp_path):
    ClientConfig(loopback_address(), "00" * 16).write(tmp_path / "client.json")
    return tmp_path / "client.json"


def test_forms_include_every_outcome():
    outcomes = {(value, *tally) for value, tally in map(by_the_call, FORMS)}
    assert {(None, 0, 0, 1), (BODY[:5], 0, 1, 0), (b"", 1, 0, 0), (PASSED_OVER, 0, 0, 0)} < outcomes
    assert not any(isinstance(outcome[0], int) for outcome in outcomes)


@pytest.mark.parametrize("method", ["get", "mget"])
def test_clients_short_cut_agrees_with_the_call(config, method):
    def give_up(calls):
        for call in calls:
            call.result = PASSED_OVER

    with distcache.Client(config) as client:
        channel = Channel(Scripted(socket.socket(type=socket.SOCK_DGRAM)), 1 << 20)
        channel.run = give_up
        client._channels, client._idle = [channel], [channel]
        for form in FORMS:
            channel.sock.form, channel.tally = form, new_tally()
            value = client.get(b"key") if method == "get" else client.mget(b"key")[0]
            assert (value, channel.tally) == by_the_call(form), form


def test_proxys_short_cut_agrees_with_the_call(config):
    async def run():
        fleet = Fleet(config, 5.0)
        fleet.open_socket = lambda: Scripted(socket.socket(type=socket.SOCK_DGRAM))
        reads = Reads(fleet)
        for form in FORMS:
            reads._sock.form, fleet.tally, replies = form, new_tally(), {}
            reads._flying.clear()
            reads._send([b"key"], replies)
            reads._receive()
            value, tally = by_the_call(form)
            wanted = UNANSWERED if value == PASSED_OVER else resp.bulk(value)
            assert (replies.get(b"key", UNANSWERED), fleet.tally) == (wanted, tally), form
        reads.close()

    assert wire.QUERY.size == 40
    asyncio.run(run())
