"""Founding a cluster from a seed: a saved map in the state directory, which says where keys are."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from distcache_controller.histories import branch, distrusted
from distcache_controller.remap import first_map
from distcache_core.errors import ConfigError, WireError
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import MAP_FORMAT, FabricMap
from distcache_core.map_codec import decode_map, fingerprint
from distcache_core.state_file import StateFile


def seed_file(state_dir: Path) -> StateFile:
    remedy = "Remove it, and run `distcache controller restore --state-dir` again."
    return StateFile(state_dir / "map", "map", MAP_FORMAT, remedy)


def load_seed(state_dir: Path) -> FabricMap | None:
    file = seed_file(state_dir)
    if (data := file.read()) is None:
        return None
    try:
        return distrusted(decode_map(data))
    except WireError as error:
        raise file.damaged(error) from None


def require_fit(seed: FabricMap, fabric: Fabric, what: object) -> None:
    """Raises ConfigError, which names `what`, unless a cluster can be founded from the two."""
    if seed.intended != fabric and (
        fingerprint(seed.fabric) != fingerprint(fabric)
        or seed.moving_servers()
        or any(part.server not in fabric.servers for part in seed.ranges)
    ):
        raise ConfigError(
            f"{what} does not fit the fabric file: it has another name or key_seed, keys on "
            "other servers, or moves under way. Use the fabric file that it was made under."
        )
    for name in sorted(fabric.servers.keys() & seed.fabric.servers.keys() & set(seed.vouched)):
        if seed.fabric.servers[name].store != fabric.servers[name].store:
            raise ConfigError(
                f"{what} has another store for {name} than the fabric file, and one of them is out "
                "of date. Correct the file or, if it is right, start without a saved map: the "
                "controllers then take the nodes'."
            )


def found(fabric: Fabric, seed: FabricMap | None, origin: str) -> FabricMap:
    """A cluster's first map. Where the file and a seed that fits it differ, the file counts."""
    if seed is None:
        return first_map(fabric, origin)
    first = branch(seed, origin)
    fabric = replace(fabric, databases=max(fabric.databases, seed.fabric.databases))
    if seed.intended == fabric:
        return first
    return replace(
        first_map(fabric, first.origin),
        version=first.version,
        ranges=first.ranges,
        vouched=tuple(name for name in first.vouched if name in fabric.servers),
        moved_at=first.moved_at,
        store_set_at=first.store_set_at,
        forebears=first.forebears,
    )
