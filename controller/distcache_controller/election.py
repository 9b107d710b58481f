"""Who leads. Nothing here is needed for safety: the lead is taken by a swap of the register."""

from __future__ import annotations

from collections.abc import Callable, Collection
from math import inf

from distcache_controller.messages import Announce, Canvass, Message, Support

ANNOUNCE_S = 0.25
LEADER_TIMEOUT_S = 1.25
"""The silence after which followers give a leader up, and a leader its followers."""
STAGGER_S = 0.25
_DOUBT_S = LEADER_TIMEOUT_S - 2 * ANNOUNCE_S


class Election:
    """A replica stands only when a majority hears no leader, so one cut off disturbs none."""

    def __init__(self, name: str, send: Callable[[str, Message], object], now: float) -> None:
        self.term = 0
        self.leading = False
        self._name = name
        self._send = send
        self._leader: str | None = None
        self._heard_at = now - LEADER_TIMEOUT_S
        self._due = -inf
        self._backers: dict[str, float] = {}
        """When each peer last supported our candidacy or acknowledged our lead."""

    def leader(self, now: float) -> str | None:
        if self.leading:
            return self._name
        return self._leader if now - self._heard_at < LEADER_TIMEOUT_S else None

    def assured_s(self, now: float) -> float:
        """For how much longer a follower is sure that its leader lives."""
        return 0.0 if self.leading else max(self._heard_at + _DOUBT_S - now, 0.0)

    def follow(self, leader: str, term: int, now: float) -> None:
        """Takes word of another replica's lead, unless it is of an earlier term."""
        if term > self.term or (term == self.term and not self.leading):
            self.term, self.leading, self._backers = term, False, {}
            self._leader, self._heard_at = leader, now

    def lead(self, term: int, now: float) -> None:
        self.term, self.leading, self._backers = term, True, {}
        self._leader, self._heard_at, self._due = self._name, now, now

    def resign(self, now: float) -> None:
        """Gives up the lead or a candidacy. The others get a moment to do better."""
        if self.leading or self._leader is None:
            self._leader, self._heard_at = None, now - LEADER_TIMEOUT_S
        self.leading, self._backers, self._due = False, {}, now + ANNOUNCE_S

    def canvassed(self, sender: str, now: float) -> None:
        if not self.leading and (sender == self._leader or now - self._heard_at > _DOUBT_S):
            self._send(sender, Support())

    def supported(self, sender: str, now: float) -> None:
        if self.leader(now) is None:
            self._backers[sender] = now

    def acknowledged(self, sender: str, term: int, now: float) -> None:
        if self.leading and term == self.term:
            self._backers[sender] = now

    def backers(self, now: float) -> set[str]:
        recent = (name for name, at in self._backers.items() if now - at < LEADER_TIMEOUT_S)
        return {self._name, *recent}

    def announce(self, peers: Collection[str], word: Announce, now: float, news: bool) -> None:
        if news or now >= self._due:
            self._broadcast(peers, word, now)

    def is_abandoned(self, electors: Collection[str], now: float) -> bool:
        """Whether a leader has been without a majority for too long."""
        return now - self._heard_at > LEADER_TIMEOUT_S and not self._has_majority(electors, now)

    def canvass(self, electors: Collection[str], now: float) -> bool:
        """Asks for support when it is our turn, and says whether a majority has given it."""
        queue = sorted({self._name, *electors} - {self._leader})
        if now - self._heard_at < LEADER_TIMEOUT_S + STAGGER_S * queue.index(self._name):
            return False
        if now >= self._due:
            self._broadcast(electors, Canvass(), now)
        elif not self._backers:
            return False
        return self._has_majority(electors, now)

    def _has_majority(self, electors: Collection[str], now: float) -> bool:
        return 2 * len(self.backers(now).intersection(electors)) > len(electors)

    def _broadcast(self, peers: Collection[str], message: Message, now: float) -> None:
        self._due = now + ANNOUNCE_S
        for peer in peers:
            if peer != self._name:
                self._send(peer, message)
