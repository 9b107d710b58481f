"""What the shim asks of a store, and what it gets back."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from distcache_core import resp
from distcache_core.commands import CommandTable
from distcache_core.controller_api import StoreFacts
from distcache_core.peer_api import Parcel


class Fetch(NamedTuple):
    """Reads a key's value. Yields `Fetched`, `Refused` or `Failed`."""

    key: bytes
    with_ttl: bool = False


class Execute(NamedTuple):
    """Runs a command. Yields `Executed`, `Refused` or `Failed`."""

    arguments: Sequence[bytes]


class Relay(NamedTuple):
    """Runs commands, and yields `Executed` with the reply as RESP, errors too; or `Failed`."""

    commands: Sequence[Sequence[bytes]]
    protocol: int = 2
    max_reply_bytes: int = 1 << 30
    transaction: bool = False
    watched: Sequence[tuple[bytes, bool]] = ()
    """The transaction runs only if each of these keys exists, or does not, as given."""
    aborted: bool = False
    """The transaction is not to run, and is answered as one whose watched key has changed."""


class Survey(NamedTuple):
    """Yields `Surveyed` or `Failed`."""

    with_code: bool = False


class Walk(NamedTuple):
    """Lists some keys, as SCAN does: a walk from cursor 0 back to 0 meets each key that was there
    throughout. Yields `Walked`, `Refused` if the cursor is no longer good, or `Failed`."""

    cursor: int
    count: int  # type: ignore[assignment]  # It hides the method of tuples.
    """About how many of the store's keys to go over."""
    tag: bytes | None = None
    """With it, keys that do not contain `{tag}` may be left out."""


class Export(NamedTuple):
    """Reads keys of any type, and leaves them as they are. Yields `Exported`, `Refused` or
    `Failed`."""

    keys: Sequence[bytes]
    max_bytes: int
    """It stops before the key that would pass this, unless that is the first one that exists."""


class Import(NamedTuple):
    """Stores what a store of the same kind has exported, over whatever the keys hold. Yields
    `Executed`; or `Refused` or `Failed`, with any part of it done."""

    parcels: Sequence[Parcel]
    age_s: float = 0.0
    """The export was no longer ago than this."""
    code: bytes = b""
    """From `Surveyed`. Functions that this store lacks are added."""
    aged_at: float | None = None
    """When that age was taken, by the monotonic clock; by default, as the store is handed this."""

    def age_now(self, handed_at: float) -> float:
        return self.age_s + time.monotonic() - (handed_at if self.aged_at is None else self.aged_at)


class Discard(NamedTuple):
    """Deletes keys. Yields `Executed`; or `Refused` or `Failed`, with any part of it done."""

    keys: Sequence[bytes]


class Surveyed(NamedTuple):
    facts: StoreFacts
    code: bytes = b""
    """The store's functions, if they were asked for."""


class Walked(NamedTuple):
    keys: list[bytes]
    cursor: int
    share: float
    """Roughly how much of the store the walk has gone over."""


class Exported(NamedTuple):
    parcels: list[Parcel]
    covered: int
    """How many of the keys it dealt with, from the first on. One with no parcel does not exist."""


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


Transfer = Survey | Walk | Export | Import | Discard
Operation = Fetch | Execute | Relay | Transfer
Outcome = Fetched | Executed | Refused | Failed | Surveyed | Walked | Exported


def reply_too_long(size: int, limit: int) -> bytes:
    return resp.error(
        f"the command ran, but its reply of {size} bytes is over the {limit} that this fabric's "
        "max_value_bytes allows. Ask for it in parts"
    )


def shown(key: bytes) -> str:
    """A key's name, fit for a message."""
    return repr(key[:100])[1:] + "..." * (len(key) > 100)


class Store(Protocol):
    trouble: str | None
    """Why the last batch failed, or None if it did not."""
    table: CommandTable | None
    """The commands that it can relay, once it has been reached."""
    descriptor: int | None
    """A connection that speaks plain RESP and awaits no reply, which the lane may use."""

    def resume(
        self, operations: Sequence[Fetch | Execute], replies: bytes, error: int
    ) -> Iterator[Outcome]:
        """`run`, for operations that the lane has sent. It has read so much of their replies, and
        the connection has failed with this errno unless it is 0."""

    def run(self, operations: Sequence[Operation]) -> Iterator[Outcome]:
        """Yields one outcome for each operation, in order, and waits only for a bounded time.

        Operations take effect in order, across batches too: one that `Failed` has taken effect
        before any later one, or never will. An empty batch checks that the store answers.
        """

    def close(self) -> None: ...
