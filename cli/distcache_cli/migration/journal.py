"""How far an import has come, kept in a file so that it can go on after an interruption."""

from __future__ import annotations

from pathlib import Path

import msgspec

from distcache_core.errors import ConfigError
from distcache_core.state_file import StateFile

JOURNAL_FORMAT = 1


class Progress(msgspec.Struct):
    """Of one source."""

    run_id: str = ""
    cursor: int = 0
    finished: bool = False
    counts: dict[str, int] = {}
    failures: dict[str, str] = {}
    """The first few keys that could not be copied, and why."""


class _Saved(msgspec.Struct):
    task: list[str]
    sources: dict[str, Progress]


class Journal:
    def __init__(self, path: Path, task: list[str], names: list[str], restart: bool) -> None:
        """`task` is all that must be the same for one run to continue another."""
        self._file = StateFile(path, "import", JOURNAL_FORMAT, "Remove it to start again.")
        self._saved = _Saved(task, {name: Progress() for name in names})
        payload = self._file.read()
        self.resumed = payload is not None and not restart
        if payload is not None and not restart:
            try:
                saved = msgspec.json.decode(payload, type=_Saved)
            except msgspec.DecodeError as error:
                raise self._file.damaged(error) from None
            if saved.task != task or saved.sources.keys() != set(names):
                raise ConfigError(
                    f"{path} is of an import with other sources, options or fabric. Repeat that "
                    "command to finish it, name another --state file, or give --restart."
                )
            self._saved = saved
        self.sources = self._saved.sources

    def save(self) -> None:
        self._file.write(msgspec.json.encode(self._saved))

    def remove(self) -> None:
        self._file.path.unlink(missing_ok=True)

    def total(self, verdict: str) -> int:
        return sum(progress.counts.get(verdict, 0) for progress in self.sources.values())
