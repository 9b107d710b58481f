"""Takes each message to the part that deals with it, or to another server. No I/O and no clock."""

from __future__ import annotations

from functools import partial
from random import Random

from distcache_core import wire
from distcache_core.commands import Rejected
from distcache_core.errors import WireError
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import token_of
from distcache_core.wire import Op, Query, Status
from distcache_shim.answers import Refusal, text
from distcache_shim.arrivals import NotHere
from distcache_shim.commands import Commands
from distcache_shim.effects import Address, OnOutcome, Peer
from distcache_shim.ownership import FOREIGN, SERVED
from distcache_shim.parts import Parts
from distcache_shim.reads import Reads
from distcache_shim.stores.base import Execute, Fetch

# Looking a member up in its enum costs as much as a call, and these are needed for every request.
_GET, _COMMAND, _VALUE = Op.GET, Op.COMMAND, Op.VALUE
_ACKS = (bytes([Op.ACCEPTED]), bytes([Op.REFUSED]))
_FORWARD = bytes([Op.FORWARD])


class Requests:
    def __init__(self, parts: Parts, random: Random, now: float) -> None:
        self.reads = Reads(parts, random)
        self.commands = Commands(parts)
        self._parts = parts
        self._result = parts.answers.result
        self.use_map(parts.map, now)

    def use_map(self, fabric_map: FabricMap, now: float) -> None:
        self.reads.popular.reads_per_s = fabric_map.fabric.tuning.replicate_above
        self._parts.use_map(fabric_map, now)

    def on_message(self, message: bytes, peer: Peer, now: float) -> bool:
        """Takes a datagram or a stream's frame. Returns False if it is malformed."""
        try:
            op = message[1:2]
            if op in _ACKS and not isinstance(peer, int):
                self._parts.coherence.on_ack(peer[0], wire.unpack_update(message), now)
            elif op == _FORWARD and not isinstance(peer, int):
                self._on_forward(wire.unpack_forward(message), peer, now)
            else:
                self._serve(wire.unpack_query(message), message, peer, False, now)
        except WireError:
            self._parts.events["malformed"] += 1
            return False
        return True

    def adopt(self, message: bytes, peer: Address, now: float) -> tuple[Fetch | Execute, OnOutcome]:
        """What the lane has asked of the store for a request, and what to call with the outcome."""
        query = wire.unpack_query(message)
        if query.op == _GET:
            return self.reads.adopt(query, message, peer)
        return self.commands.adopt(query, message, peer, now)

    def _serve(self, query: Query, message: bytes, peer: Peer, passed: bool, now: float) -> None:
        """`passed` says that it came from another shim. It is then never passed on again."""
        try:
            self._on_request(query, message, peer, passed, now)
        except Refusal as refusal:
            self._parts.events[f"refused_{refusal.status.name.lower()}"] += 1
            self._result(peer, query, refusal.status, text(refusal.reason), now)
        except Rejected as rejection:
            self._parts.events["refused_error"] += 1
            self._result(peer, query, Status.BYTES, rejection.reply, now)
        except NotHere as cause:
            asker, resume = (
                (peer, query.request_id),
                partial(self._resume, cause, query, message, peer),
            )
            if not self._parts.arrivals.hold(cause, asker, len(message), resume, now):
                resume(False, now)

    def _resume(
        self, cause: NotHere, query: Query, message: bytes, peer: Peer, over: bool, now: float
    ) -> None:
        if not over:
            self._result(peer, query, Status.BUSY, text(cause.reason), now)
            return
        try:
            self._serve(query, message, peer, True, now)
        except WireError:
            self._parts.events["malformed"] += 1
            self._result(peer, query, Status.ERROR, b"the request is malformed", now)

    def _on_request(
        self, query: Query, message: bytes, peer: Peer, passed: bool, now: float
    ) -> None:
        parts, op = self._parts, query.op
        if op >= _VALUE:
            raise WireError(f"op {op} is not a request")
        state = parts.ownership.states[token_of(query.key_id)]
        if state != SERVED and op != Op.LAYOUT:
            if state == FOREIGN:
                self._on_foreign(query, message, peer, passed, now)
                return
            parts.arrivals.require_handover(query.key_id)
        if op == _GET:
            self.reads.on_get(query, message, peer, passed, now)
        elif op == _COMMAND:
            self.commands.on_command(query, message, peer, now)
        elif op == Op.INSPECT:
            self.commands.on_inspect(query, message, peer, now)
        elif op == Op.EXECUTE:
            self.commands.on_execute(query, message, peer, now)
        elif op == Op.LAYOUT:
            self._result(peer, query, Status.BYTES, parts.ownership.layout, now)
        elif op == Op.LOCATE:
            parts.gate.check_open(now)
            self._result(peer, query, Status.LOCATED, b"", now)
        else:
            raise Refusal(Status.ERROR, f"{parts.name} does not know op {op}; upgrade it")

    def _on_foreign(
        self, query: Query, message: bytes, peer: Peer, passed: bool, now: float
    ) -> None:
        """The client or its leaf has yet to hear of a move, or a replica has asked it to come."""
        parts = self._parts
        if isinstance(peer, int):
            if not self.reads.keep_promise(query, peer, now):
                parts.answers.redirect(peer, query)
        elif passed:
            raise Refusal(Status.BUSY, f"the request reached {parts.name}, not the key's server")
        else:
            parts.events["passed_to_owners"] += 1
            parts.answers.pass_on(message, peer, parts.ownership.address_of(token_of(query.key_id)))

    def _on_forward(self, forward: wire.Forward, sender: Address, now: float) -> None:
        query = wire.unpack_query(forward.message)
        if sender[0] not in self._parts.ownership.peers:
            raise WireError("only a server may pass a request on")
        if forward.digest:
            self.reads.on_salted(forward, query, sender, now)
        else:
            self._serve(query, forward.message, forward.client, True, now)
