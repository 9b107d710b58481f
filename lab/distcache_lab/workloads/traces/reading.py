"""What the readers of all layouts share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from distcache_core.errors import Error

MAX_REMARKS = 20
KEYS_HINT = ". If each line is one key, give --format keys"

Lines = Iterator[tuple[int, bytes]]
"""Lines without their ends, each with its number."""


class TraceError(Error):
    """A trace cannot be read."""


@dataclass
class Reading:
    """One pass over a trace: what the user chose, and what the reader has to tell them."""

    name: str
    columns: Mapping[str, str] = field(default_factory=dict)
    """For a role, such as "key", the heading or the number of the column that has it."""
    database: int | None = None
    """The only one to take from MONITOR's output."""
    layout: str = ""
    """In words."""
    compressions: list[str] = field(default_factory=list)
    """From the outside in."""
    remarks: Counter[str] = field(default_factory=Counter)
    """How many times each thing happened that the counts of requests do not show."""

    def remark(self, text: str) -> None:
        known = text in self.remarks or len(self.remarks) < MAX_REMARKS
        self.remarks[text if known else "more of the like"] += 1

    def error(self, line: int, cause: object) -> TraceError:
        return TraceError(f"{self.name}:{line}: {cause}")
