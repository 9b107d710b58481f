"""The store interface over a real memcached."""

import os
import signal
import socket
import subprocess
import time
from contextlib import closing, contextmanager

import pytest

from distcache_core.fabric import Store
from distcache_shim.stores import open_store
from distcache_shim.stores.base import Execute, Executed, Failed, Fetch, Fetched, Refused, Relay
from distcache_shim.stores.memcached import link as memcached_link
from proxy.test_daemon import make_certificate
from support.lab import eventually
from support.solo import loopback_address

ROUND_TRIP = [Execute([b"SET", b"key", b"value"]), Fetch(b"key")]
WORKED = [Executed(b"OK"), Fetched(b"value")]


@contextmanager
def memcached(*options, address=None):
    address = address or loopback_address()
    command = ["memcached", "-u", "root", "-l", address, "-p", "21211", *map(str, options)]
    with subprocess.Popen(command) as process:
        try:
            eventually(lambda: listens(address))
            yield process, address
        finally:
            process.kill()


def listens(address):
    with socket.socket() as probe:
        return probe.connect_ex((address, 21211)) == 0


def opened(address, **options):
    return closing(open_store(Store("memcached", address, 21211, **options), "shim"))


def directly(address, request):
    with socket.create_connection((address, 21211), 30) as link:
        link.sendall(request + b"\r\nquit\r\n")
        return link.makefile("rb").read()


def relay(store, *arguments):
    return next(iter(list(store.run([Relay([arguments])])))).reply


def test_values_lie_under_their_own_names_and_a_strangers_ttl_is_not_overrated():
    with memcached() as (_, address), opened(address) as store:
        directly(address, b"set old 1 100 5\r\nthere")
        assert list(store.run(ROUND_TRIP)) == WORKED
        assert directly(address, b"get key") == b"VALUE key 0 5\r\nvalue\r\nEND\r\n"
        (old,) = store.run([Fetch(b"old", for_copy=True)])
        assert old.value == b"there" and 30 < old.ttl_s <= 98


def test_expiry_is_exact_to_the_millisecond():
    with memcached() as (_, address), opened(address) as store:
        for ms in (60_300, 40 * 86400_000, 400 * 86400_000):
            at = b"%d" % (memcached_link.now_ms() + ms)
            relay(store, b"SET", b"key", b"1", b"PXAT", at)
            relay(store, b"INCR", b"key")
            assert relay(store, b"PEXPIRETIME", b"key") == b":%b\r\n" % at
        relay(store, b"SET", b"key", b"1", b"PX", b"20")
        time.sleep(0.03)
        assert list(store.run([Fetch(b"key")])) == [Fetched(None)]
        assert relay(store, b"SETNX", b"key", b"2") == b":1\r\n"


def test_what_it_cannot_hold_is_refused_and_the_old_value_stays():
    with memcached() as (_, address), opened(address) as store:
        list(store.run(ROUND_TRIP))
        refusal, kept = store.run([Execute([b"SET", b"key", bytes(1 << 20)]), Fetch(b"key")])
        assert isinstance(refusal, Refused) and "Raise its -I" in refusal.reason
        assert kept == Fetched(b"value")
        assert b"2038" in relay(store, b"EXPIREAT", b"key", b"%d" % (1 << 31))
        largest = bytes((1 << 20) - 131)
        assert (
            list(store.run([Execute([b"SET", b"key", largest]), Fetch(b"key")]))[1].value == largest
        )


def test_write_to_one_that_hangs_is_unknown_and_precedes_all_later_ones(monkeypatch):
    monkeypatch.setattr(memcached_link, "REPLY_TIMEOUT_S", 0.3)
    with memcached() as (process, address), opened(address) as store:
        eventually(lambda: list(store.run(ROUND_TRIP)) == WORKED)
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        late, unsent = store.run([Execute([b"SET", b"key", b"late"])] * 2)
        assert late.maybe_applied and not unsent.maybe_applied
        eventually(lambda: "yet to finish" in next(iter(store.run(ROUND_TRIP))).reason)
        process.send_signal(signal.SIGCONT)
        eventually(lambda: list(store.run([Fetch(b"key")])) == [Fetched(b"late")])


def test_write_after_a_restart_has_a_known_outcome():
    address = loopback_address()
    with opened(address) as store:
        for _ in range(2):
            with memcached(address=address):
                assert list(store.run(ROUND_TRIP)) == WORKED
        assert [type(o) is Failed and o.maybe_applied for o in store.run(ROUND_TRIP)] == [False] * 2
        assert "memcached at" in store.trouble


@pytest.mark.parametrize("password", ["right", "wrong"])
def test_password_over_tls(tmp_path, password):
    cert, key = make_certificate(tmp_path, "store")
    (tmp_path / "users").write_text("shim:right\n")
    (tmp_path / "password").write_text(password)
    options = ["-Y", tmp_path / "users", "-Z", "-o", f"ssl_chain_cert={cert},ssl_key={key}"]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = Store(
        "memcached",
        port=port,
        tls=True,
        ca_file=cert,
        username="shim",
        password_file=str(tmp_path / "password"),
    )
    with memcached(*options, "-l", f"127.0.0.1:{port}"), closing(open_store(settings, "")) as store:
        if password == "right":
            eventually(lambda: list(store.run(ROUND_TRIP)) == WORKED)
        else:
            eventually(lambda: "authentication failure" in next(iter(store.run(ROUND_TRIP))).reason)
