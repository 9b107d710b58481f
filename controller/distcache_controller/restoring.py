"""What a restore does to a running cluster's map. No I/O and no clock."""

from __future__ import annotations

from dataclasses import replace

from distcache_controller import histories
from distcache_controller.changes import plan
from distcache_controller.heard import Shims
from distcache_controller.leavers import data_place
from distcache_core.controller_api import Apply, Drain, SetCache, Undrain
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.map_codec import fingerprint
from distcache_core.ownership import compare, differing, includes, is_ahead
from distcache_core.rpc import Refused


def restore_ownership(
    current: FabricMap, backup: FabricMap, origin: str
) -> tuple[FabricMap, list[str]]:
    """The next map, if the backup knows more than `current`, and what changes. Raises Refused."""
    if fingerprint(backup.fabric) != fingerprint(current.fabric):
        raise Refused(f'the backup is of fabric "{backup.fabric.name}", or has another key_seed.')
    if backup.version >= histories.MAX_VERSION:
        raise Refused(f"the backup's version, {backup.version}, is too high to go on from.")
    if compare(backup, current) == "diverged":
        raise Refused(
            "nothing was changed: the backup and the running map have diverged. They give "
            f"{differing(backup, current)[0]} different keys, and neither follows from the other."
        )
    if not histories.has_news(backup, current):
        return current, []
    if not current.forebears and not includes(backup, current.origin, 1):
        _require_same_stores(current, backup)
    joined = histories.join(current, histories.distrusted(backup), origin)
    if histories.is_newer(backup, current):
        return joined, [f"The backup's map {backup.version} has newer ownership, and is taken."]
    return joined, [f"The version overtakes the backup's, {backup.version}."]


def restore_settings(
    current: FabricMap, backup: FabricMap, shims: Shims
) -> tuple[FabricMap, list[str], list[str]]:
    """The map with the backup's settings, what changes, and what is kept. No key moves for it."""
    kept = []
    if is_ahead(current, backup):
        kept.append("Keys have moved since the backup, and stay where they are.")
    fabric = _fabric(current.intended, backup.intended, kept)
    new, sentences = plan(current, Apply(fabric), shims)
    commands: list[Drain | Undrain | SetCache] = [SetCache(backup.cache_enabled)]
    spines = [name for name in new.fabric.named("spine") if name in backup.fabric.switches]
    commands += [Undrain(name) for name in spines if name not in backup.drained]
    commands += [Drain(name) for name in spines if name in backup.drained]
    for command in commands:
        try:
            new, said = plan(new, command, shims)
        except Refused as error:
            kept.append(str(error))
        else:
            sentences += said
    return new, sentences, kept


def _fabric(running: Fabric, saved: Fabric, kept: list[str]) -> Fabric:
    """The saved fabric, but for what decides where keys are. Adds to `kept`."""
    fabric = histories.with_own_settings(saved, running)
    if fabric != saved:
        kept.append("The controllers, their store, tls, databases and lease_s stay as they are.")
    if saved.servers.keys() != running.servers.keys():
        kept.append("Servers have joined or left since, so they, the switches and clients stay.")
        return replace(running, tuning=fabric.tuning, databases=fabric.databases)
    servers = {}
    for name, now in running.servers.items():
        then = saved.servers[name]
        servers[name] = replace(
            then, host=now.host, store=now.store, weight=now.weight, spare=now.spare
        )
        if servers[name] != then:
            kept.append(f"{name} keeps its host, its store and its share of the keys.")
    return replace(fabric, servers=servers)


def _require_same_stores(current: FabricMap, backup: FabricMap) -> None:
    """For a map made from the fabric file alone, which may be older than the backup or newer."""
    for name, server in current.fabric.servers.items():
        if data_place(server) != data_place(backup.fabric.servers.get(name, server)):
            raise Refused(
                f"nothing was changed: the backup has the store of {name} at another address than "
                "the controllers' fabric file, and no node has said which is the newer. Start an "
                "agent or a shim that has its map, or restore with --state-dir."
            )
