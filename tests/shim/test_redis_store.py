"""The store interface over a real Redis: passwords, ACL users, TLS, and late commands."""

import logging
import signal
import socket
import subprocess

import pytest

from distcache_core.errors import ConfigError
from distcache_core.fabric import Store
from distcache_shim.stores.base import Execute, Executed, Failed, Fetch, Fetched, Refused
from distcache_shim.stores.redis import store as redis_store
from distcache_shim.stores.redis.store import RedisStore
from support.lab import eventually
from support.solo import RedisServer, free_port

SECRET = "correct horse"
ROUND_TRIP = [Execute([b"SET", b"key", b"value"]), Fetch(b"key")]
WORKED = [Executed(b"OK"), Fetched(b"value")]


def run(options, operations=ROUND_TRIP):
    store = RedisStore(options, "shim")
    try:
        return list(store.run(operations))
    finally:
        store.close()


def test_ttl_is_never_more_than_the_keys(tmp_path):
    with RedisServer(tmp_path) as server:
        server.direct.set("brief", "1", px=60_000)
        server.direct.set("lasting", "2")
        server.direct.hset("hash", "field", "3")
        before_s = server.direct.pttl("brief") / 1000
        fetches = [Fetch(key, for_copy=True) for key in (b"hash", b"brief", b"lasting", b"none")]
        wrong_type, brief, *others = run(Store(socket=server.socket), fetches)
    assert isinstance(wrong_type, Refused)
    assert brief.value == b"1" and 30 < brief.ttl_s < before_s
    assert others == [Fetched(b"2"), Fetched(None)]


def test_password_and_acl_user_work_and_are_not_logged(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "right").write_text(SECRET + "\r\n")
    (tmp_path / "wrong").write_text(SECRET + "?")
    user = ["--user", "shim", "on", f">{SECRET}", "~*", "+@read", "+@write", "+ping"]
    with RedisServer(tmp_path, "--requirepass", SECRET, *user) as server:
        for username in (None, "shim"):
            right, wrong = (
                Store(socket=server.socket, username=username, password_file=str(tmp_path / name))
                for name in ("right", "wrong")
            )
            assert run(right) == WORKED
            failure = run(wrong)[0]
            assert "invalid username-password" in failure.reason and not failure.maybe_applied
            assert SECRET not in failure.reason
    assert "refuses CLIENT LIST" in caplog.text
    assert SECRET not in caplog.text
    with pytest.raises(ConfigError, match="gone: cannot read the store's password"):
        RedisStore(Store(password_file=str(tmp_path / "gone")), "shim")


def test_tls_checks_the_stores_certificate(tmp_path):
    for name in ("store", "stranger"):
        subprocess.run(
            [
                *(
                    "openssl",
                    "req",
                    "-x509",
                    "-newkey",
                    "ec",
                    "-pkeyopt",
                    "ec_paramgen_curve:P-256",
                ),
                *("-nodes", "-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"),
                *("-keyout", tmp_path / f"{name}.key", "-out", tmp_path / f"{name}.crt"),
            ],
            check=True,
            capture_output=True,
        )
    port = free_port()
    crt, key = str(tmp_path / "store.crt"), str(tmp_path / "store.key")
    tls = ["--tls-port", port, "--tls-cert-file", crt, "--tls-key-file", key]
    with RedisServer(tmp_path, *tls, "--tls-ca-cert-file", crt):
        ours = {"port": port, "tls": True, "cert_file": crt, "key_file": key}
        assert run(Store(ca_file=crt, **ours)) == WORKED
        assert "certificate" in run(Store(ca_file=str(tmp_path / "stranger.crt"), **ours))[0].reason


def test_write_to_a_store_that_hangs_is_unknown_and_precedes_all_later_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(redis_store, "REPLY_TIMEOUT_S", 0.5)
    with RedisServer(tmp_path) as server:
        store = RedisStore(Store(socket=server.socket), "shim")
        eventually(lambda: list(store.run(ROUND_TRIP)) == WORKED)
        server.process.send_signal(signal.SIGSTOP)
        (outcome,) = store.run([Execute([b"SET", b"key", b"late"])])
        assert isinstance(outcome, Failed) and outcome.maybe_applied
        server.process.send_signal(signal.SIGCONT)
        eventually(lambda: list(store.run(ROUND_TRIP)) == WORKED)
        assert server.direct.get("key") == b"value"
        store.close()


def test_new_shim_ends_its_predecessors_connection(tmp_path):
    with RedisServer(tmp_path) as server, socket.socket(socket.AF_UNIX) as old:
        old.connect(server.socket)
        old.settimeout(30)
        old.sendall(b"CLIENT SETNAME shim\r\n")
        assert old.recv(100) == b"+OK\r\n"
        assert run(Store(socket=server.socket)) == WORKED
        assert old.recv(100) == b""
