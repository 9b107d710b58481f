"""The files that are shipped to hosts: tar archives with a checksum inside for each member."""

from __future__ import annotations

import hashlib
import io
import os
import tarfile
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

CHECKSUMS = "SHA256SUMS"


@dataclass(frozen=True)
class Archive:
    name: str
    """Stands for its contents, and is the name of its directory on a host."""
    path: str
    sha256: str
    bytes: int


def provide(path: Path, members: Callable[[Path], Mapping[str, Path]]) -> Archive:
    """The archive at `path`. Unless it is there and whole, it is packed from `members(scratch)`."""
    if archive := find(path):
        return archive
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".packing-") as scratch:
        packed = Path(scratch, path.name)
        _pack(packed, members(Path(scratch)))
        digest = sha256(packed)
        os.replace(packed, path)
    _note_of(path).write_text(f"{digest}  {path.name}\n")
    return Archive(path.stem, str(path), digest, path.stat().st_size)


def find(path: Path) -> Archive | None:
    """The archive at `path`, if it is there and whole."""
    note = _note_of(path)
    if path.exists() and note.exists() and note.read_text().split()[:1] == [digest := sha256(path)]:
        return Archive(path.stem, str(path), digest, path.stat().st_size)
    return None


def _note_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.sha256")


def _pack(path: Path, members: Mapping[str, Path]) -> None:
    sums = "".join(f"{sha256(file)}  {name}\n" for name, file in members.items()).encode()
    with tarfile.open(path, "w") as archive:
        for name in (CHECKSUMS, *members):
            data = sums if name == CHECKSUMS else members[name].read_bytes()
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of(*parts: bytes) -> str:
    whole = b"".join(hashlib.sha256(part).digest() for part in parts)
    return hashlib.sha256(whole).hexdigest()[:12]


def digest_of_trees(base: Path, trees: Iterable[Path]) -> str:
    """Covers the names and contents of these files, and of those under these directories.

    Hidden files, bytecode and modules that were compiled in place do not count.
    """
    found = (path for tree in trees for path in (tree, *tree.rglob("*")) if path.is_file())
    names = sorted(path.relative_to(base) for path in found if path.suffix != ".so")
    kept = [n for n in names if not any(p == "__pycache__" or p[0] == "." for p in n.parts)]
    return digest_of(*(bytes(name) + b"\0" + (base / name).read_bytes() for name in kept))
