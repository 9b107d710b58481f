"""Input that is malformed, refused or too large, and readers that are slow."""

import socket
import ssl
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from random import Random

import pytest

from distcache_proxy.connection import MAX_UNSENT_BYTES
from distcache_proxy.parser import Fault, Parser, leading_gets
from proxy.test_daemon import make_certificate
from support.lab import eventually
from support.proxy import Wire, packed, running_proxy
from support.solo import running_solo

PONG = b"+PONG\r\n"
MIB = 1 << 20


def until_the_end(wire, data):
    replies = []
    with suppress(ConnectionError):
        wire.sock.sendall(data + b"\r\nQUIT\r\n")
    with suppress(ConnectionError):
        while reply := wire.read():
            replies.append(reply)
    return replies


@pytest.mark.parametrize(
    "data",
    [
        b"*0\r\n*-1\r\n\r\n  \nPING\n",
        b"*x\r\n",
        b"*01\r\n",
        b"*99999999999\r\n",
        b"PING\r\n*1\r\n:1\r\n",
        b"*1\r\n$-1\r\n",
        b"*1\r\n$04\r\nPING\r\n",
        b"*1\r\n$999999999999\r\n",
        b"*1\r\n$4\r\nPINGxx",
        b'ECHO "a\\x41\\n\\"\\xZ"\r\nECHO \'it\\\'s \\n\'\r\nECHO a"b c"\r\nECHO ""',
        b'ECHO "a"b',
        b"ECHO 'a",
        b"*" + b"1" * 100_000,
        b"*1\r\n$" + b"1" * 100_000,
        b"x" * 100_000,
        b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nPING",
    ],
    ids=range(16),
)
def test_odd_input_gets_redis_answer(solo_proxy, theirs, data):
    with solo_proxy.connect() as wire:
        assert until_the_end(wire, data) == until_the_end(theirs, data)


def test_parser_is_the_same_however_the_input_is_cut_and_agrees_with_the_shortcut():
    random = Random(0)
    words = [
        b"GET",
        b"get",
        b"",
        b"\r\n",
        b"$3",
        b"*2",
        b"k" * 30,
        b"a\r\n*2\r\n$3\r\nGET\r\n$1\r\nb",
    ]
    shortcuts = 0
    for _ in range(2000):
        commands = [
            [random.choice(words[:3]), *random.choices(words, k=random.choice([1, 1, 1, 0, 2]))]
            for _ in range(random.randint(1, 3))
        ]
        data = b"".join(packed(*command) for command in commands)
        parser, items, step = Parser(70), [], random.choice([1, 2, 7, 999])
        for at in range(0, len(data), step):
            parser.feed(data[at : at + step])
            items += iter(parser.next, None)
        assert parser.is_idle
        for command, item in zip(commands, items, strict=True):
            too_long = sum(map(len, command)) + 4 * (len(command) - 1) > 70
            assert isinstance(item, Fault) and not item.fatal if too_long else item == command
        gets = list(takewhile(lambda c: c[0].upper() == b"GET" and len(c) == 2, commands))
        keys, rest = leading_gets(data, 3)
        assert keys == [key for _, key in gets]
        assert rest == b"".join(packed(*command) for command in commands[len(gets) :])
        if not rest:
            shortcuts += 1
            assert leading_gets(data[:-1], 3)[0] == keys[:-1]
            assert leading_gets(data + b"*", 3) == (keys, b"*")
    assert shortcuts > 100


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("BLPOP list 0", "blocks"),
        ("XREAD BLOCK 0 STREAMS s $", "blocks"),
        ("SUBSCRIBE news", "pub/sub"),
        ("PUBLISH news x", "pub/sub"),
        ("CONFIG SET maxmemory 1", "administrative"),
        ("MONITOR", "administrative"),
        ("CLIENT TRACKING ON", "only ID"),
        ("MOVE key 1", "one database"),
        ("SORT key BY weight_*", "any shard"),
        ("SELECT 1", "out of range"),
    ],
)
def test_refusal_says_why_and_the_connection_goes_on(solo_proxy, command, reason):
    with solo_proxy.connect() as wire:
        refusal, pong = wire.pipeline([command.split(), ["PING"]])
        assert refusal.startswith(b"-ERR ") and reason.encode() in refusal and pong == PONG
        queued = wire.pipeline([["MULTI"], ["SET", "never", 1], command.split(), ["EXEC"]])
        assert queued[-1].startswith(b"-EXECABORT") and wire("GET", "never") == b"$-1\r\n"


def test_what_is_over_a_limit_is_refused_and_the_connection_goes_on(solo_proxy):
    with solo_proxy.connect() as wire:
        wire.pipeline([["RPUSH", "long", bytes(MIB)]] * 2 + [["SET", "large", bytes(MIB)]])
        for commands, cause in (
            ([["SET", "key", bytes(MIB + 1)]], b"max_value_bytes"),
            ([["SET", "key", bytes(8 * MIB), "EX", 1]], b"at most"),
            ([["GET", bytes(65537)]], b"65537 bytes"),
            ([["LRANGE", "long", 0, -1]], b"in parts"),
            ([["MGET", *["large"] * 65]], b"Ask for less"),
            ([["MULTI"], *[["SET", "key", bytes(MIB)]] * 2, ["EXEC"]], b"EXECABORT"),
        ):
            *_, refusal, pong = wire.pipeline([*commands, ["PING"]])
            assert refusal.startswith(b"-") and cause in refusal and pong == PONG
        assert wire("EXISTS", "key") == b":0\r\n"


def test_commands_on_one_key_keep_their_order_in_a_long_pipeline(solo_proxy):
    commands, expected = [], []
    for number in range(1, 400):
        key, gets = f"ordered{number % 3}", number % 12
        value = b"%d" % number * (1 if number % 7 else 900)
        commands += [["SET", key, value], *[["GET", key]] * gets, ["ECHO", number]]
        reply = b"$%d\r\n%b\r\n" % (len(value), value)
        expected += [b"+OK\r\n", *[reply] * gets, b"$%d\r\n%d\r\n" % (len(str(number)), number)]
    with solo_proxy.connect() as wire:
        assert wire.pipeline(commands) == expected


def test_many_connections_each_get_their_own_keys_values(solo_proxy, solo):
    values = {f"many{n}": b"%d" % n * (1 if n % 97 else 900) for n in range(1500)}
    solo.redis.direct.mset(values)
    random = Random(0)
    asked = [random.choices(list(values), k=100) for _ in range(60)]
    with ExitStack() as stack:
        wires = [stack.enter_context(solo_proxy.connect()) for _ in asked]
        for wire, keys in zip(wires, asked, strict=True):
            wire.sock.sendall(b"".join(packed("GET", key) for key in keys))
        for wire, keys in zip(wires, asked, strict=True):
            assert [wire.read().split()[1] for _ in keys] == [values[key] for key in keys]


def test_commands_sent_before_a_close_are_carried_out(solo_proxy, solo):
    with solo_proxy.connect() as wire:
        wire.sock.sendall(packed("INCR", "half") * 20)
        wire.sock.shutdown(socket.SHUT_WR)
        assert list(iter(wire.read, b""))[-1] == b":20\r\n"
    with solo_proxy.connect() as wire:
        wire.sock.sendall(packed("INCR", "whole") * 20)
    eventually(lambda: solo.redis.direct.get("whole") == b"20")


def test_databases_that_the_fabric_gains_are_served_without_a_restart(tmp_path):
    with (
        running_solo(tmp_path) as solo,
        running_proxy(tmp_path, "--config", solo.config) as proxy,
        proxy.connect() as wire,
    ):
        assert b"only database 0" in wire("SELECT", 1)
        solo.stop()
        solo.map = replace(solo.map, fabric=replace(solo.map.fabric, databases=2))
        solo.start()
        eventually(lambda: wire("SELECT", 1) == b"+OK\r\n")
        assert wire.pipeline([["SET", "key", 1], ["DBSIZE"]])[1] == b":1\r\n"
        assert solo.redis.direct.info("keyspace").keys() == {"db1"}


def peak_mib(proxy):
    status = Path(f"/proc/{proxy.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) >> 10


def test_pipeline_that_is_written_before_any_reply_is_read_is_answered(solo, folder):
    cert, key = make_certificate(folder, "proxy")
    options = ["--config", solo.config, "--max-buffer-mib", 48, "--cert-file", cert]
    options += ["--key-file", key, "--listen", "127.0.0.1:0", "--tls-listen", "127.0.0.1:0"]
    value = bytes(1024)
    solo.redis.direct.mset({f"long{number}": value for number in range(100)})
    get = b"".join(packed("GET", f"long{number}") for number in range(100))
    put = b"".join(packed("SET", f"long{number}", value) for number in range(100))
    got, done = b"$1024\r\n%b\r\n" % value * 100, b"+OK\r\n" * 100
    trusting = ssl.create_default_context(cafile=cert)
    with running_proxy(folder, *options) as proxy:
        before_mib = peak_mib(proxy)
        for has_tls, requests, replies, times in (
            (False, get, got, 1000),
            (False, put + get, done + got, 150),
            (True, put + get, done + got, 150),
        ):
            sock = socket.create_connection(("127.0.0.1", proxy.port(has_tls)), 60)
            sock = trusting.wrap_socket(sock, server_hostname="127.0.0.1") if has_tls else sock
            with sock, sock.makefile("rb") as reader:
                sock.sendall(requests * times)
                assert all(reader.read(len(replies)) == replies for _ in range(times))
        assert peak_mib(proxy) - before_mib < 96


def test_slow_readers_hold_bounded_memory_and_delay_nobody(solo, folder):
    options = ["--config", solo.config, "--max-buffer-mib", 48]
    with running_proxy(folder, *options) as proxy, ExitStack() as stack:
        wire, slow, deaf = (stack.enter_context(Wire(proxy.path)) for _ in range(3))
        wire("SET", "large", bytes(MIB))
        before_mib = peak_mib(proxy)
        slow.sock.sendall(packed("GET", "large") * 1000)
        eventually(lambda: wire.figure("buffered_bytes") > MAX_UNSENT_BYTES)
        assert [len(slow.read()) for _ in range(50)] == [MIB + 12] * 50
        with pytest.raises(ConnectionError):
            for _ in range(1000):
                deaf.sock.sendall(packed("GET", "large") * 40_000)
        assert "met the limit: memory. Read replies sooner" in proxy.log.read_text()
        assert len(slow.read()) == MIB + 12
        assert wire("STRLEN", "large") == b":%d\r\n" % MIB
        assert peak_mib(proxy) - before_mib < 200
