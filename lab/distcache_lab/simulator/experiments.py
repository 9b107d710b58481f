"""The two questions that are put to the model: how much it carries, and what failures cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from distcache_controller.remap import repartition
from distcache_core.fabric import Fabric
from distcache_lab.simulator.model import Model, Moment
from distcache_lab.simulator.optimum import best_throughput
from distcache_lab.simulator.settings import OBJECTS, VALUE_BYTES, Settings, even_fabric
from distcache_lab.simulator.workload import Floats, Workload, keys_to_list, zipf_workload

SETTLING_S = 20
MEASURED_S = 5


@dataclass(frozen=True)
class Result:
    throughput: float
    """In servers: the load at which the busiest node of each moment is, on average, just full."""
    optimal_throughput: float
    """With the best split of the reads among the copies."""
    hit_share: float
    """Of all requests, writes included."""
    spine_hit_share: float
    bottleneck: str
    """The node that is busiest on average."""
    utilisation: dict[str, float]
    """Of the busiest spine, leaf and server at that throughput."""
    spread_keys: int
    extra_copies: int


def saturate(fabric: Fabric, workload: Workload, settings: Settings) -> Result:
    """Offers the fabric as much as it carried in the second before, until it has settled."""
    return _saturate(Model(fabric, workload, settings))


def simulate_zipf(
    settings: Settings,
    exponent: float = 0.99,
    spines: int = 32,
    racks: int = 32,
    servers: int = 32,
    objects: int = OBJECTS,
    write_ratio: float = 0.0,
    seed: int = 0,
    value_bytes: int = VALUE_BYTES,
) -> Result:
    """The defaults are those of the paper."""
    fabric = even_fabric(spines, racks, servers, seed)
    listed = keys_to_list(settings.cache_size, fabric)
    workload = zipf_workload(fabric, exponent, objects, listed, write_ratio, value_bytes)
    return saturate(fabric, workload, settings)


def fail_spines(
    fabric: Fabric,
    workload: Workload,
    settings: Settings,
    failures: Mapping[str, int],
    restored_at: int,
    seconds: int,
) -> list[float]:
    """What is answered in each second, in servers, at half of the most that the fabric carries.

    Each spine goes silent at its second in `failures`, with its links up. No request is retried.
    """
    model = Model(fabric, workload, settings)
    model.offered = _saturate(model).throughput / 2
    layout, tuning, answered = model.layout, fabric.tuning, []
    for second in range(seconds):
        silent = {name: second - at for name, at in failures.items() if at <= second < restored_at}
        model.broken = np.isin(layout.spines, list(silent))
        dead = tuple(name for name in silent if silent[name] >= tuning.dead_after_s)
        gone = tuple(name for name in dead if silent[name] >= tuning.dead_after_s + tuning.grace_s)
        if (dead, gone) != (layout.map.dead, layout.map.withdrawn):
            model.use(repartition(replace(layout.map, dead=dead, withdrawn=gone)))
        answered.append(model.offered * float(np.mean([m.answered for m in model.run_period()])))
    return answered


def _saturate(model: Model) -> Result:
    layout, capacity = model.layout, model.switch_capacity
    # The copies that the routing left could be worse than those that it began with.
    optimum = best_throughput(model.packets, capacity)
    model.begin_at(optimum)

    def utilisation(moment: Moment) -> Floats:
        return np.concatenate([moment.spines / capacity, moment.leaves / capacity, moment.servers])

    adapts = model.settings.is_product
    moments: list[Moment] = []
    for second in range(SETTLING_S + MEASURED_S if adapts else 1):
        period = model.run_period()
        moments = moments + period if second > SETTLING_S else period
        model.offered = 1 / float(np.mean([utilisation(moment).max() for moment in moments]))
    if adapts:
        optimum = max(optimum, best_throughput(model.packets, capacity))
    mean = model.offered * np.mean([utilisation(moment) for moment in moments], axis=0)
    layers = np.split(mean, np.cumsum([len(layout.spines), len(layout.leaves)]))
    spine_hits = float(np.mean([moment.spine_hits for moment in moments]))
    return Result(
        throughput=model.offered,
        optimal_throughput=optimum,
        hit_share=spine_hits + float(np.mean([moment.leaf_hits for moment in moments])),
        spine_hit_share=spine_hits,
        bottleneck=[*layout.spines, *layout.leaves, *layout.servers][int(mean.argmax())],
        utilisation={
            name: float(layer.max(initial=0))
            for name, layer in zip(("spine", "leaf", "server"), layers, strict=True)
        },
        spread_keys=len(layout.map.extra_copies),
        extra_copies=sum(map(len, layout.map.extra_copies.values())),
    )
