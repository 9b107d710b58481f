"""Asks switches for a view, and puts its parts together. No I/O and no clock.

`native/assembly.h` does the same for the loops in C.
"""

from __future__ import annotations

from distcache_core import views, wire
from distcache_core.views import MARK_BYTES, MAX_PARTS, SLICE_BYTES
from distcache_core.wire import Layer, Op, Status

MAX_HINTS = 1 << 14
SAMPLE_EVERY = 8
REFUSED_S = 10.0
"""A shim of the first release refuses views. For so long, none is then asked for."""
_SCATTER = 40503
"""Or a sample could keep in step with a batch, and always take the same keys."""


class Hints:
    """For how many parts to ask at once. Threads share it without a lock: a wrong hint costs only
    a round trip."""

    def __init__(self, id_of: views.IdOf) -> None:
        self.refused_until = float("-inf")
        self._id_of = id_of
        self._long_reads = 0
        self._parts: dict[bytes, int] = {}
        """By a view's id, or for a long value by its key's. The oldest is first."""

    def wants_call(self, key_id: bytes) -> bool:
        """For a batch of GETs that does without calls: whether this one is to be a call after all.

        So it is if switches had the value in parts. A sample of other long values lets them count.
        """
        if not (parts := self._parts.get(key_id)):
            return False
        self._long_reads += 1
        return parts > 1 or not (self._long_reads * _SCATTER >> 16) % SAMPLE_EVERY

    def note_value(self, key_id: bytes, size: int) -> None:
        """Takes a shim's answer to a GET."""
        if wire.MAX_CACHED_BYTES < size <= views.MAX_VALUE_BYTES:
            self.note_parts(key_id, self._parts.get(key_id, 1))
        else:
            self._parts.pop(key_id, None)

    def note_parts(self, name: bytes, parts: int) -> None:
        if len(self._parts) >= MAX_HINTS and name not in self._parts:
            self._parts = dict(list(self._parts.items())[MAX_HINTS // 2 :])
        self._parts[name] = parts

    def for_value(self, request_id: int, key: bytes, key_id: bytes, now: float) -> Assembly | None:
        if not ((parts := self._parts.get(key_id)) and self._may_ask(key, now)):
            return None
        view_id = views.id_of_value(key_id)
        return Assembly(self, key_id, request_id, view_id, views.OF_VALUE, key, parts)

    def for_command(
        self, request_id: int, question: bytes, key_id: bytes, now: float
    ) -> Assembly | None:
        if not self._may_ask(question, now):
            return None
        view_id = views.id_of_command(key_id, question, self._id_of)
        parts = self._parts.get(view_id, 1)
        return Assembly(self, view_id, request_id, view_id, views.OF_COMMAND, question, parts)

    def _may_ask(self, body: bytes, now: float) -> bool:
        """A hit repeats the request's body."""
        return len(body) <= wire.MAX_INLINE_KEY_BYTES and now >= self.refused_until


class Assembly:
    """One read's parts. They all have its request id, and so take one path.

    If no switch has the first, the shim answers the read whole, under the key's id. If one has, it
    says how many there are. Each was a valid copy at some time during the read, so if all have the
    same mark, their answer was the key's then.
    """

    def __init__(
        self,
        hints: Hints,
        name: bytes,
        request_id: int,
        view_id: bytes,
        kind: int,
        body: bytes,
        parts: int,
    ) -> None:
        self.layer: int = Layer.NONE
        """That of the switch which had the first part."""
        self._hints = hints
        self._name = name
        self._request_id = request_id
        self._view_id = view_id
        self._kind = kind
        self._body = body
        self._asked, self._wanted = 0, parts
        self._is_refused = False
        self._parts: dict[int, bytes | None] = {}
        """What has come, by number. None is a part that no switch had, or an absent value."""

    @property
    def is_whole(self) -> bool:
        return not self._is_spoiled and all(n in self._parts for n in range(self._wanted))

    @property
    def is_stuck(self) -> bool:
        """Whether there is no point in waiting: either `ask` has more, or the shim must answer."""
        return self._is_spoiled or self._asked < self._wanted

    @property
    def answer(self) -> bytes | None:
        if not self._is_marked:
            return self._parts[0]
        return b"".join([(self._parts[n] or b"")[MARK_BYTES:] for n in range(self._wanted)])

    def ask(self) -> list[bytes]:
        """The requests for the parts that have yet to be asked for."""
        numbers = () if self._is_spoiled else range(self._asked, self._wanted)
        self._asked = max(self._asked, self._wanted)
        return [self._request(number) for number in numbers]

    def take(self, reply: bytes, now: float) -> bool:
        """Returns whether it was about one of the parts."""
        if len(reply) < wire.QUERY.size or reply[0] != wire.WIRE_VERSION:
            return False
        header = wire.unpack_query(reply)
        number = header.key_id[-1] ^ self._view_id[-1]
        if header.request_id != self._request_id or header.key_id[:-1] != self._view_id[:-1]:
            if header.request_id == self._request_id and not self.layer and self._wanted > 1:
                # No switch has it any more.
                self._hints.note_parts(self._name, 1)
            return False
        if number >= self._asked or number in self._parts:
            return True
        part = reply[wire.QUERY.size :][: header.value_length]
        is_absent = header.value_length == wire.ABSENT
        is_hit = header.op == Op.HIT and header.layer in (Layer.SPINE, Layer.LEAF)
        is_hit &= is_absent or len(part) == header.value_length
        self._parts[number] = part if is_hit and not is_absent else None
        if number:
            return True
        if is_hit:
            self._take_first(header.layer)
        else:
            self._is_refused = True
            if header.op == Op.RESULT and header.status == Status.ERROR:
                self._hints.refused_until = now + REFUSED_S
        return True

    @property
    def _is_marked(self) -> bool:
        first = self._parts.get(0)
        return bool(first and first[0] <= views.UNFIT_BYTES >> 8)

    @property
    def _is_spoiled(self) -> bool:
        first = self._parts.get(0)
        if self._is_refused or not self._is_marked or first is None:
            return self._is_refused
        size = int.from_bytes(first[:2])
        return any(
            part is None
            or not has_mark(part, first)
            or len(part) != MARK_BYTES + min(size - number * SLICE_BYTES, SLICE_BYTES)
            for number, part in self._parts.items()
            if number < self._wanted
        )

    def _take_first(self, layer: int) -> None:
        first, self.layer, self._wanted = self._parts[0], layer, 1
        if first and self._is_marked:
            self._wanted = max(-(-int.from_bytes(first[:2]) // SLICE_BYTES), 1)
            self._is_refused = self._wanted > MAX_PARTS
        else:
            # A value always has its mark, and a command always has a reply.
            self._is_refused = (self._kind == views.OF_VALUE) != (first is None) or first == b""
        if not self._is_refused and (self._asked > 1 or self._wanted > 1):
            self._hints.note_parts(self._name, self._wanted)

    def _request(self, number: int) -> bytes:
        part_id = views.id_of_part(self._view_id, number)
        kind, body = (views.FURTHER_PART, b"") if number else (self._kind, self._body)
        return wire.pack_request(Op.GET, self._request_id, part_id, 0, kind) + body


def has_mark(part: bytes, first: bytes) -> bool:
    return part[:MARK_BYTES] == first[:MARK_BYTES]
