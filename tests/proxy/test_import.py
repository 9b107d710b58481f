"""`distcache import`, from real Redis servers into a real shim."""

import json
import os
import signal
import socket
import subprocess
import threading
import time
from contextlib import ExitStack

import pytest
import redis
from redis.crc import key_slot

import distcache
from distcache_cli import sampling
from distcache_cli.main import main
from distcache_cli.migration.link import Link
from distcache_cli.migration.source import Source
from distcache_cli.migration.target import Target
from distcache_core.fabric import Tuning
from distcache_core.fabric_file import dump_fabric
from distcache_lab.network.topology import lab_fabric
from support.lab import DISTCACHE, eventually
from support.solo import RedisServer, running_solo


@pytest.fixture
def source(plain, solo):
    plain.direct.flushall()
    solo.redis.direct.flushall()
    return plain.direct


@pytest.fixture
def arguments(plain, solo, tmp_path):
    options = ["--config", solo.config, "--state", tmp_path / "state", "--json", "--timeout", 30]
    return ["import", *map(str, options), f"unix://{plain.socket}"]


@pytest.fixture
def run(arguments, capsys):
    """Returns the report, or the message if there is none."""
    handler = signal.getsignal(signal.SIGTERM)

    def run_import(*more, status=0):
        assert main([*arguments, *more]) == status
        output, errors = capsys.readouterr()
        return json.loads(output) if output else errors

    yield run_import
    signal.signal(signal.SIGTERM, handler)


def contents(server):
    readers = {
        b"string": server.get,
        b"list": lambda key: server.lrange(key, 0, -1),
        b"set": server.smembers,
        b"hash": server.hgetall,
        b"zset": lambda key: server.zrange(key, 0, -1, withscores=True),
        b"stream": lambda key: (server.xrange(key), server.xinfo_groups(key)),
    }
    return {key: readers[server.type(key)](key) for key in server.scan_iter()}


def fill(server, prefix):
    server.set(prefix + b"\0\r\n", b"", px=500_000)
    server.rpush(prefix + b"list", *range(700))
    server.sadd(prefix + b"set", *(b"m%d" % n for n in range(700)))
    server.hset(prefix + b"hash", mapping={n: -n for n in range(700)})
    server.zadd(prefix + b"zset", {"a": 0.1, "b": float("inf"), "c": -1e300})
    server.expire(prefix + b"hash", 500)


def test_types_and_ttls_of_several_sources_arrive(source, solo, run, tmp_path):
    with RedisServer(tmp_path) as second:
        fill(source, b"a")
        fill(second.direct, b"b")
        source.xadd("stream", {"field": 1})
        source.xgroup_create("stream", "group")
        source.set("", "empty name")
        report = run(f"unix://{second.socket}")
        assert (report["copied"], report["failed"]) == (12, 0)
        assert contents(solo.redis.direct) == contents(source) | contents(second.direct)
    for key in (b"a\0\r\n", b"ahash"):
        assert 0 <= solo.redis.direct.pexpiretime(key) - source.pexpiretime(key) + 5000 < 65000
    assert solo.redis.direct.ttl("alist") == -1 and not (tmp_path / "state").exists()


def test_keys_that_the_fabric_has_are_kept_unless_replaced(source, solo, run):
    fill(source, b"")
    solo.redis.direct.mset({b"\0\r\n": "newer", "list": "newer"})
    assert run("--match", "l*")["kept"] == 1 and solo.redis.direct.dbsize() == 2
    assert run()["kept"] == 2 and solo.redis.direct.get("list") == b"newer"
    assert run("--replace")["copied"] == 5 and contents(solo.redis.direct) == contents(source)


def test_dump_that_the_store_cannot_read_is_copied_in_pieces(source, solo, run, monkeypatch):
    read = Source._contents

    def as_a_newer_redis(self, group):
        spoil = lambda dump: dump[:-10] + b"\xff" + dump[-9:]  # noqa: E731
        entries = read(self, group)
        return [e if e.kind == b"string" else e._replace(content=spoil(e.content)) for e in entries]

    monkeypatch.setattr(Source, "_contents", as_a_newer_redis)
    fill(source, b"")
    assert run()["copied"] == 5 and contents(solo.redis.direct) == contents(source)
    assert solo.redis.direct.ttl("hash") in range(400, 560) and solo.redis.direct.ttl("set") == -1


def test_what_is_too_large_is_listed_and_the_rest_is_copied(source, solo, run):
    source.config_set("rdbcompression", "no")
    source.rpush("long", *[bytes(100_000)] * 15)
    source.rpush("wide", "small", bytes(2 << 20))
    source.mset({"large": bytes(2 << 20), "k" * 70_000: 1, "small": 1})
    report = run(status=1)
    assert (report["copied"], report["failed"]) == (2, 3)
    assert "max_value_bytes" in report["failures"]["large"]
    assert contents(solo.redis.direct) == {b"small": b"1", b"long": [bytes(100_000)] * 15}


def test_import_goes_on_where_a_failure_stopped_it(source, solo, run, monkeypatch):
    source.mset({number: number for number in range(2000)})
    write, batches = Target.write, []

    def failing(self, entries, origin):
        batches.append(len(entries))
        if len(batches) == 3:
            raise distcache.Unavailable("the shard is down")
        return write(self, entries, origin)

    monkeypatch.setattr(Target, "write", failing)
    assert "Run the same command again" in run(status=1)
    assert "other sources, options or fabric" in run("--replace", status=1)
    report = run()
    assert report["resumed"] and (report["copied"], report["kept"]) == (2000, 0)
    assert sum(batches) == 2000 + batches[2] and solo.redis.direct.dbsize() == 2000


def test_import_that_was_killed_starts_a_restarted_source_again(
    source, solo, plain, arguments, run
):
    source.mset({number: number for number in range(3000)})
    with subprocess.Popen([*DISTCACHE, *arguments], stderr=subprocess.PIPE) as process:
        assert b"of 3,000 keys" in process.stderr.readline()
        process.terminate()
    plain.__exit__()
    plain.__enter__()
    eventually(lambda: source.dbsize() == 3000)
    report = run()
    assert report["copied"] + report["kept"] == solo.redis.direct.dbsize() == 3000


def test_bad_source_is_named_without_its_password(run, tmp_path):
    assert "not HOST:PORT" in run("http://127.0.0.1", status=1)
    message = run(f"unix://user:secret@{tmp_path}/none", status=1)
    assert "cannot read unix://" in message and "secret" not in message


@pytest.fixture
def run_on(arguments, run, solo):
    """As `run`, with no source but those given."""
    solo.redis.direct.flushall()
    arguments.pop()
    return run


@pytest.fixture(scope="module")
def module_other(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("other"), "--rdbcompression", "no") as server:
        server.url = f"unix://{server.socket}"
        yield server


@pytest.fixture
def other(module_other):
    """A source with 16 databases."""
    module_other.direct.flushall()
    return module_other


def put(server, database, **values):
    with redis.Redis(unix_socket_path=server.socket, db=database) as client:
        client.mset(values)


def test_other_databases_are_named_as_left_unless_one_is_chosen(other, run_on, solo):
    put(other, 0, zero=0)
    put(other, 3, three=3, more=3)
    report = run_on(other.url, status=1)
    assert report["copied"] == 1 and [*report["left"]] == [
        f"database 3 of {other.url}, with 2 keys"
    ]
    assert not run_on(other.url, "--match", "z*")["left"]
    assert not run_on(f"{other.url}?db=0&decode_responses=True")["left"]
    assert run_on(other.url, "--database", "3")["copied"] == 2
    other.direct.execute_command("ACL SETUSER blind on >secret ~* +@all -info")
    blind = f"unix://blind:secret@{other.socket}"
    assert run_on(blind, status=1)["left"] == report["left"]


def test_each_database_goes_to_the_fabrics_of_its_number(other, run_on, tmp_path):
    def keys_in(number):
        with redis.Redis(unix_socket_path=wide.redis.socket, db=number) as link:
            return contents(link)

    for number in (0, 1, 3, 4):
        put(other, number, key=number)
    with redis.Redis(unix_socket_path=other.socket, db=3) as link:
        link.rpush("long", *[os.urandom(1000) for _ in range(100)])
        wanted = contents(link)
    with running_solo(tmp_path, databases=4, max_value_bytes=1 << 16) as wide:
        report = run_on(other.url, "--config", str(wide.config), status=1)
        assert [*report["left"]] == [f"database 4 of {other.url}, with 1 keys"]
        assert report["copied"] == 4 and keys_in(3) == wanted and keys_in(0) != keys_in(1) != {}
        fourth = f"{other.url}?db=4", "--config", str(wide.config), "--into-database"
        assert run_on(*fourth, "2")["copied"] == 1 and [*keys_in(2)] == [b"key"]
        assert "has databases 0 to 3" in run_on(*fourth, "4", status=1)


def test_databases_are_merged_and_a_key_on_which_they_differ_is_named(other, run_on, solo):
    put(other, 1, one=1, same=0, differs=1)
    put(other, 2, two=2, same=0, differs=2)
    report = run_on(f"{other.url}?db=1", f"{other.url}?db=2", status=1)
    assert (report["copied"], report["kept"], [*report["failures"]]) == (4, 1, ["differs"])
    assert report["failures"]["differs"].endswith("db=2 is left")


def test_user_who_may_read_only_some_keys_is_told_which_were_left(other, run_on, solo):
    fill(other.direct, b"a")
    other.direct.set("hidden", 1)
    other.direct.execute_command("ACL SETUSER few on >secret ~a* +@read -dump -memory -get")
    report = run_on(f"unix://few:secret@{other.socket}?db=0", status=1)
    assert (report["copied"], [*report["failures"]]) == (5, ["hidden"])
    other.direct.delete("hidden")
    assert contents(solo.redis.direct) == contents(other.direct)
    message = run_on(f"unix://few:hunter@{other.socket}", status=1)
    assert "refuses the user or the password" in message and "hunter" not in message


def test_source_with_renamed_commands_and_a_small_output_buffer_is_copied(run_on, solo, tmp_path):
    gone = ("INFO", "DUMP", "MEMORY", "DBSIZE", "CLIENT", "CLUSTER", "AUTH")
    with RedisServer(
        tmp_path, *(w for name in gone for w in ("--rename-command", name, ""))
    ) as old:
        fill(old.direct, b"")
        old.direct.mset({"large": bytes(900_000), **dict.fromkeys(range(40), bytes(30_000))})
        old.direct.rpush("long", *[bytes(30_000)] * 30)
        expected = contents(old.direct)
        old.direct.config_set("client-output-buffer-limit", "normal 128kb 0 0")
        assert run_on(f"unix://{old.socket}?db=0")["copied"] == 47
        assert contents(solo.redis.direct) == expected
        assert "hunter" not in run_on(f"unix://:hunter@{old.socket}", status=1)


def test_source_that_is_full_of_clients_is_waited_for(other, run_on):
    other.direct.set("key", 1)
    other.direct.config_set("maxclients", 1)
    relief = threading.Timer(0.3, other.direct.config_set, ("maxclients", 100))
    try:
        assert "cannot read" in run_on(other.url, "--wait", "0.05", status=1)
    finally:
        relief.start()
    assert run_on(other.url)["copied"] == 1
    relief.join()


def test_source_that_is_loading_is_waited_for(run_on, tmp_path):
    slow = ("--key-load-delay", 5000, "--loading-process-events-interval-bytes", 1024)
    with RedisServer(tmp_path, "--appendonly", "no", "--enable-debug-command", "yes", *slow) as old:
        old.direct.mset({number: os.urandom(500) for number in range(100)})
        reload = threading.Thread(target=old.direct.execute_command, args=("DEBUG RELOAD",))
        reload.start()
        eventually(lambda: not reload.is_alive() or old.direct.info("persistence")["loading"])
        assert run_on(f"unix://{old.socket}")["copied"] == 100
        reload.join()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def test_replica_that_never_synchronised_is_refused(other, run_on):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        other.direct.replicaof(*deaf.getsockname())
        try:
            assert "never synchronised" in run_on(other.url, status=1)
        finally:
            other.direct.replicaof("NO", "ONE")


def test_sentinel_stands_for_its_primary_and_urls_differ_by_database(other, run_on, tmp_path):
    port, watch = free_port(), tmp_path / "sentinel.sock"
    other.direct.config_set("port", port)
    put(other, 1, one=1)
    put(other, 2, two=2)
    assert run_on(*(f"redis://127.0.0.1:{port}?db={n}" for n in (1, 2)))["copied"] == 2
    put(other, 1, later=1)
    (tmp_path / "conf").write_text(
        f"port 0\nunixsocket {watch}\ndir {tmp_path}\nsentinel monitor main 127.0.0.1 {port} 1\n"
    )
    command = ["redis-server", tmp_path / "conf", "--sentinel"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as sentinel:
        try:
            eventually(watch.exists)
            assert run_on(f"unix://{watch}?db=1")["copied"] == 1
            assert "a Sentinel, of main" in run_on(f"unix://{watch}?primary=mian", status=1)
        finally:
            sentinel.kill()


def test_tls_source_is_read_and_a_wrong_scheme_or_authority_is_named(run_on, tmp_path):
    port, key, certificate = free_port(), tmp_path / "key", tmp_path / "certificate"
    request = (
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=a -addext subjectAltName=IP:127.0.0.1"
    )
    command = [*request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    tls = ("--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key)
    with RedisServer(tmp_path, *tls, "--tls-auth-clients", "no") as old:
        old.direct.set("key", 1)
        assert run_on(f"rediss://127.0.0.1:{port}?ssl_ca_certs={certificate}")["copied"] == 1
        assert "ssl_ca_certs" in run_on(f"rediss://127.0.0.1:{port}", status=1)
        assert "rediss://" in run_on(f"127.0.0.1:{port}", "--wait", "0", status=1)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two primaries with 100 keys, and a replica of the first."""
    with ExitStack() as stack:
        nodes = []
        for _ in range(3):
            port, bus = free_port(), free_port()
            options = ("--port", port, "--cluster-port", bus, "--cluster-enabled", "yes")
            node = stack.enter_context(RedisServer(tmp_path_factory.mktemp("node"), *options))
            node.port, node.url = port, f"127.0.0.1:{port}"
            node.id = cluster_call(node, "MYID").decode()
            for earlier in nodes:
                cluster_call(earlier, "MEET", "127.0.0.1", port, bus)
            nodes.append(node)
        cluster_call(nodes[0], "ADDSLOTSRANGE", 0, 8191)
        cluster_call(nodes[1], "ADDSLOTSRANGE", 8192, 16383)
        eventually(lambda: all(b"state:ok" in cluster_call(node, "INFO") for node in nodes))
        cluster_call(nodes[2], "REPLICATE", nodes[0].id)
        for key in (*(b"%d" % n for n in range(98)), b"{a}1", b"{a}2"):
            nodes[key_slot(key) // 8192].direct.set(key, key)
        yield nodes


def cluster_call(node, *arguments):
    return node.direct.execute_command("CLUSTER", *arguments)


@pytest.mark.parametrize("seed", [0, 2], ids=["primary", "replica"])
def test_any_node_of_a_cluster_stands_for_all_its_primaries(cluster, run_on, solo, seed):
    report = run_on(cluster[seed].url)
    assert (report["copied"], report["kept"], solo.redis.direct.dbsize()) == (100, 0, 100)
    report = run_on(*(node.url for node in cluster))
    assert report["kept"] == 100 and len(report["sources"]) == 2


def test_cluster_that_hides_its_nodes_is_named_as_left(cluster, run_on):
    for node in cluster:
        node.direct.execute_command("ACL SETUSER reader on >secret ~* +@read")
    urls = [f"redis://reader:secret@{node.url}/0" for node in cluster[:2]]
    assert "--only-listed" in str(run_on(urls[0], status=1)["left"])
    report = run_on(*urls, "--only-listed")
    assert report["copied"] + report["kept"] == 100


def test_keys_of_a_slot_that_moves_are_all_copied(cluster, run_on, solo, monkeypatch):
    taker, giver, _ = cluster
    slot, scan, moves = key_slot(b"a"), Source.scan, ["{a}2"]
    cluster_call(taker, "SETSLOT", slot, "IMPORTING", giver.id)
    cluster_call(giver, "SETSLOT", slot, "MIGRATING", taker.id)
    giver.direct.migrate("127.0.0.1", taker.port, "{a}1", 0, 30_000)
    assert run_on(giver.url)["copied"] == 100

    def scan_and_move(self, *arguments):
        found = scan(self, *arguments)
        if moves:
            giver.direct.migrate("127.0.0.1", taker.port, moves.pop(), 0, 30_000)
        return found

    monkeypatch.setattr(Source, "scan", scan_and_move)
    solo.redis.direct.flushall()
    report = run_on(taker.url)
    assert (report["copied"], report["kept"], solo.redis.direct.dbsize()) == (100, 0, 100)


def test_replica_that_has_lost_its_primary_is_copied_and_named(run_on, tmp_path_factory):
    port = free_port()
    options = ("--port", port, "--repl-diskless-sync-delay", 0)
    with RedisServer(tmp_path_factory.mktemp("replica")) as replica:
        with RedisServer(tmp_path_factory.mktemp("primary"), *options) as primary:
            primary.direct.set("key", 1)
            replica.direct.replicaof("127.0.0.1", port)
            eventually(lambda: replica.direct.info()["master_link_status"] == "up")
            url = f"unix://{replica.socket}"
            assert run_on(url)["copied"] == 1
        eventually(lambda: replica.direct.info()["master_link_status"] == "down")
        report = run_on(url, status=1)
        assert report["kept"] == 1 and "has lost its primary" in str(report["left"])
        replica.direct.config_set("replica-serve-stale-data", "no")
        assert "has lost its primary" in run_on(url, "--wait", "0", status=1)


def keep_busy(server, seconds):
    """Returns once a script runs, with the connection on which its end is told."""
    script = """local function now() local t = redis.call('time') return t[1] + t[2] / 1e6 end
        local stop = now() + ARGV[1] while now() < stop do end"""
    connection = server.direct.connection_pool.make_connection()
    connection.send_command("EVAL", script, 0, seconds)
    time.sleep(0.05)
    return connection


@pytest.mark.parametrize(
    ("threshold_ms", "query"), [(1, ""), (5000, "?socket_timeout=0.4")], ids=["busy", "silent"]
)
def test_source_that_stalls_is_waited_for_and_its_ttls_are_not_cut(
    run_on, solo, tmp_path, monkeypatch, threshold_ms, query
):
    ask, scripts = Link.ask, []
    with RedisServer(tmp_path, "--busy-reply-threshold", threshold_ms) as old:

        def ask_a_stalled_source(self, commands):
            if not scripts and any(command[0] == "PTTL" for command in commands):
                scripts.append(keep_busy(old, 1.2))
            return ask(self, commands)

        monkeypatch.setattr(Link, "ask", ask_a_stalled_source)
        old.direct.set("key", 1, ex=500)
        assert run_on(f"unix://{old.socket}{query}")["copied"] == 1
        assert solo.redis.direct.pexpiretime("key") > old.direct.pexpiretime("key") - 900
        scripts.pop().disconnect()


def test_source_that_stays_busy_is_given_up(run_on, tmp_path):
    with RedisServer(tmp_path, "--busy-reply-threshold", 1) as old:
        script = keep_busy(old, 60)
        message = run_on(f"unix://{old.socket}", "--wait", "0.1", status=1)
        assert "BUSY" in message and "still after 0.1 s" in message
        script.disconnect()


def test_restart_of_a_source_that_refuses_info_is_noticed(run_on, solo, tmp_path, monkeypatch):
    scan, restarts = Source.scan, []
    with RedisServer(tmp_path, "--rename-command", "INFO", "") as old:

        def scan_across_a_restart(self, cursor, match):
            if cursor and not restarts:
                old.__exit__()
                restarts.append(threading.Timer(0.2, old.__enter__))
                restarts[0].start()
            return scan(self, cursor, match)

        monkeypatch.setattr(Source, "scan", scan_across_a_restart)
        old.direct.mset(dict.fromkeys(range(800), 1))
        url = f"unix://{old.socket}"
        try:
            assert "Run the same command again" in run_on(url, status=1)
        finally:
            restarts[0].join()
        run_on(url)
        assert solo.redis.direct.dbsize() == 800


def test_plan_samples_every_primary_of_a_cluster(cluster, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("distcache_lab.simulator.planner.SIZES", (10,))
    file = tmp_path / "fabric.yml"
    file.write_text(dump_fabric(lab_fabric(1, 1, 4, tuning=Tuning(cache_entries=10))))
    listen = sampling._listen

    def listen_to_traffic(*arguments):
        for key in (b"%d" % n for n in range(20)):
            cluster[key_slot(key) // 8192].direct.get(key)
        listen(*arguments)

    def sampled(*arguments):
        assert main(["plan", str(file), "--json", "--seconds", "0.3", *arguments]) == 0
        return json.loads(capsys.readouterr().out)["trace"]

    monkeypatch.setattr(sampling, "_listen", listen_to_traffic)
    whole = sampled("--from", cluster[2].url)
    assert whole["get"] == 20 and "STRLEN" not in str(whole["notes"])
    assert 0 < sampled("--from", cluster[0].url, "--only-listed")["get"] < 20
