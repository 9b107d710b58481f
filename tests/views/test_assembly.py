"""The client's loop in C, its calls and the proxy's loop put a view's parts together alike."""

import asyncio
import socket
import threading
from contextlib import closing, contextmanager
from random import Random

import pytest

import distcache
from distcache import _first_tries
from distcache_core import resp, views, wire
from distcache_core.client_config import ClientConfig
from distcache_core.keys import KeyHasher
from distcache_core.wire import Layer, Op, Status
from distcache_proxy.counts import Board, Count
from distcache_proxy.express import Express
from distcache_proxy.fleet import Fleet
from support.express import run_in, teach
from support.proxy import packed
from support.solo import loopback_address

ID_OF = KeyHasher(bytes(16)).id_of
OWNER = wire.Owner(0, 65535, bytes(4), 1, 1, 0)
FROM_SHIM = b"s" * 200
SIZES = (0, 1, 118, 119, 121, 122, 128, 129, 236, 237, 400, 944, 945, 1024)


class Fabric:
    """Stands in for a switch, whose entries the test sets, and for the shim behind it."""

    def __init__(self):
        self.address, self.entries, self.asked, self.is_released = loopback_address(), {}, [], False
        self.tamper = lambda hit: [hit]
        self._sock = socket.socket(type=socket.SOCK_DGRAM)
        self._sock.bind((self.address, wire.UDP_PORT))
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def close(self):
        self._sock.sendto(b"", (self.address, wire.UDP_PORT))
        self._thread.join()
        self._sock.close()

    def hold(self, key, is_command, value, numbers=range(views.MAX_PARTS)):
        view_id, answer = views.id_of_value(ID_OF(key)), value
        if is_command:
            question = wire.pack_commands(wire.Commands([[b"HGET", key, b"f"]]))
            view_id, answer = views.id_of_command(ID_OF(key), question, ID_OF), resp.bulk(value)
        parts = [None] if answer is None else views.cut(is_command, answer, ID_OF)
        assert answer is None or tuple(map(len, parts)) == views.part_sizes(is_command, len(answer))
        for number in numbers:
            self.entries.pop(part_id := views.id_of_part(view_id, number), None)
            if number < len(parts):
                self.entries[part_id] = parts[number]

    def _serve(self):
        while (received := self._sock.recvfrom(2048))[0]:
            request, peer = received
            self.asked.append(request[29] & views.KIND_BITS)
            for reply in self._replies_to(wire.unpack_query(request), request):
                self._sock.sendto(reply, peer)

    def _replies_to(self, query, request):
        def result(status, payload=b""):
            return [wire.pack_reply(query, Op.RESULT, status) + wire.OWNER.pack(*OWNER) + payload]

        if query.op == Op.GET and query.key_id in self.entries:
            part = self.entries[query.key_id]
            head = bytes([1, Op.HIT, Layer.LEAF, wire.ABSENT if part is None else len(part)])
            return self.tamper(head + request[4:40] + (part or b"").ljust(128, b"?") + request[40:])
        if kind := query.status & views.KIND_BITS:
            if self.is_released:
                return result(Status.ERROR, b"the key and its id disagree")
            if kind == views.FURTHER_PART:
                return result(Status.BUSY)
            query = wire.unpack_query(views.unwrap(query, request, ID_OF))
        if query.op == Op.GET:
            return [wire.pack_reply(query, Op.VALUE, Status.BYTES) + FROM_SHIM]
        return result(Status.BYTES, resp.bulk(FROM_SHIM))


@pytest.fixture
def fabric(tmp_path, monkeypatch):
    # Nothing is sent again for being late, so a read that waits for a part in vain fails.
    for module in ("distcache._first_tries", "distcache._call", "distcache_proxy.express"):
        monkeypatch.setattr(f"{module}.FIRST_RETRY_S", 60.0)
    monkeypatch.setattr("distcache._call.LAST_RETRY_S", 60.0)
    monkeypatch.setattr("distcache._views.SAMPLE_EVERY", 1)
    with closing(Fabric()) as started:
        started.config = tmp_path / "client.json"
        ClientConfig(started.address, "00" * 16).write(started.config)
        yield started


@contextmanager
def by_client(config):
    def read(key, is_command):
        hits = client.stats()["switch_hits"]
        value = client.hget(key, "f") if is_command else client.get(key)
        return value, client.stats()["switch_hits"] - hits

    with distcache.Client(config, timeout=30) as client:
        yield read


@contextmanager
def by_async_client(config):
    def read(key, is_command):
        hits = client.stats()["switch_hits"]
        value = runner.run(client.hget(key, "f") if is_command else client.get(key))
        return value, client.stats()["switch_hits"] - hits

    with asyncio.Runner() as runner:
        client = distcache.AsyncClient(config, timeout=30)
        yield read
        runner.run(client.aclose())


@contextmanager
def by_proxy(config):
    async def start():
        teach(fleet := Fleet(config, 30.0, counts), [OWNER])
        return Express(fleet, counts, ())

    async def ask(command):
        return await asyncio.wait_for(run_in(lane, packed(*command)), 30)

    def read(key, is_command):
        hits = counts[Count.LEAF]
        reply, items, _ = runner.run(ask(["hget", key, "f"] if is_command else ["GET", key]))
        assert not items
        return resp.decode(reply), counts[Count.LEAF] - hits

    counts = Board(1).rows[0]
    with asyncio.Runner() as runner, closing(lane := runner.run(start())):
        yield read


@pytest.fixture(params=["c", "python", "async", "proxy"])
def read(request, fabric, monkeypatch):
    """Gives a key's value, or its field's; and how many hits that counted as."""
    monkeypatch.setattr(_first_tries, "IS_BUILT", request.param != "python")
    readers = {"async": by_async_client, "proxy": by_proxy}
    with readers.get(request.param, by_client)(fabric.config) as reader:
        # A long value is asked for in parts once it is known to be one.
        assert reader(b"key", False) == (FROM_SHIM, 0)
        yield reader


@pytest.fixture(params=[False, True], ids=["value", "command"])
def is_command(request):
    return request.param


def test_answer_that_grows_shrinks_and_goes_is_one_hit_at_any_size(fabric, read, is_command):
    random = Random(0)
    for size in random.choices((*SIZES, None), k=120):
        fabric.hold(b"key", is_command, value := None if size is None else random.randbytes(size))
        assert read(b"key", is_command) == (value, 1)


def test_task_that_asks_for_more_parts_loses_none_that_are_waiting(fabric, monkeypatch):
    monkeypatch.setattr("distcache._async_channel.MAX_CALLS", 1)
    with by_async_client(fabric.config) as read:
        for size in (400, 1024) * 20:
            fabric.hold(b"key", True, bytes(size))
            assert read(b"key", True) == (bytes(size), 1)


def test_all_parts_are_asked_for_at_once_only_while_switches_have_them(fabric, read, is_command):
    def further_asked():
        fabric.asked.clear()
        read(b"key", is_command)
        read(b"other", True)
        return fabric.asked.count(views.FURTHER_PART)

    assert further_asked() == 0
    fabric.hold(b"key", is_command, bytes(1024))
    assert further_asked() == 8
    fabric.entries.clear()
    assert [further_asked(), further_asked()] == [8, 0]


@pytest.mark.parametrize("other", [b"o" * 400, b"n" * 399, b"n" * 1024, b"", None])
def test_parts_of_two_answers_are_never_joined(fabric, read, is_command, other):
    for number in range(1, 4):
        fabric.hold(b"key", is_command, b"n" * 400)
        assert read(b"key", is_command) == (b"n" * 400, 1)
        fabric.hold(b"key", is_command, other, [number])
        assert read(b"key", is_command) == (FROM_SHIM, 0)


def test_parts_may_come_in_any_order_and_twice(fabric, read, is_command):
    def hold_back(hit):
        held.append(hit)
        return random.sample(held * 2, 18) if len(held) == 9 else []

    random, held = Random(1), []
    fabric.hold(b"key", is_command, value := random.randbytes(1024))
    read(b"key", is_command)
    fabric.tamper = hold_back
    for _ in range(20):
        assert read(b"key", is_command) == (value, 1)
        held.clear()


@pytest.mark.parametrize(
    "tamper",
    [
        lambda hit: hit[:60],
        lambda hit: hit[:2] + bytes([Layer.NONE]) + hit[3:],
        lambda hit: hit[:3] + bytes([hit[3] - 1]) + hit[4:],
        lambda hit: hit[:3] + bytes([129]) + hit[4:] + bytes(99),
        lambda hit: hit[:3] + bytes([5]) + hit[4:],
        lambda hit: hit[:3] + bytes([0]) + hit[4:],
        lambda hit: hit[:40] + (1063).to_bytes(2) + hit[42:],
    ],
    ids=["cut", "no_layer", "short", "long", "half_a_mark", "empty", "too_many_parts"],
)
def test_malformed_parts_leave_the_read_to_the_shim(fabric, read, is_command, tamper):
    fabric.hold(b"key", is_command, b"v" * 400)
    fabric.tamper = lambda hit: [tamper(hit)]
    assert read(b"key", is_command) == (FROM_SHIM, 0)


def test_shim_that_knows_no_views_is_asked_plainly_from_then_on(fabric, read, is_command):
    fabric.is_released = True
    fabric.asked.clear()
    assert [read(b"key", is_command) for _ in range(5)] == [(FROM_SHIM, 0)] * 5
    assert sum(map(bool, fabric.asked)) == 1


def test_no_key_has_the_id_of_a_view():
    question = wire.pack_commands(wire.Commands([[b"HGET", b"{key}", b"f"]]))
    key_id = ID_OF(b"{key}")
    view_ids = [views.id_of_value(key_id), views.id_of_command(key_id, question, ID_OF)]
    parts = {views.id_of_part(each, n) for each in view_ids for n in range(views.MAX_PARTS)}
    assert len(parts) == 18 and not parts & {key_id, ID_OF(question)}
    assert {part[:4] for part in parts} == {key_id[:4]}
