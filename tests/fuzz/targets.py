"""A fuzz target for each parser, with inputs that it accepts to start from.

A target takes any bytes. It may raise our own error; anything else is a fault.
"""

import gzip
import json
import lzma
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import zstandard

from distcache._call import Command, Read
from distcache._owners import Owners
from distcache._views import Hints
from distcache_cli.migration.address import parse_addresses
from distcache_controller.record import Record
from distcache_controller.remap import first_map
from distcache_core import resp, rpc, views, wire
from distcache_core.bfrt.schema import Schema
from distcache_core.client_config import ClientConfig
from distcache_core.controller_api import Sync
from distcache_core.fabric_file import dump_fabric, parse_fabric
from distcache_core.map_codec import decode_map, encode_map
from distcache_core.programs import source_dir
from distcache_core.secret_file import read_secret
from distcache_core.state_file import StateFile
from distcache_core.wire import Op
from distcache_lab.network.topology import lab_fabric
from distcache_lab.workloads.trace import read_trace
from distcache_lab.workloads.traces.oracle_general import RECORD
from distcache_proxy.parser import Fault, Parser, leading_gets
from distcache_shim.stores.redis.replies import Replies
from distcache_softswitch.translator.syntax import parse
from shim.test_requests import CLIENT, INCARNATION, PLACE, Bench, id_of

TARGETS = {}
_FOLDER = TemporaryDirectory()
_FILE = Path(_FOLDER.name) / "input"
_FABRIC = lab_fabric(spines=0, racks=1, servers=1, controllers=1)
_MAP = encode_map(first_map(_FABRIC))
_STATE = StateFile(_FILE, "map", 1)
_STATE.write(b"payload")
_PASS = wire.PASS.pack(INCARNATION, 1)
_QUESTION = wire.pack_commands(wire.Commands([[b"STRLEN", b"key"]]))
_VIEW_IDS = views.id_of_value(id_of(b"key")), views.id_of_command(id_of(b"key"), _QUESTION, id_of)


def target(*seeds):
    def register(function):
        TARGETS[function.__name__] = function, seeds
        return function

    return register


def _header(op):
    return wire.pack_request(op, 1, id_of(b"key"), 0)


@target(
    _header(Op.GET) + b"key",
    _header(Op.COMMAND) + _PASS + wire.pack_arguments([b"SET", b"key", b"value"]),
    _header(Op.LOCATE),
    wire.pack_request(Op.GET, 1, _VIEW_IDS[0], 0, views.OF_VALUE) + b"key",
    wire.pack_request(Op.GET, 1, _VIEW_IDS[1], 0, views.OF_COMMAND) + _QUESTION,
    wire.pack_update(wire.Update(Op.ACCEPTED, PLACE, 1, 2)),
)
def shim_message(data):
    bench = Bench()
    is_sound = bench.shim.dispatch.on_message(data, CLIENT, bench.now)
    assert is_sound or bench.shim.traffic.events["malformed"]


@target(wire.pack_commands(wire.Commands([[b"INCR", b"key"], [b"GET", b"key"]], transaction=True)))
def relayed_commands(data):
    wire.unpack_commands(_header(Op.INSPECT) + data, wire.QUERY.size)


@target(
    _header(Op.VALUE) + b"value",
    _header(Op.RESULT) + wire.OWNER.pack(0, 65535, bytes(4), 1, 2, 3) + b"OK",
)
def client_reply(data):
    common = Owners(), 1, b"key", id_of(b"key"), 5.0
    for call in (Read(*common), Command(*common, [b"DEL", b"key"])):
        call.message(1.0)
        call.receive(data, 1.0)


def _hits(value):
    for number, part in enumerate(views.cut(False, value, id_of)):
        request = wire.pack_request(Op.GET, 1, views.id_of_part(_VIEW_IDS[0], number), 0)
        yield (bytes([1, Op.HIT, wire.Layer.LEAF, len(part)]) + request[4:] + part).ljust(168)


@target(b"".join(_hits(bytes(300))))
def view_parts(data):
    call, hints = Read(Owners(), 1, b"key", id_of(b"key"), 5.0), Hints(id_of)
    hints.note_parts(call.key_id, 2)
    call.use_views(hints)
    for at in range(0, len(data), 168):
        if call.due_at <= 1.0:
            call.datagrams(1.0)
        call.receive(data[at : at + 168], 1.0)
    assert len(call.result or b"") <= views.MAX_PARTS * views.SLICE_BYTES


def _commands(chunks):
    parser, found = Parser(1 << 10), []
    for chunk in chunks:
        parser.feed(chunk)
        while (command := parser.next()) is not None:
            found.append(command)
            if isinstance(command, Fault) and command.fatal:
                return found
    return found


@target(b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n" * 2, b"set \"a\\x41\\n\" 'b'\r\n*1\r\n$4\r\nPING\r\n")
def proxy_request(data):
    whole = _commands([data])
    assert whole == _commands(data[at : at + 1] for at in range(len(data)))
    if len(data) < 1 << 10:
        keys, rest = leading_gets(data, 128)
        gets = [[name.upper(), key] for name, key in whole[: len(keys)]]
        assert gets == [[b"GET", key] for key in keys] and whole[len(keys) :] == _commands([rest])


@target(b"*3\r\n:1\r\n$2\r\nab\r\n-ERR no\r\n")
def shim_reply_in_resp(data):
    resp.decode(data)


@target(b"%1\r\n+a\r\n*2\r\n$1\r\nb\r\n_\r\n")
def store_reply(data):
    class Socket:
        def __init__(self):
            self.chunks = iter([data[: len(data) // 2], data[len(data) // 2 :]])

        def recv(self, _):
            return next(self.chunks, b"")

    try:
        reply, size = Replies(Socket()).take()
        pieces, line = Replies(Socket()).take_pieces(3, 1000)
    except (OSError, ValueError):
        return  # Its contract: the store's code takes these for a broken connection.
    assert reply == data[:size]
    assert not pieces or b"".join(pieces) == reply[len(line) + 2 : -2]


@target(ClientConfig.for_fabric(_FABRIC).to_json().encode())
def client_file(data):
    ClientConfig.parse(data)


@target(dump_fabric(_FABRIC).encode())
def fabric_file(data):
    fabric = parse_fabric(data)
    assert parse_fabric(dump_fabric(fabric)) == fabric


@target(
    b"a\r\nb\n",
    b"0,key,3,20,1,set,60\n0,key,3,20,1,get,0\n",
    b'OK\n1.5 [0 lua] "SET" "a\\x00" "b" "PX" "9"\n1.6 [2 [::1]:9] "ZUNION" "2" "a" "b"\n',
    b'key;op;size;op_count\n"a;b";GET;3;2\n',
    b"0 a 40\n1 b 40\n",
    b'{"key": "a", "op": "set", "size": 3, "ttl": null}\n',
    RECORD.pack(1, 2, 3, -1),
    gzip.compress(b"a\n", mtime=0),
    lzma.compress(b"a\n"),
    zstandard.compress(b"a\n"),
)
def trace(data):
    _FILE.write_bytes(data)
    list(islice(read_trace(_FILE), 10_000))


@target(b"localhost:6379", b"rediss://user:pass@[::1]:1/2?ssl_cert_reqs=none", b"unix:///s?db=1")
def source_address(data):
    parse_addresses([data.decode(errors="surrogateescape")], None, None)


@target(b"secret\r\n", "secret".encode("utf-16"))
def password_file(data):
    _FILE.write_bytes(data)
    read_secret(str(_FILE), "the password")


@target(_FILE.read_bytes())
def state_file(data):
    _FILE.write_bytes(data)
    assert _STATE.read() == b"payload"


@target(_MAP)
def fabric_map(data):
    decode_map(data)


@target(Record("controller0", 1, b"map").encode())
def controller_record(data):
    Record.decode(data)


@target(rpc.encode(Sync("fabric", 1)))
def control_call(data):
    rpc.decode(data, Sync)


_RECORDED = json.loads((source_dir() / "record" / "spine.tofino1.bf-rt.json").read_bytes())


@target(json.dumps({**_RECORDED, "tables": _RECORDED["tables"][:1]}).encode())
def bfrt_schema(data):
    Schema(data)


@target(b"control C(inout bit<8> x) { @stage(1) action f() { x = 1; } apply { f(); } }")
def p4_syntax(data):
    parse(data.decode(errors="replace"), "input.p4")
