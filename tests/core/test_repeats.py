"""Calls that are repeated by datagram, and what sends their caller back to the real call."""

import socket
from contextlib import closing
from dataclasses import replace

import pytest

from distcache_core import repeats
from distcache_core.fabric import Endpoint
from distcache_core.identity import Identity
from distcache_core.repeats import Repeater, RepeatServer
from support.control_plane import PATIENCE_S, free_ports

CALLER = Identity("agent", "spine0")


class Rig:
    def __init__(self):
        self.endpoint = Endpoint("127.0.0.1", next(iter(free_ports(1))))
        self.server, self.repeater = RepeatServer(), Repeater()
        self.server.start(self.endpoint)
        self.heard, self.is_same = 0, True

    def close(self):
        self.repeater.close()
        self.server.stop()

    def hear(self):
        self.heard += 1
        return self.is_same

    def call(self):
        permit = self.server.grant(CALLER, self.hear)
        self.repeater.hold("well", permit, self.endpoint.port)
        return permit

    def repeat(self, request="well", timeout_s=PATIENCE_S):
        return self.repeater.repeat(request, timeout_s)


@pytest.fixture
def rig():
    with closing(Rig()) as rig:
        yield rig


def test_a_call_is_repeated_until_either_side_has_news(rig):
    assert not rig.repeat()
    rig.call()
    assert [rig.repeat(), rig.repeat(), rig.repeat("unwell"), rig.heard] == [True, True, False, 2]
    rig.is_same = False
    assert [rig.repeat(), rig.repeat(), rig.heard] == [False, False, 3]


def test_a_recall_ends_the_wait_and_the_permit(rig):
    rig.call()
    assert rig.repeat() and not rig.repeater.is_recalled(0.01)
    rig.server.recall()
    assert rig.repeater.is_recalled(PATIENCE_S) and not rig.repeat()


def test_an_old_replaced_or_wrongly_signed_datagram_is_not_heard(rig, monkeypatch):
    replaced, permit = rig.call(), rig.call()
    assert rig.repeat()
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.settimeout(PATIENCE_S)
        link.connect((rig.endpoint.host, rig.endpoint.port))
        for datagram in (
            permit.signed(repeats._ASKED, 1),
            permit.signed(repeats._SAME, 2),
            replace(permit, secret=bytes(32)).signed(repeats._ASKED, 2),
            replaced.signed(repeats._ASKED, 2),
        ):
            link.send(datagram)
            assert len(link.recv(64)) == 1
    monkeypatch.setattr(repeats, "LIFETIME_S", 0)
    rig.call()
    assert not rig.repeat() and rig.heard == 1


def test_where_datagrams_are_lost_ever_fewer_calls_wait_for_one(rig):
    rig.server.stop()
    permit, waits = repeats.Permit(rig.endpoint.host, bytes(8), bytes(32)), 0
    with socket.socket(type=socket.SOCK_DGRAM) as mute:
        mute.bind((rig.endpoint.host, rig.endpoint.port))
        for _ in range(100):
            rig.repeater.hold("well", permit, rig.endpoint.port)
            assert not rig.repeat(timeout_s=0.001)
            waits += rig.repeater.met_silence
    assert waits == 7


def test_a_server_that_cannot_have_its_port_gives_no_permits(rig):
    second = RepeatServer()
    second.start(rig.endpoint)
    assert second.grant(CALLER, rig.hear) is None
    second.stop()
