"""Founding a cluster anew once keys have moved, and the fabric file no longer locates them."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from distcache_controller.remap import first_map
from distcache_core.errors import ConfigError, WireError
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import MAP_FORMAT, FabricMap
from distcache_core.map_codec import decode_map, fingerprint
from distcache_core.state_file import StateFile

MOVED = "+"
"""Ends a map's origin from its cluster's first move on. Each heartbeat carries the origin."""


def would_strand(origin: str, ours: FabricMap) -> bool:
    """Whether a node's map has keys where a cluster before this one moved them."""
    return origin.endswith(MOVED) and origin != ours.origin.removesuffix(MOVED) + MOVED


def load_inherited(state_dir: Path, fabric: Fabric) -> FabricMap | None:
    """The first map, if the operator has put a node's saved map into the state directory."""
    file = StateFile(state_dir / "map", "map", MAP_FORMAT, "Copy it again from an agent or a shim.")
    if (data := file.read()) is None:
        return None
    try:
        saved = decode_map(data)
    except WireError as error:
        raise file.damaged(error) from None
    if saved.intended == fabric:
        return replace(saved, version=saved.version + 1)
    if (
        fingerprint(saved.fabric) != fingerprint(fabric)
        or saved.moving_servers()
        or any(part.server not in fabric.servers for part in saved.ranges)
    ):
        raise ConfigError(
            f"{file.path} does not fit the fabric file: it has another name or key_seed, keys on "
            "other servers, or moves under way. Start with the fabric file that was last applied."
        )
    return replace(first_map(fabric, saved.origin), version=saved.version + 1, ranges=saved.ranges)
