"""The proxy as a service: listeners, AUTH, monitoring, systemd and its command line."""

import os
import signal
import socket
import subprocess
import urllib.error
import urllib.request

import pytest
import redis

from distcache_core.client_config import ClientConfig
from support.differential import assert_same
from support.lab import distcache, eventually
from support.proxy import Wire, packed, running_proxy
from support.solo import RedisServer, loopback_address

SECRET = "correct horse"


def make_certificate(folder, name):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.crt"]
    subprocess.run([*command.split(), *names, *files], check=True, capture_output=True)
    return str(folder / f"{name}.crt"), str(folder / f"{name}.key")


def fetch(address, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{address}{path}", timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_auth_is_redis_own(solo, tmp_path):
    (tmp_path / "password").write_text(SECRET + "\n")
    options = ["--config", solo.config, "--password-file", tmp_path / "password"]
    with (
        RedisServer(tmp_path, "--requirepass", SECRET) as plain,
        running_proxy(tmp_path, *options) as proxy,
        proxy.connect() as ours,
        Wire(plain.socket) as theirs,
    ):
        locked = [["GET", "k"], ["SET", "k", 1], ["PING"], ["MULTI"], ["EXEC"], ["GET"], ["NO"]]
        wrong = [["AUTH", "x"], ["AUTH", "u", SECRET], ["HELLO", 3], ["HELLO", 3, "AUTH", "u", 1]]
        for commands in (locked[:1], locked, wrong, locked, [["AUTH", SECRET], ["GET", "k"]]):
            assert_same(ours, theirs, commands)
        assert_same(ours, theirs, [["RESET"], *locked])
        assert ours("HELLO", 3, "AUTH", "default", SECRET).startswith(b"%7\r\n")
        assert ours("GET", "k") == b"_\r\n"
        for data in (b"*11\r\n", b"*1\r\n$16385\r\n"):
            with proxy.connect() as stranger:
                stranger.sock.sendall(data)
                assert b"Protocol error: unauthenticated" in stranger.read()
        assert SECRET not in proxy.log.read_text()


def test_tcp_and_tls_with_client_certificates_and_a_renewed_one(solo, tmp_path):
    (cert, key), client = make_certificate(tmp_path, "proxy"), make_certificate(tmp_path, "client")
    options = ["--listen", "127.0.0.1:0", "--tls-listen", "127.0.0.1:0", "--config", solo.config]
    options += ["--cert-file", cert, "--key-file", key, "--ca-file", client[0]]

    def over_tls(certfile=None, keyfile=None):
        files = {"ssl_ca_certs": cert, "ssl_certfile": certfile, "ssl_keyfile": keyfile}
        return redis.Redis("127.0.0.1", proxy.port(1), ssl=True, retry=None, **files)

    with running_proxy(tmp_path, *options) as proxy:
        assert proxy.path.stat().st_mode & 0o777 == 0o660
        assert redis.Redis("127.0.0.1", proxy.port(0)).set("key", bytes(500_000))
        assert over_tls(*client).get("key") == bytes(500_000)
        with pytest.raises(redis.ConnectionError):
            over_tls().ping()
        make_certificate(tmp_path, "proxy")
        proxy.process.send_signal(signal.SIGHUP)
        eventually(lambda: "read the certificate again" in proxy.log.read_text())
        assert over_tls(*client).ping()


def test_systemd_metrics_the_connection_limit_and_a_stop_that_answers_first(solo, tmp_path):
    address = f"{loopback_address()}:9394"
    options = ["--config", solo.config, "--metrics", address, "--max-connections", 2]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(30)
        systemd = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "600000000"}
        with running_proxy(tmp_path, *options, env=os.environ | systemd) as proxy:
            assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
            eventually(lambda: "distcache_proxy_connections 0" in fetch(address, "/metrics")[1])
            with proxy.connect() as wire, proxy.connect(), proxy.connect() as third:
                assert third.read() == b"-ERR max number of clients reached\r\n"
                wire("GET", "key")
                assert fetch(address, "/healthz") == (200, "1 of 1 shards answer.\n")
                metrics = fetch(address, "/metrics")[1]
                assert 'distcache_proxy_dropped_total{limit="connections"} 1.0' in metrics
                solo.redis.process.send_signal(signal.SIGSTOP)
                wire.sock.sendall(packed("PING") + packed("INCR", "at the end"))
                wire.read()
                proxy.process.terminate()
                assert manager.recv(99) == b"STOPPING=1"
                solo.redis.process.send_signal(signal.SIGCONT)
                assert [wire.read(), wire.read()] == [b":1\r\n", b""]
            assert proxy.process.wait(30) == 0 and not proxy.path.exists()


def test_proxy_that_starts_before_its_fabric_says_so_and_then_serves(solo, tmp_path):
    address = f"{loopback_address()}:9394"
    options = ["--config", solo.config, "--metrics", address, "--timeout", 0.5]
    solo.stop()
    with running_proxy(tmp_path, *options) as proxy, proxy.connect() as wire:
        for command in (["GET", "early"], ["SET", "early", 1]):
            assert wire(*command).startswith(b"-UNAVAILABLE the proxy has not reached the fabric")
        assert fetch(address, "/healthz")[0] == 503
        solo.start()
        eventually(lambda: wire("SET", "early", 1) == b"+OK\r\n")


def test_mistakes_on_the_command_line_are_named(solo_proxy, tmp_path):
    ClientConfig(loopback_address(), "00" * 16).write(tmp_path / "client.json")
    (tmp_path / "empty").write_text("\n")
    ours = ["--config", tmp_path / "client.json", "--socket", tmp_path / "s"]
    for options, cause in (
        (["--listen", "6379"], "is not HOST:PORT"),
        (["--password-file", tmp_path / "empty"], "the password is empty"),
        (["--tls-listen", "127.0.0.1:0"], "needs a certificate"),
        (["--socket", solo_proxy.path], "Address already in use"),
        (["--socket", tmp_path / "empty"], "Address already in use"),
    ):
        result = distcache("proxy", *ours, *options)
        assert result.returncode and cause in result.stderr and "Traceback" not in result.stderr
    assert solo_proxy.answers() and (tmp_path / "empty").exists()
