"""Takes each message to the part that deals with it, or to another server. No I/O and no clock."""

from __future__ import annotations

from functools import partial

from distcache_core import bundles, views, wire
from distcache_core.commands import Rejected
from distcache_core.errors import WireError
from distcache_core.keys import token_of
from distcache_core.wire import Op, Query, Status
from distcache_shim.copies.coherence import Coherence
from distcache_shim.effects import Address, OnOutcome, Peer
from distcache_shim.moves.incoming import Incoming, NotHere
from distcache_shim.ownership import FOREIGN, SERVED, Ownership
from distcache_shim.serving.answers import Answers, Refusal, text
from distcache_shim.serving.commands import Commands
from distcache_shim.serving.gate import FOREIGN_SEED, Gate
from distcache_shim.serving.reads import Reads
from distcache_shim.stores.base import Execute, Fetch, Relay
from distcache_shim.traffic import Traffic

# Looking a member up in its enum costs as much as a call, and these are needed for every request.
_GET, _COMMAND, _VALUE = Op.GET, Op.COMMAND, Op.VALUE
_ACKS = (bytes([Op.ACCEPTED]), bytes([Op.REFUSED]))
_FORWARD, _BUNDLE = bytes([Op.FORWARD]), bytes([Op.BUNDLE])


class Dispatch:
    def __init__(
        self,
        reads: Reads,
        commands: Commands,
        ownership: Ownership,
        incoming: Incoming,
        gate: Gate,
        coherence: Coherence,
        traffic: Traffic,
        answers: Answers,
    ) -> None:
        self._reads = reads
        self._commands = commands
        self._coherence = coherence
        self._ownership = ownership
        self._incoming = incoming
        self._gate = gate
        self._traffic = traffic
        self._answers = answers
        self._result = answers.result

    def on_message(self, message: bytes, peer: Peer, now: float) -> bool:
        """Takes a datagram or a stream's frame. Returns False if it is malformed."""
        try:
            op = message[1:2]
            if op in _ACKS and not isinstance(peer, int):
                self._coherence.on_ack(peer[0], wire.unpack_update(message), now)
            elif op == _FORWARD and not isinstance(peer, int):
                self._on_forward(wire.unpack_forward(message), peer, now)
            elif op == _BUNDLE and not isinstance(peer, int):
                for request in bundles.unpack(message):
                    self.on_message(request, peer, now)
            else:
                self._serve(wire.unpack_query(message), message, peer, False, now)
        except WireError:
            self._traffic.events["malformed"] += 1
            return False
        return True

    def adopt(
        self, message: bytes, peer: Address, now: float
    ) -> tuple[Fetch | Execute | Relay, OnOutcome]:
        """What the lane has asked of the store for a request, and what to call with the outcome."""
        query = wire.unpack_query(message)
        if query.op == _GET and query.status & views.KIND_BITS:
            message = views.unwrap(query, message, self._ownership.id_of) or message
            query = wire.unpack_query(message)
        if query.op == _GET:
            return self._reads.adopt(query, message, peer)
        return self._commands.adopt(query, message, peer, now)

    def _serve(self, query: Query, message: bytes, peer: Peer, passed: bool, now: float) -> None:
        """`passed` says that it came from another shim. It is then never passed on again."""
        if query.status & views.KIND_BITS and query.op == _GET:
            self._on_view(query, message, peer, passed, now)
            return
        try:
            self._on_request(query, message, peer, passed, now)
        except Refusal as refusal:
            self._traffic.events[f"refused_{refusal.status.name.lower()}"] += 1
            self._result(peer, query, refusal.status, text(refusal.reason), now)
        except Rejected as rejection:
            self._traffic.events["refused_error"] += 1
            self._result(peer, query, Status.BYTES, rejection.reply, now)
        except NotHere as cause:
            asker, resume = (
                (peer, query.request_id),
                partial(self._resume, cause, query, message, peer),
            )
            if not self._incoming.hold(cause, asker, len(message), resume, now):
                resume(False, now)

    def _on_view(self, query: Query, message: bytes, peer: Peer, passed: bool, now: float) -> None:
        """No switch had the part. The first is answered whole, and so the others need not be."""
        if query.status & views.KIND_BITS == views.FURTHER_PART:
            self._result(peer, query, Status.BUSY, b"", now)
        elif plain := views.unwrap(query, message, self._ownership.id_of):
            self._serve(wire.unpack_query(plain), plain, peer, passed, now)
        else:
            self._traffic.events["refused_error"] += 1
            self._result(peer, query, Status.ERROR, text(FOREIGN_SEED), now)

    def _resume(
        self, cause: NotHere, query: Query, message: bytes, peer: Peer, over: bool, now: float
    ) -> None:
        if not over:
            self._result(peer, query, Status.BUSY, text(cause.reason), now)
            return
        try:
            self._serve(query, message, peer, True, now)
        except WireError:
            self._traffic.events["malformed"] += 1
            self._result(peer, query, Status.ERROR, b"the request is malformed", now)

    def _on_request(
        self, query: Query, message: bytes, peer: Peer, passed: bool, now: float
    ) -> None:
        op = query.op
        if op >= _VALUE:
            raise WireError(f"op {op} is not a request")
        state = self._ownership.states[token_of(query.key_id)]
        if state != SERVED and op != Op.LAYOUT:
            if state == FOREIGN:
                self._on_foreign(query, message, peer, passed, now)
                return
            self._incoming.require_open(query.key_id)
        if op == _GET:
            self._reads.on_get(query, message, peer, passed, now)
        elif op == _COMMAND:
            self._commands.on_command(query, message, peer, now)
        elif op == Op.INSPECT:
            self._commands.on_inspect(query, message, peer, now)
        elif op == Op.EXECUTE:
            self._commands.on_execute(query, message, peer, now)
        elif op == Op.LAYOUT:
            self._result(peer, query, Status.BYTES, self._ownership.layout, now)
        elif op == Op.LOCATE:
            self._gate.check_open(now)
            self._result(peer, query, Status.LOCATED, b"", now)
        else:
            raise Refusal(Status.ERROR, f"{self._ownership.name} does not know op {op}; upgrade it")

    def _on_foreign(
        self, query: Query, message: bytes, peer: Peer, passed: bool, now: float
    ) -> None:
        """The client or its leaf has yet to hear of a move, or a replica has asked it to come."""
        if isinstance(peer, int):
            if not self._reads.keep_promise(query, peer, now):
                self._answers.redirect(peer, query)
        elif len(message) > wire.MAX_DATAGRAM_BYTES:
            raise Refusal(Status.USE_STREAM)
        elif passed:
            raise Refusal(
                Status.BUSY, f"the request reached {self._ownership.name}, not the key's server"
            )
        else:
            self._traffic.events["passed_to_owners"] += 1
            self._answers.pass_on(message, peer, self._ownership.address_of(token_of(query.key_id)))

    def _on_forward(self, forward: wire.Forward, sender: Address, now: float) -> None:
        query = wire.unpack_query(forward.message)
        if sender[0] not in self._ownership.peers:
            raise WireError("only a server may pass a request on")
        if forward.digest:
            self._reads.on_salted(forward, query, sender, now)
        else:
            self._serve(query, forward.message, forward.client, True, now)
