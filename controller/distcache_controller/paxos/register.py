"""The half of Paxos that asks: reads and swaps, as a `Store`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from random import Random

from distcache_controller.messages import (
    NO_BALLOT,
    Answer,
    Behind,
    Chosen,
    Entry,
    PaxosMessage,
    Phase,
    Request,
)
from distcache_controller.paxos.acceptor import Acceptor, AcceptorState
from distcache_controller.store import OPERATION_TIMEOUT_S, Conflict, Stored, StoreError

RESEND_S = 0.25
_BACKOFF_S = (0.01, 0.2)


@dataclass
class _Operation:
    deadline: float
    swap: Entry | None
    """What a swap proposes; None for a read."""
    request: Request | None = None
    """None while it waits to try a higher ballot."""
    due: float = 0.0
    answers: dict[str, Answer] = field(default_factory=dict)
    offered: bool = False
    """Whether any acceptor may hold the swap's entry."""


class PaxosRegister:
    """One replica's proposer and acceptor.

    `founders` are the replicas of the fabric file. `send` must not call back into the register.
    `random` must not repeat itself after a restart.
    """

    backend = "paxos"

    def __init__(
        self,
        state: AcceptorState,
        founders: Iterable[str],
        save: Callable[[AcceptorState], object],
        send: Callable[[str, PaxosMessage], object],
        random: Random,
    ) -> None:
        self._name = state.name
        self._acceptor = Acceptor(state, save)
        self._founders = sorted(founders)
        self._send = send
        self._random = random
        self._round = 0
        self._operation: _Operation | None = None
        self._result: Stored | StoreError | None = None

    @property
    def known(self) -> Stored:
        return Stored(self._chosen.revision, self._chosen.value)

    @property
    def voters(self) -> Mapping[str, int]:
        return self._chosen.voters

    @property
    def incarnation(self) -> int:
        return self._acceptor.state.incarnation

    def begin_read(self, now: float) -> None:
        self._operation = _Operation(now + OPERATION_TIMEOUT_S, None)
        self._open(self._operation, "peek", now)

    def begin_swap(
        self, revision: int, value: bytes, now: float, voters: Mapping[str, int] | None = None
    ) -> None:
        if revision < self._chosen.revision:
            self._finish(Conflict("another replica has written since"))
        elif revision > self._chosen.revision:
            self._finish(StoreError(f"revision {revision} has not been read here"))
        else:
            entry = Entry(revision + 1, value, dict(voters or self.voters), self._draw())
            self._operation = _Operation(now + OPERATION_TIMEOUT_S, entry)
            self._open(self._operation, "prepare", now)

    def poll(self, now: float) -> Stored | StoreError | None:
        if operation := self._operation:
            if now >= operation.deadline:
                self._finish(StoreError(self._shortfall(operation)))
            elif now >= operation.due and operation.request:
                self._ask(operation, operation.request, now)
            elif now >= operation.due:
                self._open(operation, "prepare", now)
        result, self._result = self._result, None
        return result

    def receive(self, sender: str, message: PaxosMessage, now: float) -> None:
        operation = self._operation
        match message:
            case Request():
                self._send(sender, self._acceptor.answer(message))
            case Chosen():
                self._learn(message.entry, now)
            case Behind() if operation and operation.request:
                if message.after == operation.request.after:
                    self._send(sender, Chosen(self._chosen))
                    self._send(sender, operation.request)
            case Answer() if operation:
                self._count(operation, sender, message, now)

    def may_vote(self, name: str, incarnation: int) -> bool:
        if self._chosen.revision == 0:
            return name in self._founders
        return self.voters.get(name) == incarnation

    def quorum(self) -> int:
        return len(self.voters) // 2 + 1 if self._chosen.revision else len(self._founders)

    @property
    def _chosen(self) -> Entry:
        return self._acceptor.state.chosen

    def _electorate(self) -> list[str]:
        return list(self.voters) if self._chosen.revision else self._founders

    def _draw(self) -> int:
        return self._random.getrandbits(62)

    def _open(self, operation: _Operation, phase: Phase, now: float) -> None:
        if phase == "prepare":
            self._round = max(self._round, self._acceptor.state.promised[0]) + 1
        request = Request(phase, self._chosen.revision, (self._round, self._draw()))
        operation.answers = {}
        self._ask(operation, request, now)

    def _ask(self, operation: _Operation, request: Request, now: float) -> None:
        operation.request, operation.due = request, now + RESEND_S
        waited_for = [name for name in self._electorate() if name not in operation.answers]
        for name in waited_for:
            if name != self._name:
                self._send(name, request)
        # Last, so that our own write to disk overlaps with the others'.
        if self._name in waited_for:
            self.receive(self._name, self._acceptor.answer(request), now)

    def _count(self, operation: _Operation, sender: str, answer: Answer, now: float) -> None:
        request = operation.request
        about = (answer.phase, answer.after, answer.ballot)
        if not request or about != (request.phase, request.after, request.ballot):
            return
        if not self.may_vote(sender, answer.incarnation):
            return
        if request.phase != "peek" and answer.promised != request.ballot:
            self._round = max(self._round, answer.promised[0])
            operation.request, operation.due = None, now + self._random.uniform(*_BACKOFF_S)
            return
        operation.answers[sender] = answer
        if len(operation.answers) >= self.quorum():
            self._conclude(operation, request, now)

    def _conclude(self, operation: _Operation, request: Request, now: float) -> None:
        latest = max(operation.answers.values(), key=lambda answer: answer.accepted_in)
        if request.phase == "accept":
            assert request.entry is not None
            self._learn(request.entry, now)
        elif operation.swap is None and latest.accepted_in == NO_BALLOT:
            # Had a later revision been decided, one of every quorum would have had part in it.
            self._finish(self.known)
        elif request.phase == "peek":
            self._open(operation, "prepare", now)
        else:
            entry = latest.accepted or self._own_entry(operation)
            operation.answers = {}
            self._ask(operation, Request("accept", request.after, request.ballot, entry), now)

    def _own_entry(self, operation: _Operation) -> Entry:
        entry = operation.swap
        assert entry is not None
        operation.offered = True
        if entry.revision > 1:
            return entry
        founders = {name: answer.incarnation for name, answer in sorted(operation.answers.items())}
        return Entry(1, entry.value, founders, entry.author)

    def _learn(self, entry: Entry, now: float) -> None:
        if entry.revision <= self._chosen.revision:
            return
        self._acceptor.learn(entry)
        if not (operation := self._operation):
            return
        if operation.swap is None:
            self._open(operation, "peek", now)
        elif entry.author == operation.swap.author:
            self._finish(self.known)
        elif entry.revision == operation.swap.revision or not operation.offered:
            self._finish(Conflict("another replica has written since"))
        else:
            self._finish(StoreError("other replicas have written since, perhaps after this swap"))

    def _finish(self, result: Stored | StoreError) -> None:
        self._operation, self._result = None, result

    def _shortfall(self, operation: _Operation) -> str:
        if operation.request is None:
            return "other replicas keep proposing at the same time"
        silent = ", ".join(name for name in self._electorate() if name not in operation.answers)
        if self._chosen.revision == 0:
            return f"a new cluster needs every replica once, and there is no answer from {silent}"
        return f"no majority of the replicas votes: there is no vote from {silent}"
