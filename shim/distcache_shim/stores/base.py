"""What the shim asks of a store, and what it gets back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol


class Fetch(NamedTuple):
    """Reads a key's value. Yields `Fetched`, `Refused` or `Failed`."""

    key: bytes
    with_ttl: bool = False


class Execute(NamedTuple):
    """Runs a command. Yields `Executed`, `Refused` or `Failed`."""

    arguments: Sequence[bytes]


class Fetched(NamedTuple):
    value: bytes | None
    ttl_s: float = float("inf")
    """How long the value lives at least, counted from before the fetch was handed over."""


class Executed(NamedTuple):
    reply: bytes | int | None


class Refused(NamedTuple):
    """The store answered with an error, and changed nothing."""

    reason: str


class Failed(NamedTuple):
    """The store gave no answer, or cannot give one yet."""

    reason: str
    maybe_applied: bool


Operation = Fetch | Execute
Outcome = Fetched | Executed | Refused | Failed


class Store(Protocol):
    trouble: str | None
    """Why the last batch failed, or None if it did not."""

    def run(self, operations: Sequence[Operation]) -> Iterator[Outcome]:
        """Yields one outcome for each operation, in order, and waits only for a bounded time.

        Operations take effect in order, across batches too: one that `Failed` has taken effect
        before any later one, or never will. An empty batch checks that the store answers.
        """

    def close(self) -> None: ...
