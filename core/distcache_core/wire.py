"""The wire format, as docs/wire-protocol.md describes it.

A test holds the numbers and layouts here equal to those in `p4_tofino/`.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from hashlib import blake2b
from socket import inet_aton, inet_ntoa
from struct import Struct
from typing import NamedTuple

from distcache_core.errors import WireError
from distcache_core.keys import MAX_KEY_BYTES

UDP_PORT = 7390
STREAM_PORT = 7390
WIRE_VERSION = 1

MAX_DATAGRAM_BYTES = 1400
ARRAYS = 8
SLOT_BYTES = 16
MAX_CACHED_BYTES = ARRAYS * SLOT_BYTES
ABSENT = 0xFF
"""The value length that says that the key does not exist."""
MAX_ARGUMENTS = 1 << 20

TICK_S = 65536e-9
MAX_TICK = 0xFFFFFFFF
TICKET_SERIAL_BITS = 23
"""The bits above these are the number of the lease that a copy shares, or 0."""
CLOCK_DRIFT = 0.01
"""How much two clocks' rates may differ. Their readings need not agree at all."""


class Op(IntEnum):
    GET = 0x01
    COMMAND = 0x02
    LOCATE = 0x03
    INSPECT = 0x04
    EXECUTE = 0x05
    LAYOUT = 0x06
    BUNDLE = 0x07
    PIECE = 0x08
    VALUE = 0x10
    HIT = 0x11
    RESULT = 0x12
    BUNDLED = 0x13
    ANSWER_PIECE = 0x14
    LEASE = 0x20
    FILL_LOW = 0x21
    FILL_HIGH = 0x22
    RENEW = 0x23
    ACCEPTED = 0x30
    REFUSED = 0x31
    FORWARD = 0x32


class Layer(IntEnum):
    NONE = 0
    SPINE = 1
    LEAF = 2


class Status(IntEnum):
    BYTES = 0
    NIL = 1
    INTEGER = 2
    ERROR = 3
    """Refused for good; the payload says why."""
    LOCATED = 4
    USE_STREAM = 5
    """The request or its answer does not fit a datagram."""
    BUSY = 6
    """Not carried out, and worth sending again; the payload says why."""
    STALE_PASS = 7
    UNKNOWN = 8
    """The store may or may not have applied the command."""


KEY_OMITTED = 1
"""In a request's status byte: the body is too long for a datagram, and is left out."""

QUERY = Struct("!BBBBQ16sBBBBII")
OWNER = Struct("!HH4sQQQ")
PASS = Struct("!QQ")
LENGTH = Struct("!I")
FORM = Struct("!BB")
RANGE = Struct("!HH")
UPDATE = Struct("!BBBBIHHBxHII")
FORWARD = Struct("!BB?x4sHH16s")

NO_SPAN = RANGE.pack(1, 0)
"""In an owner block, for a key that is not the shim's. It teaches a client nothing."""

MAX_INLINE_KEY_BYTES = MAX_DATAGRAM_BYTES - QUERY.size - MAX_CACHED_BYTES


class Query(NamedTuple):
    """The header of every request and reply."""

    version: int
    op: int
    layer: int
    value_length: int
    request_id: int
    key_id: bytes
    attempt: int
    status: int
    spine: int
    leaf: int
    spine_load: int
    leaf_load: int


class Owner(NamedTuple):
    """What a shim tells about itself in every RESULT."""

    first_token: int
    last_token: int
    address: bytes
    incarnation: int
    """A random number that the shim drew when it started."""
    stamp_us: int
    """The shim's clock. With the incarnation it makes the pass that a command must show."""
    memory_us: int
    """For how long back the shim remembers every command that it took."""


class Commands(NamedTuple):
    """The body of an INSPECT, and of an EXECUTE behind its pass."""

    commands: Sequence[list[bytes]]
    """One Redis command, or any number in a transaction."""
    protocol: int = 2
    """The version of RESP that the reply is to have."""
    transaction: bool = False
    database: int = 0


class Place(NamedTuple):
    """Where in a switch a copy lies."""

    ticket: int
    """The agent's random, non-zero number for this tenancy of the entry."""
    entry: int
    slot: int
    arrays: int
    """A bit for each value array that the copy uses."""
    home_port: int
    """The port toward the key's server. The copy is in that port's pipe."""

    @property
    def capacity(self) -> int:
        return self.arrays.bit_count() * SLOT_BYTES


class Update(NamedTuple):
    """A shim's message to a switch, or the switch's acknowledgement of it."""

    op: int
    place: Place
    version: int
    time: int
    """In an update, the end of the lease or 0 for none. In an acknowledgement, the clock."""
    value_length: int = 0
    piece: bytes = b""


class Forward(NamedTuple):
    """A client's datagram that one shim passes to another, which then answers the client."""

    client: tuple[str, int]
    token: int
    """With a digest, the salted token that chose the receiver."""
    digest: bytes
    """That of the value to answer a GET with. Empty if the receiver is the key's server."""
    message: bytes


def pack_request(op: int, request_id: int, key_id: bytes, attempt: int, flags: int = 0) -> bytes:
    return QUERY.pack(WIRE_VERSION, op, 0, 0, request_id, key_id, attempt, flags, 0, 0, 0, 0)


def pack_reply(request: Query, op: int, status: int) -> bytes:
    """A reply's header. The switches on the way back write their own loads into it."""
    return QUERY.pack(
        WIRE_VERSION, op, 0, 0, request.request_id, request.key_id, request.attempt, status,
        0, 0, 0, 0,
    )  # fmt: skip


def unpack_query(message: bytes) -> Query:
    _check_start(message, QUERY.size)
    return tuple.__new__(Query, QUERY.unpack_from(message))


def unpack_owner(message: bytes) -> tuple[Owner, bytes]:
    """The owner block of a RESULT, and the payload behind it."""
    _check_start(message, QUERY.size + OWNER.size)
    return Owner._make(OWNER.unpack_from(message, QUERY.size)), message[QUERY.size + OWNER.size :]


def pack_arguments(arguments: Sequence[bytes]) -> bytes:
    parts: list[bytes] = []
    for item in arguments:
        parts += len(item).to_bytes(LENGTH.size), item
    return b"".join(parts)


def unpack_command(message: bytes) -> tuple[int, int, list[bytes]]:
    """A COMMAND's incarnation, stamp and arguments, the first of which is the command's name."""
    at = QUERY.size + PASS.size
    _check_start(message, at + LENGTH.size)
    incarnation, stamp_us = PASS.unpack_from(message, QUERY.size)
    arguments: list[bytes] = []
    while at < len(message):
        start = at + LENGTH.size
        at = start + int.from_bytes(message[at:start])
        if at > len(message):
            raise WireError(f"argument {len(arguments)} runs past the end of the message")
        if len(arguments) == MAX_ARGUMENTS:
            raise WireError(f"a command has more than {MAX_ARGUMENTS} arguments")
        arguments.append(message[start:at])
    return incarnation, stamp_us, arguments


def pack_commands(request: Commands) -> bytes:
    bodies = [LENGTH.pack(len(command)) + pack_arguments(command) for command in request.commands]
    return b"".join(
        [FORM.pack(request.protocol, request.database << 1 | request.transaction), *bodies]
    )


def unpack_commands(message: bytes, at: int) -> Commands:
    _check_start(message, at + FORM.size)
    protocol, form = FORM.unpack_from(message, at)
    database, transaction = divmod(form, 2)
    at += FORM.size
    commands: list[list[bytes]] = []
    total = 0
    while at < len(message):
        count = int.from_bytes(message[at : at + LENGTH.size])
        at += LENGTH.size
        total += count
        if not count or total > MAX_ARGUMENTS:
            raise WireError(f"a request has an empty command, or over {MAX_ARGUMENTS} arguments")
        commands.append([])
        for _ in range(count):
            start = at + LENGTH.size
            at = start + int.from_bytes(message[at:start])
            if at > len(message):
                raise WireError("an argument runs past the end of the message")
            commands[-1].append(message[start:at])
    if protocol not in (2, 3) or (len(commands) != 1 and not transaction):
        raise WireError("a request is neither one command nor a transaction, in RESP2 or RESP3")
    return Commands(commands, protocol, bool(transaction), database)


def max_frame_bytes(max_value_bytes: int) -> int:
    return max_value_bytes + 2 * MAX_KEY_BYTES


def max_reply_bytes(max_value_bytes: int) -> int:
    """The largest reply to a Redis command, which leaves a frame room for its headers."""
    return max_value_bytes + MAX_KEY_BYTES


def pack_update(update: Update) -> bytes:
    header = UPDATE.pack(
        WIRE_VERSION, update.op, 0, update.value_length, *update.place, update.version, update.time
    )
    return header + update.piece


def unpack_update(message: bytes) -> Update:
    _check_start(message, UPDATE.size)
    _, op, _, value_length, *place, version, time = UPDATE.unpack_from(message)
    return Update(op, Place(*place), version, time, value_length, message[UPDATE.size :])


def pack_forward(forward: Forward) -> bytes:
    (address, port), token, digest, message = forward
    fields = bool(digest), inet_aton(address), port, token, digest
    return FORWARD.pack(WIRE_VERSION, Op.FORWARD, *fields) + message


def unpack_forward(message: bytes) -> Forward:
    _check_start(message, FORWARD.size)
    _, _, salted, address, port, token, digest = FORWARD.unpack_from(message)
    client = inet_ntoa(address), port
    return Forward(client, token, digest if salted else b"", message[FORWARD.size :])


def digest_of(value: bytes) -> bytes:
    return blake2b(value, digest_size=16).digest()


def fill_pieces(value: bytes, arrays: int) -> list[tuple[Op, int, bytes]]:
    """The op, arrays and bytes of each fill that it takes to put a value into some arrays."""
    image = value.ljust(MAX_CACHED_BYTES, b"\0")
    for array in range(arrays.bit_length() if arrays & arrays + 1 else 0):
        if not arrays >> array & 1:
            image = image[: array * SLOT_BYTES] + bytes(SLOT_BYTES) + image[array * SLOT_BYTES :]
    half = MAX_CACHED_BYTES // 2
    pieces = [
        (Op.FILL_LOW, arrays & 0x0F, image[:half]),
        (Op.FILL_HIGH, arrays & 0xF0, image[half:MAX_CACHED_BYTES]),
    ]
    return [piece for piece in pieces if piece[1]]


def _check_start(message: bytes, least_bytes: int) -> None:
    if len(message) < least_bytes:
        raise WireError(f"a message of {len(message)} bytes is short of the {least_bytes} needed")
    if message[0] != WIRE_VERSION:
        raise WireError(f"a message has wire version {message[0]}, not {WIRE_VERSION}")
