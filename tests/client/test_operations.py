"""Both clients against a real shim and Redis."""

from datetime import timedelta
from random import Random

import pytest

import distcache
from distcache_core import wire
from distcache_core.keys import MAX_KEY_BYTES
from support.lab import eventually


def test_results_are_redis_pys(client, solo):
    calls = [
        ("get", "a"),
        ("set", "a", "é"),
        ("get", b"a"),
        ("set", 7, 1.5),
        ("set", bytearray(b"b"), memoryview(b"")),
        ("mget", ["a", "7", "none", "b"]),
        ("mget", "a", "a", 7),
        ("mget", []),
        ("delete", "a", "none", "b", "b"),
        ("get", "a"),
        ("set", "n", 5, None, None, False, True),
        ("set", "n", 5, 100, None, True),
        ("set", "n", 6, None, None, True),
        ("incr", "n"),
        ("decr", "n", 10),
        ("persist", "n"),
        ("ttl", "n"),
        ("expire", "n", timedelta(hours=1)),
        ("expire", "none", 1),
        ("ttl", "none"),
        ("exists", "n", "none", "n", "k" * 2000),
    ]
    ours = [getattr(client, name)(*arguments) for name, *arguments in calls]
    solo.redis.direct.flushall()
    assert ours == [getattr(solo.redis.direct, name)(*arguments) for name, *arguments in calls]


def test_values_lie_in_redis_under_their_own_names(client, solo):
    solo.redis.direct.set("there before", "old")
    client.set("new", "value")
    assert client.get("there before") == b"old"
    assert sorted(solo.redis.direct.keys()) == [b"new", b"there before"]
    assert solo.redis.direct.get("new") == b"value"


def test_keys_are_any_bytes_up_to_the_limit(client):
    edge = wire.MAX_INLINE_KEY_BYTES
    keys = [b"", b"\0", b"\r\n", bytes(range(256)), b"{}", b"{a}b"]
    keys += [b"k" * size for size in (edge - 1, edge, edge + 1, 1400, 1500, MAX_KEY_BYTES)]
    for number, key in enumerate(keys):
        assert client.get(key) is None
        client.set(key, number)
    assert client.mget(keys) == [b"%d" % number for number in range(len(keys))]
    assert client.delete(*keys) == len(keys)


def test_values_of_every_size_around_the_datagrams_edge_and_at_the_limit(client):
    random = Random(0)
    for size in (0, 1, 128, 129, *range(1300, 1420), 65536, 16 << 20, 5):
        value = random.randbytes(size)
        client.set("key", value)
        assert client.get("key") == value, size


def test_mget_of_more_keys_than_are_in_flight_keeps_their_order(client, solo):
    values = {f"key{n}": str(n).encode() * (1000 if n % 50 == 0 else 1) for n in range(1000)}
    solo.redis.direct.mset(values)
    assert client.mget(values) == list(values.values())
    assert client.stats()["server_replies"] == 1000
    assert client.stats()["switch_hits"] == client.stats()["front_hits"] == 0


def test_expiry(client, solo):
    for expiry in ({"ex": 100}, {"px": 100_000}, {"ex": timedelta(seconds=100)}):
        client.set("key", "value", **expiry)
        assert 50_000 < solo.redis.direct.pttl("key") <= 100_000
    client.set("key", "value")
    assert solo.redis.direct.pttl("key") == -1
    client.set("key", "value", px=1)
    eventually(lambda: client.get("key") is None)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((None, "v"), {}, "NoneType"),
        (("k", True), {}, "bool"),
        (("k", [1]), {}, "list"),
        (("\ud800", "v"), {}, "UTF-8"),
        ((b"k" * (MAX_KEY_BYTES + 1), "v"), {}, "65537 bytes"),
        (("k", bytes((16 << 20) + 1)), {}, "max_value_bytes"),
        (("k", "v"), {"ex": 1.5}, "ex must be"),
        (("k", "v"), {"ex": 1, "px": 1}, "px"),
    ],
    ids=range(8),
)
def test_bad_argument_is_named(client, arguments, options, cause):
    with pytest.raises(distcache.DataError, match=cause):
        client.set(*arguments, **options)


def test_stores_refusal_is_raised_and_the_client_goes_on(client, solo):
    solo.redis.direct.rpush("list", "item")
    solo.redis.direct.set("huge", bytes((16 << 20) + 1))
    with pytest.raises(distcache.ResponseError, match="WRONGTYPE"):
        client.get("list")
    with pytest.raises(distcache.ResponseError, match="invalid expire time"):
        client.set("key", "value", ex=0)
    with pytest.raises(distcache.ResponseError, match="max_value_bytes"):
        client.get("huge")
    assert client.delete("list") == 1
