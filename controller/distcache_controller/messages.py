"""What replicas say to each other. Any message may be lost, repeated or overtaken."""

from __future__ import annotations

from typing import Literal

from msgspec import Struct

from distcache_core.controller_api import ShimReport, SwitchReport
from distcache_core.ownership import Claim

Ballot = tuple[int, int]
"""A round, and a random number that makes it one attempt's alone."""
NO_BALLOT: Ballot = (0, 0)

Phase = Literal["peek", "prepare", "accept"]


class Entry(Struct, frozen=True):
    """One revision of the register."""

    revision: int
    value: bytes
    voters: dict[str, int]
    """The replicas that decide the next revision, each with its incarnation."""
    author: int
    """The random number of the swap that proposed it."""


class Request(Struct, frozen=True, tag=True):
    """A proposer's question about the revision that follows `after`."""

    phase: Phase
    after: int
    ballot: Ballot
    entry: Entry | None = None


class Answer(Struct, frozen=True, tag=True):
    """An acceptor's state after a request, whose first three fields it repeats."""

    phase: Phase
    after: int
    ballot: Ballot
    incarnation: int
    promised: Ballot
    accepted_in: Ballot
    accepted: Entry | None
    """Sent only in answer to `prepare`."""


class Behind(Struct, frozen=True, tag=True):
    """The acceptor has not learned the revision `after`, and so cannot vote on the next."""

    after: int


class Chosen(Struct, frozen=True, tag=True):
    entry: Entry


class Announce(Struct, frozen=True, tag=True):
    """The leader is alive, and the store has this revision."""

    term: int
    revision: int
    dispute: str | None = None
    """Why it makes no change of ownership."""


class Relayed(Struct, frozen=True):
    """A heartbeat that reached a replica other than the leader."""

    age_s: float
    applied_version: int
    report: SwitchReport | None
    shim: ShimReport | None = None


class Testimony(Struct, frozen=True):
    """The word of a node that does not agree with the map of a replica other than the leader."""

    claim: Claim
    map: bytes | None = None


class Ack(Struct, frozen=True, tag=True):
    term: int
    incarnation: int
    heard: dict[str, Relayed]
    testimonies: dict[str, Testimony] = {}


class Canvass(Struct, frozen=True, tag=True):
    """The sender hears no leader. Does the receiver?"""


class Support(Struct, frozen=True, tag=True):
    """Nor does the sender of this."""


PaxosMessage = Request | Answer | Behind | Chosen
Message = PaxosMessage | Announce | Ack | Canvass | Support
