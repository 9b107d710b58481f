"""The calls by which a shim takes over another's keys, or gets a value that it is to replicate.

A target names its store in each call, by its identity. One that does not is of the first release,
which keeps no ledger, has each key deleted as it takes it, and takes large keys whole.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

from distcache_core.rpc import Empty, Method

MAX_PARCEL_BYTES = 512 << 20
"""The largest key that can move, which is also the most that Redis takes in one argument."""


@dataclass(frozen=True)
class Parcel:
    """A key as it travels."""

    key: bytes
    content: bytes
    """In the store's own form, with the type."""
    ttl_ms: int | None = None
    expires_ms: int | None = None
    """The same moment by the source's wall clock."""

    def expiry_ms(self, now_ms: int, age_s: float) -> int | None:
        """When the key is to expire by the target's wall clock, `age_s` or less after its export.

        That is exact if the two clocks agree, and off by at most `age_s` if they do not.
        """
        if self.ttl_ms is None or self.expires_ms is None:
            return None
        latest_ms = now_ms + self.ttl_ms
        return max(min(self.expires_ms, latest_ms), latest_ms - int(age_s * 1000) - 1)


@dataclass(frozen=True)
class Introduction:
    """The map with a move of the two shims, in case the controllers have reached only one."""

    map: bytes


@dataclass(frozen=True)
class Claim:
    """Asks a move's source whether it has stopped serving the tokens."""

    move: int
    store: str = ""


@dataclass(frozen=True)
class Handover:
    """No switch serves the source's copies of the keys, and it will never change them again."""

    receipts: tuple[tuple[bytes, int, bytes], ...]
    """The name, status and result of each of its latest writes to them."""
    memory_s: float
    """For how long back these are all that it took."""
    code: bytes
    """Its Redis functions."""
    durable: bool = False
    """Whether its store keeps the keys on disk."""
    sealed: bool = False
    """Whether it had finished the move that this one takes back, so that it alone has the keys."""
    released_to: str = ""
    """The identity of the store for which it has last deleted keys, and which alone has them."""


@dataclass(frozen=True)
class Listing:
    """Asks for the names of some of a move's keys that the source still has."""

    move: int
    cursor: int
    tag: bytes | None = None
    store: str = ""


@dataclass(frozen=True)
class Listed:
    keys: tuple[bytes, ...]
    cursor: int
    """0 at the end."""
    share: float
    runs_scripts: bool = False
    """The source does. The move is then to leave it most of its time."""


@dataclass(frozen=True)
class Pull:
    move: int
    keys: tuple[bytes, ...]
    max_bytes: int
    store: str = ""
    tags: tuple[bytes, ...] = ()
    """Hash tags whose keys are all wanted too."""


@dataclass(frozen=True)
class Pulled:
    parcels: tuple[Parcel, ...]
    covered: int
    """How many of the keys this deals with, from the first on, in the order of `with_tagged`."""
    tagged: dict[bytes, tuple[bytes, ...]] = field(default_factory=dict)
    """All keys of each tag. For one that is left out, a `Listing` must find them."""
    written: tuple[bytes, ...] = ()
    """Those that clients wrote or deleted here, during the move that this one takes back."""
    large: tuple[bytes, ...] = ()
    """Those to ask for in pieces."""
    refused: dict[bytes, str] = field(default_factory=dict)
    """Why a key cannot move."""


def with_tagged(keys: Sequence[bytes], tagged: Mapping[bytes, Sequence[bytes]]) -> list[bytes]:
    return list(dict.fromkeys(chain(keys, *tagged.values())))


@dataclass(frozen=True)
class PieceWanted:
    move: int
    key: bytes
    index: int
    store: str


@dataclass(frozen=True)
class Piece:
    parcel: Parcel | None
    """With only this piece as its content. None if the key does not exist."""
    pieces: int
    dump: float
    """The same for all pieces that fit together."""
    age_s: float


@dataclass(frozen=True)
class PieceGiven:
    piece: Piece | None
    """None while the store is still reading the key."""


@dataclass(frozen=True)
class Release:
    """The target no longer needs these keys, so the source is to delete them."""

    move: int
    keys: tuple[bytes, ...]
    store: str = ""


@dataclass(frozen=True)
class StoreClaim:
    """Before a shim deletes keys of another's tokens, it asks whether its store is that one's."""

    identity: str
    known_s: float
    """For how long the caller has known the store."""
    known_stores: dict[str, float] = field(default_factory=dict)
    """The same for each store that it has ever reached, by identity."""


@dataclass(frozen=True)
class ValueWanted:
    key_id: bytes


@dataclass(frozen=True)
class ValueGiven:
    value: bytes | None
    """None if the key is no longer replicated."""


INTRODUCE = Method("Peer/Introduce", Introduction, Empty, ("shim",))
CLAIM = Method("Peer/Claim", Claim, Handover, ("shim",))
LIST = Method("Peer/List", Listing, Listed, ("shim",))
PULL = Method("Peer/Pull", Pull, Pulled, ("shim",))
GIVE_PIECE = Method("Peer/GivePiece", PieceWanted, PieceGiven, ("shim",))
RELEASE = Method("Peer/Release", Release, Empty, ("shim",))
CONFIRM_STORE = Method("Peer/ConfirmStore", StoreClaim, Empty, ("shim",))
GIVE_VALUE = Method("Peer/GiveValue", ValueWanted, ValueGiven, ("shim",))
