"""Finds what an id stands for, since switches and agents know nothing else of a key or a view."""

from __future__ import annotations

from typing import NamedTuple

from distcache_core import views
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.line import Line
from distcache_shim.traffic import Recent, Recents


class Subject(NamedTuple):
    key: bytes
    key_id: bytes
    question: bytes
    line: Line | None
    """The key's."""
    asked: Recent | None
    """The question's reads that have lately reached the shim."""
    of_key: Recent | None
    """It has the key's writes."""

    @property
    def fetched_bytes(self) -> int | None:
        """The size of the answer, if that has been fetched for copies."""
        return self.line.size_of(self.question) if self.line else None

    @property
    def value_bytes(self) -> int:
        size = self.fetched_bytes
        return size if size is not None else self.asked.value_bytes if self.asked else 0

    def writes_per_s(self, now: float) -> float:
        return self.of_key.writes_per_s(now) if self.of_key else 0.0


class Subjects:
    def __init__(self, coherence: Coherence, recents: Recents) -> None:
        self._coherence = coherence
        self._recents = recents

    def find(self, view_id: bytes) -> Subject | None:
        """While switches answer all of a view's reads, the shim sees none, but has its line."""
        lines, recents = self._coherence.lines, self._recents
        asked, line = recents.find(view_id), self._coherence.lines_by_command.get(view_id)
        if line:
            question = line.views[view_id].question
            return Subject(line.key, line.key_id, question, line, asked, recents.find(line.key_id))
        if asked and asked.question:
            line, of_key = lines.get(asked.key_id), recents.find(asked.key_id)
            return Subject(asked.key, asked.key_id, asked.question, line, asked, of_key)
        key_id = view_id
        if not (asked or key_id in lines):
            asked = recents.find(key_id := views.id_of_value(view_id))
        known = (line := lines.get(key_id)) or asked
        if known is None or (asked and asked.question):
            return None
        return Subject(known.key, key_id, views.VALUE, line, asked, asked)
