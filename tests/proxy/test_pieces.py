"""Values of several datagrams, through the proxy and the client, on a network that misbehaves."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from random import Random

import pytest
import redis

import distcache
from distcache_core.pieces import MAX_BODY_BYTES
from distcache_core.wire import Op
from support.proxy import running_proxy
from support.relay import Relay
from support.solo import running_solo

SIZES = 0, 1300, 1361, 2439, 5000, MAX_BODY_BYTES - 100, MAX_BODY_BYTES, MAX_BODY_BYTES + 1


@pytest.mark.parametrize("fault_share", [0.0, 0.03])
def test_values_are_whole_and_current(solo, tmp_path, fault_share):
    def work(seed):
        random, keys = Random(seed), [f"{seed}/{number}" for number in range(6)]
        options = {"transaction": False} if seed % 2 else {}
        through_proxy = redis.Redis(unix_socket_path=str(proxy.path))
        with through_proxy if seed % 2 else distcache.Client(relay.config, timeout=30) as client:
            for _ in range(15):
                values, pipeline = [], client.pipeline(**options)
                for key in keys:
                    values.append(random.randbytes(random.choice(SIZES)))
                    pipeline.set(key, values[-1])
                assert pipeline.execute() == [True] * len(keys)
                assert client.mget(keys) == values and client.get(keys[0]) == values[0]

    before = solo.shim.status().events.get("writes", 0)
    with (
        closing(Relay(solo, tmp_path)) as relay,
        running_proxy(tmp_path, "--config", relay.config) as proxy,
        ThreadPoolExecutor(4) as pool,
    ):
        relay.fault_share = fault_share
        list(pool.map(work, range(4)))
    assert relay.ops[Op.PIECE] > 200 and relay.ops[Op.ANSWER_PIECE] > 200
    assert solo.shim.status().events["writes"] == before + 4 * 15 * 6


def test_proxy_serves_a_fabric_whose_values_are_smaller_than_the_command_table(tmp_path):
    with (
        running_solo(tmp_path, max_value_bytes=2000) as solo,
        running_proxy(tmp_path, "--config", solo.config) as proxy,
        proxy.connect() as wire,
    ):
        assert wire("SET", "key", bytes(2000)) == b"+OK\r\n"
        assert b"max_value_bytes" in wire("SET", "key", bytes(2001))
