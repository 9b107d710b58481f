"""What the shim's logic wants done. The shell, or a simulation, takes it and does it."""

from __future__ import annotations

from collections.abc import Callable

from distcache_shim.stores.base import Operation, Outcome

Address = tuple[str, int]
Peer = Address | int
"""A datagram's address, or the number of a stream."""

OnOutcome = Callable[[Outcome, float], None]


class Effects:
    def __init__(self) -> None:
        self.messages: list[tuple[Peer, bytes]] = []
        self.operations: list[tuple[Operation, OnOutcome]] = []
        """To be run in this order, and each callback called with the outcome and the time."""

    def send(self, peer: Peer, message: bytes) -> None:
        self.messages.append((peer, message))

    def ask_store(self, operation: Operation, done: OnOutcome) -> None:
        self.operations.append((operation, done))

    def take_messages(self) -> list[tuple[Peer, bytes]]:
        messages, self.messages = self.messages, []
        return messages

    def take_operations(self) -> list[tuple[Operation, OnOutcome]]:
        operations, self.operations = self.operations, []
        return operations
