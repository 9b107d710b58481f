"""Decides which spines hold partitions."""

from __future__ import annotations

from dataclasses import replace

from distcache_controller.ring import Spine, assign
from distcache_core.fabric import MAX_SWITCHES_PER_LAYER, Fabric
from distcache_core.fabric_map import FabricMap, divide_tokens
from distcache_core.ownership import UNLISTED


def first_map(fabric: Fabric, origin: str = "") -> FabricMap:
    """Version 1, in which every switch is taken to be well."""
    ids = number_switches(fabric, {})
    first = FabricMap(1, fabric, ids, divide_tokens(fabric), b"", origin=origin)
    return repartition(replace(first, store_set_at={UNLISTED: 1}))


def number_switches(fabric: Fabric, previous: dict[str, int]) -> dict[str, int]:
    """A switch keeps its id. A new one takes the next after its layer's highest, or else a gap."""
    ids = {name: previous[name] for name in fabric.switches if name in previous}
    for name, switch in fabric.switches.items():
        if name not in ids:
            taken = {i for other, i in ids.items() if fabric.switches[other].role == switch.role}
            following = max(taken, default=0) + 1
            if following > MAX_SWITCHES_PER_LAYER:
                following = min(set(range(1, following + 1)) - taken)
            ids[name] = following
    return ids


def with_fabric(current: FabricMap, new: Fabric) -> FabricMap:
    """The map for another fabric, with all that it knows of the switches and links that stay."""
    added = new.switches.keys() - current.fabric.switches.keys()
    links = set(new.links)

    def kept(*names: str) -> tuple[str, ...]:
        return tuple(sorted(name for name in names if name in new.switches))

    changed = replace(
        current,
        fabric=new,
        switch_ids=number_switches(new, current.switch_ids),
        # A new switch gets no traffic and no partition until its agent says that it is ready.
        dead=kept(*current.dead, *added),
        withdrawn=kept(*current.withdrawn, *added.intersection(new.named("spine"))),
        drained=kept(*current.drained),
        extra_copies={
            key: spines for key, held in current.extra_copies.items() if (spines := kept(*held))
        },
        broken_links=tuple(link for link in current.broken_links if link in links),
        # Another store may join under the name of one that has left, with keys of its own.
        vacated=tuple(part for part in current.vacated if part.server in new.servers),
        vouched=tuple(name for name in current.vouched if name in new.servers),
    )
    return repartition(changed)


def repartition(current: FabricMap) -> FabricMap:
    """The map with its partitions spread over the spines that are not drained or withdrawn."""
    fabric, out = current.fabric, {*current.drained, *current.withdrawn}
    partitions = assign(
        Spine(name, current.switch_ids[name], fabric.switches[name].weight)
        for name in fabric.named("spine")
        if name not in out
    )
    return replace(current, partitions=partitions)


def partitions_moved(before: FabricMap, after: FabricMap) -> int:
    def owners(fabric_map: FabricMap) -> list[str | None]:
        names = {fabric_map.switch_ids[name]: name for name in fabric_map.fabric.named("spine")}
        return [names.get(owner) for owner in fabric_map.partitions]

    return sum(old != new for old, new in zip(owners(before), owners(after), strict=True))


def failing_spines(current: FabricMap) -> dict[str, str]:
    """The spines that cannot do their job, each with the cause.

    A storage leaf that is dead, or that no live spine reaches, is not held against any of them.
    """
    fabric, dead, broken = current.fabric, set(current.dead), set(current.broken_links)
    spines = fabric.named("spine")
    leaves = set(fabric.named("storage_leaf")) - dead
    reach: dict[str, set[str]] = {name: set() for name in spines if name not in dead}
    for link in fabric.links:
        if not broken or link not in broken:
            for near, far in ((link.a.switch, link.b.switch), (link.b.switch, link.a.switch)):
                if near in reach and far in leaves:
                    reach[near].add(far)
    live = set[str]().union(*reach.values())
    causes = {}
    for name in spines:
        if name in dead:
            causes[name] = "is dead"
        elif missed := live - reach[name]:
            causes[name] = f"has no working link to {min(missed)}"
    return causes


class Remapper:
    """Takes a failing spine's partitions after the grace period, and gives them back on return."""

    def __init__(self) -> None:
        self._failing_since: dict[str, float] = {}
        self._seen: FabricMap | None = None
        self._causes: dict[str, str] = {}

    def step(self, current: FabricMap, now: float) -> tuple[FabricMap, list[str]]:
        """The map as it should be now, and a sentence for each decision."""
        if current is not self._seen:
            self._seen, self._causes = current, failing_spines(current)
        grace_s = current.fabric.tuning.grace_s
        withdrawn, sentences = set(current.withdrawn), []
        since = {name: self._failing_since.get(name, now) for name in self._causes}
        for name, cause in self._causes.items():
            if name in withdrawn:
                continue
            if now - since[name] >= grace_s:
                withdrawn.add(name)
                sentences.append(f"{name} {cause}, and its {grace_s:g} s of grace are over.")
            elif name not in self._failing_since and name not in current.drained:
                sentences.append(f"{name} {cause}; it keeps its partitions for {grace_s:g} s.")
        self._failing_since = since
        for name in sorted(withdrawn - self._causes.keys()):
            withdrawn.remove(name)
            sentences.append(f"{name} works, and reaches every live storage leaf.")
        if withdrawn == set(current.withdrawn):
            return current, sentences
        changed = repartition(replace(current, withdrawn=tuple(sorted(withdrawn))))
        return changed, [*sentences, f"{partitions_moved(current, changed)} partitions move."]
