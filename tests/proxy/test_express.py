"""A connection that the loop in C has taken over behaves as any other."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import chain, count

import pytest

from distcache_core.wire import Op
from distcache_proxy.connection import LEND_AFTER_RUNS
from support.lab import eventually
from support.proxy import packed, running_proxy
from support.relay import Relay

VALUE = b"$5\r\nvalue\r\n"


def seat(wire):
    for _ in range(4 * LEND_AFTER_RUNS):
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


def test_many_connections_are_served_and_all_end_with_the_proxy(solo, wire, tmp_path):
    with ExitStack() as stack, running_proxy(tmp_path, "--config", solo.config) as proxy:
        wires = [stack.enter_context(proxy.connect()) for _ in range(140)]
        for _ in range(LEND_AFTER_RUNS + 4):
            for each in wires:
                each.sock.sendall(packed("GET", "key"))
            assert {each.read() for each in wires} == {VALUE}
        proxy.process.terminate()
        assert {each.read() for each in wires} == {b""}
        assert proxy.process.wait(30) == 0


def test_plain_commands_are_answered_in_c_and_the_rest_in_their_places(wire):
    plain = [["SET", "a", 1, "EX", 99], ["incr", "a"], ["HSET", "h", "f", "v"], ["HGETALL", "h"]]
    plain += [["EXPIRE", "h", 99], ["DEL", "h"]]
    replies = [b"+OK\r\n", b":2\r\n", b":1\r\n", b"*2\r\n$1\r\nf\r\n$1\r\nv\r\n", *[b":1\r\n"] * 2]

    def all_go_through_c():
        before = wire.figure("express_commands")
        assert wire.pipeline(plain * 50) == replies * 50
        return wire.figure("express_commands") == before + 300

    eventually(all_go_through_c)
    names = "total_commands_processed", "total_error_replies"
    commands, errors = map(wire.figure, names)
    mixed = wire.pipeline([*plain, ["PING"], *plain, ["LPUSH", "a", 1], *plain, ["MGET", "a"]])
    assert mixed.pop(13).startswith(b"-WRONGTYPE ")
    assert mixed == [*replies, b"+PONG\r\n", *replies * 2, b"*1\r\n$1\r\n2\r\n"]
    assert list(map(wire.figure, names)) == [commands + 21 + 2, errors + 1]


def test_mget_and_scripts_are_answered_in_c_and_as_by_redis(solo, wire):
    solo.redis.direct.rpush("list", 1)
    step, stray = "return redis.call('INCR', KEYS[1])", "return redis.call('INCR', ARGV[1])"
    digest = solo.redis.direct.script_load(step)
    commands = [["DEL", "n"], ["EVAL", step, 1, "n"], ["EVALSHA", digest, 1, "n"]]
    commands += [["EVAL", stray, 1, "other", "n"], ["MGET", "n", "none", "key", "n"]]
    values = b"*4\r\n$1\r\n3\r\n$-1\r\n%b$1\r\n3\r\n" % VALUE
    replies = [b":1\r\n", b":1\r\n", b":2\r\n", b":3\r\n", values]
    wire("SET", "n", 0)

    def all_go_through_c():
        before = wire.figure("express_commands")
        assert wire.pipeline(commands * 20) == replies * 20
        return wire.figure("express_commands") == before + 100

    eventually(all_go_through_c)
    odd = wire.pipeline([["MGET", "n", "list", "large", "list"], ["INCR", "n"]])
    assert odd == [b"*4\r\n$1\r\n3\r\n$-1\r\n$5000\r\n%b\r\n$-1\r\n" % bytes(5000), b":4\r\n"]
    for size in (126, 127, 128, 129):
        expected = b"*%d\r\n" % size + VALUE * size
        assert wire.pipeline([["MGET", *["key"] * size]] * 3) == [expected] * 3


def test_client_that_reads_nothing_until_it_has_sent_all_gets_every_reply(solo, wire):
    solo.redis.direct.mset({f"wide{number}": b"%04d" % number * 300 for number in range(50)})
    replies = [b"$1200\r\n%b\r\n" % (b"%04d" % number * 300) for number in range(50)]
    assert wire.pipeline([["GET", f"wide{number}"] for number in range(50)] * 400) == replies * 400


def test_write_under_way_is_answered_before_the_proxy_ends(solo, tmp_path):
    solo.redis.direct.set("key", "value")
    with running_proxy(tmp_path, "--config", solo.config) as proxy, proxy.connect() as wire:
        wire("DEL", "last")
        seat(wire)
        with proxy.connect() as other:
            before, asked = other.figure("total_commands_processed"), count(1)
            solo.redis.process.send_signal(signal.SIGSTOP)
            try:
                wire.sock.sendall(packed("INCR", "last"))
                eventually(lambda: other.figure("total_commands_processed") > before + next(asked))
                proxy.process.terminate()
                assert other.read() == b""
            finally:
                solo.redis.process.send_signal(signal.SIGCONT)
        assert [wire.read(), wire.read()] == [b":1\r\n", b""]


def test_writes_are_applied_once_and_in_order_through_loss_repeats_and_delay(solo, tmp_path):
    def push(name):
        keys = [f"{name}/{number}" for number in range(4)]
        with proxy.connect() as wire:
            for start in range(0, 60, 6):
                steps = [(key, at) for at in range(start, start + 6) for key in keys]
                replies = wire.pipeline([["RPUSH", key, at] for key, at in steps])
                assert replies == [b":%d\r\n" % (at + 1) for _, at in steps]
        return keys

    with (
        closing(Relay(solo, tmp_path)) as relay,
        running_proxy(tmp_path, "--config", relay.config) as proxy,
        ThreadPoolExecutor(8) as pool,
    ):
        relay.fault_share = 0.05
        keys = list(chain.from_iterable(pool.map(push, range(8))))
        assert relay.ops[Op.BUNDLE] > 20
    for key in keys:
        assert solo.redis.direct.lrange(key, 0, -1) == [b"%d" % at for at in range(60)]


def test_proxy_serves_without_the_c_module(solo, tmp_path):
    hiding = "import sys; sys.modules['distcache_proxy._express'] = None"
    (tmp_path / "sitecustomize.py").write_text(hiding)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with (
        running_proxy(tmp_path, "--config", solo.config, env=environment) as proxy,
        proxy.connect() as wire,
    ):
        commands = [
            ["SET", "key", "value"],
            *[["GET", "key"]] * 200,
            ["DEL", "key"],
            ["GET", "key"],
        ]
        replies = [b"+OK\r\n", *[VALUE] * 200, b":1\r\n", b"$-1\r\n"]
        assert wire.pipeline(commands * 3) == replies * 3
        assert wire.figure("express_commands") == 0 < wire.figure("shared_reads")
