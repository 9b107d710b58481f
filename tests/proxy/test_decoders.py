"""For speed, a plain answer is decoded in four places beside the call. They must all agree."""

import asyncio
import socket
import threading
from contextlib import closing
from itertools import product

import pytest

from distcache import _first_tries
from distcache._base import new_tally
from distcache._call import Command, Read
from distcache._owners import Owners
from distcache_core import resp, wire
from distcache_core.client_config import ClientConfig
from distcache_core.errors import Error
from distcache_core.keys import KeyHasher
from distcache_core.wire import Op
from distcache_proxy.counts import Board
from distcache_proxy.express import Express
from distcache_proxy.fleet import Fleet
from distcache_proxy.lane import UNANSWERED
from distcache_proxy.reads import Reads
from support.express import run_in, teach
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
            self.requests.append(request)
            reply = answer(request, self.form)
            for message in (reply[:39], reply[:27] + bytes([reply[27] ^ 1]) + reply[28:], reply):
                self._sock.sendto(message, peer)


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
    return Read(*common) if isinstance(request, bytes) else Command(*common, request)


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
        yield _first_tries.first_tries(sock, HASHER, owners(), tally), tally


@pytest.mark.parametrize(
    ("request_", "forms"), [(b"key", READ_FORMS), ([b"DEL", b"key"], RESULT_FORMS)]
)
def test_clients_first_try_agrees_with_the_call(responder, tries, request_, forms):
    try_each, tally = tries
    for number, responder.form in enumerate(forms):
        tally[:] = new_tally()
        (result,), odd = try_each([request_], number)
        assert (PASSED_OVER if odd else result, tally) == by_the_call(responder.form, request_)


def test_clients_first_try_is_the_calls_datagram(responder, tries):
    longest = bytes(wire.MAX_INLINE_KEY_BYTES)
    keys = [b"", b"k", b"{a}b", b"{}a}", b"}{", b"x{a}{b}", bytes(110), bytes(111), longest, b"k"]
    requests = [*keys, [b"SET", b"{a}b", b"", b"NX"], [b"SET", b"k", bytes(1328)]]
    for too_long in (longest + b"x", [b"SET", b"k", bytes(1329)]):
        responder.requests.clear()
        results, _ = tries[0]([*requests, too_long, b"never sent"], 2**63 - 3)
        sent = [call_for(each, 2**63 - 3 + at).message(0.0) for at, each in enumerate(requests)]
        assert len(results) == len(requests) and sorted(responder.requests) == sorted(sent)


@pytest.mark.parametrize("express", [False, True])
def test_proxy_agrees_with_the_call(responder, tmp_path, monkeypatch, express):
    ClientConfig(responder.address, "00" * 16).write(tmp_path / "client.json")
    monkeypatch.setattr("distcache_proxy.reads.FIRST_RETRY_S", 30.0)
    monkeypatch.setattr("distcache_proxy.express.FIRST_RETRY_S", 30.0)

    async def in_python(reads):
        answered = asyncio.Future()
        reads.ask([b"key"], answered.set_result)
        return (await answered)[0]

    async def in_c(lane):
        return (await run_in(lane, packed("GET", "key")))[0]

    async def run():
        counts = Board(1).rows[0]
        fleet = Fleet(tmp_path / "client.json", 5.0, counts)
        teach(fleet, [OWNER])
        with closing(Express(fleet, counts, ()) if express else Reads(fleet, counts)) as reader:
            for responder.form in READ_FORMS:
                counts[0] = counts[1] = counts[2] = 0
                reply = await (in_c if express else in_python)(reader)
                value, tally = by_the_call(responder.form)
                wanted = UNANSWERED if value == PASSED_OVER else resp.bulk(value)
                assert (reply, counts[:3].tolist()) == (wanted, tally), responder.form

    asyncio.run(run())
