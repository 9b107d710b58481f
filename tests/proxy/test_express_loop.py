"""The loop in C reads what the parser reads, and sends what the calls would. Here is no shim."""

import asyncio
import socket
from contextlib import closing
from functools import wraps
from inspect import signature
from random import Random

import pytest

from distcache._call import Command, Inspect, Read
from distcache_core import bundles, pieces, views, wire
from distcache_core.client_config import ClientConfig
from distcache_core.databases import MAX_DATABASES, PREFIX, full_name
from distcache_core.wire import Op, Status
from distcache_proxy import express
from distcache_proxy.counts import Board, Count
from distcache_proxy.fleet import Fleet
from distcache_proxy.lane import FirstTry
from distcache_proxy.parser import Parser
from support.express import TABLE, run_in, teach
from support.pieces import joined
from support.proxy import packed
from support.solo import loopback_address

OWNERS = [wire.Owner(0, 32767, b"low ", 11, 5, 0), wire.Owner(32768, 65535, b"high", 22, 7, 0)]
OK = b"+OK\r\n"


class Rig:
    def __init__(self, folder):
        address, self.counts = loopback_address(), Board(1).rows[0]
        ClientConfig(address, "00" * 16).write(folder / "client.json")
        self.sock = socket.socket(type=socket.SOCK_DGRAM)
        self.sock.bind((address, wire.UDP_PORT))
        self.sock.setblocking(False)
        self.fleet = Fleet(folder / "client.json", 5.0, self.counts)
        teach(self.fleet, OWNERS)
        self.lane = express.Express(self.fleet, self.counts, ())

    def close(self):
        self.lane.close()
        self.sock.close()

    def run(self, *commands, protocol=2, database=0):
        data = b"".join(packed(*command) for command in commands)
        return run_in(self.lane, data, protocol, database)

    async def sent(self):
        """All messages that have been sent, once the loop has had its turns."""
        for _ in range(4):
            await asyncio.sleep(0)
        messages = []
        while True:
            try:
                message, self.peer = self.sock.recvfrom(2048)
            except BlockingIOError:
                return joined(messages)
            assert len(message) <= wire.MAX_DATAGRAM_BYTES
            messages.append(message)

    def result(self, request, status=Status.BYTES, payload=OK, op=Op.RESULT, owner=None):
        query = wire.unpack_query(request)
        block = wire.OWNER.pack(*owner or self.fleet.owners.find(query.key_id))
        return wire.pack_reply(query, op, status) + block + payload

    def send(self, message):
        self.sock.sendto(message, self.peer)

    def answer(self, request, value=b""):
        if request[1] == Op.GET:
            self.send(wire.pack_reply(wire.unpack_query(request), Op.VALUE, Status.BYTES) + value)
        else:
            self.send(self.result(request))

    def bundled(self, bundle, *answers, owner=None):
        parts = [bundles.ANSWER.pack(at, status, len(p)) + p for at, status, p in answers]
        return self.result(bundle, 0, b"".join(parts), Op.BUNDLED, owner)

    def plain(self, request):
        """What a shim makes of it, if it asks for a view."""
        query = wire.unpack_query(request)
        is_view = query.op == Op.GET and query.status & views.KIND_BITS
        return views.unwrap(query, request, self.fleet.id_of) if is_view else request

    def by_the_call(self, arguments, request_id, protocol, database=0):
        name = full_name(database, arguments[1])
        common = self.fleet.owners, request_id, name, self.fleet.id_of(name), 5.0
        if arguments[0].upper() == b"GET":
            return Read(*common).message(0.0)
        if TABLE.is_viewable(arguments):
            arguments = [arguments[0].upper(), *arguments[1:]]
        kind = Command if TABLE.plan(arguments).command.writes else Inspect
        return kind(*common, wire.Commands([arguments], protocol, False, database)).message(0.0)


def alone(messages):
    return [r for m in messages for r in (bundles.unpack(m) if m[1] == Op.BUNDLE else [m])]


def on_a_rig(test):
    """Nothing is late and nothing gathers, unless the test has a `late_s` or a `gather_s`."""

    @wraps(test)
    def run(tmp_path, monkeypatch, **parameters):
        async def main():
            with closing(Rig(tmp_path)) as rig:
                await asyncio.wait_for(test(rig, **parameters), 120)

        monkeypatch.setattr(express, "FIRST_RETRY_S", parameters.get("late_s", 600.0))
        monkeypatch.setattr(express, "GATHERING", express.Gathering(parameters.get("gather_s", 0)))
        asyncio.run(main())

    fixtures = list(signature(run, follow_wrapped=False).parameters.values())[:2]
    own = list(signature(test).parameters.values())[1:]
    run.__signature__ = signature(test).replace(parameters=fixtures + own)
    return run


def random_input(random):
    commands = []
    for number in range(random.randint(1, 90)):
        size = random.choice(
            [0] * 30 + [400, 2700, *range(1215, 1340, 40), random.randint(1215, 1340)]
        )
        key = random.choice([b"%d", b"{tag}%d", b"\r\n%d", b"{}%d"]) % number
        forms = [["GET", key], ["get", key + bytes(size)], ["hGet", key, ""], ["DEL", key]]
        forms += [["SET", key, bytes(size)], ["set", key, "*1\r\n", "EX", 5]]
        odd = [["GET"], ["GET", key, key], ["DEL", key, key], ["SET", key], ["SETX", key, 1]]
        odd += [["GET", PREFIX + key], ["SET", full_name(1, key), 1], ["MGET", key, PREFIX]]
        odd += [["MGET"], *(["EVAL", "", count, key] for count in (0, 2, "01", "+1", "x"))]
        commands.append(random.choice(forms * 200 + odd))
    data = bytearray(b"".join(packed(*command) for command in commands))
    if random.random() < 0.5:
        at = random.randrange(min(len(data), 200))
        data[at : at + random.randint(0, 1)] = random.choice([b"", b"0", b"-", b"\r", b"$", b"9"])
    return bytes(data[: random.choice([len(data), random.randint(0, len(data))])])


@on_a_rig
async def test_it_takes_only_what_the_parser_reads_and_sends_the_calls_datagrams(rig):
    random, taken, bundled = Random(0), 0, 0
    for _ in range(600):
        data, protocol, requests = random_input(random), random.choice([2, 3]), []
        database = random.choice([0, 0, 1, MAX_DATABASES - 1])
        back = run_in(rig.lane, data, protocol, database)
        while not back.done():
            messages = await rig.sent()
            bundled += any(message[1] == Op.BUNDLE for message in messages)
            for request in map(rig.plain, alone(messages)):
                requests.append(request)
                rig.answer(request)
        replies, items, unread = back.result()
        parser = Parser(1 << 20)
        parser.feed(data[: len(data) - len(unread)])
        commands = list(iter(parser.next, None))
        assert parser.is_idle and not items and data.endswith(unread)
        wanted = {rig.by_the_call(command, 0, protocol, database) for command in commands}
        assert {request[:4] + bytes(8) + request[12:] for request in requests} == wanted
        assert len({request[4:12] for request in requests}) == len(requests)
        assert replies == b"".join(
            b"$0\r\n\r\n" if command[0].upper() == b"GET" else OK for command in commands
        )
        taken += len(commands)
    assert taken > 5000 and bundled > 200 and rig.counts[Count.COMMANDS] == taken


@on_a_rig
async def test_it_takes_all_that_fits_its_datagrams(rig):
    longest = bytes(wire.MAX_INLINE_KEY_BYTES)
    for fits, too_long in (
        (["GET", longest], ["GET", longest + b"x"]),
        (["SET", "k", bytes(21594)], ["SET", "k", bytes(21595)]),
    ):
        back = rig.run(fits, too_long)
        (request,) = await rig.sent()
        rig.answer(request)
        assert (await back)[1:] == ([], packed(*too_long))
    assert len(request) == wire.QUERY.size + pieces.MAX_BODY_BYTES


@on_a_rig
async def test_command_waits_for_the_one_before_it_on_its_key(rig):
    back = rig.run(["SET", "a", 1], ["SET", "b", 1], ["GET", "a"], ["GET", "a"], ["DEL", "a"])
    for ops in ([Op.EXECUTE] * 2, [Op.GET], [Op.EXECUTE]):
        requests = alone(await rig.sent())
        assert [request[1] for request in requests] == ops and not await rig.sent()
        for request in requests:
            rig.answer(request, b"1")
    assert await back == (OK * 2 + b"$1\r\n1\r\n" * 2 + OK, [], b"")


@on_a_rig
async def test_script_goes_alone_unless_it_is_known_to_keep_to_its_one_key(rig):
    rig.fleet.scripts.judged |= {b"known": True, b"other": False}
    for script, waves in (
        (["EVAL", "known", 1, "b", "a"], [3]),
        (["EVAL", "known", 1, "a"], [1, 2]),
        (["EVAL", "known", 2, "b", "d"], [1, 1, 1]),
        (["EVAL", "other", 1, "b"], [1, 1, 1]),
        (["FCALL", "known", 1, "b"], [1, 1, 1]),
    ):
        back, key_ids = rig.run(["SET", "a", 1], script, ["SET", "c", 1]), []
        for count in waves:
            requests = alone(await rig.sent())
            assert len(requests) == count
            for request in requests:
                key_ids.append(request[12:28])
                rig.answer(request)
        assert await back == (OK * 3, [], b"")
        assert sorted(key_ids) == sorted(rig.fleet.id_of(k.encode()) for k in ("a", script[3], "c"))


@on_a_rig
async def test_evalsha_never_goes_beside_an_eval_and_a_new_script_is_left_to_be_judged(rig):
    rig.fleet.scripts.judged |= {b"source": True, b"digest": True}
    forms = [["EVAL", "source"]] * 2 + [["EVALSHA", "digest"]] * 3 + [["EVAL", "source"]]
    new = ["EVAL", "new", 1, "k"]
    back = rig.run(*([*form, 1, number] for number, form in enumerate(forms)), new)
    for count in (2, 3, 1):
        requests = alone(await rig.sent())
        assert len(requests) == count
        for request in requests:
            rig.answer(request)
    assert await back == (OK * 6, [], packed(*new))


@pytest.mark.parametrize("database", [0, 3])
@on_a_rig
async def test_mget_is_handed_back_whole_with_the_replies_that_it_has(rig, database):
    commands = ["GET", "z"], ["MGET", "a", "b", "a", "c", "b"], ["GET", "y"], ["DEL", "b"]
    back = rig.run(*commands, database=database)
    requests = {request[-1:]: request for request in await rig.sent()}
    assert sorted(requests) == [b"a", b"b", b"c", b"y", b"z"]
    assert all(request[40:] == full_name(database, key) for key, request in requests.items())
    rig.send(rig.result(requests.pop(b"b"), Status.BUSY))
    for key, request in requests.items():
        rig.answer(request, key)
    replies, (tried, last), unread = await back
    a, c, y, z = (b"$1\r\n%c\r\n" % key for key in b"acyz")
    assert (replies, last, unread) == (z, y, packed("DEL", "b"))
    assert (tried, tried.parts) == ([b"MGET", b"b", b"b"], [a, b"", a, c, b""])


@on_a_rig
async def test_pieces_are_asked_for_once_needed_and_those_of_two_answers_never_mix(rig):
    back = rig.run(["GET", "a"])
    (request,) = await rig.sent()
    rig.send(rig.result(request, Status.USE_STREAM, b""))
    await back
    back = rig.run(["GET", "a"])
    (second,) = await rig.sent()
    assert (request[29], second[29]) == (0, pieces.offer(pieces.MAX_PIECES))
    head = wire.pack_reply(wire.unpack_query(second), Op.VALUE, Status.BYTES)
    old, new = (pieces.cut(head + letter * 3000) for letter in (b"o", b"n"))
    for message in (old[2], old[2], old[0][:-1], new[0], new[1], old[1], new[2], old[0]):
        rig.send(message)
    assert await back == (b"$3000\r\n%b\r\n" % (b"o" * 3000), [], b"")


@on_a_rig
async def test_gets_share_only_a_datagram_that_has_not_left_and_each_is_a_hit(rig):
    backs = [rig.run(["GET", "a"], protocol=protocol) for protocol in (2, 3)]
    (request,) = await rig.sent()
    later = rig.run(["GET", "a"])
    (second,) = await rig.sent()
    rig.send(bytes([1, Op.HIT, wire.Layer.LEAF, wire.ABSENT]) + request[4:])
    assert [(await back)[0] for back in backs] == [b"$-1\r\n", b"_\r\n"] and not later.done()
    rig.answer(second, b"new")
    assert (await later)[0] == b"$3\r\nnew\r\n"
    counts = Count.SERVER, Count.LEAF, Count.SHARED, Count.SHARED_HITS, Count.EXPRESS_READS
    assert [rig.counts[count] for count in counts] == [1, 1, 1, 1, 3]


@pytest.mark.parametrize("in_a_bundle", [False, True])
@on_a_rig
async def test_answer_that_is_not_plain_goes_to_the_call_as_it_would_come_alone(rig, in_a_bundle):
    commands = [["SET", f"{{t}}{number}", 1] for number in range(3)]
    owner = rig.fleet.owners.find(rig.fleet.id_of(b"{t}"))
    for status, payload in [*((s, b"why") for s in list(Status)[1:]), (0, b"-ERR no\r\n")]:
        back = rig.run(*commands, ["GET", "{t}1"])
        (bundle,) = await rig.sent()
        first, second, third = bundles.unpack(bundle)
        odd = rig.result(second, status, payload)
        if in_a_bundle:
            rig.send(rig.bundled(bundle, (2, 0, b":3\r\n"), (1, status, payload), (0, 0, OK)))
        else:
            for message in (rig.result(third, 0, b":3\r\n"), odd, rig.result(first)):
                rig.send(message)
        replies, (tried, last), unread = await back
        assert (replies, last, unread) == (OK, b":3\r\n", packed("GET", "{t}1"))
        assert tried == [b"SET", b"{t}1", b"1"] and not await rig.sent()
        request_id = wire.unpack_query(second).request_id
        assert tried.first_try._replace(sent_at=0) == FirstTry(request_id, owner, 0, odd)


@on_a_rig
async def test_bundled_answers_that_are_cut_repeated_or_another_bundles_are_passed_over(rig):
    back = rig.run(["SET", "{t}a", 1], ["SET", "{t}b", 1])
    (bundle,) = await rig.sent()
    wrong = rig.bundled(bundle, (0, 0, b":0\r\n"))
    for message in (
        *(wrong[:size] for size in range(len(wrong))),
        wrong[:27] + bytes([wrong[27] ^ 1]) + wrong[28:],
        b"\2" + wrong[1:],
        rig.bundled(bundles.unpack(bundle)[1], (0, 0, b":0\r\n")),
        rig.bundled(bundle, (2, 0, b":0\r\n"), (0, 0, b":1\r\n"), (0, 0, b":0\r\n")),
        wrong,
        rig.bundled(bundle, (1, 0, b":2\r\n")),
    ):
        rig.send(message)
    assert await back == (b":1\r\n:2\r\n", [], b"")


@pytest.mark.parametrize("late_s", [0.01])
@on_a_rig
async def test_late_try_is_handed_back_and_nothing_behind_it_on_its_key_is_sent(rig, late_s):
    back = rig.run(["SET", "a", 1], ["SET", "a", 2])
    replies, (tried,), unread = await back
    (request,) = await rig.sent()
    assert (replies, unread, tried.first_try.reply) == (b"", packed("SET", "a", 2), None)
    assert request == rig.by_the_call(tried, tried.first_try.request_id, 2)
    assert tried.first_try.owner == rig.fleet.owners.find(rig.fleet.id_of(b"a"))


@on_a_rig
async def test_next_write_shows_the_pass_that_came_back_and_so_does_a_call(rig):
    key_id = rig.fleet.id_of(b"{t}")
    fresh = rig.fleet.owners.find(key_id)._replace(stamp_us=99)
    back = rig.run(["SET", "{t}a", 1], ["SET", "{t}b", 1], ["SET", "{t}a", 2])
    (bundle,) = await rig.sent()
    rig.send(rig.bundled(bundle, (0, 0, OK), (1, 0, OK), owner=fresh))
    (request,) = await rig.sent()
    assert wire.PASS.unpack_from(request, wire.QUERY.size) == (fresh.incarnation, 99)
    rig.send(rig.result(request, owner=fresh))
    await back
    rig.lane._tick()
    assert rig.fleet.owners.find(key_id) == fresh


@on_a_rig
async def test_shim_that_refuses_a_bundle_gets_the_same_requests_alone_and_no_more_bundles(rig):
    commands = [["SET", "{t}a", 1], ["TTL", "{t}b"]]
    back = rig.run(*commands)
    (bundle,) = await rig.sent()
    rig.send(rig.result(bundle, Status.ERROR, b"server0 does not know op 7; upgrade it"))
    requests = await rig.sent()
    assert requests == bundles.unpack(bundle)
    for request in requests:
        rig.answer(request)
    assert await back == (OK * 2, [], b"")
    rig.run(*commands)
    assert [request[1] for request in await rig.sent()] == [Op.EXECUTE, Op.INSPECT]


@on_a_rig
async def test_gets_are_bundled_only_while_their_like_miss_and_never_for_a_key_read_lately(rig):
    async def share_bundled(prefix, are_hits=False, value=b""):
        bundled = 0
        for start in range(0, 600, 100):
            back = rig.run(*(["GET", f"{prefix}{n}"] for n in range(start, start + 100)))
            for message in await rig.sent():
                if message[1] == Op.BUNDLE:
                    for at in range(len(bundles.unpack(message))):
                        rig.send(rig.bundled(message, (at, Status.BYTES, value)))
                        bundled += 1
                elif are_hits:
                    rig.send(bytes([1, Op.HIT, wire.Layer.SPINE, 0]) + message[4:])
                else:
                    rig.answer(message, value)
            assert await back == (b"$%d\r\n%b\r\n" % (len(value), value) * 100, [], b"")
        return bundled / 600

    assert await share_bundled("a", are_hits=True) == 0
    # Its first 256 end a sample that began with hits, and the next sample has none.
    assert await share_bundled("b") < 1 - 256 / 600
    assert 0.9 < await share_bundled("c") < 1
    # A few have lost their place in the table to others.
    assert await share_bundled("c") < 0.03
    large = bytes(views.MAX_VALUE_BYTES + 1)
    assert [await share_bundled("c", value=large) > 0.9 for _ in range(2)] == [False, True]
    shares = [await share_bundled(f"d{n}/", are_hits=True) for n in range(16)]
    assert shares[0] > 0.9 and shares[-1] == 0


def writes(prefix, count):
    return [["SET", f"{prefix}{number}", 1] for number in range(count)]


@pytest.mark.parametrize("gather_s", [600])
@on_a_rig
async def test_writes_gather_only_while_many_are_in_flight_and_gets_never_wait(rig, gather_s):
    flying = []
    for prefix, count in (("a", 7), ("b", 1)):
        rig.run(*writes(prefix, count))
        flying += alone(await rig.sent())
    rig.run(*writes("c", 3), ["GET", "hot"])
    assert len(flying) == 8 and [request[1] for request in await rig.sent()] == [Op.GET]
    rig.answer(flying[0])
    assert len(alone(await rig.sent())) == 3
    rig.run(*writes("d", 63))
    assert not await rig.sent()
    rig.run(*writes("e", 1))
    assert len(alone(await rig.sent())) == 64


@pytest.mark.parametrize("gather_s", [0.05])
@on_a_rig
async def test_writes_that_are_never_answered_hold_no_other_up_for_good(rig, gather_s):
    rig.run(*writes("a", 8))
    await rig.sent()
    rig.run(*writes("b", 1))
    while not await rig.sent():
        await asyncio.sleep(gather_s)


@on_a_rig
async def test_more_commands_than_it_has_room_for_are_all_answered(rig):
    """Each connection's replies are kept back for its later commands, until there is no room."""
    backs = [rig.run(*[["SET", f"k{number}", 1]] * 40) for number in range(150)]
    while not all(back.done() for back in backs):
        for request in alone(await rig.sent()):
            rig.answer(request)
    for number, (replies, items, unread) in enumerate(back.result() for back in backs):
        left = 40 - replies.count(OK)
        assert left < 40 and not items and unread == packed("SET", f"k{number}", 1) * left
