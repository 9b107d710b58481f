"""The calls on hashes and sets, against redis-py on the same Redis."""

import asyncio
import inspect

import pytest
import redis

import distcache
from distcache_core import wire
from distcache_core.commands import CommandTable
from support.solo import running_solo

ODD = bytes(range(256))
LIMIT = 16 << 20


def call(method, *arguments, **options):
    return lambda target: getattr(target, method)(*arguments, **options)


READS = [
    call("hget", "h", "a"),
    call("hget", name="h", key=ODD),
    call("hget", "h", ""),
    call("hmget", "h", ["a", "none", 7]),
    call("hmget", "h", "a", "b", "a"),
    call("hmget", name="h", keys=("long",)),
    *(call(method, name="h") for method in ("hgetall", "hlen", "hkeys", "hvals")),
    call("hexists", "h", key="a"),
    call("sismember", "s", value=1.5),
    call("smismember", "s", values=["x", "none"]),
    call("smismember", "s", "x", ODD),
    call("smembers", "s"),
    call("scard", "s"),
    call("exists", "h", "s"),
]
WRITES = [
    call("hset", "h", "a", "é"),
    call("hset", "h", key="", value=b""),
    call("hset", "h", mapping={ODD: ODD, 7: 1.5, "long": "x" * 5000}),
    call("hset", "h", "b", "second", {"c": "third"}, ["b", "first", "c", "first"]),
    call("hset", "h", items=("d", memoryview(b"\r\n"))),
    call("hsetnx", "h", "a", "kept out"),
    call("hsetnx", name="h", key="n", value=5),
    call("hincrby", "h", "n"),
    call("hincrby", "h", key="m", amount=-(1 << 63)),
    call("sadd", "s", "x", 1.5, ODD, "x", ""),
]
REMOVALS = [call("hdel", "h", "a", "none", 7), call("srem", "s", "x", "none")]
CALLS = [*READS, *WRITES, *READS, *REMOVALS, *READS]


def typed(result):
    """True and 1 are equal, and must not pass for each other."""
    return [typed(item) for item in result] if type(result) is list else (type(result), result)


@pytest.fixture
def expected(solo):
    solo.redis.direct.flushall()
    results = [each(solo.redis.direct) for each in CALLS]
    solo.redis.direct.flushall()
    return typed(results)


def test_results_and_their_types_are_redis_pys(client, expected):
    assert typed([each(client) for each in CALLS]) == expected


def filled(pipeline):
    assert all(each(pipeline) is pipeline for each in CALLS)
    return pipeline


def test_pipeline_gives_the_same(solo, expected):
    with distcache.Client(solo.config, timeout=30) as client:
        assert typed(filled(client.pipeline()).execute()) == expected


def test_asyncio_pipeline_gives_the_same(solo, expected):
    async def run():
        async with distcache.AsyncClient(solo.config, timeout=30) as client:
            return await filled(client.pipeline()).execute()

    assert typed(asyncio.run(run())) == expected


@pytest.mark.parametrize(
    "kind", [distcache.Client, distcache.AsyncClient, distcache.Pipeline, distcache.AsyncPipeline]
)
def test_arguments_are_redis_pys(kind):
    def arguments(method):
        _, *rest = inspect.signature(method).parameters.values()
        return [(each.name, each.kind, each.default) for each in rest]

    for name in (
        *("hget", "hmget", "hgetall", "hexists", "hlen", "hkeys", "hvals", "hset", "hsetnx"),
        *("hdel", "hincrby", "sismember", "smismember", "smembers", "scard", "sadd", "srem"),
    ):
        assert arguments(getattr(kind, name)) == arguments(getattr(redis.Redis, name)), name
        assert inspect.iscoroutinefunction(getattr(kind, name)) == (kind is distcache.AsyncClient)


def test_reads_are_views_where_the_stores_table_allows_it(solo):
    connection = redis.UnixDomainSocketConnection(solo.redis.socket, protocol=2)
    connection.send_command("COMMAND")
    table = CommandTable(connection.read_response())
    connection.disconnect()
    sent = []

    def run(requests):
        sent.extend(requests)
        return [distcache.ResponseError("only looked at")] * len(requests)

    filled(distcache.Pipeline(run, LIMIT)).ttl("h").execute(raise_on_error=False)
    assert len(sent) > len(CALLS)
    for request in sent:
        (command,) = request.body.commands
        assert command[0].isupper() and command[1] == request.key
        assert request.is_view == table.is_viewable(command), command
        assert request.writes == table.find(command).writes, command


def test_key_of_another_type_is_refused_by_every_call(client):
    client.set("h", "text")
    client.set("s", "text")
    for each in (*READS[:-1], *WRITES, *REMOVALS):
        with pytest.raises(distcache.ResponseError, match="WRONGTYPE"):
            each(client)
    client.hset("hash", "field", "text")
    with pytest.raises(distcache.ResponseError, match="not an integer"):
        client.hincrby("hash", "field")


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (call("hset", "h"), "at least one field"),
        (call("hset", "h", mapping={}), "at least one field"),
        (call("hset", "h", "field"), "NoneType"),
        (call("hset", "h", value=1, mapping={"a": 1}), "no key"),
        (call("hset", "h", mapping=[("a", 1)]), "mapping must be"),
        (call("hset", "h", mapping={"a": [1]}), "not list"),
        (call("hset", "h", "a", 1, items=["b"]), "followed by its value"),
        (call("hset", "h", items="ab"), "followed by its value"),
        (call("hset", "h", "a", bytes(LIMIT + 1)), "max_value_bytes"),
        (call("hsetnx", "h", "a", True), "bool"),
        (call("hget", None, "a"), "a key must be"),
        (call("hget", "h", None), "a field must be"),
        (call("hgetall", bytes(65537)), "65537 bytes"),
        (call("hmget", "h", []), "at least one field"),
        (call("hdel", "h"), "at least one field"),
        (call("hincrby", "h", "a", 10**40), "64 bits"),
        (call("sadd", "s"), "at least one member"),
        (call("sadd", "s", {"a"}), "not set"),
        (call("smismember", "s", [""] * (wire.MAX_ARGUMENTS - 1)), "Split it"),
    ],
    ids=range(19),
)
def test_bad_argument_is_named_and_nothing_is_sent(client, mistake, cause):
    with pytest.raises(distcache.DataError, match=cause):
        mistake(client)
    assert client.stats()["server_replies"] == 0


def test_longest_call_that_is_let_through_is_answered(connect, tmp_path):
    with running_solo(tmp_path, max_value_bytes=1000) as solo:
        client = connect(solo.config)
        members = [b"%1000d" % number for number in range(131)]
        with pytest.raises(distcache.DataError, match="Split it"):
            client.sadd("s", *members, bytes(276))
        assert client.sadd("s", *members, bytes(275)) == 132
