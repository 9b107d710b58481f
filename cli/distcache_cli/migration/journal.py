"""How far an import has come, kept in a file so that it can go on after an interruption."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import msgspec

from distcache_cli.migration.address import Address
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
    layout: str = ""
    """Of its cluster. When that changes, keys may have moved to where the scan has been."""


class _Saved(msgspec.Struct):
    task: list[str]
    sources: dict[str, Progress]
    given: list[str] | None = None
    """The sources as the user named them. The first release read only those, and lacks this."""


class Journal:
    def __init__(
        self, path: Path, task: list[str], addresses: Sequence[Address], restart: bool
    ) -> None:
        """`task` is all that must be the same for one run to continue another."""
        self._file = StateFile(path, "import", JOURNAL_FORMAT, "Remove it to start again.")
        names = sorted(address.name for address in addresses)
        self._saved = _Saved(task, {}, names)
        payload = self._file.read()
        self.resumed = payload is not None and not restart
        if payload is not None and not restart:
            try:
                saved = msgspec.json.decode(payload, type=_Saved)
            except msgspec.DecodeError as error:
                raise self._file.damaged(error) from None
            # Of sources that it took for the same, the first release read the last.
            renamed = {address.former_name: address.name for address in addresses}
            if saved.given is None and saved.sources.keys() == renamed.keys():
                sources = {renamed[name]: state for name, state in saved.sources.items()}
                saved = _Saved(saved.task, sources, names)
            if saved.task != task or saved.given != names:
                raise ConfigError(
                    f"{path} is of an import with other sources, options or fabric. Repeat that "
                    "command to finish it, name another --state file, or give --restart."
                )
            self._saved = saved

    @property
    def sources(self) -> dict[str, Progress]:
        return self._saved.sources

    def begin(self, fresh: dict[str, Progress]) -> None:
        """These are the servers to read. Each keeps its earlier progress if that still holds."""
        for name, new in fresh.items():
            old = self.sources.get(name)
            if (
                old
                and old.layout == new.layout
                and (old.finished or old.run_id == new.run_id != "")
            ):
                fresh[name] = old
        self._saved.sources = fresh
        self.save()

    def save(self) -> None:
        self._file.write(msgspec.json.encode(self._saved))

    def remove(self) -> None:
        self._file.path.unlink(missing_ok=True)

    def total(self, verdict: str) -> int:
        return sum(progress.counts.get(verdict, 0) for progress in self.sources.values())
