"""MONITOR's output and `distcache plan --from`, against a real Redis."""

import json
import socket
import subprocess
import threading
import time

import pytest
import redis

from distcache_cli import sampling
from distcache_cli.main import main
from distcache_cli.migration.address import parse_addresses
from distcache_core import views
from distcache_core.commands import CommandTable
from distcache_core.fabric import Tuning
from distcache_core.fabric_file import dump_fabric
from distcache_lab.network.topology import lab_fabric
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.trace import Trace
from distcache_lab.workloads.traces.monitor import Monitor
from distcache_lab.workloads.traces.redis_commands import SCRIPTS, requests_of
from support.lab import eventually
from support.solo import RedisServer


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("m")) as running:
        yield running


@pytest.fixture
def plan(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("distcache_lab.simulator.planner.SIZES", (10,))
    file = tmp_path / "fabric.yml"
    file.write_text(dump_fabric(lab_fabric(1, 1, 4, tuning=Tuning(cache_entries=10))))

    def call(*arguments, status=0):
        assert main(["plan", str(file), "--json", *map(str, arguments)]) == status
        output, words = capsys.readouterr()
        return output and json.loads(output), words

    return call


def test_what_redis_cli_captures_is_read_back(server, tmp_path):
    direct, odd = server.direct, bytes(range(256))
    command = ["redis-cli", "-s", server.socket, "monitor"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as capture:
        try:
            lines = [capture.stdout.readline()]
            direct.set(odd, odd, px=1500)
            direct.mget(odd, "")
            direct.mset({"a": "1", "b": "22"})
            direct.eval("return redis.call('get', KEYS[1])", 1, "a")
            direct.pipeline().get("a").incr("b").execute()
            direct.hget("h", "field")
            direct.pipeline().hget("h", "field").execute()
            direct.ttl("h")
            direct.delete("a", "last")
            while b"last" not in lines[-1]:
                lines.append(capture.stdout.readline())
        finally:
            capture.kill()
    (tmp_path / "trace").write_bytes(b"".join(lines))
    assert list(Trace(tmp_path / "trace")) == [
        *(Request("set", odd, 256, 2), Request("get", odd), Request("get", b"")),
        *(Request("set", b"a", 1), Request("set", b"b", 2)),
        *[Request("get", b"a", needs_server=True)] * 2,
        *(Request("set", b"b"), Request("get", b"h", question=(b"hget", b"field"))),
        *[Request("get", b"h", needs_server=True)] * 2,
        *(Request("delete", b"a"), Request("delete", b"last")),
    ]


def test_table_finds_the_keys_that_redis_finds(server):
    connection = server.direct.connection_pool.make_connection()
    connection.send_command("COMMAND")
    internal = {b"restore-asking", b"pfdebug", b"migrate", b"spublish", b"ssubscribe"}
    for name, arity, flags, first, last, step, *_ in connection.read_response():
        if not first or name in internal | SCRIPTS | {b"sunsubscribe"}:
            continue
        line = [name, *(b"%d" % n for n in range(1, arity if arity > 0 else max(-arity, 5)))]
        found = requests_of(name, line[1:])
        if b"movablekeys" not in flags:
            keys = line[first : last + 1 or None : step]
            assert {each.key for each in found} == set(keys), name
            assert any(each.verb != "get" for each in found) == (b"write" in flags), name
        assert found, name
    connection.disconnect()


def test_reads_are_views_where_the_servers_table_allows_it(server):
    connection = redis.UnixDomainSocketConnection(server.socket, protocol=2)
    connection.send_command("COMMAND")
    table = CommandTable(connection.read_response())
    connection.disconnect()
    assert b"HGETALL" in table.viewable
    for name, command in table.commands.items():
        for more in range(1 if command.arity > 0 else 3):
            line = [name, *[b"1"] * (max(abs(command.arity), 2) - 1 + more)]
            is_view = any(each.question for each in requests_of(name, line[1:]) or ())
            assert is_view == table.is_viewable(line), line


def test_plan_samples_a_live_server_with_its_sizes(server, plan, monkeypatch):
    server.direct.mset({"small": "x", "large": "x" * 1025})
    listen = sampling._listen

    def traffic():
        for _ in range(25):
            server.direct.mget("small", "small", "large")
            server.direct.hget("hash", "field")

    def listen_to_traffic(*arguments):
        (thread := threading.Thread(target=traffic)).start()
        listen(*arguments)
        thread.join()

    monkeypatch.setattr(sampling, "_listen", listen_to_traffic)
    report, words = plan("--from", f"unix://{server.socket}", "--seconds", 60, "--limit", 100)
    assert "half of its throughput" in words.splitlines()[0]
    assert (report["trace"]["requests"], report["trace"]["distinct_keys"]) == (100, 3)
    assert report["hit_share"] == pytest.approx(0.75)
    assert not any("O" in client["flags"] for client in server.direct.client_list())


def test_plan_says_why_it_has_no_sample(server, plan):
    _, words = plan("--from", f"unix://{server.socket}", "--seconds", 0.1, status=1)
    assert "had no request for a key in 0.1 s" in words
    server.direct.execute_command("ACL SETUSER reader on >secret ~* +@read")
    _, words = plan("--from", f"unix://reader:secret@{server.socket}", status=1)
    assert "refuses MONITOR" in words and "secret" not in words


def test_url_in_place_of_a_file_is_refused_without_its_password(plan, capsys):
    url = "unix://:hunter@/none"
    assert "hunter" not in plan("--trace", url, status=1)[1]
    assert main(["plan", "--from", url, url]) == 1
    assert "Put --from before each URL" in capsys.readouterr().err


def sample_of(servers, traffic, seconds, monkeypatch, limit=10**6):
    listen = sampling._listen

    def listen_to_traffic(*arguments):
        (thread := threading.Thread(target=traffic)).start()
        try:
            listen(*arguments)
        finally:
            thread.join()

    monkeypatch.setattr(sampling, "_listen", listen_to_traffic)
    addresses = parse_addresses([f"unix://{each.socket}" for each in servers], None, None)
    return sampling.sample(addresses, seconds, limit)


def test_replies_are_sized_without_reading_a_large_key_again(server, monkeypatch):
    direct = server.direct
    direct.hset("user", mapping={"name": "x" * 200, "age": 7})
    direct.hset("wide", mapping=dict.fromkeys(range(2000), "x" * 20))
    direct.rpush("long", *["x" * 100] * 1000)
    sizes = {
        ("HGET", "user", "name"): len("$200\r\n\r\n") + 200,
        ("HMGET", "user", "age", "none"): len("*2\r\n$1\r\n7\r\n$-1\r\n"),
        ("HKEYS", "user"): len("*2\r\n$4\r\nname\r\n$3\r\nage\r\n"),
        ("SMEMBERS", "nothing"): len("*0\r\n"),
        ("HGET", "wide", "5"): len("$20\r\n\r\n") + 20,
        ("HGETALL", "wide"): views.UNFIT_BYTES,
        ("LRANGE", "long", 0, 1): None,
        ("HLEN", "wide"): None,
    }

    def traffic():
        for command in sizes:
            direct.execute_command(*command)

    direct.config_resetstat()
    requests, summary = sample_of([server], traffic, 30, monkeypatch, limit=len(sizes))
    assert [request.value_bytes for request in requests] == list(sizes.values())
    assert "replies that were not sized, taken as --value-size: 1" in summary.notes()
    assert "taken as too long" in summary.text()
    calls = direct.info("commandstats")
    assert calls["cmdstat_hgetall"]["calls"] == calls["cmdstat_lrange"]["calls"] == 1


def test_sample_that_falls_behind_ends_and_keeps_the_servers_shares(server, tmp_path, monkeypatch):
    parse = Monitor.requests

    def parse_slowly(self, line):
        time.sleep(0.02 if b"hot" in line else 0)
        return parse(self, line)

    def traffic():
        for _ in range(40):
            for _ in range(5):
                server.direct.get("hot")
            quiet.direct.get("cold")
            time.sleep(0.02)

    monkeypatch.setattr(Monitor, "requests", parse_slowly)
    monkeypatch.setattr(sampling, "MAX_LAG_S", 0.5)
    with RedisServer(tmp_path) as quiet:
        requests, summary = sample_of([server, quiet], traffic, 30, monkeypatch)
    hot = sum(each.key == b"hot" for each in requests)
    assert "faster than they could be read" in summary.text() and hot < 200
    assert len(requests) - hot <= hot / 5 + 3


def test_write_that_a_replica_repeats_counts_once(tmp_path_factory, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    options = ("--port", port, "--repl-diskless-sync", "no")
    with (
        RedisServer(tmp_path_factory.mktemp("primary"), *options) as primary,
        RedisServer(tmp_path_factory.mktemp("replica")) as replica,
    ):
        replica.direct.replicaof("127.0.0.1", port)
        eventually(lambda: replica.direct.info()["master_link_status"] == "up")

        def traffic():
            primary.direct.set("key", 1)
            replica.direct.get("key")

        _, summary = sample_of([primary, replica], traffic, 0.5, monkeypatch)
    assert summary.verbs == {"get": 1, "set": 1, "delete": 0}
