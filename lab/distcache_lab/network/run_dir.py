"""The one directory that holds all of a lab's files, for as long as the lab runs."""

from __future__ import annotations

import fcntl
import os
import re
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from distcache_lab.network.errors import LabError

DEFAULT_NAME = "default"
# Leaves room, in the 107 bytes of a Unix socket's path, for a lab's name and a store's.
_MAX_BASE_BYTES = 32
_TAIL_BYTES = 1 << 20


def _prefix() -> Path:
    base = tempfile.gettempdir()
    if len(os.fsencode(base)) > _MAX_BASE_BYTES or not base.isprintable():
        base = "/tmp"
    return Path(base, f"distcache-lab-{os.geteuid()}-")


@dataclass(frozen=True)
class RunDir:
    """Its supervisor holds a lock on it, so one with no lock is the remains of a crash."""

    path: Path

    @classmethod
    def named(cls, name: str) -> RunDir:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,19}", name):
            raise LabError(f'a lab\'s name is up to 20 letters, digits, "-" and "_", not {name!r}.')
        return cls(Path(f"{_prefix()}{name}"))

    @classmethod
    def all(cls) -> list[RunDir]:
        prefix = _prefix()
        found = (cls(path) for path in sorted(prefix.parent.glob(f"{prefix.name}*")))
        return [directory for directory in found if directory.is_ours()]

    @property
    def name(self) -> str:
        return self.path.name.split("-", 3)[-1]

    @property
    def socket(self) -> Path:
        return self.path / "control.sock"

    @property
    def fabric_file(self) -> Path:
        return self.path / "fabric.yml"

    @property
    def client_file(self) -> Path:
        return self.path / "client.json"

    @property
    def authority(self) -> Path:
        return self.path / "pki"

    def pki(self, holder: str) -> Path:
        return self.authority / holder

    def state(self, daemon: str) -> Path:
        return self.path / "state" / daemon

    def store_socket(self, store: str) -> Path:
        return self.path / f"{store}.sock"

    def log(self, daemon: str) -> Path:
        return self.path / f"{daemon}.log"

    def tail(self, daemon: str, lines: int) -> list[str]:
        try:
            with self.log(daemon).open("rb") as file:
                file.seek(max(os.fstat(file.fileno()).st_size - _TAIL_BYTES, 0))
                return file.read(_TAIL_BYTES).decode(errors="replace").splitlines()[-lines:]
        except FileNotFoundError:
            return []

    def is_ours(self) -> bool:
        try:
            return not self.path.is_symlink() and self.path.stat().st_uid == os.geteuid()
        except OSError:
            return False

    def create(self) -> None:
        """Makes the directory, locked until this process ends."""
        # It is locked and not empty before it has its name, so no other lab can sweep or take it.
        draft = Path(tempfile.mkdtemp(prefix=".distcache-lab-", dir=self.path.parent))
        fcntl.flock(os.open(draft, os.O_RDONLY), fcntl.LOCK_EX)
        (draft / "state").mkdir()
        try:
            draft.rename(self.path)
        except OSError:
            shutil.rmtree(draft)
            if not self.is_ours():
                raise LabError(f"{self.path} is in the way. Give another --name.") from None
            raise LabError(
                f'a lab named "{self.name}" is already up. '
                "End it with `distcache lab down`, or give another --name."
            ) from None

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def remove_if_abandoned(self) -> None:
        with suppress(OSError):
            lock = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                same = os.path.samestat(os.fstat(lock), self.path.stat())
                if same and self.is_ours() and (self.path / "state").is_dir():
                    self.remove()
            finally:
                os.close(lock)
