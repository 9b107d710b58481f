"""What is wrong with a fabric file, and how that is said."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from distcache_core.errors import ConfigError

MAX_MISTAKES = 200
_MAX_QUOTED_CHARS = 70
_MAX_LISTED = 12


@dataclass(frozen=True)
class Mistake:
    line: int
    """Counted from 1."""
    message: str
    suggestion: str
    """What to do about it."""

    def describe(self, source: str) -> str:
        return f"{source}:{self.line}: {self.message} {self.suggestion}"


class FabricFileError(ConfigError):
    """A fabric file has mistakes. The message has a line for each."""

    def __init__(self, source: str, mistakes: Sequence[Mistake]) -> None:
        super().__init__(source, mistakes)
        self.source = source
        self.mistakes = tuple(mistakes)

    def __str__(self) -> str:
        return "\n".join(mistake.describe(self.source) for mistake in self.mistakes)


class Report:
    """Collects the mistakes of one file."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._mistakes: dict[Mistake, None] = {}

    def add(self, line: int, message: str, suggestion: str) -> None:
        """Records a mistake. Raises FabricFileError when there are too many to go on."""
        self._mistakes[Mistake(line, message, suggestion)] = None
        if len(self._mistakes) >= MAX_MISTAKES:
            last = max(mistake.line for mistake in self._mistakes)
            raise self.fatal(
                last, f"stopped after {MAX_MISTAKES} mistakes.", "Fix these and check again."
            )

    def fatal(self, line: int, message: str, suggestion: str) -> FabricFileError:
        """The error for a mistake after which nothing more can be read."""
        self._mistakes[Mistake(line, message, suggestion)] = None
        return self._error()

    def raise_if_any(self) -> None:
        if self._mistakes:
            raise self._error()

    def _error(self) -> FabricFileError:
        return FabricFileError(self._source, sorted(self._mistakes, key=lambda m: m.line))


def quote(text: str) -> str:
    """Text from the file, short, with anything but plain ASCII escaped so that it shows."""
    shown = text[:_MAX_QUOTED_CHARS].encode("unicode_escape").decode()
    return f'"{shown}..."' if len(text) > _MAX_QUOTED_CHARS else f'"{shown}"'


def closest(word: str, choices: Iterable[str]) -> str | None:
    folded = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word[:_MAX_QUOTED_CHARS].lower(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    names = list(choices)
    if (match := closest(word, names)) is not None:
        return f"Did you mean {quote(match)}?"
    if not names:
        return "Add it there."
    listed = ", ".join(quote(name)[1:-1] for name in names[:_MAX_LISTED])
    return f"Use one of: {listed}{', ...' if len(names) > _MAX_LISTED else '.'}"
