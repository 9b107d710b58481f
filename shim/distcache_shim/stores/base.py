"""What the shim asks of a store, and what it gets back.

Keys have their full names, except in the commands of a `Relay`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, Protocol

from distcache_core.commands import CommandTable
from distcache_core.controller_api import StoreFacts


class Fetch(NamedTuple):
    """Reads a key's value. Yields `Fetched`, `Refused` or `Failed`."""

    key: bytes
    for_copy: bool = False
    """Whether to find its time to live too, and to have `Changes` tell of its next change."""


class Changes(NamedTuple):
    """Asks which keys have changed since they were last fetched for a copy. Yields `Changed` or
    `Failed`."""

    touch: Sequence[bytes] = ()
    """Keys that the store is to count as read."""


class Changed(NamedTuple):
    keys: Collection[bytes] = ()
    is_whole: bool = False
    """If not, any key may have changed that was fetched before this."""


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
    writes: bool = False
    database: int = 0
    follows: tuple[bytes, int] | None = None
    """A key whose changes the store is to look out for from now on, and a number for this time."""
    doubts: Sequence[tuple[bytes, int]] = ()
    """The transaction runs only if the store knows each of these unchanged since such a time."""


class Examine(NamedTuple):
    """Reads one key in several ways. Yields `Examined`, `Refused` or `Failed`."""

    key: bytes
    reads: Sequence[Fetch | Relay]
    for_copy: bool = False
    """As for a `Fetch`."""


class Examined(NamedTuple):
    outcomes: Sequence[Outcome]
    ttl_s: float = float("inf")
    """As in `Fetched`. It ends when a field of a hash expires, too."""


class Survey(NamedTuple):
    """Yields `Surveyed` or `Failed`."""

    for_moves: bool = False
    """Whether to find out what only moves need, which may leave traces in the store."""
    databases: int = 1


class Surveyed(NamedTuple):
    facts: StoreFacts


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


Operation = Fetch | Execute | Relay | Examine | Survey | Changes
Outcome = Fetched | Executed | Examined | Refused | Failed | Surveyed | Changed
REPLACED = Failed("the store has been restarted, and the shim checks what it has lost", False)


RAN_TOO_LONG = b"-ERR the command ran, but its reply "


def reply_too_long(size: int, limit: int) -> bytes:
    return (
        b"%bof %d bytes is over the %d that this fabric's max_value_bytes allows. Ask for it in "
        b"parts\r\n" % (RAN_TOO_LONG, size, limit)
    )


class Store(Protocol):
    trouble: str | None
    """Why the last batch failed, or None if it did not."""
    table: CommandTable | None
    """The commands that it can relay, once it has been reached."""
    is_patient: Callable[[], bool]
    """Is asked, whenever a reply is overdue, whether to go on waiting for it."""

    def descriptor(self, pinned_to: str) -> tuple[int, int, int] | None:
        """A connection that awaits no reply, with its version of RESP and its database, if the lane
        may use it."""

    def changes_descriptor(self) -> tuple[int, Collection[bytes]] | None:
        """The connection on which Redis names the changes to cached keys, and those that it has
        named so far; if it has missed none and the lane may use it."""

    def catch_up(self) -> None:
        """Reads what comes there, up to the reply to a PING that the lane has sent."""

    def resume(
        self, operations: Sequence[Fetch | Execute | Relay], replies: bytes, error: int
    ) -> Iterator[Outcome]:
        """`run`, for operations that the lane has sent. It has read so much of their replies, and
        the connection has failed with this errno unless it is 0."""

    def run(self, operations: Sequence[Operation], pinned_to: str = "") -> Iterator[Outcome]:
        """Yields one outcome for each operation, in order, and waits only for a bounded time.

        Operations take effect in order, across batches too: one that `Failed` has taken effect
        before any later one, or never will. An empty batch checks that the store answers.
        With `pinned_to`, all but a `Survey` are `REPLACED` if the store has another identity.
        """

    def close(self) -> None: ...
