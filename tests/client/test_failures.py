"""What a caller sees when something is down or wrong."""

import socket
from dataclasses import replace
from itertools import count

import pytest

import distcache
from distcache_core import wire
from distcache_core.client_config import ClientConfig
from distcache_core.wire import UDP_PORT
from support.solo import loopback_address, running_solo


@pytest.mark.parametrize("listening", [False, True], ids=["refused", "silent"])
def test_dead_fabric_gives_an_error_and_no_hang(connect, tmp_path, listening):
    address = loopback_address()
    ClientConfig(address, "00" * 16).write(tmp_path / "client.json")
    client = connect(tmp_path / "client.json", timeout=0.15)
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        if listening:
            sink.bind((address, UDP_PORT))
        for name, *arguments in (("get", "k"), ("set", "k", 1), ("delete", "k"), ("mget", "k", 2)):
            with pytest.raises(distcache.Unavailable, match=r"'(k|2)' timed out"):
                getattr(client, name)(*arguments)


def test_write_that_was_sent_to_a_dead_shim_has_an_unknown_outcome(connect, tmp_path):
    with running_solo(tmp_path) as solo:
        client = connect(solo.config, timeout=1.5)
        client.set("key", "first")
        solo.stop()
        with pytest.raises(distcache.OutcomeUnknown, match="may or may not"):
            client.set("key", "second")
        with pytest.raises(distcache.Unavailable):
            client.set("key", "third")


def test_client_outlives_a_restart_of_its_shim_or_store(connect, tmp_path):
    with running_solo(tmp_path) as solo:
        client = connect(solo.config)
        for value in (b"small", b"large" * 1000):
            client.set("key", value)
            solo.stop()
            solo.start()
            assert client.set("key", value + b"!")
            solo.redis.__exit__()
            solo.redis.__enter__()
            assert client.get("key") == value + b"!"


def test_timeout_names_a_store_that_is_down(connect, tmp_path):
    with running_solo(tmp_path) as solo:
        solo.redis.__exit__()
        with pytest.raises(distcache.Unavailable, match=r"Redis at .* is unavailable"):
            connect(solo.config, timeout=1.5).get("key")


def test_another_fabrics_seed_is_named(connect, solo, tmp_path):
    replace(ClientConfig.load(solo.config), key_seed="11" * 16).write(tmp_path / "other.json")
    with pytest.raises(distcache.ResponseError, match="key_seed"):
        connect(tmp_path / "other.json").set("key", "value")


def test_missing_configuration_is_named(monkeypatch, tmp_path):
    monkeypatch.delenv("DISTCACHE_CONFIG", raising=False)
    with pytest.raises(distcache.ConfigError, match="DISTCACHE_CONFIG is not set"):
        distcache.Client()
    monkeypatch.setenv("DISTCACHE_CONFIG", str(tmp_path / "gone.json"))
    with pytest.raises(distcache.ConfigError, match=r"gone\.json.*No such file"):
        distcache.AsyncClient()


def test_hit_from_an_unknown_layer_is_passed_over(tmp_path):
    address = loopback_address()
    ClientConfig(address, "00" * 16).write(tmp_path / "client.json")
    with (
        distcache.Client(tmp_path / "client.json", timeout=0.1) as client,
        socket.socket(type=socket.SOCK_DGRAM) as switch,
    ):
        switch.bind((address, UDP_PORT))
        channel = client._take()
        channel.ids = count(9)
        client._idle.append(channel)
        hit = wire.QUERY.pack(1, wire.Op.HIT, 200, 0, 9, client._id_of(b"k"), *[0] * 6)
        # Sent ahead of the request, so that `get` finds it at its first look.
        switch.sendto(hit, channel.sock.getsockname())
        with pytest.raises(distcache.Unavailable):
            client.get("k")
