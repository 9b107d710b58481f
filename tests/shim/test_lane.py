"""The loop in C answers as the Python does, and leaves the store and the books the same."""

import signal
import socket
import time
from contextlib import closing, contextmanager
from functools import partial
from itertools import count, islice
from random import Random

import pytest

from distcache_core import bundles, pieces, wire
from distcache_core.databases import full_name
from distcache_core.keys import KeyHasher
from distcache_core.wire import Op, Status
from distcache_shim.shell import lane, server
from support.lab import eventually
from support.pieces import joined
from support.solo import loopback_address, running_solo

PLACE = wire.Place(ticket=7, entry=1, slot=2, arrays=1, home_port=8)
KEYS = [b"", b"k", b"{tag}a", b"{tag}b", b"{}x", b"}{", b"a\r\nb", b"long" * 200, b"list"]
VALUES = [b"", b"OK", b"$-1\r\n", bytes(128), bytes(999), bytes(1000)]
OPTIONS = [[], [], [], [b"NX"], [b"XX"], [b"GET"], [b"EX", b"99"], [b"EX", b"x"], [b"KEEPTTL"] * 4]


class Asker:
    def __init__(self, solo):
        self.solo, self.id_of = solo, KeyHasher(bytes.fromhex(solo.map.fabric.key_seed)).id_of
        self.sock = socket.socket(type=socket.SOCK_DGRAM)
        self.sock.connect((solo.address, wire.UDP_PORT))
        self.sock.settimeout(30)
        (located,) = self.ask([wire.pack_request(Op.LOCATE, 0, bytes(16), 0)])
        owner, _ = wire.unpack_owner(located)
        self.shown = wire.PASS.pack(owner.incarnation, owner.stamp_us)

    def close(self):
        self.sock.close()

    def get(self, number, key):
        return wire.pack_request(Op.GET, number, self.id_of(key), number % 2) + key

    def command(self, number, name, key, *rest):
        header = wire.pack_request(Op.COMMAND, number, self.id_of(key), 0)
        return header + self.shown + wire.pack_arguments([name, key, *rest])

    def relay(self, number, op, protocol, name, key, *rest, database=0):
        header = wire.pack_request(op, number, self.id_of(full_name(database, key)), 0)
        body = wire.pack_commands(wire.Commands([[name, key, *rest]], protocol, False, database))
        return header + self.shown * (op == Op.EXECUTE) + body

    def ask(self, messages):
        for message in messages:
            self.sock.send(message)
        return [self.sock.recv(2048) for _ in messages]

    def ask_bundled(self, messages):
        """For requests whose ids follow on. Returns each answer's id, status and payload."""
        queries, answers = list(map(wire.unpack_query, messages)), []
        bodies = [m[56:] if m[1] in (Op.COMMAND, Op.EXECUTE) else m[40:] for m in messages]
        requests = [(q.op, q.key_id, body) for q, body in zip(queries, bodies, strict=True)]
        self.sock.send(bundles.pack(queries[0].request_id, self.shown, requests))
        while len(answers) < len(messages):
            query = wire.unpack_query(reply := self.sock.recv(2048))
            assert len(reply) <= wire.MAX_DATAGRAM_BYTES
            if query.op == Op.BUNDLED:
                answers += bundles.unpack_answers(reply)[1]
            else:
                payload = reply[72:] if query.op == Op.RESULT else reply[40:]
                answers.append((query.request_id, query.status, payload))
        return sorted(answers)


@contextmanager
def asking(folder, monkeypatch, in_c=True, **settings):
    """Yields an asker, and the requests that the Python has been given."""
    folder.mkdir(exist_ok=True)
    monkeypatch.setattr(server, "IS_BUILT", in_c and lane.IS_BUILT)
    with running_solo(folder, **settings) as solo, closing(Asker(solo)) as asker:
        with solo.shim.logic() as logic:
            given, on_message = [], logic.dispatch.on_message
            logic.dispatch.on_message = lambda *args: (given.append(args[0]), on_message(*args))[1]
        yield asker, given


def random_request(asker, random, number, key):
    kind = random.random()
    if kind < 0.45:
        message = asker.get(number, key)
    elif kind < 0.85:
        rest = random.choice(VALUES[:4] if len(key) > 99 else VALUES), *random.choice(OPTIONS)
        message = asker.command(number, b"SET", key, *rest)
    else:
        message = asker.command(number, random.choice([b"DEL", b"DEL", b"SET", b"del"]), key)
    if random.random() < 0.1:
        # The key id, the flags or the incarnation.
        at = random.choice([12, 27, 29, *([40] if message[1] == Op.COMMAND else [])])
        message = message[:at] + bytes([message[at] ^ 1]) + message[at + 1 :]
    return message


def comparable(reply):
    """Without the shim's address, incarnation and clock."""
    return reply[:44] + reply[72:] if reply[1] == Op.RESULT else reply


def run_script(asker):
    random, replies, direct = Random(1), [], asker.solo.redis.direct
    for number in range(1, 4000, 10):
        if number % 200 == 1:
            direct.delete("list")
            direct.rpush("list", 1)
            direct.set("{tag}a", bytes(random.choice([1360, 1361, 90_000])))
        keys = random.sample(KEYS, random.randint(1, len(KEYS)))
        batch = [random_request(asker, random, number + at, key) for at, key in enumerate(keys)]
        for _ in range(1 + (random.random() < 0.2)):
            replies += sorted(map(comparable, asker.ask(batch)))
    events = asker.solo.shim.status().events
    with asker.solo.shim.logic() as logic:
        writes = logic.watches.writes > 0, events["writes"], events["repeats"]
    return replies, {key: direct.dump(key) for key in direct.scan_iter()}, writes


def test_it_is_built():
    assert lane.IS_BUILT, "run `make native`"


def test_answers_are_those_of_the_python(tmp_path, monkeypatch):
    with asking(tmp_path / "python", monkeypatch, in_c=False) as (asker, all_requests):
        expected = run_script(asker)
    with asking(tmp_path / "c", monkeypatch) as (asker, left_to_python):
        assert run_script(asker) == expected
    assert 0 < len(left_to_python) < 0.6 * len(all_requests)
    statuses = {reply[29] for reply in expected[0]}
    assert statuses == set(Status) - {Status.LOCATED, Status.BUSY, Status.UNKNOWN}


COMMANDS = [
    *("GET", "set v", "SET v EX 999", "INCR", "INCRBYFLOAT 0.5", "APPEND " + "x" * 400, "GETDEL"),
    *("HSET f v g w", "HGETALL", "HMGET f none", "RPUSH " + "item " * 60, "LRANGE 0 -1", "LPOP 3"),
    *("ZADD 1.5 m", "ZRANGE 0 -1 WITHSCORES", "SADD m", "SMEMBERS", "EXISTS", "TYPE", "DEL", "DEL"),
    *("GET surplus", "DEL other", "BLPOP 0", "MOVE 1", "NOSUCH", "OBJECT k"),
]


def run_commands(asker, protocol, bundled):
    random, answers, direct = Random(2), [], asker.solo.redis.direct
    with asker.solo.shim.logic() as logic:
        commands = logic.commands
    plain = eventually(lambda: commands.table).plain
    for number in range(1, 6000, 10):
        batch = []
        for key in random.sample(KEYS[:7], random.randint(1, 3)):
            name, *rest = random.choice(COMMANDS).encode().split()
            writes = name.upper() not in plain or plain[name.upper()].writes
            op = Op.EXECUTE if writes != (random.random() < 0.03) else Op.INSPECT
            if name == b"GET" and random.random() < 0.5:
                batch.append(asker.get(number + len(batch), key))
            else:
                batch.append(asker.relay(number + len(batch), op, protocol, name, key, *rest))
        # A retry goes alone.
        for is_bundled in [bundled, False][: 1 + (random.random() < 0.2)]:
            got = asker.ask_bundled(batch) if is_bundled else map(comparable, asker.ask(batch))
            answers += sorted(got)
    events = asker.solo.shim.status().events
    with asker.solo.shim.logic() as logic:
        books = events["reads"], events["writes"], events["repeats"], sum(logic.traffic.loads)
        books += (logic.receipts._payload_bytes,)
    return answers, {key: direct.dump(key) for key in direct.scan_iter()}, books


@pytest.mark.parametrize("bundled", [False, True])
@pytest.mark.parametrize("protocol", [2, 3])
def test_any_command_is_answered_as_by_the_python(tmp_path, monkeypatch, protocol, bundled):
    with asking(tmp_path / "python", monkeypatch, in_c=False) as (asker, all_requests):
        expected = run_commands(asker, protocol, bundled)
    with asking(tmp_path / "c", monkeypatch) as (asker, left_to_python):
        assert run_commands(asker, protocol, bundled) == expected
    assert 0 < len(left_to_python) < 0.5 * len(all_requests)


def test_answers_to_a_full_bundle_take_as_many_datagrams_as_they_need(tmp_path, monkeypatch):
    with asking(tmp_path, monkeypatch) as (asker, given):
        values = {bytes([n]): bytes([n]) * (1297 + n) for n in range(bundles.MAX_REQUESTS)}
        asker.solo.redis.direct.mset(values)
        asker.ask([asker.get(0, b"other")])
        given.clear()
        answers = asker.ask_bundled([asker.get(2**63 + key[0], key) for key in values])
        assert [payload for _, _, payload in answers] == list(values.values()) and not given


def run_in_pieces(asker):
    answers, direct = [], asker.solo.redis.direct
    sizes = 1320, 1321, 1360, 1361, 2663, 2664, 2704, 2705, 9999, 10_000, 21_632, 21_633
    asked = [(size, most, op) for size in sizes for most in (1, 2, 16) for op in "vr"]
    for number, (size, most, op) in enumerate(asked):
        direct.set(key := b"%d" % number, Random(number).randbytes(size))
        message = asker.relay(number, Op.INSPECT, 2, b"GET", key)
        message = asker.get(number, key) if op == "v" else message
        asker.sock.send(message[:29] + bytes([pieces.offer(most)]) + message[30:])
        datagrams = [asker.sock.recv(2048)]
        while not (whole := joined(datagrams)):
            datagrams.append(asker.sock.recv(2048))
        assert len(datagrams) <= most and max(map(len, datagrams)) <= wire.MAX_DATAGRAM_BYTES
        answers.append((len(datagrams), comparable(whole[0])))
    return answers


def test_answers_in_pieces_are_those_of_the_python(tmp_path, monkeypatch):
    with asking(tmp_path / "python", monkeypatch, in_c=False) as (asker, all_requests):
        expected = run_in_pieces(asker)
    with asking(tmp_path / "c", monkeypatch) as (asker, left_to_python):
        assert run_in_pieces(asker) == expected
    assert len(left_to_python) < 0.5 * len(all_requests)
    assert {most for most, _ in expected} == {1, 2, 3, 8, 16}


def test_request_in_pieces_is_done_once_whatever_comes_between_them(tmp_path, monkeypatch):
    def answer_to(number, datagrams):
        for datagram in datagrams:
            asker.sock.send(datagram)
        while wire.unpack_query(reply := asker.sock.recv(2048)).request_id != number:
            continue
        return reply

    def is_done_in_c(numbers):
        direct.delete("key")
        number = next(numbers)
        one = pieces.cut(asker.relay(number, Op.EXECUTE, 2, b"APPEND", b"key", b"x" * 3000))
        for _ in range(2):
            if answer_to(number, [one[2], one[0], one[0], other[0], one[1]])[29] != Status.BYTES:
                return False
        return direct.get("key") == b"x" * 3000

    with asking(tmp_path, monkeypatch) as (asker, _):
        direct = asker.solo.redis.direct
        for number in range(1000, 1100):
            other = pieces.cut(asker.command(number, b"SET", b"other", bytes(3000)))
            asker.sock.send(other[0])
        eventually(partial(is_done_in_c, count()))
        assert not direct.exists("other")


def test_shim_without_the_loop_refuses_pieces_as_the_first_release_does(tmp_path, monkeypatch):
    with asking(tmp_path, monkeypatch, in_c=False) as (asker, _):
        replies = asker.ask(pieces.cut(asker.command(1, b"SET", b"key", bytes(2000))))
        assert all(b" does not know op 8;" in reply for reply in replies)


def test_pieces_are_put_together_while_the_loop_cannot_run_but_only_into_requests(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(lane.Lane, "prepare", lambda *_: False)
    with asking(tmp_path, monkeypatch) as (asker, _):
        cut = pieces.cut(asker.command(1, b"SET", b"key", bytes(2000)))
        for piece in cut:
            asker.sock.send(piece[:40] + bytes([Op.FORWARD]) + piece[41:])
        asker.sock.send(cut[0])
        assert asker.ask(cut[1:])[0][29] == Status.BYTES
        assert asker.solo.redis.direct.get("key") == bytes(2000)
        assert asker.solo.shim.status().events["malformed"] == 2


def test_only_a_script_that_keeps_to_its_one_key_gets_past_the_python(tmp_path, monkeypatch):
    confined, stray = b"return redis.call('INCR', KEYS[1])", b"return redis.call('INCR', 'x')"
    with asking(tmp_path, monkeypatch) as (asker, given):
        numbers, digest = count(1), asker.solo.redis.direct.script_load(confined).encode()
        eventually(lambda: asker.ask([asker.relay(0, Op.INSPECT, 2, b"TTL", b"k")])[0][29] == 0)

        def times_given(*command):
            given.clear()
            body = wire.pack_commands(wire.Commands([list(command)]))
            for number in islice(numbers, 20):
                head = wire.pack_request(Op.EXECUTE, number, asker.id_of(b"k"), 0)
                asker.ask([head + asker.shown + body])
            return len(given)

        assert times_given(b"EVAL", confined, b"1", b"k") < 10
        assert times_given(b"EVALSHA", digest, b"1", b"k") < 10
        assert times_given(b"EVAL", confined, b"2", b"k", b"other") == 20
        assert times_given(b"EVAL", confined, b"1", b"other") == 20
        assert times_given(b"EVAL", stray, b"1", b"k") == 20
        assert times_given(b"FCALL", digest, b"1", b"k") == 20
        strays_digest = asker.solo.redis.direct.script_load(stray).encode()
        times_given(b"EVAL", strays_digest, b"1", b"k")
        assert times_given(b"EVALSHA", strays_digest, b"1", b"k") == 20
        assert asker.solo.redis.direct.mget("k", "x", "other") == [b"60", b"40", None]


def test_malformed_bundle_has_none_of_its_requests_done(tmp_path, monkeypatch):
    with asking(tmp_path, monkeypatch) as (asker, _):
        request = Op.COMMAND, asker.id_of(b"key"), wire.pack_arguments([b"SET", b"key", b"1"])
        whole = bundles.pack(1, asker.shown, [request] * 2)
        bad = [whole[:size] for size in range(len(whole)) if size != (len(whole) + 56) // 2]
        bad.append(bundles.pack(1, asker.shown, [request, (Op.BUNDLE, bytes(16), b"")]))
        bad.append(bundles.pack(1, asker.shown, [request, *[(Op.GET, bytes(16), b"")] * 64]))
        for message in bad:
            asker.sock.send(message)
        assert asker.ask([asker.get(9, b"key")])[0][29] == Status.NIL
        eventually(lambda: asker.solo.shim.status().events.get("malformed") == len(bad))


def test_what_it_serves_is_booked(tmp_path, monkeypatch):
    with asking(tmp_path, monkeypatch) as (asker, given):
        key_id = asker.id_of(b"key")
        asker.ask([asker.get(0, b"other")])
        with asker.solo.shim.logic() as logic:
            mark = logic.watches.mark(logic.watches.writes, False)
        for number in range(1, 41):
            asker.ask([asker.command(number, b"SET", b"key", b"value")])
            asker.ask([asker.get(100 + number, b"key")])
        with asker.solo.shim.logic() as logic:
            traffic, recent = logic.traffic, logic.traffic.recents.find(key_id)
            assert len(given) < 20
            assert (traffic.events["reads"], traffic.events["writes"]) == (41, 40)
            assert traffic.loads[int.from_bytes(key_id[:2])] == 80
            assert (recent.key, recent.value_bytes, recent.first_tries) == (b"key", 5, 20)
            assert (
                recent.writes_per_s(time.monotonic())
                and logic.watches.doubted_since(key_id, mark) is not None
            )


def test_write_repeated_within_a_batch_is_applied_once(tmp_path, monkeypatch):
    with asking(tmp_path, monkeypatch) as (asker, _):
        for number in range(1, 30):
            asker.solo.redis.direct.set("key", 1)
            delete = asker.command(number, b"DEL", b"key")
            asker.sock.setsockopt(socket.IPPROTO_UDP, 103, len(delete))
            asker.sock.send(delete * 2 + asker.get(1000, b"k"))
            while (reply := asker.sock.recv(2048))[1] != Op.RESULT or int.from_bytes(
                reply[4:12]
            ) < number:
                continue
            assert wire.unpack_owner(reply)[1] == (1).to_bytes(8)
        assert asker.solo.shim.status().events["writes"] == 29


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL], ids=["hung", "killed"])
def test_write_to_a_store_that_fails_is_never_reported_as_done(tmp_path, monkeypatch, fault):
    with asking(tmp_path, monkeypatch) as (asker, _):
        asker.ask([asker.get(1, b"key")])
        asker.solo.redis.process.send_signal(fault)
        if fault == signal.SIGKILL:
            asker.solo.redis.process.wait()
        (reply,) = asker.ask([asker.command(2, b"SET", b"key", b"value")])
        allowed = {Status.BUSY, Status.UNKNOWN} if fault == signal.SIGSTOP else {Status.BUSY}
        assert reply[29] in allowed and b"is unavailable" in reply
        if fault == signal.SIGSTOP:
            asker.solo.redis.process.send_signal(signal.SIGCONT)
            eventually(lambda: asker.ask([asker.get(3, b"other")])[0][29] == Status.NIL)


def test_malformed_datagrams_are_counted(tmp_path, monkeypatch):
    with asking(tmp_path, monkeypatch) as (asker, _):
        whole = asker.command(1, b"SET", b"key", b"value")
        cuts = [size for size in range(len(whole)) if size not in (63, 70)]
        for size in cuts:
            asker.sock.send(whole[:size])
        asker.sock.send(whole[:70] + b"\xff" * 2100)
        assert asker.ask([asker.get(2, b"key")])[0][29] == Status.NIL
        eventually(lambda: asker.solo.shim.status().events.get("malformed") == len(cuts) + 1)


@pytest.mark.parametrize("wrong", [None, "version", "ticket", "sender"])
def test_write_to_a_cached_key_needs_the_switchs_own_acknowledgement(tmp_path, monkeypatch, wrong):
    def acknowledgement(update):
        return wire.pack_update(update._replace(op=Op.ACCEPTED, time=1000, piece=b""))

    def is_at_rest():
        with asker.solo.shim.logic() as logic:
            (copy,) = logic.coherence.lines[key_id].copies
            return None if copy.in_flight or copy.lease_end < time.monotonic() else copy.version

    with (
        asking(tmp_path, monkeypatch) as (asker, _),
        socket.socket(type=socket.SOCK_DGRAM) as switch,
    ):
        shim, key_id = (asker.solo.address, wire.UDP_PORT), asker.id_of(b"key")
        switch.bind((loopback_address(), wire.UDP_PORT))
        switch.settimeout(30)
        asker.solo.redis.direct.set("key", "old")
        with asker.solo.shim.logic() as logic:
            logic.coherence.lease_s = 600.0
            logic.coherence.attach(b"key", key_id, switch.getsockname()[0], PLACE, time.monotonic())
        while not (update := wire.unpack_update(switch.recv(2048))).time:
            switch.sendto(acknowledgement(update), shim)
        switch.sendto(acknowledgement(update), shim)
        expected = wire.Update(Op.LEASE, PLACE._replace(arrays=0), eventually(is_at_rest) + 1, 0)
        wrongs = {
            "version": expected._replace(version=expected.version - 1),
            "ticket": expected._replace(place=expected.place._replace(ticket=8)),
            "sender": expected,
        }
        asker.ask([asker.get(1, b"other")])
        asker.sock.send(asker.command(2, b"SET", b"key", b"new"))
        # At once, so that it mostly comes while the loop still looks for it.
        if wrong:
            sender = asker.sock if wrong == "sender" else switch
            for _ in range(200):
                sender.sendto(acknowledgement(wrongs[wrong]), shim)
        for _ in range(2):
            while wire.unpack_update(switch.recv(2048)) != expected:
                continue
        assert asker.solo.redis.direct.get("key") == b"old"
        switch.sendto(acknowledgement(expected), shim)
        assert asker.sock.recv(2048)[29] == Status.BYTES
        assert asker.solo.redis.direct.get("key") == b"new"
