"""Several workers behave as one proxy."""

import os
import signal
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import redis

from proxy.test_daemon import fetch, make_certificate
from support.lab import distcache, eventually
from support.proxy import packed, running_proxy
from support.solo import loopback_address

MIB = 1 << 20
WORKERS = 3


def workers_of(proxy):
    process_id = proxy.process.pid
    children = Path(f"/proc/{process_id}/task/{process_id}/children").read_text()
    return [int(child) for child in children.split()]


def has_ended(process_id):
    try:
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def worker_of(wire):
    return int(wire("CLIENT", "ID")[1:]) % WORKERS


@pytest.fixture
def start(solo, tmp_path):
    """Gives a proxy, and a connection to each of its workers."""
    with ExitStack() as stack:

        def start(*options, **popen_options):
            options = "--config", solo.config, "--workers", WORKERS, *options
            proxy = stack.enter_context(running_proxy(tmp_path, *options, **popen_options))
            first = stack.enter_context(proxy.connect())
            eventually(lambda: first.figure("connected_clients") == 1)
            wires = [first, *(stack.enter_context(proxy.connect()) for _ in range(WORKERS - 1))]
            assert len(set(map(worker_of, wires))) == len(workers_of(proxy)) == WORKERS
            return proxy, wires

        yield start


def test_figures_ids_and_the_connection_limit_are_those_of_the_whole(start):
    address = f"{loopback_address()}:9394"
    proxy, wires = start("--metrics", address, "--max-connections", WORKERS + 1)
    before = wires[0].figure("total_commands_processed")
    for wire in wires:
        assert len(wire.pipeline([["INCR", "workers"]] * 10 + [["NOSUCH"]])) == 11
    assert wires[1].figure("total_commands_processed") == before + 11 * WORKERS + 1
    for wire in wires:
        assert wire.figure("total_error_replies") == wire.figure("connected_clients") == WORKERS
        assert (wire.figure("process_id"), wire.figure("workers")) == (proxy.process.pid, WORKERS)
    with proxy.connect() as last, proxy.connect() as refused:
        assert refused.read() == b"-ERR max number of clients reached\r\n"
        assert len({wire("CLIENT", "ID") for wire in (*wires, last)}) == WORKERS + 1
        assert fetch(address, "/healthz") == (200, "1 of 1 shards answer.\n")
        metrics = fetch(address, "/metrics")[1]
        assert f"distcache_proxy_connections {WORKERS + 1}.0" in metrics
        assert f'distcache_proxy_errors_total{{code="other"}} {WORKERS}.0' in metrics
        assert 'distcache_proxy_dropped_total{limit="connections"} 1.0' in metrics
    eventually(lambda: wires[0].figure("connected_clients") == WORKERS)
    with proxy.connect() as another:
        assert another("PING") == b"+PONG\r\n"


def test_limit_on_buffers_is_that_of_the_whole(start):
    proxy, (wire, slow, slower) = start("--max-buffer-mib", 14)
    wire("SET", "large", bytes(MIB // 8))
    # Either holds as much in replies as it has sent.
    requests = packed("GET", "large") * (5 * MIB // len(packed("GET", "large")))
    slow.sock.sendall(requests)
    eventually(lambda: wire.figure("buffered_bytes") > 8 * MIB)
    assert "met the limit" not in proxy.log.read_text()
    with suppress(ConnectionError):
        slower.sock.sendall(requests)
    eventually(lambda: "met the limit: memory" in proxy.log.read_text())
    eventually(lambda: wire.figure("connected_clients") == 2)
    assert wire("STRLEN", "large") == b":%d\r\n" % (MIB // 8)


def test_tcp_and_tls_are_shared_and_a_renewed_certificate_reaches_all(start, tmp_path):
    cert, key = make_certificate(tmp_path, "proxy")
    listeners = "--listen", "127.0.0.1:0", "--tls-listen", "127.0.0.1:0"
    files = "--cert-file", cert, "--key-file", key
    proxy, _ = start(*listeners, *files, "--max-connections", 3 * WORKERS + 2)
    # These never become connections, and must not count as such for ever.
    for _ in range(4 * WORKERS):
        with socket.create_connection(("127.0.0.1", proxy.port(1)), 30) as stranger:
            stranger.shutdown(socket.SHUT_WR)
            while stranger.recv(99):
                pass
    make_certificate(tmp_path, "proxy")
    proxy.process.send_signal(signal.SIGHUP)
    eventually(lambda: proxy.log.read_text().count("read the certificate again") == WORKERS)
    with ExitStack() as stack:
        for index, tls in enumerate(({}, {"ssl": True, "ssl_ca_certs": cert})):
            for number in range(WORKERS):
                client = redis.Redis("127.0.0.1", proxy.port(index), retry=None, **tls)
                pipeline = stack.enter_context(client).pipeline(transaction=False)
                assert pipeline.set("shared", number).incr("shared").execute()[1] == number + 1


@pytest.mark.parametrize("told", ["supervisor", "worker"])
def test_stop_drains_all_and_systemd_hears_of_the_whole(start, solo, tmp_path, told):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(30)
        systemd = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "600000000"}
        proxy, wires = start(env=os.environ | systemd)
        workers = workers_of(proxy)
        assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
        solo.redis.process.send_signal(signal.SIGSTOP)
        try:
            for number, wire in enumerate(wires):
                wire.sock.sendall(packed("PING") + packed("INCR", f"{told}{number}"))
                wire.read()
            os.kill(workers[0] if told == "worker" else proxy.process.pid, signal.SIGTERM)
            assert manager.recv(99) == b"STOPPING=1"
        finally:
            solo.redis.process.send_signal(signal.SIGCONT)
    for wire in wires:
        assert [wire.read(), wire.read()] == [b":1\r\n", b""]
    assert proxy.process.wait(30) == 0 and not proxy.path.exists() and all(map(has_ended, workers))


def test_worker_that_dies_ends_the_proxy_with_the_cause(start):
    proxy, wires = start()
    workers = workers_of(proxy)
    os.kill(workers[1], signal.SIGKILL)
    assert proxy.process.wait(60) == 1 and all(map(has_ended, workers))
    assert f"process id {workers[1]} was killed by signal 9" in proxy.log.read_text()
    assert {wire.read() for wire in wires} == {b""}


def test_workers_die_with_the_supervisor_even_if_they_are_stuck(start):
    proxy, _ = start()
    workers = workers_of(proxy)
    os.kill(workers[0], signal.SIGSTOP)
    proxy.process.kill()
    eventually(lambda: all(map(has_ended, workers)))


def test_mistakes_are_named_once(solo, tmp_path):
    taken = f"{loopback_address()}:9394"
    for options, cause in (
        (["--workers", 0], "at least 1"),
        (["--workers", 257], "at most 256"),
        (["--workers", 2, "--front-size", 8, "--front-max-staleness", 1], "one process's"),
        (["--workers", 2, "--config", tmp_path / "none"], "cannot read the client file"),
        (["--workers", 2, "--listen", taken, "--metrics", taken], "for metrics"),
    ):
        result = distcache("proxy", "--config", solo.config, "--socket", tmp_path / "s", *options)
        assert result.returncode and result.stderr.count(cause) == 1, result.stderr
        assert "Traceback" not in result.stderr
