"""Decides whether one key's history is linearizable.

It sweeps the starts and ends of the calls in time order, and keeps every state that the key and
the open calls could be in. An order is chosen only when a call ends and so forces one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from distcache_core.errors import Error

NEVER = float("inf")
MAX_STATES = 200_000

Kind = Literal["string", "hash"]
_LOOSE_STRING, _LOOSE_HASH = -1, -2
"""These stand for any one write of unknown outcome whose value was never read."""


@dataclass(frozen=True, slots=True)
class Operation:
    key: bytes
    verb: Literal["get", "set", "delete", "probe"]
    """A probe is a read that shows that the key has a value but not which, as WRONGTYPE does."""
    start: float
    end: float
    """NEVER for a write whose outcome is unknown: it takes effect at any later time, or never."""
    value: bytes | None = None
    """What was read or written. No two writes of a key may have the same value."""
    existed: bool | None = None
    """What a delete answered, if it did."""
    ttl_s: tuple[float, float] = (NEVER, NEVER)
    """The least and the most time for which a written value lives."""
    kind: Kind | None = "string"
    """That of the value. None is for a probe that does not show even this."""

    @property
    def is_read(self) -> bool:
        return self.verb in ("get", "probe")


class Violation(NamedTuple):
    operation: Operation
    """The first call whose answer no order of the calls can explain."""
    before: list[Operation]
    """The last calls on the key that had started by its end."""

    def __str__(self) -> str:
        lines = [
            f"  {'>' if op is self.operation else ' '} {op.start:.6f} to {op.end:.6f}: {op.verb} "
            f"{_shown(op)}"
            for op in self.before
        ]
        return "\n".join([f"key {self.operation.key[:60]!r} is not linearizable:", *lines])


def _shown(op: Operation) -> str:
    if op.verb == "probe":
        return f"some {op.kind or 'value'}"
    if op.value is None:
        return repr(op.existed)
    return f"{op.value[:24]!r}, a {op.kind} of {len(op.value)} bytes"


class _State(NamedTuple):
    holder: int | None
    """The write whose value the key has."""
    done: frozenset[int]
    """The open calls that have taken effect."""
    loose_deletes: int
    """How many writes of unknown outcome, and never read, have been used to explain answers."""
    loose_strings: int
    loose_hashes: int


def find_violation(history: Iterable[Operation]) -> Violation | None:
    """Checks each key on its own. Keys start with no value."""
    by_key = defaultdict(list)
    for operation in history:
        by_key[operation.key].append(operation)
    for operations in by_key.values():
        if violation := _Sweep(operations).run():
            return violation
    return None


class _Sweep:
    def __init__(self, operations: list[Operation]) -> None:
        values = [op.value for op in operations if op.verb == "set"]
        if len(values) != len(set(values)):
            raise Error(
                f"two writes of {operations[0].key!r} have one value; that cannot be checked"
            )
        first_seen: dict[bytes | None, float] = {}
        for op in operations:
            if op.verb == "get":
                first_seen[op.value] = min(op.end, first_seen.get(op.value, NEVER))
        # A write that was read did take effect, by the end of that read.
        self._ops = [
            replace(op, end=max(op.start, first_seen.get(op.value, NEVER)))
            if op.verb == "set" and op.end == NEVER
            else op
            for op in sorted(operations, key=lambda op: op.start)
        ]
        self._open: set[int] = set()
        self._loose_deletes = self._loose_strings = self._loose_hashes = 0

    def run(self) -> Violation | None:
        events = [(op.start, False, at) for at, op in enumerate(self._ops)]
        events += [(op.end, True, at) for at, op in enumerate(self._ops) if op.end != NEVER]
        states = {_State(None, frozenset(), 0, 0, 0)}
        for time, ends, at in sorted(events):
            op = self._ops[at]
            if op.end == NEVER:
                self._loose_strings += op.verb == "set" and op.kind == "string"
                self._loose_hashes += op.verb == "set" and op.kind == "hash"
                self._loose_deletes += op.verb == "delete" or op.ttl_s[0] != NEVER
            elif not ends:
                self._open.add(at)
            else:
                states = self._force(states, at, time)
                self._open.remove(at)
                if not states:
                    context = [other for other in self._ops if other.start <= time]
                    shown = [o for o in context[:-12] if o is op] + context[-12:]
                    return Violation(op, shown)
        return None

    def _force(self, states: set[_State], at: int, now: float) -> set[_State]:
        """The states in which the call has taken effect, after any of the other open ones."""
        seen = {self._with_plain_reads(state) for state in states}
        frontier, reached = list(seen), set()
        while frontier:
            state = frontier.pop()
            if at in state.done:
                reached.add(state._replace(done=state.done - {at}))
                continue
            for other in self._open - state.done:
                for after in map(self._with_plain_reads, self._apply(state, other, now)):
                    if after not in seen:
                        seen.add(after)
                        frontier.append(after)
            if len(seen) > MAX_STATES:
                raise Error(f"too many calls on {self._ops[at].key!r} overlap to be checked")
        # Of states that differ only in the loose writes they have used, the thriftier can do more.
        return {
            state
            for state in reached
            if state._replace(loose_deletes=state.loose_deletes - 1) not in reached
            and state._replace(loose_strings=state.loose_strings - 1) not in reached
            and state._replace(loose_hashes=state.loose_hashes - 1) not in reached
        }

    def _with_plain_reads(self, state: _State) -> _State:
        """A read that fits as things stand may as well take effect now."""
        fitting = [at for at in self._open - state.done if self._fits(self._ops[at], state.holder)]
        return state._replace(done=state.done.union(fitting)) if fitting else state

    def _fits(self, op: Operation, holder: int | None) -> bool:
        """Whether it is a read that may be answered so while the key has that write's value."""
        if holder is None:
            return op.verb == "get" and op.value is None
        if holder < 0:
            kind = "hash" if holder == _LOOSE_HASH else "string"
            return op.verb == "probe" and op.kind in (None, kind)
        write = self._ops[holder]
        agrees = op.verb == "probe" or (op.verb == "get" and op.value == write.value)
        return agrees and op.kind in (None, write.kind) and self._may_live(holder, op)

    def _apply(self, state: _State, at: int, now: float) -> Iterator[_State]:
        op, holder = self._ops[at], state.holder
        emptied = state._replace(holder=None, done=state.done | {at})
        if op.verb == "set":
            yield emptied._replace(holder=at)
        elif op.verb == "probe":
            yield from self._after_loose_set(emptied, op.kind)
        elif op.verb == "delete" and op.existed is None:
            yield emptied
        elif op.existed:
            if holder is not None and self._may_live(holder, op):
                yield emptied
            else:
                yield from (s._replace(holder=None) for s in self._after_loose_set(emptied, None))
        elif op.value is None:
            if holder is None or self._may_have_expired(holder, now):
                yield emptied
            elif state.loose_deletes < self._loose_deletes:
                yield emptied._replace(loose_deletes=state.loose_deletes + 1)

    def _after_loose_set(self, state: _State, kind: Kind | None) -> Iterator[_State]:
        if kind != "hash" and state.loose_strings < self._loose_strings:
            yield state._replace(holder=_LOOSE_STRING, loose_strings=state.loose_strings + 1)
        if kind != "string" and state.loose_hashes < self._loose_hashes:
            yield state._replace(holder=_LOOSE_HASH, loose_hashes=state.loose_hashes + 1)

    def _may_live(self, holder: int, seen_by: Operation) -> bool:
        return holder < 0 or seen_by.start <= self._ops[holder].end + self._ops[holder].ttl_s[1]

    def _may_have_expired(self, holder: int, now: float) -> bool:
        """The expiry of a loose write counts as a loose delete."""
        return holder >= 0 and self._ops[holder].start + self._ops[holder].ttl_s[0] <= now
