"""The calls on shims: agents' to get keys cached, and the operator's."""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache_core.rpc import Empty, Method
from distcache_core.wire import MAX_CACHED_BYTES, Place

MAX_BATCH = 4096
MAX_KEEP_OUT_S = 86400.0
MAX_NAME_BYTES = 256


@dataclass(frozen=True)
class Inquiry:
    """A switch has found these keys hot. To agents, a view is a key like any other."""

    key_ids: tuple[bytes, ...]


@dataclass(frozen=True)
class KeyFacts:
    key_id: bytes
    value_bytes: int
    """The size at the last read: 0 for no value, and over 128 for anything that is not to be
    cached in one entry."""
    writes_per_s: float
    part_bytes: tuple[int, ...] = ()
    """For a view that may be cached in several entries, the size of each."""
    reads: int | None = None
    """How often such a view has lately been read, unless it has a copy somewhere."""
    view_of: bytes = b""
    """For a command's view, its key's id."""

    @property
    def fits(self) -> bool:
        return self.value_bytes <= MAX_CACHED_BYTES or bool(self.part_bytes)


@dataclass(frozen=True)
class Offer:
    nonce: int
    """Good for one `Placement`, so that no ticket is ever taken up twice."""
    keys: tuple[KeyFacts, ...]
    """Those of the inquiry's keys that the shim has lately been asked for more than once."""
    leases: tuple[int, ...] | None = None
    """The tickets of the shared leases that it renews in this switch. None from a shim of the
    first release, which renews each copy's own."""
    reads_per_round: float = 8.0
    """How many requests have lately shared a round with the store. A lone one costs the most."""


@dataclass(frozen=True)
class Placement:
    """The agent has made empty entries for these keys; the shim is to fill and renew them."""

    nonce: int
    places: tuple[tuple[bytes, Place], ...]
    leases: tuple[int, ...] = ()
    """The tickets of the shared leases that the places' tickets name by their numbers."""
    new_leases: tuple[Place, ...] = ()
    """The entries of those that the shim is to take up."""
    further_parts: dict[int, tuple[Place, ...]] = field(default_factory=dict)
    """By the ticket of a view's first part, the entries for its others."""


@dataclass(frozen=True)
class Taken:
    tickets: tuple[int, ...]
    """The entries that the shim took up. The others will never be filled."""


@dataclass(frozen=True)
class Audit:
    """Asks which of the calling switch's entries the shim still keeps up."""

    ended: tuple[int, ...] = ()
    """The tickets that the agent has taken out of the switch since it last asked."""
    ticket_sum: int | None = None
    """That of the copies that it expects."""


@dataclass(frozen=True)
class Holdings:
    tickets: tuple[int, ...]
    writes_per_s: dict[int, float]
    """By ticket, for the keys that are being written."""
    as_expected: bool = False
    """The tickets have the agent's sum, and are left out."""
    keeping_is_free: bool = False
    """Whether a copy costs it nothing while nobody writes the key."""


@dataclass(frozen=True)
class Leftovers:
    """What the shim has found in its store of keys that are not its server's. It serves none."""

    purged: int = 0
    """How many it last deleted. Purges within a minute of each other count as one."""
    purged_ago_s: float = 0.0
    kept: int = 0
    """How many the last search left alone: keys of tokens that the server is not known ever to
    have had, which may be somebody's only copy."""
    example: str = ""
    """The name of one that it kept."""
    searches: int = 0
    """How many have ended since the shim started."""
    share: float | None = None
    """How far the search under way is, if there is one."""
    trouble: str | None = None


@dataclass(frozen=True)
class Purge:
    """Starts a search for leftovers afresh. It is over once `searches` has passed the answer's."""

    everything: bool = False
    """Whether to delete those too that a search otherwise keeps."""


@dataclass(frozen=True)
class ShimStatus:
    healthy: bool
    sentence: str
    map_version: int = 0
    cached_keys: int = 0
    events: dict[str, int] = field(default_factory=dict)
    """Counts since the shim started; `reads` and `writes` are its load."""
    replicated_keys: int = 0
    """Its own keys that other servers help to answer."""
    replicas: int = 0
    """Other servers' values that it holds."""
    rebalancing: str = ""
    """Its last decision on boundaries."""
    store_identity: str = ""
    """Names its store's process. No two servers may have the same."""
    store_refusal: str = ""
    """What its store answers writes with, if it refuses them. The first word is the error's code:
    `READONLY`, `OOM`, `MISCONF`, `NOREPLICAS`, or `PAUSED` for writes that get no answer."""
    leftovers: Leftovers = Leftovers()


@dataclass(frozen=True)
class Describe:
    key_ids: tuple[bytes, ...]
    uncached: int = 0
    """How many keys to add that switches keep reporting as hot, and that cannot be cached."""


@dataclass(frozen=True)
class CopyState:
    switch: str
    ticket: int
    state: str
    """`serving`, `filling`, `invalidating` or `silent`."""
    lease_s: float
    """How much longer the switch may serve it with no further word."""


@dataclass(frozen=True)
class KeyState:
    key_id: bytes
    name: bytes | None
    """The start of the key, or None if the shim was not lately asked for it."""
    key_bytes: int = 0
    value_bytes: int = 0
    """The size of its value, or of a view's answer; `views.UNFIT_BYTES` for an error."""
    writes_per_s: float = 0.0
    kept_out_s: float = 0.0
    copies: tuple[CopyState, ...] = ()
    """Of a view in parts, those of the first."""
    command: tuple[bytes, ...] = ()
    """For a command's view, its name and the start of its arguments behind the key."""
    protocol: int = 0
    """For a command's view, its version of RESP."""
    view_ids: tuple[bytes, ...] = ()
    """For a key, those of its views that have copies."""
    is_crowded_out: bool = False
    """Whether it is a view of a key that has as many as it may."""
    is_withheld: bool = False
    """Whether the store cannot tell for how long its reply holds."""


@dataclass(frozen=True)
class KeyStates:
    keys: tuple[KeyState, ...]
    uncached: tuple[KeyState, ...] = ()


@dataclass(frozen=True)
class KeepOut:
    """No switch is to get a new copy of these keys for a time. 0 ends an earlier such order."""

    key_ids: tuple[bytes, ...]
    seconds: float


INQUIRE = Method("Shim/Inquire", Inquiry, Offer, ("agent",))
PLACE = Method("Shim/Place", Placement, Taken, ("agent",))
AUDIT = Method("Shim/Audit", Audit, Holdings, ("agent",))
SHIM_STATUS = Method("Shim/Status", Empty, ShimStatus, ("operator",))
DESCRIBE = Method("Shim/Describe", Describe, KeyStates, ("operator",))
KEEP_OUT = Method("Shim/KeepOut", KeepOut, Empty, ("operator",))
PURGE = Method("Shim/Purge", Purge, Leftovers, ("operator",))
