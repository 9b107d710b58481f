"""A call takes any bytes as a reply without failing in a way of its own."""

from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

import distcache
from distcache._call import Command, Read
from distcache._owners import Owners
from distcache_core import wire

KEY_ID = bytes(range(16))


def reply(op, status, length, body):
    return wire.QUERY.pack(1, op, status % 5, length, 9, KEY_ID, 0, status, 0, 0, 0, 0) + body


replies = st.binary() | st.builds(
    reply,
    st.sampled_from(wire.Op),
    st.integers(0, 12),
    st.integers(0, 255),
    st.binary(max_size=200),
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(replies, max_size=4))
def test_any_replies_end_in_a_result_or_our_error(datagrams):
    for call in (
        Read(Owners(), 9, b"key", KEY_ID, 5.0),
        Command(Owners(), 9, b"key", KEY_ID, 5.0, [b"DEL", b"key"]),
    ):
        with suppress(distcache.Error):
            for datagram in datagrams:
                call.message(1.0)
                call.receive(datagram, 1.0)
        assert call.layer in list(wire.Layer)


def test_reply_to_another_request_or_key_is_passed_over():
    answer = reply(wire.Op.VALUE, wire.Status.BYTES, 0, b"value")
    calls = [
        Read(Owners(), *ours, 5.0)
        for ours in ((8, b"k", KEY_ID), (9, b"k", bytes(16)), (9, b"k", KEY_ID))
    ]
    for call in calls:
        call.receive(answer, 1.0)
    assert [call.result for call in calls] == [None, None, b"value"]
