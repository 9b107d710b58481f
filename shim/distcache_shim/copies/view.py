"""One thing that switches may answer about a key, and the answer that its copies have."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from operator import le

from distcache_core import views
from distcache_core.wire import MAX_CACHED_BYTES


class Nothing(Enum):
    """No answer is known. None cannot say so: it is the value of a key that does not exist."""

    NOTHING = 0


NOTHING = Nothing.NOTHING
Answer = bytes | Nothing | None


class View:
    """One of `distcache_core.views`; or the key's *own*, which has the key's id and its value as it
    is, in one entry or at replicas."""

    __slots__ = "answer", "copies", "is_own", "needs", "parts", "question", "size", "view_id"

    def __init__(self, view_id: bytes, question: bytes, is_own: bool) -> None:
        self.view_id = view_id
        self.question = question
        self.is_own = is_own
        self.copies = 0
        self.size: int | None = None
        """That of the answer at the last fetch."""
        self.needs: Sequence[int] = ()
        """The size of each of that answer's parts."""
        self.answer: Answer = NOTHING
        """What the copies may be serving."""
        self.parts: Sequence[bytes | None] = ()

    def fits(self, capacities: Sequence[int], max_cached_bytes: int) -> bool:
        if self.is_own or self.size is None:
            return (self.size or 0) <= capacities[0]
        is_allowed = views.fits(bool(self.question), self.size, max_cached_bytes)
        has_room = len(self.needs) <= len(capacities) and all(map(le, self.needs, capacities))
        return is_allowed and has_room

    def take(self, answer: Answer, max_own_bytes: int, id_of: views.IdOf) -> None:
        """Takes what the store has answered, which contradicts no answer that it has."""
        if self.answer is not NOTHING:
            return
        self.size = size = views.UNFIT_BYTES if answer is NOTHING else len(answer or b"")
        is_command = bool(self.question)
        if self.is_own:
            if answer is not NOTHING and size <= max_own_bytes:
                self.answer, self.parts = answer, [answer] * (size <= MAX_CACHED_BYTES)
        elif answer is not NOTHING and views.fits(is_command, size):
            self.answer = answer
            self.parts = [None] if answer is None else views.cut(is_command, answer, id_of)
            self.needs = [len(part or b"") for part in self.parts]

    def part(self, number: int) -> bytes | None:
        """An entry that the answer has come not to need says that it is absent."""
        return self.parts[number] if number < len(self.parts) else None
