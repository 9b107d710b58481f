"""Pipelines, on both clients."""

import asyncio

import pytest

import distcache
from distcache_core.client_config import ClientConfig
from support.solo import loopback_address


@pytest.fixture(params=["sync", "asyncio"])
def execute(request):
    def run(config, fill, timeout=30, **options):
        async def in_loop():
            async with distcache.AsyncClient(config, timeout=timeout) as client:
                return await fill(client.pipeline()).execute(**options)

        if request.param == "asyncio":
            return asyncio.run(in_loop())
        with distcache.Client(config, timeout=timeout) as client:
            return fill(client.pipeline()).execute(**options)

    return run


def test_results_are_redis_pys_and_each_keys_calls_keep_their_order(execute, solo):
    def fill(pipeline):
        for number in range(150):
            key = f"key{number % 70}"
            pipeline.set(key, 0, nx=True).incr(key, number).get(key).mget(key, "none").ttl(key)
        return pipeline.expire("key1", 99).persist("key1").exists("key1").delete("key1", "key2")

    solo.redis.direct.flushall()
    ours = execute(solo.config, fill)
    solo.redis.direct.flushall()
    assert ours == fill(solo.redis.direct.pipeline()).execute()
    assert execute(solo.config, lambda pipeline: pipeline) == []


def test_refused_call_stops_no_other(execute, solo):
    def fill(pipeline):
        return pipeline.set("word", "x").incr("word").set("word", "y", ex=0).set("word", "z")

    first, *errors, last = execute(solo.config, fill, raise_on_error=False)
    assert first is last is True and [type(e) for e in errors] == [distcache.ResponseError] * 2
    with pytest.raises(distcache.ResponseError, match="not an integer"):
        execute(solo.config, fill)
    assert solo.redis.direct.get("word") == b"z"


def test_calls_behind_one_with_no_answer_are_not_sent(execute, tmp_path):
    ClientConfig(loopback_address(), "00" * 16).write(config := tmp_path / "client.json")
    first, second = execute(config, lambda p: p.incr("k").incr("k"), 0.1, raise_on_error=False)
    assert "timed out" in str(first) and "not sent" in str(second)
