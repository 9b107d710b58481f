"""A real shim and a real store keep views right. The test is the agent, and a thread the switch."""

import socket
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import count

import pytest

import distcache
from distcache_core import resp, views, wire
from distcache_core.keys import KeyHasher
from distcache_core.shim_api import Describe, Inquiry, KeepOut, Placement
from distcache_core.wire import Op, Place, Status
from distcache_shim.copies.coherence import MAX_VIEWS_HELD
from distcache_shim.shell import server
from distcache_shim.stores.redis.lifetimes import MOST_FIELDS
from support.lab import eventually
from support.proxy import packed
from support.solo import RedisServer, Solo, loopback_address, valkey_program

SWITCH = "leaf0"
LONG_LEASE_S = 16.0
"""So long that nothing in a test can be due to the shim's round with the store."""


class Switch:
    """It acknowledges every update. Its clock stands still."""

    def __init__(self):
        self.address, self.lock = loopback_address(), threading.Lock()
        self.contents, self.leases = {}, {}
        self._sock = socket.socket(type=socket.SOCK_DGRAM)
        self._sock.bind((self.address, wire.UDP_PORT))
        self._images, self._versions = {}, {}
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def close(self):
        self._sock.sendto(b"", (self.address, wire.UDP_PORT))
        self._thread.join()
        self._sock.close()

    def _serve(self):
        while (received := self._sock.recvfrom(2048))[0]:
            update = wire.unpack_update(received[0])
            ticket, at = update.place.ticket, 64 * (update.op == Op.FILL_HIGH)
            with self.lock:
                if update.version >= self._versions.get(ticket, 0):
                    image = self._images.setdefault(ticket, bytearray(128))
                    image[at : at + len(update.piece)] = update.piece
                    self._versions[ticket], self.leases[ticket] = update.version, update.time
                    is_absent = update.value_length == wire.ABSENT
                    self.contents[ticket] = (
                        None if is_absent else bytes(image[: update.value_length])
                    )
            ack = update._replace(op=Op.ACCEPTED, time=1, piece=b"")
            self._sock.sendto(wire.pack_update(ack), received[1])


class Scene:
    def __init__(self, stack, folder, program=None, *options, **tuning):
        self.redis = stack.enter_context(RedisServer(folder, *options, program=program))
        self.direct, self.switch = self.redis.direct, stack.enter_context(closing(Switch()))
        self.solo = solo = Solo(folder, self.redis, **tuning)
        fabric = solo.map.fabric
        leaf = replace(fabric.switches[SWITCH], address=self.switch.address)
        solo.map = replace(
            solo.map, fabric=replace(fabric, switches=fabric.switches | {SWITCH: leaf})
        )
        solo.start()
        stack.callback(solo.stop)
        self.client = stack.enter_context(distcache.Client(solo.config, timeout=30))
        self.id_of = KeyHasher(bytes.fromhex(fabric.key_seed)).id_of
        self.sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.sock.connect((solo.address, wire.UDP_PORT))
        self.sock.settimeout(30)
        self._numbers, self.given = count(1), []
        with solo.shim.logic() as logic:
            on_message, commands = logic.dispatch.on_message, logic.commands
            logic.dispatch.on_message = lambda *a: (self.given.append(a[0]), on_message(*a))[1]
        self.table = eventually(lambda: commands.table)

    def retune(self, **changes):
        fabric = self.solo.map.fabric
        fabric = replace(fabric, tuning=replace(fabric.tuning, **changes))
        self.solo.map = replace(self.solo.map, fabric=fabric, version=self.solo.map.version + 1)
        self.solo.shim.use_map(self.solo.map)

    def view(self, command, protocol=2):
        """The id, the kind and the body of its request. GET stands for the long value."""
        words = command.encode().split()
        key_id = self.id_of(words[1])
        if words[0] == b"GET":
            return views.id_of_value(key_id), views.OF_VALUE, words[1]
        question = wire.pack_commands(wire.Commands([words], protocol))
        return views.id_of_command(key_id, question, self.id_of), views.OF_COMMAND, question

    def ask(self, view_id, kind, body):
        """As when no switch has the view. Gives the answer's status and payload."""
        self.sock.send(wire.pack_request(Op.GET, next(self._numbers), view_id, 0, kind) + body)
        reply = self.sock.recv(2048)
        return reply[29], reply[40 if reply[1] == Op.VALUE else 72 :]

    def offer(self, *asked):
        for view in asked * 2:
            self.ask(*view)
        with self.solo.shim.logic() as logic:
            ids = tuple(view_id for view_id, _, _ in asked)
            offer = logic.insertions.inquire(SWITCH, Inquiry(ids), time.monotonic())
            return logic.inspection.screen_offer(offer, time.monotonic())

    def place(self, view, parts=None):
        """Returns the tickets that the shim takes up."""
        offer = self.offer(view)
        parts = parts or len(offer.keys[0].part_bytes) or 1
        first, *further = [Place(next(self._numbers), 0, 0, 0xFF, 8) for _ in range(parts)]
        placement = Placement(offer.nonce, ((view[0], first),), (), (), {first.ticket: further})
        with self.solo.shim.logic() as logic:
            return logic.insertions.place(SWITCH, placement, time.monotonic()).tickets

    def cache(self, command, protocol=2):
        tickets = self.place(self.view(command, protocol))
        eventually(lambda: self.served(tickets) is not False)
        return tickets

    def served(self, tickets):
        """What a client would make of the entries; False if it would have to ask the shim."""
        with self.switch.lock:
            if not all(self.switch.leases.get(ticket) for ticket in tickets):
                return False
            first, *_ = parts = [self.switch.contents[ticket] for ticket in tickets]
        if first is None or first[0] > 4:
            return first
        parts = parts[: -(-int.from_bytes(first[:2]) // views.SLICE_BYTES) or 1]
        is_one = {part and part[: views.MARK_BYTES] for part in parts} == {
            first[: views.MARK_BYTES]
        }
        return is_one and b"".join(part[views.MARK_BYTES :] for part in parts)

    def own_reply(self, command, protocol=2):
        with socket.socket(socket.AF_UNIX) as sock:
            sock.connect(self.redis.socket)
            commands = ["HELLO", protocol], ["ECHO", "<"], command.split(), ["QUIT"]
            sock.sendall(b"".join(packed(*each) for each in commands))
            return sock.makefile("rb").read().partition(b"$1\r\n<\r\n")[2][: -len(resp.OK)]

    def lease_s(self, key):
        with self.solo.shim.logic() as logic:
            return logic.coherence.lines[self.id_of(key)].good_until - time.monotonic()


@pytest.fixture
def make(tmp_path):
    with ExitStack() as stack:
        yield lambda *args, **tuning: Scene(stack, tmp_path, *args, **{"lease_s": 0.2} | tuning)


@pytest.fixture(params=["redis", "valkey"])
def program(request):
    return valkey_program() if request.param == "valkey" else None


def test_only_commands_whose_reply_follows_from_their_one_key_are_views(make, program):
    viewable = {name.decode() for name in make(program).table.viewable}
    wanted = "HGET HMGET HGETALL HLEN SISMEMBER SMEMBERS SCARD ZSCORE ZRANGE LRANGE EXISTS STRLEN"
    unwanted = (
        "TTL PTTL HTTL HPTTL HRANDFIELD SRANDMEMBER ZRANDMEMBER HSCAN SSCAN DUMP TOUCH OBJECT "
        "XPENDING XINFO PFCOUNT GETEX EVAL_RO FCALL_RO SORT_RO LCS WATCH XREAD HSET MEMORY"
    )
    assert viewable >= set(wanted.split()) and viewable.isdisjoint(unwanted.split())


@pytest.mark.parametrize("in_c", [True, False])
def test_entries_and_misses_have_the_stores_own_reply_in_either_resp(make, monkeypatch, in_c):
    monkeypatch.setattr(server, "IS_BUILT", in_c)
    scene = make()
    scene.direct.hset("h", mapping={"short": "1", "long": "x" * 900})
    scene.direct.zadd("z", {"a": 1.5, "b": 2})
    scene.direct.sadd("s", 1, 2, 3)
    scene.direct.rpush("l", *"abc")
    for command in (
        *("HGET h short", "HGET h long", "HGET h none", "HMGET h short none", "HGETALL h"),
        *("SISMEMBER s 2", "SMEMBERS s", "ZSCORE z a", "ZRANGE z 0 -1 WITHSCORES"),
        *("LRANGE l 0 -1", "EXISTS h", "EXISTS none", "HGETALL none"),
    ):
        for protocol in (2, 3):
            wanted = scene.own_reply(command, protocol)
            assert scene.served(scene.cache(command, protocol)) == wanted
            assert scene.ask(*scene.view(command, protocol)) == (Status.BYTES, wanted)


def test_write_takes_all_of_its_keys_views_out_before_it_is_answered(make):
    scene = make()
    scene.client.hset("h", mapping={"a": "0" * 300, "b": "0"})
    commands = "HGET h a", "HGET h b", "HGETALL h"
    cached = [scene.cache(command) for command in commands]
    for number in "123456789":
        scene.client.hset("h", mapping={"a": number * 300, "b": number})
        for command, tickets in zip(commands, cached, strict=True):
            served, wanted = scene.served(tickets), scene.own_reply(command)
            assert served in (False, wanted)
            eventually(lambda: scene.served(tickets) == wanted)  # noqa: B023


def test_view_follows_a_value_that_shrinks_or_goes_and_ends_with_one_that_outgrows_it(make):
    scene = make()
    scene.client.set("k", "a" * 400)
    tickets = scene.cache("GET k")
    for value in (b"b" * 472, b"c", b"", None, b"d" * 200):
        scene.client.delete("k") if value is None else scene.client.set("k", value)
        eventually(lambda: scene.served(tickets) == value)  # noqa: B023
    scene.client.set("k", "e" * 473)
    eventually(lambda: not scene.solo.shim.status().cached_keys)
    assert len(tickets) == 4 and not any(scene.switch.leases.values())
    with scene.solo.shim.logic() as logic:
        assert (logic.coherence._key_bytes, logic.coherence._copy_count) == (0, 0)


def test_change_of_type_behind_the_shim_ends_only_the_views_that_became_errors(make):
    scene = make()
    scene.direct.hset("k", "f", "v")
    field, kind = scene.cache("HGET k f"), scene.cache("TYPE k")
    scene.direct.set("k", "string")
    eventually(lambda: scene.served(kind) == b"+string\r\n")
    assert scene.served(field) is False
    assert not scene.offer(scene.view("HGET k f")).keys[0].fits


@pytest.mark.parametrize("in_c", [True, False])
@pytest.mark.parametrize("read", ["HGET h other", "HGET h f", "EXISTS h", "TTL h", "GET h"])
def test_no_read_shows_an_eviction_while_a_switch_serves_the_key(make, monkeypatch, read, in_c):
    monkeypatch.setattr(server, "IS_BUILT", in_c)
    scene = make()
    scene.retune(lease_s=LONG_LEASE_S)
    scene.client.hset("h", "f", "v")
    tickets = scene.cache("HGET h f")
    for _ in range(5):
        scene.client.hset("h", "f", "v")
        eventually(lambda: scene.served(tickets) == resp.bulk(b"v"))
        scene.direct.delete("h")
        scene.ask(*scene.view(read))
        assert scene.served(tickets) in (False, resp.NULL[2])


@pytest.mark.parametrize("change", ["DEL a b", "FLUSHALL"])
def test_change_that_came_to_light_in_one_keys_read_is_not_forgotten_for_the_next(make, change):
    scene = make()
    scene.retune(lease_s=LONG_LEASE_S)
    for key in "ab":
        scene.client.hset(key, "f", "v")
    tickets = {key: scene.cache(f"HGET {key} f") for key in "ab"}
    scene.direct.execute_command(change)
    for key in "ab":
        assert scene.ask(*scene.view(f"EXISTS {key}")) == (Status.BYTES, resp.integer(0))
        assert scene.served(tickets[key]) in (False, resp.NULL[2])


def test_other_reads_of_a_cached_key_stay_in_the_loop(make):
    def are_kept_from_python():
        with scene.solo.shim.logic() as logic:
            logic.dispatch.adopt = lambda *a: (scene.given.append(a[0]), adopt(*a))[1]
        scene.given.clear()
        for number in range(40):
            assert scene.ask(*scene.view(f"HGET h {number}")) == (Status.BYTES, resp.NULL[2])
        assert scene.ask(bytes(16), views.FURTHER_PART, b"") == (Status.BUSY, b"")
        return len(scene.given) < 10

    scene = make(lease_s=1.0)
    with scene.solo.shim.logic() as logic:
        adopt = logic.dispatch.adopt
    scene.direct.hset("h", "f", "v")
    scene.cache("HGET h f")
    eventually(are_kept_from_python)


def test_views_last_no_longer_than_their_key(make, program):
    scene = make(program)
    scene.direct.hset("h", "f", "v")
    scene.direct.expire("h", 100)
    scene.cache("HGETALL h")
    assert 50 < scene.lease_s(b"h") < 100


@pytest.mark.parametrize(
    ("others", "command", "expiring"),
    [
        (1, "HGETALL h", "0"),
        (1, "HGET h f", "0"),
        (1, "EXISTS h", "f"),
        (MOST_FIELDS, "HGET h f", "f"),
    ],
)
def test_views_last_no_longer_than_a_field(make, others, command, expiring):
    scene = make(valkey_program())
    scene.direct.hset("h", mapping=dict.fromkeys(["f", *range(others)], "v"))
    scene.direct.execute_command("HEXPIRE", "h", 100, "FIELDS", 1, expiring)
    scene.cache(command)
    assert 50 < scene.lease_s(b"h") < 100


def test_reply_that_rests_on_all_fields_of_a_large_hash_is_not_held_if_fields_can_expire(make):
    scene = make(valkey_program())
    scene.direct.hset("h", mapping=dict.fromkeys(range(MOST_FIELDS + 1), "v"))
    tickets = scene.place(scene.view("HLEN h"))
    eventually(lambda: not scene.solo.shim.status().cached_keys)
    assert tickets and scene.served(tickets) is False
    assert not scene.offer(scene.view("HLEN h")).keys[0].fits
    with scene.solo.shim.logic() as logic:
        asked = Describe((scene.view("HLEN h")[0],))
        states = logic.inspection.describe(asked, scene.solo.map.fabric, time.monotonic())
    assert states.keys[0].is_withheld


def test_reply_that_counts_a_field_which_has_expired_is_not_served(make):
    scene = make(valkey_program(), "--enable-debug-command", "yes")
    scene.direct.execute_command("DEBUG SET-ACTIVE-EXPIRE 0")
    scene.direct.hset("h", "f", "v")
    scene.direct.execute_command("HPEXPIRE h 1 FIELDS 1 f")
    eventually(lambda: not scene.direct.hkeys("h"))
    tickets = scene.place(scene.view("EXISTS h"))
    eventually(lambda: scene.lease_s(b"h") > -1000)
    assert scene.direct.exists("h") and scene.lease_s(b"h") <= 0 and not scene.served(tickets)


def test_limit_decides_what_is_offered_and_a_lower_one_ends_longer_copies(make):
    scene = make()
    scene.direct.mset({size: bytes(size) for size in (128, 129, 400, 1024, 1025)})
    scene.direct.hset("h", mapping={size: bytes(size) for size in (1024, 1025)})
    commands = [f"GET {size}" for size in (128, 129, 1024, 1025)] + ["HGET h 1024", "HGET h 1025"]
    facts = scene.offer(*map(scene.view, commands)).keys
    assert [len(each.part_bytes) for each in facts] == [2, 9, 0, 9, 0]
    assert [each.fits for each in facts] == [True, True, False, True, False]
    kept, ended = scene.cache("GET 400"), scene.cache("GET 1024")
    scene.retune(max_cached_bytes=400)
    eventually(lambda: scene.solo.shim.status().cached_keys == 1)
    assert scene.served(ended) is False and eventually(lambda: scene.served(kept))
    assert not scene.offer(scene.view("GET 1024")).keys[0].fits


def test_what_must_not_be_a_view_is_answered_but_neither_offered_nor_taken(make):
    scene = make()
    scene.direct.sadd("s", 1)
    for command in ("SRANDMEMBER s", "TTL s", "EXISTS s other", "SADD s 2", "HGET s"):
        view = scene.view(command)
        assert not any(facts.fits for facts in scene.offer(view).keys)
        assert not scene.place(view, parts=1)
    assert scene.ask(*scene.view("SRANDMEMBER s")) == (Status.BYTES, resp.bulk(b"1"))
    view_id, kind, body = scene.view("SCARD s")
    assert scene.ask(views.id_of_part(view_id, 1), kind, body)[0] == Status.ERROR
    assert scene.direct.smembers("s") == {b"1"}


def test_switch_that_misses_only_further_parts_is_offered_their_view(make):
    def offered():
        with scene.solo.shim.logic() as logic:
            offer = logic.insertions.inquire(SWITCH, Inquiry(parts), time.monotonic())
        return [facts.key_id for facts in offer.keys]

    scene = make()
    scene.client.set("k", bytes(400))
    view_id = scene.offer(scene.view("GET k")).keys[0].key_id
    parts = tuple(views.id_of_part(view_id, number) for number in (1, 3))
    assert not offered()
    scene.cache("GET k")
    assert offered() == [view_id]


def test_views_of_one_key_are_bounded(make):
    scene = make(lease_s=1.0)
    taken = [scene.place(scene.view(f"HGET h {n}"), parts=1) for n in range(MAX_VIEWS_HELD + 1)]
    assert all(taken[:-1]) and not taken[-1]


def test_operator_sees_a_keys_views_and_keeps_them_all_out(make):
    scene = make()
    scene.direct.hset("h", "f", "v")
    scene.cache("HGET h f", 3)
    view_id, key_id = scene.view("HGET h f", 3)[0], scene.id_of(b"h")
    with scene.solo.shim.logic() as logic:
        asked, now = Describe((key_id, view_id)), time.monotonic()
        key, view = logic.inspection.describe(asked, logic.map.fabric, now).keys
        logic.inspection.keep_out(KeepOut((key_id,), 600), now)
    assert (key.view_ids, key.copies, len(view.copies)) == ((view_id,), (), 1)
    assert (view.name, view.command, view.protocol) == (b"h", (b"HGET", b"f"), 3)
    assert not scene.offer(scene.view("HLEN h")).keys and scene.offer(scene.view("HLEN g")).keys
