"""The backup file, and seeding a stopped controller from one."""

from __future__ import annotations

import os
from pathlib import Path

from distcache_controller import founding, histories
from distcache_controller.paxos.acceptor import AcceptorState
from distcache_controller.paxos.disk import ACCEPTOR_FORMAT
from distcache_controller.record import Record
from distcache_core.daemon import claim_directory
from distcache_core.errors import ConfigError, WireError
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import MAP_FORMAT, FabricMap
from distcache_core.map_codec import decode_map, encode_map, fingerprint
from distcache_core.ownership import compare, is_ahead
from distcache_core.rpc import decode
from distcache_core.state_file import DamagedState, StateError, StateFile

BACKUP_FORMAT = 1


def require_writable(path: Path) -> None:
    """A backup replaces nothing but a backup. Raises ConfigError."""
    if _begins(path, "backup") is False:
        raise ConfigError(f"{path} exists and is not a backup. Name another file.")


def write_backup(path: Path, saved: FabricMap) -> None:
    StateFile(path, "backup", BACKUP_FORMAT).write(encode_map(saved))


def read_backup(path: Path, fabric: Fabric) -> FabricMap:
    """Takes a backup, or the file `map` of an agent or a shim. Raises ConfigError."""
    kind, version = ("map", MAP_FORMAT) if _begins(path, "map") else ("backup", BACKUP_FORMAT)
    if _begins(path, kind) is False:
        raise ConfigError(f"{path} is not a backup. `distcache controller backup` writes one.")
    if (data := StateFile(path, kind, version, "Use another backup.").read()) is None:
        raise ConfigError(f"{path}: no such file.")
    try:
        saved = decode_map(data)
    except WireError as error:
        raise ConfigError(f"{path} cannot be used: {error}.") from None
    if fingerprint(saved.fabric) != fingerprint(fabric):
        raise ConfigError(
            f'{path} is a backup of fabric "{saved.fabric.name}", whose name or key_seed is not '
            "the fabric file's."
        )
    return saved


def seed(
    state_dir: Path, backup: FabricMap, fabric: Fabric, origin: str, dry_run: bool = False
) -> tuple[FabricMap, list[str]]:
    """Leaves a stopped controller with a seed and no vote. Returns the seed, and what was kept.

    The seed has the newest ownership of the backup and of what the directory held.
    """
    if dry_run and not state_dir.exists():
        founding.require_fit(backup, fabric, "the backup")
        return backup, []
    with claim_directory(state_dir):
        newest, kept, acceptor = backup, [], state_dir / "acceptor"
        for held in filter(None, (founding.load_seed(state_dir), _accepted_map(acceptor))):
            if fingerprint(held.fabric) != fingerprint(fabric):
                raise ConfigError(
                    f'{state_dir} has the state of another fabric, "{held.fabric.name}".'
                )
            if compare(held, newest) == "diverged":
                raise ConfigError(
                    f"the backup and the map in {state_dir} have diverged: neither's ownership "
                    "follows from the other's. To give that map up, empty the directory."
                )
            if is_ahead(held, newest):
                kept = [f"Keys have moved since the backup, so map {held.version} there is kept."]
            if histories.has_news(held, newest):
                newest = histories.join(newest, held, origin)
        newest = histories.distrusted(newest)
        founding.require_fit(newest, fabric, f"the map in {state_dir}" if kept else "the backup")
        if newest.intended != fabric:
            kept.append("The fabric file differs, so the settings are the file's.")
        if not dry_run:
            (file := founding.seed_file(state_dir)).write(encode_map(newest))
            try:
                # The controller runs as the directory's owner, and this command often as root.
                os.chown(file.path, state_dir.stat().st_uid, -1)
                acceptor.unlink(missing_ok=True)
            except OSError as error:
                raise StateError(f"cannot prepare {state_dir}: {error.strerror}") from None
        return newest, kept


def _accepted_map(path: Path) -> FabricMap | None:
    """The last map that a replica knew Paxos to have chosen, unless its state is damaged."""
    try:
        data = StateFile(path, "acceptor", ACCEPTOR_FORMAT).read()
    except DamagedState:
        return None
    try:
        value = data and decode(data, AcceptorState).chosen.value
        return decode_map(Record.decode(value).map) if value else None
    except WireError as error:
        raise ConfigError(f"the map in {path} cannot be used: {error}.") from None


def _begins(path: Path, kind: str) -> bool | None:
    """Whether it is a file with the header of that kind of state; None if nothing is there."""
    header = f"distcache {kind} ".encode()
    try:
        if not path.is_file():
            return False if path.exists() else None
        with path.open("rb") as file:
            return file.read(len(header)) == header
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from None
