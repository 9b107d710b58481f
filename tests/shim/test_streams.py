"""The shim's TCP side, with clients that are slow, wrong or too many."""

import socket

import pytest

import distcache
from distcache_core import wire
from distcache_core.errors import ConfigError
from distcache_core.fabric import Store
from distcache_core.keys import KeyHasher
from distcache_shim.shell import streams
from distcache_shim.shell.server import ShimServer
from support.solo import running_solo


@pytest.fixture(scope="module")
def solo(tmp_path_factory):
    with running_solo(tmp_path_factory.mktemp("solo")) as running:
        yield running


def dial(solo):
    sock = socket.create_connection((solo.address, wire.STREAM_PORT), 30)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def get_frame(solo, key):
    key_id = KeyHasher(bytes.fromhex(solo.map.fabric.key_seed)).id_of(key)
    message = wire.pack_request(wire.Op.GET, 1, key_id, 0) + key
    return wire.LENGTH.pack(len(message)) + message


def is_closed(sock):
    try:
        return sock.recv(1) == b""
    except ConnectionError:
        return True


def test_request_may_come_a_byte_at_a_time(solo):
    solo.redis.direct.set("key", "value")
    with dial(solo) as sock:
        for byte in get_frame(solo, b"key"):
            sock.sendall(bytes([byte]))
        assert sock.makefile("rb").read(4 + wire.QUERY.size + 5).endswith(b"value")


@pytest.mark.parametrize("start", [b"\xff\xff\xff\xff", b"\0\0\0\x02no", b"GET / HTTP/1.1\r\n"])
def test_oversized_or_malformed_frame_closes_the_stream(solo, start):
    with dial(solo) as sock:
        sock.sendall(start)
        assert is_closed(sock)


def test_clients_that_never_read_or_never_leave_do_not_stop_the_others(solo, monkeypatch):
    monkeypatch.setattr(streams, "MAX_STREAMS", 4)
    solo.redis.direct.set("large", bytes(8 << 20))
    idle = [dial(solo) for _ in range(6)]
    idle[-1].sendall(get_frame(solo, b"large"))
    with distcache.Client(solo.config, timeout=30) as client:
        assert len(client.get("large")) == 8 << 20
    assert is_closed(idle[0])
    for sock in idle:
        sock.close()


def test_second_shim_on_one_server_is_refused(solo):
    with pytest.raises(ConfigError, match="another shim"):
        ShimServer("server0", solo.address, Store())
