"""The work that moves ask of a store. It runs on connections and threads of its own.

Each job yields the result that its docstring names, or ends with one of these errors:

- `Unavailable`: the store gave no answer, or cannot give one yet. Any part may have been done.
- `Refused`: the store answered with an error.
- `Spoiled`: the store is no longer the one that the errand was meant for.

A *ledger* is a key in a move's target. That it exists says that the store has no old keys of the
moving tokens. A *mark* in it says that the target has the last word on a key, even if it lacks
that key. Being in the store, it goes back in time together with the keys that it speaks of.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

from distcache_core.databases import split_name
from distcache_core.errors import Error
from distcache_core.peer_api import Parcel

Result = TypeVar("Result")
LedgerState = Literal["missing", "open", "sealed"]


class Spoiled(Error):
    """The store has been restarted or replaced, or has lost the move's ledger."""


class Job(Generic[Result]):
    """Jobs take effect in order, and one that failed does so before any later one, or never."""


class LargeJob(Job[Result]):
    """One that may take minutes. These keep an order of their own, and hold up no other job."""


class Errand(NamedTuple):
    job: Job[Any]
    on: str = ""
    """The identity that the store must have, if any."""
    not_on: str = ""
    """That of the move's other store. Were it this one too, the move would delete every key."""
    databases: int = 1
    """How many of the store's are the fabric's."""


class Walked(NamedTuple):
    keys: list[bytes]
    cursor: int
    share: float
    """Roughly how much of the store the walk has gone over."""


@dataclass(frozen=True)
class Walk(Job[Walked]):
    """Lists some keys, as SCAN does: a walk from cursor 0 back to 0 meets each key that was there
    throughout. A cursor that is no longer good is `Refused`."""

    cursor: int
    count: int
    """About how many of the store's keys to go over."""
    tag: bytes | None = None
    """With it, keys that do not contain `{tag}` may be left out."""
    ledger: bytes = b""
    """With it, the keys that this has marked are listed too."""
    pick: Callable[[list[bytes]], list[bytes]] = list
    """Chooses the keys to list. It runs beside the shim's logic, and so must not look at that."""
    tokens: tuple[int, int] | None = None
    """The first and last token of the keys that it would pick, which an `Index` may have."""


@dataclass(frozen=True)
class Index(Job[float]):
    """Takes a step in listing the store's keys by token and hash tag. Yields how far
    that is, and 1 at the end. The store has one index, which serves one move after another."""

    frozen_for: int = 0
    """The number of the move whose keys have stopped changing, if there is one."""
    follows: bool = False
    """Whether new keys are to be added, for a move that is yet to begin. With neither this nor a
    move, the index is dropped."""
    ledger: bytes = b""
    tokens_of: Callable[[Sequence[bytes]], list[int]] | None = None
    every_key: bool = False
    """Whether a new index is to have the keys without a tag too, and so to serve a `Walk`."""


@dataclass(frozen=True)
class Exported:
    parcels: list[Parcel]
    covered: int
    """How many of the keys it dealt with, from the first on, and then of those in `tagged`."""
    tagged: dict[bytes, tuple[bytes, ...]] = field(default_factory=dict)
    """All keys of each tag. A tag is left out if it has many, or while the index is not whole."""
    written: list[bytes] = field(default_factory=list)
    """Those that the ledger has marked."""
    large: list[bytes] = field(default_factory=list)
    """Those left for `Dump`."""
    refused: dict[bytes, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Export(Job[Exported]):
    """Reads keys of any type, and leaves them as they are."""

    keys: Sequence[bytes]
    max_bytes: int
    """It stops before the key that would pass this, unless that is the first one that exists."""
    tags: Sequence[bytes] = ()
    ledger: bytes = b""
    needs_ledger: bool = False
    """Whether, without that ledger, all keys are old ones and count as missing."""
    whole: bool = False
    """Whether large keys come as parcels too."""


class Dumped(NamedTuple):
    parcel: Parcel | None
    """Without its content. None if the key does not exist."""
    pieces: Sequence[bytes] = ()


@dataclass(frozen=True)
class Dump(LargeJob[Dumped]):
    """Reads one large key, in pieces."""

    key: bytes
    needs_ledger: bytes = b""


@dataclass(frozen=True)
class Age:
    """A bound on the time since an export."""

    seconds: float = 0.0
    taken_at: float | None = None
    """By the monotonic clock. The time that a job then waits for the store counts too."""

    def now(self) -> float:
        return self.seconds + (0 if self.taken_at is None else time.monotonic() - self.taken_at)


@dataclass(frozen=True)
class Stage(LargeJob[None]):
    """Stores a large key under a name that no client uses, so that a late one does no harm."""

    name: bytes
    parcel: Parcel
    pieces: Sequence[bytes]
    age: Age


class Admitted(NamedTuple):
    lacking: list[bytes]
    """Those that must be fetched from the source first."""
    refused: dict[bytes, str]
    unmarked: dict[bytes, str]
    """Those that are settled, but whose marks were refused."""
    stored: tuple[int, int] = (0, 0)
    """How many of the parcels it took, and their bytes."""


@dataclass(frozen=True)
class Admit(Job[Admitted]):
    """Settles keys at a move's target. One that exists there, or is marked, stays as it is."""

    ledger: bytes
    keys: Sequence[bytes]
    to_mark: Collection[bytes] = ()
    """Those of the keys that are about to be written. Each is marked once it is settled."""
    fetched: bool = False
    """Whether the source has answered for the keys, with the following or with nothing."""
    parcels: Sequence[Parcel] = ()
    age: Age = Age()
    staged: Mapping[bytes, bytes] = field(default_factory=dict)
    """By key, its name in `Stage`."""
    takes_back: bool = False
    """Whether a key that exists here may be older than the source's, until that has answered."""
    newer: Collection[bytes] = ()
    """Those that the source has then found so. Each is replaced, or deleted, and marked."""
    mends: bool = False
    """As for `Ledger`."""


@dataclass(frozen=True)
class Ledger(Job[LedgerState]):
    """Yields a ledger's state, after opening or sealing it if that is asked for."""

    name: bytes
    change: Literal["open", "seal"] | None = None
    mends: bool = False
    """Whether one that is missing can only have been evicted or deleted. It is then made again,
    with the marks that are remembered."""


@dataclass(frozen=True)
class Functions(Job[bytes]):
    """Adds those that the store lacks of another's functions. Yields those that it had."""

    add: bytes = b""


class Saving(NamedTuple):
    trouble: str | None = None
    """Why it may take long. None while the store is at work."""


@dataclass(frozen=True)
class Save(Job[Saving | None]):
    """Takes a step in making all that the store now has outlive a restart and a failover. Yields
    None at the end."""

    ticket: int
    """The same in each step, and new for each save."""
    to_disk: bool


@dataclass(frozen=True)
class Discard(Job[int]):
    """Deletes keys, and yields how many existed."""

    keys: Sequence[bytes]
    ledger: bytes = b""
    """One that is to forget its marks of them."""


class Porter(Protocol):
    """One connection to a store, for errands. One thread at a time may use it."""

    def run(self, errand: Errand) -> object:
        """Waits only for a bounded time. Raises the errors above."""

    def close(self) -> None: ...


def shown(key: bytes) -> str:
    """A key's name, fit for a message."""
    database, key = split_name(key)
    return (
        repr(key[:100])[1:] + "..." * (len(key) > 100) + f" of database {database}" * (database > 0)
    )


def cannot_move(key: bytes, cause: object) -> str:
    return f"key {shown(key)} cannot move: {cause}"
