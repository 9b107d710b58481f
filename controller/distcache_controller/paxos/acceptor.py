"""The half of Paxos that remembers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random

from distcache_controller.messages import NO_BALLOT, Answer, Ballot, Behind, Chosen, Entry, Request

NOTHING = Entry(revision=0, value=b"", voters={}, author=0)


@dataclass(frozen=True)
class AcceptorState:
    """All that a replica keeps on disk."""

    name: str
    incarnation: int
    """Drawn when the state is made. Votes count only from the incarnation that the voters name."""
    chosen: Entry = NOTHING
    """The newest revision known to be decided. The fields below are about the one after it."""
    promised: Ballot = NO_BALLOT
    accepted_in: Ballot = NO_BALLOT
    accepted: Entry | None = None

    @staticmethod
    def new(name: str, random: Random) -> AcceptorState:
        return AcceptorState(name, random.getrandbits(62) + 1)


class Acceptor:
    """`save` must have the state on disk when it returns. When it raises, nothing has changed."""

    def __init__(self, state: AcceptorState, save: Callable[[AcceptorState], object]) -> None:
        self.state = state
        self._save = save

    def learn(self, entry: Entry) -> None:
        if entry.revision > self.state.chosen.revision:
            self._become(AcceptorState(self.state.name, self.state.incarnation, entry))

    def answer(self, request: Request) -> Answer | Behind | Chosen:
        if request.after < self.state.chosen.revision:
            return Chosen(self.state.chosen)
        if request.after > self.state.chosen.revision:
            return Behind(request.after)
        ballot = request.ballot
        if request.phase == "prepare" and self.is_free_for(ballot):
            self._become(replace(self.state, promised=ballot))
        elif request.phase == "accept" and self.is_free_for(ballot):
            self._become(
                replace(self.state, promised=ballot, accepted_in=ballot, accepted=request.entry)
            )
        state = self.state
        accepted = state.accepted if request.phase == "prepare" else None
        return Answer(
            request.phase,
            request.after,
            ballot,
            state.incarnation,
            state.promised,
            state.accepted_in,
            accepted,
        )

    def is_free_for(self, ballot: Ballot) -> bool:
        """The promise: no part in a ballot below one that has been prepared."""
        return ballot >= self.state.promised

    def _become(self, state: AcceptorState) -> None:
        if state != self.state:
            self._save(state)
            self.state = state
