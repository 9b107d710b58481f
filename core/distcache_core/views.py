"""Views: what switches answer beside short values. See docs/wire-protocol.md.

A *view* is the answer to one *question* about one key. The question is a read-only command, as the
body of an INSPECT, or is empty and asks for the key's value. A view has an id of its own, and to a
switch it is just another key. An answer that does not fit an entry is cut into *parts*, each with
an id of its own and with the same *mark* of the whole answer.
"""

from __future__ import annotations

from collections.abc import Callable

from distcache_core import wire
from distcache_core.databases import full_name
from distcache_core.errors import WireError
from distcache_core.keys import ID_BYTES
from distcache_core.wire import MAX_CACHED_BYTES, Op

MAX_VALUE_BYTES = 1024
"""The most that `max_cached_bytes` may be."""
FRAMING_BYTES = 9
"""A reply may be longer by this, which is what RESP adds to such a value."""
UNFIT_BYTES = MAX_VALUE_BYTES + FRAMING_BYTES + 1
"""Stands for the size of an error, and of any answer that is too long."""
MARK_BYTES = 10
SLICE_BYTES = MAX_CACHED_BYTES - MARK_BYTES
MAX_PARTS = 9
MAX_VIEWS = 32
"""Of one key."""

# In a GET's status byte.
KIND_BITS = 6
OF_VALUE, OF_COMMAND, FURTHER_PART = 2, 4, 6

VALUE = b""
"""The question for the key's value."""

IdOf = Callable[[bytes], bytes]

_PLACING_BYTES = 4
_ALL_BITS = (1 << 8 * (ID_BYTES - _PLACING_BYTES)) - 1


def id_of_value(key_id: bytes) -> bytes:
    """Also the other way round."""
    return (int.from_bytes(key_id) ^ _ALL_BITS).to_bytes(ID_BYTES)


def id_of_command(key_id: bytes, question: bytes, id_of: IdOf) -> bytes:
    """It has the key's token and partition. Nobody can make up a key that has this id."""
    return (int.from_bytes(key_id) ^ int.from_bytes(id_of(question)) & _ALL_BITS).to_bytes(ID_BYTES)


def id_of_part(view_id: bytes, number: int) -> bytes:
    """The first part, number 0, has the view's own."""
    return view_id[:-1] + bytes([view_id[-1] ^ number])


def common_to_parts(part_id: bytes) -> int:
    return int.from_bytes(part_id) >> MAX_PARTS.bit_length()


def fits(is_command: bool, size: int, max_cached_bytes: int = MAX_VALUE_BYTES) -> bool:
    return size <= max_cached_bytes + FRAMING_BYTES * is_command


def part_sizes(is_command: bool, size: int) -> tuple[int, ...]:
    """A short reply stands as it is: no RESP begins as a mark does."""
    if is_command and size <= MAX_CACHED_BYTES:
        return (size,)
    whole, rest = divmod(max(size, 1) - 1, SLICE_BYTES)
    return (*[MAX_CACHED_BYTES] * whole, MARK_BYTES + rest + bool(size))


def cut(is_command: bool, answer: bytes, id_of: IdOf) -> list[bytes]:
    """The mark is the answer's length and its keyed hash."""
    if is_command and len(answer) <= MAX_CACHED_BYTES:
        return [answer]
    mark = len(answer).to_bytes(2) + id_of(answer)[2 - MARK_BYTES :]
    return [mark + answer[at : at + SLICE_BYTES] for at in range(0, len(answer) or 1, SLICE_BYTES)]


def commands_of(question: bytes) -> wire.Commands:
    """Raises WireError unless it is one command with an argument."""
    request = wire.unpack_commands(bytes([wire.WIRE_VERSION]) + question, 1)
    if request.transaction or len(request.commands[0]) < 2:
        raise WireError("a view's question is not one command on a key")
    return request


def name_in(request: wire.Commands) -> bytes:
    """The full name of a question's key."""
    return full_name(request.database, request.commands[0][1])


def unwrap(query: wire.Query, message: bytes, id_of: IdOf) -> bytes | None:
    """The GET or INSPECT that a request for a view's first part stands for, when no switch has
    answered it. None if its id is not that of its body."""
    body = message[wire.QUERY.size :]
    if query.status & KIND_BITS == OF_VALUE:
        op, view_id = Op.GET, id_of_value(key_id := id_of(body))
    else:
        key_id = id_of(name_in(commands_of(body)))
        op, view_id = Op.INSPECT, id_of_command(key_id, body, id_of)
    head = wire.pack_request(op, query.request_id, key_id, query.attempt, query.status & ~KIND_BITS)
    return head + body if view_id == query.key_id else None
