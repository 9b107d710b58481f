"""Reads of a popular large value, which a second shim helps to answer."""

import pytest

from distcache_core import wire
from distcache_core.fabric_map import TokenRange
from distcache_core.keys import TOKENS, token_of
from simulation.stores import NEVER
from support.shim_pair import CLIENT, SOURCE, TARGET, Pair

KEY = b"popular"
HOME, OTHER = SOURCE, TARGET


def popular(value, expires_at=NEVER, replicate_above=20):
    pair = Pair(replicate_above=replicate_above, lease_s=1.0)
    token = token_of(pair.id_of(KEY))
    spans = (0, token - 1, OTHER), (token, token, HOME), (token + 1, TOKENS - 1, OTHER)
    pair.publish(ranges=tuple(TokenRange(*span) for span in spans))
    pair.stores[HOME].data[KEY] = value, expires_at
    assert set(read(pair, 3)) == {value}
    return pair


def read(pair, seconds):
    end, found = pair.now + seconds, []
    while pair.now < end:
        found.append(pair.result(pair.begin(KEY)))
    return found


def events(pair, name):
    return pair.logics[name].traffic.events


@pytest.mark.parametrize("size", [129, 1000, 100_000])
def test_another_server_answers_most_reads_and_never_with_an_old_value(size):
    pair = popular(b"a" * size)
    before = events(pair, OTHER)["replica_reads"]
    assert before > 100
    pair.result(pair.begin(KEY, b"SET", b"b" * size))
    assert set(found := read(pair, 1)) == {b"b" * size}
    assert events(pair, OTHER)["replica_reads"] - before > len(found) / 2
    pair.result(pair.begin(KEY, b"DEL"))
    assert set(read(pair, 0.2)) == {None}


@pytest.mark.parametrize(("size", "replicate_above"), [(128, 20), (1000, 0), (1000, 300)])
def test_key_that_is_small_or_not_popular_enough_stays_at_home(size, replicate_above):
    pair = popular(bytes(size), replicate_above=replicate_above)
    assert not events(pair, HOME)["passed_to_replicas"]


def test_replica_is_not_served_past_the_keys_ttl():
    pair = popular(bytes(200), expires_at=3.5)
    read(pair, 3.5 - pair.now)
    assert set(read(pair, 0.2)) == {None}


def test_dead_replica_costs_a_retry_now_and_then():
    pair = popular(bytes(200))
    pair.down.add(OTHER)
    before = events(pair, HOME)["passed_to_replicas"]
    assert set(read(pair, 3)) == {bytes(200)}
    assert 1 <= events(pair, HOME)["passed_to_replicas"] - before <= 2


def test_values_are_let_go_when_the_reads_end():
    pair = popular(bytes(200))
    pair.run(31)
    assert not pair.logics[HOME].coherence.lines
    assert not len(pair.logics[OTHER].replicas)


def test_only_a_server_may_pass_a_request_on():
    pair = Pair()
    request = wire.pack_request(wire.Op.GET, 1, pair.id_of(KEY), 0) + KEY
    forward = wire.pack_forward(wire.Forward(("10.9.9.9", 53), 0, b"", request))
    assert not pair.logics[HOME].dispatch.on_message(forward, CLIENT, pair.now)
