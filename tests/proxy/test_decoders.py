"""For speed, a plain answer is decoded in four places beside the call. They must all agree."""

import asyncio
import socket
import threading
from contextlib import closing
from itertools import product
from random import Random

import pytest

from distcache import _first_tries
from distcache._base import new_tally
from distcache._call import Command, Inspect, Read
from distcache._owners import Owners
from distcache._views import Hints
from distcache_core import bundles, pieces, resp, wire
from distcache_core.client_config import ClientConfig
from distcache_core.errors import Error
from distcache_core.keys import KeyHasher
from distcache_core.wire import Op, Status
from distcache_proxy.counts import Board
from distcache_proxy.express import Express
from distcache_proxy.fleet import Fleet
from distcache_proxy.lane import UNANSWERED
from distcache_proxy.reads import Reads
from support.express import run_in, teach
from support.pieces import joined
from support.proxy import packed
from support.solo import loopback_address

BODY = bytes(range(256))
PASSED_OVER = "passed over"
HASHER = KeyHasher(bytes(16))
OWNER = wire.Owner(0, 65535, bytes(4), 2**64 - 2, 77, 0)
# Version, op, layer, value length, status, and the length of the datagram.
FORMS = list(
    product((1, 2), (Op.HIT, Op.VALUE, Op.GET), range(4), (0, 5, 128, 255), range(4), (40, 45))
)
FORMS += product((1,), (Op.HIT, Op.VALUE), (0, 1), (128, 129, 255), (0, 1), (167, 168, 296))
# A VALUE with an INTEGER is nothing that a shim sends, and is left to the call.
READ_FORMS = [form for form in FORMS if (form[1], form[4]) != (Op.VALUE, 2)]
RESULT_FORMS = list(product((1, 2), (Op.RESULT, Op.HIT), (0,), (0,), range(5), (71, 80)))


def answer(request, form):
    version, op, layer, value_length, status, size = form
    head = bytes([version, op, layer, value_length]) + request[4:29] + bytes([status])
    return (head + bytes(10) + BODY)[:size]


class Responder:
    """Stands where the fabric would. It answers each request in the form that is set, after a cut
    answer and one to another key."""

    def __init__(self):
        self.address, self.form, self.requests = loopback_address(), FORMS[0], []
        self._sock = socket.socket(type=socket.SOCK_DGRAM)
        self._sock.bind((self.address, wire.UDP_PORT))
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def close(self):
        self._sock.sendto(b"", (self.address, wire.UDP_PORT))
        self._thread.join()
        self._sock.close()

    def _serve(self):
        while (received := self._sock.recvfrom(2048))[0]:
            request, peer = received
            for reply in self.replies_to(request):
                other = reply[:27] + bytes([reply[27] ^ 1]) + reply[28:]
                for message in (reply[:39], other, reply):
                    self._sock.sendto(message, peer)

    def replies_to(self, message):
        requests = bundles.unpack(message) if message[1] == Op.BUNDLE else [message]
        self.requests += requests
        is_unfinished = message[1] == Op.PIECE and message[41] + 1 < message[42]
        return [answer(request, self.form) for request in requests if not is_unfinished]


@pytest.fixture
def responder():
    with closing(Responder()) as started:
        yield started


def owners():
    known = Owners()
    known.learn(OWNER)
    return known


def call_for(request, request_id=1):
    key = request if isinstance(request, bytes) else request[1]
    common = owners(), request_id, key, HASHER.id_of(key), 5.0
    if isinstance(request, tuple):
        commands = wire.unpack_commands(b"\1" + request[2], 1)
        return (Command if request[0] == Op.EXECUTE else Inspect)(*common, commands)
    return Read(*common) if isinstance(request, bytes) else Command(*common, request)


def relayed(op, *arguments):
    return op, arguments[1], wire.pack_commands(wire.Commands([list(arguments)])), False


def result(request, op, status, payload):
    return (
        wire.pack_reply(wire.unpack_query(request), op, status) + wire.OWNER.pack(*OWNER) + payload
    )


def by_the_call(form, request=b"key"):
    call, tally = call_for(request), new_tally()
    try:
        call.receive(answer(call.message(0.0), form), 0.0)
    except Error:
        return PASSED_OVER, tally
    tally[call.layer] += call.done
    return call.result if call.done else PASSED_OVER, tally


def test_forms_include_every_outcome():
    outcomes = {(value, *tally) for value, tally in map(by_the_call, READ_FORMS)}
    assert {(None, 0, 0, 1), (BODY[:5], 0, 1, 0), (b"", 1, 0, 0), (PASSED_OVER, 0, 0, 0)} < outcomes


@pytest.fixture(params=["c", "python"])
def tries(request, responder, monkeypatch):
    assert _first_tries.IS_BUILT, "run `make native`"
    monkeypatch.setattr(_first_tries, "IS_BUILT", request.param == "c")
    monkeypatch.setattr(_first_tries, "FIRST_RETRY_S", 30.0)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect((responder.address, wire.UDP_PORT))
        sock.setblocking(False)
        tally = new_tally()
        yield _first_tries.first_tries(sock, HASHER, owners(), Hints(HASHER.id_of), tally), tally


@pytest.mark.parametrize(
    ("request_", "forms"),
    [
        (b"key", READ_FORMS),
        ([b"DEL", b"key"], RESULT_FORMS),
        (relayed(Op.EXECUTE, b"INCR", b"key"), RESULT_FORMS),
        (relayed(Op.INSPECT, b"TTL", b"key"), RESULT_FORMS),
    ],
)
def test_clients_first_try_agrees_with_the_call(responder, tries, request_, forms):
    try_each, tally = tries
    for number, responder.form in enumerate(forms):
        tally[:] = new_tally()
        # A key of its own, or a long value would have the next read ask for a view.
        request_ = b"%03d" % number if isinstance(request_, bytes) else request_
        (result,), odd = try_each([request_], number)
        assert (PASSED_OVER if odd else result, tally) == by_the_call(responder.form, request_)


@pytest.mark.parametrize(
    ("tries", "more"),
    [("python", 0), ("c", pieces.MAX_BODY_BYTES - pieces.INLINE_BYTES)],
    indirect=["tries"],
)
def test_clients_first_try_is_the_calls_datagram(responder, tries, more):
    longest = bytes(wire.MAX_INLINE_KEY_BYTES)
    keys = [b"", b"k", b"{a}b", b"{}a}", b"}{", b"x{a}{b}", bytes(110), bytes(111), longest, b"k"]
    requests = [*keys, [b"SET", b"{a}b", b"", b"NX"], [b"SET", b"k", bytes(1328 + more)]]
    requests += [relayed(Op.INSPECT, b"TTL", b"t"), relayed(Op.EXECUTE, b"INCR", b"i"), b"last"]
    requests += [relayed(Op.EXECUTE, b"SET", b"k", bytes(1322))]
    # No answer is plain, so each request is handed back with its id.
    responder.form = 1, Op.RESULT, 0, 0, Status.BUSY, 80
    for too_long in (
        longest + b"x",
        [b"SET", b"k", bytes(1329 + more)],
        relayed(Op.EXECUTE, b"SET", b"k", bytes(1323 + more)),
    ):
        responder.requests.clear()
        results, odd = tries[0]([*requests, too_long, b"never sent"], 2**63 - 3)
        ids = [request_id for _, request_id, _, _ in odd]
        assert sorted(ids) == list(range(2**63 - 3, 2**63 - 3 + len(requests)))
        sent = [call_for(*pair).message(0.0) for pair in zip(requests, ids, strict=True)]
        assert len(results) == len(requests) and sorted(joined(responder.requests)) == sorted(sent)


def test_key_ids_of_every_length_are_the_hashers(responder, tries):
    random = Random(0)
    keys = [bytes(random.choices(b"ab{}\0", k=size)) for size in range(400)]
    keys += [b"{%b}" % random.randbytes(size).replace(b"}", b"x") for size in range(120, 264)]
    for start in range(0, len(keys), 16):
        tries[0](keys[start : start + 16], start)
    assert {(r[12:28], r[40:]) for r in responder.requests} == {(HASHER.id_of(k), k) for k in keys}


@pytest.mark.parametrize("tries", ["c"], indirect=True)
def test_client_takes_bundled_answers_as_if_they_had_come_alone(responder, tries):
    requests = [[b"DEL", b"a"], relayed(Op.EXECUTE, b"INCR", b"b"), [b"DEL", b"c"]]
    answers = [(2, Status.INTEGER, (7).to_bytes(8)), (9, 0, b""), (1, Status.BUSY, b"why")]
    answers += [(2, Status.NIL, b""), (0, Status.BYTES, b"OK")]

    def replies_to(bundle):
        responder.requests += bundles.unpack(bundle)
        parts = [bundles.ANSWER.pack(at, status, len(p)) + p for at, status, p in answers]
        reply = result(bundle, Op.BUNDLED, 0, b"".join(parts))
        return [reply[:-1], reply]

    responder.replies_to = replies_to
    results, odd = tries[0](requests, 50)
    busy = result(responder.requests[1], Op.RESULT, Status.BUSY, b"why")
    assert (results, odd, tries[1]) == ([b"OK", None, 7], [(1, 51, busy, OWNER)], [2, 0, 0])


@pytest.mark.parametrize("tries", ["c"], indirect=True)
def test_client_sends_alone_to_a_shim_that_refuses_bundles(responder, tries):
    requests, refusal = [[b"DEL", b"a"], [b"DEL", b"b"]], b"s does not know op 7; upgrade it"

    def replies_to(message):
        responder.requests.append(message)
        if message[1] == Op.BUNDLE:
            return [result(message, Op.RESULT, Status.ERROR, refusal)] * 2
        return [result(message, Op.RESULT, Status.BYTES, b"OK")]

    responder.replies_to = replies_to
    assert tries[0](requests, 0) == tries[0](requests, 65) == ([b"OK"] * 2, [])
    bundle, *alone = responder.requests
    assert alone[:2] == bundles.unpack(bundle) and len(alone) == 4
    # The refusal may come late, when the first request has gone on as a call.
    call = call_for(requests[0], 0)
    call.take_up(OWNER, 0.0)
    call.receive(result(bundle, Op.RESULT, Status.ERROR, refusal), 0.1)
    assert not call.done


@pytest.mark.parametrize("express", [False, True])
def test_proxy_agrees_with_the_call(responder, tmp_path, monkeypatch, express):
    ClientConfig(responder.address, "00" * 16).write(tmp_path / "client.json")
    monkeypatch.setattr("distcache_proxy.reads.FIRST_RETRY_S", 30.0)
    monkeypatch.setattr("distcache_proxy.express.FIRST_RETRY_S", 30.0)

    async def in_python(reads, key):
        answered = asyncio.Future()
        reads.ask([key], answered.set_result)
        return (await answered)[0]

    async def in_c(lane, key):
        return (await run_in(lane, packed("GET", key)))[0]

    async def run():
        counts = Board(1).rows[0]
        fleet = Fleet(tmp_path / "client.json", 5.0, counts)
        teach(fleet, [OWNER])
        with closing(Express(fleet, counts, ()) if express else Reads(fleet, counts)) as reader:
            for number, responder.form in enumerate(READ_FORMS):
                counts[0] = counts[1] = counts[2] = 0
                reply = await (in_c if express else in_python)(reader, b"%03d" % number)
                value, tally = by_the_call(responder.form)
                wanted = UNANSWERED if value == PASSED_OVER else resp.bulk(value)
                assert (reply, counts[:3].tolist()) == (wanted, tally), responder.form

    asyncio.run(run())
