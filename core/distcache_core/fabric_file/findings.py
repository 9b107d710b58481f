"""How the rules report: by a path into the fabric, which is turned into a line."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from distcache_core.fabric_file.mistakes import Report, suggest
from distcache_core.fabric_file.schema import Path, Reader


class Findings:
    def __init__(self, reader: Reader, report: Report) -> None:
        self._reader = reader
        self._report = report
        self._claims: dict[Hashable, tuple[Path, str]] = {}
        self._incomplete = {
            path[:depth] for path in reader.unreadable for depth in range(1, len(path) + 1)
        }

    def line(self, path: Path) -> int:
        while path not in self._reader.lines:
            path = path[:-1]
        return self._reader.lines[path]

    def add(self, path: Path, message: str, suggestion: str) -> None:
        self._report.add(self.line(path), message, suggestion)

    def complete(self, *path: str) -> bool:
        """Whether all under this path could be read, so that what is absent is really missing."""
        return path not in self._incomplete

    def unknown(self, path: Path, message: str, target: Path, choices: Iterable[str]) -> None:
        """Reports a reference to `target`, unless that is only absent for its own mistakes."""
        if target not in self._reader.unreadable and target[:-1] not in self._reader.unreadable:
            self.add(path, message, suggest(str(target[-1]), choices))

    def claim(self, thing: Hashable, shown: str, path: Path, user: str, suggestion: str) -> None:
        """Reports the later of two users of a thing that can have only one."""
        if thing not in self._claims:
            self._claims[thing] = path, user
            return
        first, second = sorted([self._claims[thing], (path, user)], key=lambda c: self.line(c[0]))
        self.add(
            second[0],
            f"{second[1]} uses {shown}, as does {first[1]} on line {self.line(first[0])}.",
            suggestion,
        )
