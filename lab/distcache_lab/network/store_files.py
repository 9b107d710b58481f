"""What a lab's Redis has on disk, in its state directory."""

from __future__ import annotations

import re
import shutil
from pathlib import Path

from distcache_lab.network.errors import LabError

_DUMP = "dump.rdb"
_DUMP_SET_ASIDE = "dump.rdb.kept"
_LOG = "appendonly.aof"
_LOG_DIRECTORY = "appendonlydir"


def dump(state: Path) -> Path:
    return state / _DUMP


def named_snapshot(state: Path, label: str) -> Path:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", label):
        raise LabError(f'a snapshot\'s name is up to 40 letters, digits, "-" and "_": {label!r}.')
    return state / f"{label}.snapshot"


def snapshot_names(state: Path) -> list[str]:
    return sorted(path.stem for path in state.glob("*.snapshot"))


def rewind(state: Path, snapshot: Path | None) -> None:
    """Leaves a stopped Redis only that snapshot to start from, or else the last that it wrote.

    A rewritten log of commands begins with a snapshot, which counts. What follows it does not.
    """
    allow_saves(state)
    if snapshot is None:
        written = [path for path in (dump(state), *_log_base(state)) if path.exists()]
        snapshot = max(written, key=lambda path: path.stat().st_mtime_ns, default=None)
    if snapshot and snapshot != dump(state):
        shutil.copyfile(snapshot, dump(state))
    if (state / _LOG_DIRECTORY).exists():
        shutil.rmtree(state / _LOG_DIRECTORY)
        # A Redis that keeps a log ignores its dump, but takes a log that holds just a snapshot.
        if snapshot:
            shutil.copyfile(dump(state), state / _LOG)


def _log_base(state: Path) -> list[Path]:
    manifest = state / _LOG_DIRECTORY / f"{_LOG}.manifest"
    text = manifest.read_text() if manifest.exists() else ""
    return [manifest.with_name(name) for name in re.findall(r"(?m)^file (\S+) .*type b", text)]


def block_saves(state: Path) -> None:
    """No file can be renamed over a directory, so every save fails, also for root."""
    if dump(state).is_file():
        dump(state).rename(state / _DUMP_SET_ASIDE)
    dump(state).mkdir(exist_ok=True)


def allow_saves(state: Path) -> None:
    if dump(state).is_dir():
        dump(state).rmdir()
        if (state / _DUMP_SET_ASIDE).exists():
            (state / _DUMP_SET_ASIDE).rename(dump(state))
