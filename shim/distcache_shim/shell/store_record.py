"""Keeps on disk which stores the shim has reached, so that a restart does not make them new."""

from __future__ import annotations

import json
import logging
import time
from pathlib import Path

from distcache_core.state_file import StateError, StateFile
from distcache_shim.moves.known_stores import Reached

log = logging.getLogger(__name__)

RECORD_FORMAT = 1
RETRY_S = 10.0


class StoreRecord:
    """Its callers' times are monotonic. The file's are by the calendar, to outlast a reboot."""

    def __init__(self, state_dir: Path) -> None:
        self._file = StateFile(state_dir / "stores", "stores", RECORD_FORMAT)
        self._written: list[str] = []
        self._retry_at: float | None = None

    def read(self) -> Reached:
        """The shim serves without it, so a file that cannot be used counts as none."""
        try:
            rows = json.loads(self._file.read() or b"[]")
        except StateError as error:
            log.warning("The shim starts without its record of stores: %s", error)
            return {}
        now, calendar = time.monotonic(), time.time()
        reached = {
            identity: (now - max(calendar - first, 0), now - max(calendar - last, 0))
            for identity, first, last in rows
        }
        if reached:
            # The file is written only when the store changes, so the last was in use until the end.
            identity, (first, _) = reached.popitem()
            reached[identity] = first, now
        return reached

    def update(self, reached: Reached) -> None:
        now = time.monotonic()
        if list(reached) == self._written or now < (self._retry_at or now):
            return
        offset = time.time() - now
        rows = [(name, first + offset, last + offset) for name, (first, last) in reached.items()]
        try:
            self._file.write(json.dumps(rows).encode())
        except StateError as error:
            if self._retry_at is None:
                log.warning("The shim's record of stores will not outlast it: %s", error)
            self._retry_at = now + RETRY_S
        else:
            self._written, self._retry_at = list(reached), None
