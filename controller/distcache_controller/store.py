"""The interface to where the map is kept: one linearizable compare-and-swap register."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from distcache_controller.messages import PaxosMessage
from distcache_core.errors import Error

OPERATION_TIMEOUT_S = 3.0


@dataclass(frozen=True)
class Stored:
    revision: int
    """Names this write of the register; 0 before the first."""
    value: bytes


EMPTY = Stored(0, b"")


class StoreError(Error):
    """An operation failed. A swap may have taken effect all the same, or may yet."""


class Conflict(StoreError):
    """A swap did not take effect, because the register has another revision."""


class Store(Protocol):
    """No method blocks. One operation runs at a time, and `poll` ends it within a bounded time."""

    @property
    def backend(self) -> str: ...

    @property
    def known(self) -> Stored | None:
        """The newest contents that this replica knows of without asking, where it keeps any."""

    @property
    def voters(self) -> Mapping[str, int] | None:
        """The incarnation that may vote for each replica; None where replicas do not vote."""

    @property
    def incarnation(self) -> int:
        """Tells this replica from every other that has had its name but not its state."""

    def begin_read(self, now: float) -> None: ...

    def begin_swap(
        self, revision: int, value: bytes, now: float, voters: Mapping[str, int] | None = None
    ) -> None:
        """Writes the value, and new voters if given, when the register still has the revision."""

    def poll(self, now: float) -> Stored | StoreError | None:
        """The operation's result, once; None until there is one."""

    def receive(self, sender: str, message: PaxosMessage, now: float) -> None:
        """Takes a message from the same store on another replica."""
