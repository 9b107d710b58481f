"""What the operator's commands do to the map, and which of them are refused."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

from distcache_controller import resizing
from distcache_controller.heard import Shims
from distcache_controller.leavers import clashes, data_place, with_leavers
from distcache_controller.remap import failing_spines, repartition, with_fabric
from distcache_core.controller_api import Apply, Drain, SetCache, Undrain
from distcache_core.fabric import MAX_SWITCHES_PER_LAYER, Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.map_codec import fabric_flaw
from distcache_core.rpc import Refused


def plan(
    current: FabricMap, command: Drain | Undrain | SetCache | Apply, shims: Shims | None = None
) -> tuple[FabricMap, list[str]]:
    """The changed map, with its version as it was, and what has changed.

    Raises Refused, or Unavailable if the leader must first listen for longer.
    """
    match command:
        case Drain():
            return _drain(current, command)
        case Undrain():
            _require_spine(current.fabric, command.spine)
            if command.spine not in current.drained:
                return current, []
            drained = tuple(name for name in current.drained if name != command.spine)
            sentence = f"{command.spine} is no longer drained."
            return repartition(replace(current, drained=drained)), [sentence]
        case SetCache():
            if command.enabled == current.cache_enabled:
                return current, []
            sentence = f"The cache is turned {'on' if command.enabled else 'off'}."
            return replace(current, cache_enabled=command.enabled), [sentence]
        case Apply():
            return _apply(current, command, shims or Shims(current.fabric, {}, 0.0))


def _require_spine(fabric: Fabric, name: str) -> None:
    if name in fabric.switches and (role := fabric.switches[name].role) != "spine":
        raise Refused(f'"{name}" is a {role.replace("_", " ")}, and only spines can be drained')
    if name not in fabric.switches:
        close = get_close_matches(name, fabric.named("spine"), n=1)
        hint = f' Did you mean "{close[0]}"?' if close else ""
        raise Refused(f'the fabric has no spine "{name}".{hint}')


def _drain(current: FabricMap, command: Drain) -> tuple[FabricMap, list[str]]:
    name = command.spine
    _require_spine(current.fabric, name)
    if name in current.drained:
        return current, []
    serving = set(current.fabric.named("spine")) - {*current.drained, *failing_spines(current)}
    if serving == {name} and not command.force:
        raise Refused(
            f"{name} is the last spine in service, so its traffic has nowhere else to go. "
            "Bring another spine back first, or force the drain."
        )
    drained = tuple(sorted({*current.drained, name}))
    return repartition(replace(current, drained=drained)), [f"{name} is drained."]


def _apply(current: FabricMap, command: Apply, shims: Shims) -> tuple[FabricMap, list[str]]:
    new, lost = command.fabric, current.fabric.servers.keys() & command.lost
    if flaw := fabric_flaw(new):
        raise Refused(f"the new fabric is not valid: {flaw}")
    if new.databases == 1:
        # As a file says that does not name them, or a release that does not know of them.
        new = replace(new, databases=current.fabric.databases)
    _refuse(
        [
            *_objections(current.fabric, new, command.vouched),
            *_against_databases(current.fabric, new, shims),
            *resizing.objections(current, command, shims),
        ]
    )
    if not (sentences := list(_describe(current.intended, new))) and not lost:
        return current, []
    changed, moving = resizing.replan(current, new, lost, shims)
    busy = changed.moving_servers().union(part.server for part in changed.ranges)
    leaving = [name for name in current.fabric.servers if name in busy and name not in new.servers]
    _refuse(list(clashes(current.fabric, new, leaving)))
    meanwhile = with_leavers(current.fabric, new, leaving)
    _refuse(list(_too_many(meanwhile)))
    changed = replace(with_fabric(changed, meanwhile), next_fabric=new if leaving else None)
    # A shim whose store has been given a new address goes by the map from then on, not its file.
    vouched = sorted({*changed.vouched, *command.vouched})
    changed = replace(changed, vouched=tuple(vouched))
    if joining := sorted(set(new.named("spine")) - current.fabric.switches.keys()):
        withdrawn = tuple(name for name in changed.withdrawn if name not in joining)
        later = repartition(replace(changed, withdrawn=withdrawn))
        for name in joining:
            share = later.partitions.count(later.switch_ids[name])
            sentences.append(f"{name} will take {share} partitions once its agent is ready.")
    return changed, sentences + moving


def _refuse(objections: list[str]) -> None:
    if objections:
        more = [f"There are {len(objections) - 5} more."] if len(objections) > 5 else []
        raise Refused("\n".join(["nothing was changed.", *objections[:5], *more]))


def _objections(old: Fabric, new: Fabric, vouched: Collection[str]) -> Iterator[str]:
    stranded = "stored keys would be looked for where they are not."
    if new.name != old.name:
        yield f'The running fabric is "{old.name}", not "{new.name}".'
    if new.key_seed.lower() != old.key_seed.lower():
        yield f"key_seed cannot change: {stranded}"
    for name in sorted(old.servers.keys() & new.servers.keys()):
        if name not in vouched and data_place(new.servers[name]) != data_place(old.servers[name]):
            yield (
                f'Server "{name}" cannot move to another store: {stranded} '
                "Give the new one another name, and the keys move to it. If it has the same "
                f"keys, as after a failover, add --vouch {name}."
            )
    for name in sorted(set(vouched) - (old.servers.keys() & new.servers.keys())):
        yield f'There is no server "{name}" to vouch for, in both the running fabric and the file.'
    if new.tuning.lease_s != old.tuning.lease_s:
        yield (
            f"lease_s cannot change from {old.tuning.lease_s:g}: a restarted shim waits one lease "
            "before it writes, and that must be as long as any lease that it has granted."
        )
    if (new.etcd and new.etcd.prefix) != (old.etcd and old.etcd.prefix):
        yield "The map cannot move between Paxos and etcd, or to another prefix, while in use."
    for name in sorted(old.switches.keys() & new.switches.keys()):
        if new.switches[name].role != old.switches[name].role:
            yield f'Switch "{name}" cannot change its role. Remove it, then add it again.'
    yield from _too_many(new)


def _against_databases(old: Fabric, new: Fabric, shims: Shims) -> Iterator[str]:
    if new.databases < old.databases:
        yield f"databases cannot be lowered from {old.databases}: moves would leave keys behind."
    if new.databases <= old.databases:
        return
    for name in sorted([*old.servers, *(old.switches.keys() & new.switches.keys())]):
        store = shims.store(name)
        foreign = store.foreign_database if store and len(old.servers) > 1 else None
        if not shims.knows_databases(name):
            yield f"databases cannot be raised until {name} is upgraded, and serves."
        elif name in old.servers and not store:
            yield f"databases cannot be raised while the store of {name} does not answer."
        elif foreign and foreign < new.databases:
            # They lie where no client would look for them, and could be taken for leftovers.
            yield (
                f"The store of {name} has keys in database {foreign}, which would be lost. "
                "Take them to another Redis, and import them once databases is raised."
            )


def _too_many(new: Fabric) -> Iterator[str]:
    for role in ("spine", "storage_leaf", "client_leaf"):
        if len(new.named(role)) > MAX_SWITCHES_PER_LAYER:
            yield f"There can be at most {MAX_SWITCHES_PER_LAYER} switches of role {role}."


def _describe(old: Fabric, new: Fabric) -> Iterator[str]:
    if new.service_address != old.service_address:
        yield (
            f"The service address changes from {old.service_address} to {new.service_address}; "
            "clients fail until their configuration has it."
        )
    if new.databases != old.databases:
        yield (
            f"Databases {old.databases} to {new.databases - 1} of each store become the fabric's."
        )
    if new.tls != old.tls:
        yield f"TLS is turned {'on' if new.tls else 'off'} for each daemon when it is restarted."
    if new.etcd != old.etcd:
        yield "The etcd settings change for each controller when it is restarted."
    yield from _section("Switch", old.switches, new.switches)
    yield from _section("Rack", old.racks, new.racks)
    yield from _section("Server", old.servers, new.servers)
    yield from _section("Client", old.clients, new.clients)
    yield from _section("Controller", old.controllers, new.controllers)
    if new.etcd is None:
        for name in sorted(new.controllers.keys() - old.controllers.keys()):
            yield f"{name} votes once it runs and `distcache controller replace {name}` admits it."
    for verb, links in (
        ("added", set(new.links) - set(old.links)),
        ("removed", set(old.links) - set(new.links)),
    ):
        for link in sorted(links):
            yield f"The link from {link.a} to {link.b} is {verb}."
    for difference in _differences(old.tuning, new.tuning):
        yield f"Tuning: {difference}."


def _section(kind: str, old: Mapping[str, object], new: Mapping[str, object]) -> Iterator[str]:
    for name in sorted(old.keys() | new.keys()):
        if name not in old:
            yield f"{kind} {name} is added."
        elif name not in new:
            yield f"{kind} {name} is removed."
        elif differences := list(_differences(old[name], new[name])):
            yield f"{kind} {name}: {'; '.join(differences)}."


def _differences(old: Any, new: Any) -> Iterator[str]:
    for field in fields(old):
        before, after = getattr(old, field.name), getattr(new, field.name)
        if before == after:
            continue
        if isinstance(before, dict):
            keys = sorted(k for k in before.keys() | after.keys() if before.get(k) != after.get(k))
            yield f"{field.name} {', '.join(keys)} change"
        elif field.name == "store":
            yield from (f"store {difference}" for difference in _differences(before, after))
        else:
            yield f"{field.name} changes from {before} to {after}"
