"""One seeded run: a fabric starts, suffers faults under load, is mended, and is judged."""

import traceback
from contextlib import closing
from typing import NamedTuple

from distcache_core.wire import Layer
from distcache_lab.consistency.checker import find_violation
from simulation.faults import FAULTS
from simulation.fleet import Fleet
from simulation.world import World

STORM_S = 3.5
RECOVERY_S = 30.0
CALM_S = 1.0
PURGE_S = 2.0


class Verdict(NamedTuple):
    violation: str | None
    recovered: bool
    """Whether a time came, after the faults, when no call failed or key moved, and switches hit."""
    seen: dict
    history: list


def simulate(seed, faults=None, sources=None, spines=2):
    """`faults` are names; by default the seed picks some. `sources` is a folder of P4.

    With more than two spines the faults wait for an extra copy, and other keys become hot.
    """
    world = World(seed)
    faults = faults or world.random.sample(sorted(FAULTS), world.random.randint(2, 6))
    with closing(Fleet(world, sources, spines)) as fleet:
        world.run(RECOVERY_S, lambda: all(switch.agent for switch in fleet.switches))
        fleet.start_clients()
        world.run(0.6)
        if spines > 2:
            # A new size evicts every copy, and extra ones take a few seconds to be decided on.
            fleet.resize_share = fleet.retype_share = 0.01
            world.run(STORM_S, lambda: world.seen["extra_copy_answered"])
            world.after(world.random.uniform(STORM_S / 2, STORM_S), fleet.weights.reverse)
        for name in faults:
            _schedule(fleet, FAULTS[name])
        world.run(STORM_S)
        recovered = any(_is_calm(fleet) for _ in range(int(RECOVERY_S / CALM_S)))
        history = fleet.history + [op for client in fleet.clients for op in client.unfinished()]
        misplaced = None
        if recovered:
            fleet.read_every_key()
            world.run(PURGE_S, lambda: not fleet.misplaced_key())
            misplaced = fleet.misplaced_key()
    violation = fleet.truth.violation or misplaced or find_violation(fleet.truth.spared(history))
    return Verdict(
        violation and f"under {', '.join(faults)}, {violation}", recovered, world.seen, history
    )


def _schedule(fleet, fault):
    """The fault comes and goes one or more times within the storm."""
    world = fleet.world
    edges = sorted(
        world.random.uniform(0, STORM_S - 0.1) for _ in range(world.random.choice((2, 4)))
    )
    for begin_s, end_s in zip(edges[::2], edges[1::2], strict=True):
        world.after(begin_s, lambda length_s: world.after(length_s, fault(fleet)), end_s - begin_s)


def _is_calm(fleet):
    world = fleet.world
    before = world.seen.copy()
    world.run(CALM_S)
    new = world.seen - before
    hits = new["answered", Layer.SPINE] + new["answered", Layer.LEAF]
    troubled = new["failed_call"] or fleet.map.moves or fleet.map.planned
    return not troubled and hits >= 20 and new["answered", Layer.NONE] > 0


def summarise(seed):
    """What went wrong with a seed, or None."""
    try:
        verdict = simulate(seed)
    except Exception:
        return f"DISTCACHE_SEED={seed}: {traceback.format_exc()}"
    failure = verdict.violation or (None if verdict.recovered else "service did not return")
    return failure and f"DISTCACHE_SEED={seed}: {failure}"
