"""What the shim's logic wants done. The shell, or a simulation, takes it and does it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from distcache_core.errors import Error
from distcache_core.rpc import Method
from distcache_shim.stores.base import Operation, Outcome
from distcache_shim.stores.errands import Errand

CALL_TIMEOUT_S = 1.0
NEVER = float("inf")
LONG_AGO = float("-inf")

Address = tuple[str, int]
Datagram = tuple[bytes, Address]
Peer = Address | int
"""A datagram's address, or the number of a stream."""

OnOutcome = Callable[[Outcome, float], None]
OnResult = Callable[[object, float], None]
_Request = TypeVar("_Request")
_Answer = TypeVar("_Answer")


class PeerCall(NamedTuple):
    server: str
    method: Method[Any, Any]
    request: object
    timeout_s: float
    done: Callable[[Any, float], None]


class Effects:
    def __init__(self) -> None:
        self.messages: list[tuple[Peer, bytes]] = []
        self.operations: list[tuple[Operation, OnOutcome]] = []
        """To be run in this order, and each callback called with the outcome and the time."""
        self.databases = 1
        """How many of the store's the errands are to cover."""
        self.pinned_to = ""
        """If it is set, the operations are to fail on any store but the one of this identity."""
        self.errands: list[tuple[Errand, OnResult]] = []
        """Work on the store that is kept off the connection which serves clients."""
        self.calls: list[PeerCall] = []

    def send(self, peer: Peer, message: bytes) -> None:
        self.messages.append((peer, message))

    def ask_store(self, operation: Operation, done: OnOutcome) -> None:
        self.operations.append((operation, done))

    def run_errand(self, errand: Errand, done: OnResult) -> None:
        """`done` is called once, with the job's result or with the `Error` that ended it."""
        self.errands.append((errand._replace(databases=self.databases), done))

    def call(
        self,
        server: str,
        method: Method[_Request, _Answer],
        request: _Request,
        timeout_s: float,
        done: Callable[[_Answer | Error, float], None],
    ) -> None:
        """Calls another shim. `done` is called once. A call that failed may yet arrive."""
        self.calls.append(PeerCall(server, method, request, timeout_s, done))

    def take_calls(self) -> list[PeerCall]:
        calls, self.calls = self.calls, []
        return calls

    def take_errands(self) -> list[tuple[Errand, OnResult]]:
        errands, self.errands = self.errands, []
        return errands

    def take_messages(self) -> list[tuple[Peer, bytes]]:
        messages, self.messages = self.messages, []
        return messages

    def take_operations(self) -> list[tuple[Operation, OnOutcome]]:
        operations, self.operations = self.operations, []
        return operations
