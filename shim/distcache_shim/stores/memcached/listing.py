"""Lists the names of memcached's items, from a thread and a connection of its own.

Only a dump of the hash table meets every item; one of the LRUs misses those that are bumped
meanwhile. A dump cannot be paused. While its reader lags, memcached up to 1.6.18 holds an item
lock, and many later versions overrun a buffer. So it is read at once, into a file for each walk.
"""

from __future__ import annotations

import os
import re
import tempfile
import threading
import time
from contextlib import closing
from urllib.parse import unquote_to_bytes

from distcache_core import fabric
from distcache_core.errors import Error
from distcache_shim.stores.memcached.link import HASHED, MAX_LINE_BYTES, Link, LinkError

MAX_BUSY_S = 120.0
BUSY_PAUSE_S = 0.05
MAX_SILENCE_S = 60.0
"""Older versions begin a dump only when the hash table has finished growing."""
MAX_NAME_BYTES = 3 * 250 + 1
"""In a file, where a name is URL-encoded and ends a line."""

_NAME = re.compile(rb"^key=(\S+) ", re.MULTILINE)
_LAST_LINE = re.compile(rb"^(?!key=|OK\r)(.*)\r\n", re.MULTILINE)
_NOT_NOW = (b"BUSY", b"ERROR locked")


class Listing:
    """The names for one walk. One thread adds them while another reads. Raises OSError."""

    def __init__(self, tag: bytes | None, expected: int) -> None:
        self._needle = None if tag is None else b"{%b}" % tag
        self._expected = expected
        # /tmp is often in memory.
        folder = os.environ.get("TMPDIR") or "/var/tmp"
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._changed = threading.Condition()
        self._size = self._seen = 0
        self._ended = False
        self.trouble: str | None = None

    def close(self) -> None:
        with self._changed:
            self._ended = True
            self._file.close()

    def add(self, names: list[bytes]) -> None:
        seen = len(names)
        if self._needle is not None:
            pairs = zip(names, map(unquote_to_bytes, names), strict=True)
            names = [n for n, plain in pairs if self._needle in plain or plain.startswith(HASHED)]
        lines = b"\n".join([*names, b""])
        with self._changed:
            if self._ended:
                return
            try:
                if os.write(self._file.fileno(), lines) < len(lines):
                    raise OSError("the disk is full")
            except OSError as error:
                self.end(f"cannot write their names to a temporary file: {error}")
            else:
                self._size, self._seen = self._size + len(lines), self._seen + seen
                self._changed.notify()

    def end(self, trouble: str | None) -> None:
        with self._changed:
            if not self._ended:
                self._ended, self.trouble = True, trouble
                self._changed.notify()

    def read(self, offset: int, count: int, wait_s: float) -> list[bytes]:
        """Up to `count` lines, without their ends. There may be none yet."""
        with self._changed:
            self._changed.wait_for(lambda: self._ended or self._size > offset, wait_s)
            size = max(min(self._size - offset, count * MAX_NAME_BYTES), 0)
            return os.pread(self._file.fileno(), size, offset).split(b"\n", count)[:-1]

    def is_end(self, offset: int) -> bool:
        with self._changed:
            return self._ended and self.trouble is None and offset >= self._size

    def share(self, offset: int) -> float:
        with self._changed:
            dumped = 1.0 if self._ended else self._seen / max(self._expected, self._seen, 1)
            return dumped * offset / max(self._size, offset, 1)


class Lister:
    """memcached runs one dump at a time. Listings that wait for the next one share it."""

    def __init__(self, options: fabric.Store) -> None:
        self._options = options
        self._lock = threading.Lock()
        self._waiting: list[Listing] = []
        self.at_work = False

    def fill(self, listing: Listing) -> None:
        with self._lock:
            self._waiting.append(listing)
            if not self.at_work:
                threading.Thread(target=self._work, name="memcached-lister", daemon=True).start()
                self.at_work = True

    def forget(self, listing: Listing) -> None:
        """A dump under way is still read to its end: hanging up can crash older versions."""
        with self._lock:
            if listing in self._waiting:
                self._waiting.remove(listing)
        listing.close()

    def _work(self) -> None:
        while True:
            with self._lock:
                listings, self._waiting = self._waiting, []
                if not listings:
                    self.at_work = False
                    return
            trouble = None
            try:
                self._dump(listings)
            except (Error, OSError, ValueError, LookupError) as error:
                trouble = str(error)
            for listing in listings:
                listing.end(trouble)

    def _dump(self, listings: list[Listing]) -> None:
        give_up_at = time.monotonic() + MAX_BUSY_S
        with closing(Link(self._options)) as link:
            link.connect()
            while (verdict := _try_dump(link, listings)) != b"END":
                if not verdict.startswith(_NOT_NOW) or time.monotonic() >= give_up_at:
                    text = verdict.decode(errors="replace")
                    raise LinkError(f"it answered lru_crawler metadump with {text!r}")
                time.sleep(BUSY_PAUSE_S)


def _try_dump(link: Link, listings: list[Listing]) -> bytes:
    """Returns the line that memcached ends with."""
    chunks, rest = link.stream(b"lru_crawler metadump hash\r\n", MAX_SILENCE_S), b""
    for chunk in chunks:
        lines, end, rest = (rest + chunk).rpartition(b"\n")
        if len(rest) > MAX_LINE_BYTES:
            raise LinkError("its dump has a line that does not end")
        if names := _NAME.findall(lines):
            for listing in listings:
                listing.add(names)
        if last := _LAST_LINE.match(lines + end, lines.rfind(b"\n") + 1):
            return last[1]
    raise ConnectionError("it closed the connection")
