"""Files that survive a crash: replaced atomically, synced, checksummed and versioned.

A file is the line `distcache KIND FORMAT`, the payload, and the SHA-256 of both.
"""

from __future__ import annotations

import os
import re
import tempfile
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from distcache_core.errors import ConfigError

MAX_STATE_BYTES = 256 << 20
_HEADER = re.compile(rb"distcache ([a-z-]{1,32}) ([0-9]{1,9})\n")
_CHECKSUM_BYTES = 32


class StateError(ConfigError):
    """A state file cannot be read or written."""


class DamagedState(StateError):
    """A state file is not as it was written."""


@dataclass(frozen=True)
class StateFile:
    """One file of state, with one writer.

    saved = StateFile(state_dir / "map", "map", 1)
    saved.write(payload)
    assert saved.read() == payload
    """

    path: Path
    kind: str
    """What it holds, in lower-case letters and hyphens."""
    format: int
    """The payload's format that this release reads and writes."""
    remedy: str = ""
    """A sentence that tells the operator what to do when the file is damaged."""

    def read(self) -> bytes | None:
        """The payload, or None when there is no file. Raises StateError for an unusable one."""
        try:
            with self.path.open("rb") as file:
                too_large = os.fstat(file.fileno()).st_size > MAX_STATE_BYTES
                data = b"" if too_large else file.read()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StateError(f"cannot read {self.path}: {error.strerror}") from None
        if not (header := _HEADER.match(data)):
            raise self.damaged("it does not begin as a DistCache state file")
        body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        if sha256(body).digest() != checksum:
            raise self.damaged("its checksum is wrong")
        if (kind := header[1].decode()) != self.kind:
            raise self.damaged(f'it holds "{kind}" state, not "{self.kind}"')
        if (found := int(header[2])) != self.format:
            raise StateError(
                f"{self.path} has format {found}, and this release reads format {self.format}. "
                "Run the release that wrote it."
            )
        return body[header.end() :]

    def write(self, payload: bytes) -> None:
        """On return the payload is on disk; a crash leaves either it or the previous one."""
        body = f"distcache {self.kind} {self.format}\n".encode() + payload
        write_atomically(self.path, body + sha256(body).digest())

    def damaged(self, cause: object) -> StateError:
        return DamagedState(f"{self.path} is damaged: {cause}. {self.remedy}".rstrip())


def write_atomically(path: Path, data: bytes, mode: int = 0o600) -> None:
    """Replaces a file that has one writer, and syncs it and its directory. Raises StateError."""
    prefix = f".{path.name}.new-"
    try:
        for name in os.listdir(path.parent):
            if name.startswith(prefix):
                (path.parent / name).unlink(missing_ok=True)
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=prefix)
        try:
            with open(descriptor, "wb") as file:
                os.fchmod(descriptor, mode)
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            os.replace(temporary, path)
        except OSError:
            os.unlink(temporary)
            raise
        directory = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
    except OSError as error:
        raise StateError(f"cannot write {path}: {error.strerror}") from None
