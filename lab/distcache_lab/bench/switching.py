"""Measures one workload on one lab with the cache on and off.

Turning the cache off evicts every copy, so the two cannot take short turns as other contenders do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from distcache_core.controller_api import ControllerClient
from distcache_core.identity import OPERATOR, Credentials
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Comparison, Turn, busy_s, pooled_score
from distcache_lab.network.lab import Lab

Run = Callable[[float], Turn]


def controllers_of(lab: Lab) -> ControllerClient:
    credentials = Credentials.for_fabric(lab.fabric, OPERATOR, lab.directory.pki("operator"))
    return ControllerClient(lab.fabric, credentials)


def set_cache(control: ControllerClient, enabled: bool) -> None:
    control.wait_applied(control.set_cache(enabled).version)


def when_warm(
    case: str,
    control: ControllerClient,
    run: Run,
    target: float | None,
    options: Options,
    heat: Callable[[], None] | None = None,
) -> Comparison:
    """Off, on after the warm-up, and off again, so that a drift of the machine cancels out.

    `heat` is called as soon as the cache is on.
    """
    off = False, options.seconds, options.rounds
    phases = off, (True, options.warm_up_s, 2 * options.rounds), off
    return _measure(case, control, run, target, phases, 2 * options.seconds, heat)


def while_warming(
    case: str, control: ControllerClient, run: Run, target: float | None, options: Options
) -> Comparison:
    """In each round, the first two turns after the cache is turned on."""
    off = False, options.seconds / 2, 1
    phases = [off, (True, 0.0, 2), off] * options.rounds
    return _measure(case, control, run, target, phases, 2 * options.seconds)


def _measure(
    case: str,
    control: ControllerClient,
    run: Run,
    target: float | None,
    phases: Sequence[tuple[bool, float, int]],
    turn_s: float,
    heat: Callable[[], None] | None = None,
) -> Comparison:
    """A phase is the cache's state, how long to run unmeasured, and how many turns follow."""
    turns: dict[bool, list[Turn]] = {True: [], False: []}
    cpu_s = {True: 0.0, False: 0.0}
    try:
        for enabled, lead_s, count in phases:
            set_cache(control, enabled)
            if enabled and heat:
                heat()
            if lead_s:
                run(lead_s)
            before_s = busy_s()
            turns[enabled] += [run(turn_s) for _ in range(count)]
            cpu_s[enabled] += busy_s() - before_s
    except BenchError as error:
        raise BenchError(f"{case}: {error}") from None
    on = pooled_score("cache on", turns[True], cpu_s[True])
    off = pooled_score("cache off", turns[False], cpu_s[False])
    return Comparison(case, on, off, on.per_second / off.per_second, target)
