"""One call, from its first message to its outcome. No I/O and no clock: both clients drive it."""

from __future__ import annotations

import re
from ipaddress import IPv4Address

from distcache._errors import OutcomeUnknown, ResponseError, Unavailable
from distcache._owners import Owners
from distcache._views import Assembly, Hints
from distcache_core import wire
from distcache_core.databases import key_of
from distcache_core.errors import Error, WireError
from distcache_core.wire import Layer, Op, Owner, Status

FIRST_RETRY_S = 0.025
LAST_RETRY_S = 0.2
SHOWN_KEY_BYTES = 60

_UNKNOWN_OP = re.compile(rb" does not know op (%d|%d);" % (Op.BUNDLE, Op.PIECE))
"""In an ERROR that is about how a first try was packed, and not about the request."""

Result = bytes | int | None


class Call:
    """The driver sends `message(now)` whenever `due_at` has come, and feeds it the replies.

    A message goes over a stream to `stream_to` when that is set. Otherwise the driver sends
    `datagrams(now)` to the service address instead. These and `receive` raise the call's error.
    """

    def __init__(
        self, owners: Owners, request_id: int, key: bytes, key_id: bytes, deadline: float
    ) -> None:
        self.request_id = request_id
        self.key = key
        self.key_id = key_id
        self.deadline = deadline
        self.due_at = float("-inf")
        self.stream_to: str | None = None
        self.done = False
        self.result: Result = None
        self.error: Error | None = None
        """What a driver that runs several calls keeps in place of raising it."""
        self.layer: int = Layer.NONE
        """The layer of the switch that answered, or NONE when the server did."""
        self._owners = owners
        self._attempts = 0
        self._cause = "no reply came; check the fabric with `distcache status`"

    def message(self, now: float) -> bytes:
        if now >= self.deadline:
            raise self._timed_out()
        message = self._build(now)
        self.note_sent(now)
        return message

    def datagrams(self, now: float) -> list[bytes]:
        return [self.message(now)]

    def note_sent(self, now: float) -> None:
        wait_s = min(FIRST_RETRY_S * 2 ** min(self._attempts, 8), LAST_RETRY_S)
        self.due_at = min(now + wait_s, self.deadline)
        self._attempts += 1

    def take_up(self, owner: Owner | None, sent_at: float) -> None:
        """Goes on from a first try that was sent without it, under this owner's pass if any."""
        self.note_sent(sent_at)

    def receive(self, reply: bytes, now: float) -> None:
        """Takes any datagram or frame; one that does not answer this call is passed over."""
        try:
            header = wire.unpack_query(reply)
            if header.request_id != self.request_id or header.key_id != self.key_id or self.done:
                return
            if header.op == Op.RESULT:
                owner, payload = wire.unpack_owner(reply)
                self._owners.learn(owner)
                self._on_result(header.status, owner, payload, now)
            else:
                self._on_value(header, reply[wire.QUERY.size :])
        except WireError as error:
            self._cause = f"a reply was malformed: {error}"

    def failed(self, cause: str) -> None:
        """The message could not be sent, or its stream broke. It is sent again when due."""
        self._cause = cause

    def _header(self, op: Op, flags: int = 0) -> bytes:
        # The attempt byte picks the path, so it keeps turning; but only a first try may be 0.
        attempt = self._attempts and (self._attempts - 1) % 254 + 1
        return wire.pack_request(op, self.request_id, self.key_id, attempt, flags)

    def _on_result(self, status: int, owner: Owner, payload: bytes, now: float) -> None:
        if status == Status.USE_STREAM:
            self.stream_to = str(IPv4Address(owner.address))
            self.due_at = now
        elif status == Status.BUSY:
            self._cause = payload.decode(errors="replace")
        elif status == Status.ERROR:
            if not _UNKNOWN_OP.search(payload):
                raise ResponseError(payload.decode(errors="replace"))
            self.due_at = now

    def _finish(self, status: int, payload: bytes) -> None:
        if status == Status.INTEGER:
            self.result = int.from_bytes(payload, signed=True)
        elif status == Status.BYTES:
            self.result = payload
        elif status != Status.NIL:
            raise WireError(f"status {status} is not an answer")
        self.done = True

    def _describe(self, name: str) -> str:
        key = key_of(self.key)
        more = "..." if len(key) > SHOWN_KEY_BYTES else ""
        return f"{name} {repr(key[:SHOWN_KEY_BYTES])[1:]}{more}" if key else name

    def _on_value(self, header: wire.Query, body: bytes) -> None:
        """Only a read is answered by a switch, or with no owner block."""

    def _build(self, now: float) -> bytes:
        raise NotImplementedError

    def _timed_out(self) -> Error:
        raise NotImplementedError


class Read(Call):
    _hints: Hints | None = None
    _assembly: Assembly | None = None
    """It is set while the first try may yet be answered as a view."""

    def use_views(self, hints: Hints) -> None:
        """Lets the first try ask switches for a view. Any retry is the plain request."""
        self._hints = hints

    def datagrams(self, now: float) -> list[bytes]:
        if self._hints and not self._attempts:
            self._assembly = self._plan_view(self._hints, now)
        if self._assembly and now < self.deadline and (parts := self._assembly.ask()):
            self._attempts = 0
            self.note_sent(now)
            return parts
        self._assembly = None
        return super().datagrams(now)

    def receive(self, reply: bytes, now: float) -> None:
        assembly = self._assembly
        if not (assembly and assembly.take(reply, now)):
            super().receive(reply, now)
        elif assembly.layer and assembly.is_whole and not self.done:
            self.result, self.layer, self.done = assembly.answer, assembly.layer, True
        elif assembly.is_stuck:
            self.due_at = now

    def failed(self, cause: str) -> None:
        super().failed(cause)
        self.stream_to = None

    def _plan_view(self, hints: Hints, now: float) -> Assembly | None:
        return hints.for_value(self.request_id, self.key, self.key_id, now)

    def _build(self, now: float) -> bytes:
        if self.stream_to or len(self.key) <= wire.MAX_INLINE_KEY_BYTES:
            return self._header(Op.GET) + self.key
        return self._header(Op.GET, wire.KEY_OMITTED)

    def _on_value(self, header: wire.Query, body: bytes) -> None:
        if header.op == Op.VALUE and header.status != Status.INTEGER:
            self._finish(header.status, body)
            if self._hints:
                self._hints.note_value(self.key_id, len(body))
        elif header.op == Op.HIT and header.layer in (Layer.SPINE, Layer.LEAF):
            if header.value_length == wire.ABSENT:
                self._finish(Status.NIL, b"")
            elif header.value_length <= len(body):
                self._finish(Status.BYTES, body[: header.value_length])
            else:
                raise WireError("a hit is shorter than its value")
            self.layer = header.layer

    def _timed_out(self) -> Error:
        return Unavailable(f"{self._describe('GET')} timed out: {self._cause}")


class Inspect(Read):
    """A Redis command that changes nothing, and so needs no pass. Its result is the RESP reply."""

    def __init__(
        self,
        owners: Owners,
        request_id: int,
        key: bytes,
        key_id: bytes,
        deadline: float,
        request: wire.Commands | None,
    ) -> None:
        """With no request, it asks how the tokens are divided among the servers."""
        super().__init__(owners, request_id, key, key_id, deadline)
        self._op = Op.INSPECT if request else Op.LAYOUT
        self._name = _name_of(request) if request else "asking for the servers"
        self._body = wire.pack_commands(request) if request else b""

    def _plan_view(self, hints: Hints, now: float) -> Assembly | None:
        return hints.for_command(self.request_id, self._body, self.key_id, now)

    def _build(self, now: float) -> bytes:
        if self.stream_to or wire.QUERY.size + len(self._body) <= wire.MAX_DATAGRAM_BYTES:
            return self._header(self._op) + self._body
        return self._header(self._op, wire.KEY_OMITTED)

    def _on_value(self, header: wire.Query, body: bytes) -> None:
        pass

    def _on_result(self, status: int, owner: Owner, payload: bytes, now: float) -> None:
        if status == Status.BYTES:
            self._finish(status, payload)
        else:
            super()._on_result(status, owner, payload, now)

    def _timed_out(self) -> Error:
        return Unavailable(f"{self._describe(self._name)} timed out: {self._cause}")


class Command(Call):
    """A command that the store is to apply at most once.

    It shows a pass that the shim issued before the command was first sent. The shim takes the
    command only if it remembers all that it has taken since then, so it knows a repeat.
    """

    def __init__(
        self,
        owners: Owners,
        request_id: int,
        key: bytes,
        key_id: bytes,
        deadline: float,
        request: list[bytes] | wire.Commands,
    ) -> None:
        """The result of plain arguments is decoded; that of `Commands` is the RESP reply."""
        super().__init__(owners, request_id, key, key_id, deadline)
        if isinstance(request, wire.Commands):
            self._op, self._name = Op.EXECUTE, _name_of(request)
            self._body = wire.pack_commands(request)
        else:
            self._op, self._name = Op.COMMAND, request[0].decode(errors="replace")
            self._body = wire.pack_arguments(request)
        self._owner = owners.find(key_id)
        self._first_sent_at: float | None = None
        self._lost_touch = False

    def take_up(self, owner: Owner | None, sent_at: float) -> None:
        super().take_up(owner, sent_at)
        self._owner, self._first_sent_at = owner, sent_at

    def failed(self, cause: str) -> None:
        """The server may have left the fabric. Who has the key now is asked by datagram."""
        super().failed(cause)
        if self.stream_to:
            self.stream_to, self._lost_touch = None, True

    def _build(self, now: float) -> bytes:
        if self._owner is None and self._first_sent_at is None:
            self._owner = self._owners.find(self.key_id)
        owner = self._owner
        if owner is None or self._lost_touch:
            return self._header(Op.LOCATE)
        if self._first_sent_at is None:
            self._first_sent_at = now
        shown = wire.PASS.pack(owner.incarnation, owner.stamp_us)
        message = self._header(self._op) + shown + self._body
        if len(message) > wire.MAX_DATAGRAM_BYTES:
            self.stream_to = str(IPv4Address(owner.address))
        return message

    def _on_result(self, status: int, owner: Owner, payload: bytes, now: float) -> None:
        if status == Status.LOCATED:
            if self._owner is None:
                self._use(owner, now)
            elif self._lost_touch:
                # The pass stays: only a STALE_PASS can show that it is safe to take another.
                self._owner, self._lost_touch = self._owner._replace(address=owner.address), False
        elif status == Status.STALE_PASS:
            sent_at = now if self._first_sent_at is None else self._first_sent_at
            if owner.memory_us * 1e-6 * (1 - wire.CLOCK_DRIFT) <= now - sent_at:
                raise self._unknown("its shim restarted or lost track of it meanwhile")
            # The shim remembers further back than the first try, and has no record of it.
            if self._owner is None or self._owner[2:5] != owner[2:5]:
                self._use(owner, now)
        elif status == Status.UNKNOWN:
            raise self._unknown(payload.decode(errors="replace"))
        elif status in (Status.BYTES, Status.NIL, Status.INTEGER):
            self._finish(status, payload)
        else:
            super()._on_result(status, owner, payload, now)

    def _use(self, owner: Owner, now: float) -> None:
        self._owner, self._lost_touch = owner, False
        self.stream_to = None
        self.due_at = now

    def _unknown(self, cause: str) -> Error:
        return OutcomeUnknown(f"{self._describe(self._name)} may or may not take effect: {cause}")

    def _timed_out(self) -> Error:
        if self._first_sent_at is None or self._owner is None:
            return Unavailable(f"{self._describe(self._name)} timed out: {self._cause}")
        # The next command asks for the shim first, and so can fail with a known outcome.
        self._owners.forget(self._owner)
        return self._unknown(self._cause)


def _name_of(request: wire.Commands) -> str:
    if request.transaction:
        return "EXEC"
    return request.commands[0][0][:SHOWN_KEY_BYTES].decode(errors="replace").upper()
