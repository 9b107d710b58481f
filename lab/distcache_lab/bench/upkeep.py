"""What a lab costs while nobody uses it: with an empty cache, and for each idle copy."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import distcache
from distcache_core.agent_api import AGENT_STATUS
from distcache_core.identity import OPERATOR, Credentials, Identity
from distcache_core.rpc import Channel, Empty
from distcache_lab.bench.calls import mgets
from distcache_lab.bench.loading import load_stores, numbered_pairs
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Figure, Result, Skipped, busy_s
from distcache_lab.bench.switching import controllers_of, set_cache
from distcache_lab.network.lab import Lab
from distcache_lab.network.launch import start_lab
from distcache_lab.workloads.player import READS_AT_ONCE

AT_REST, BESIDE_RELEASE = "A lab at rest", "A lab at rest, over the earlier release's"
COPIES = "Keeping a copy for a second"
KEYS = 8000
HEAT_TIMEOUT_S = 60.0
TURNS_PER_ROUND = 8
"""Some of the work comes round only every few seconds, so a rest is watched for many turns."""
MOST_OF_RELEASE, MOST_OF_READ = 0.333, 0.1


class Use(NamedTuple):
    """Shares of one core."""

    machine: float
    daemons: float
    """Controllers, agents, drivers, shims and stores. Other programs do not disturb this one."""


def run(options: Options) -> list[Result]:
    results: list[Result] = []
    released = None
    if options.selects(BESIDE_RELEASE) and not options.released:
        results.append(Skipped(BESIDE_RELEASE, "it needs --released DIR"))
    elif options.wants(BESIDE_RELEASE):
        with start_lab(engine=options.engine, source=options.released) as lab:
            released = _rest(lab, options)
    if not (released or options.selects(AT_REST) or options.selects(COPIES)):
        return results
    with options.enter_lab() as lab:
        options.wants(AT_REST)
        empty = _rest(lab, options)
        results += [
            Figure(f"{AT_REST}: the whole machine", 100 * empty.machine, "% of a core"),
            Figure(f"{AT_REST}: its daemons and stores", 100 * empty.daemons, "% of a core"),
        ]
        if released:
            ratio = empty.daemons / released.daemons
            results.append(Figure(BESIDE_RELEASE, ratio, "times", MOST_OF_RELEASE))
        if options.wants(COPIES):
            results += _copies(lab, options, empty)
    return results


def _copies(lab: Lab, options: Options, empty: Use) -> list[Result]:
    pairs = list(numbered_pairs(min(KEYS, max(options.key_space, READS_AT_ONCE))))
    with controllers_of(lab) as control, distcache.Client() as client:
        load_stores(lab, control.get_map(), pairs)
        read = mgets(client, pairs, READS_AT_ONCE)
        set_cache(control, False)
        read(options.seconds)
        before_s = busy_s()
        reads = read(options.rounds * options.seconds).requests
        read_us = 1e6 * (busy_s() - before_s) / reads
        set_cache(control, True)
        deadline = time.monotonic() + HEAT_TIMEOUT_S
        while _count_copies(lab) < 0.9 * len(pairs) and time.monotonic() < deadline:
            read(options.seconds)
    full = _rest(lab, options)
    if (copies := _count_copies(lab)) < len(pairs) / 4:
        raise BenchError(f"{COPIES}: only {copies} copies of {len(pairs)} keys were made and kept")
    copy_us = 1e6 * (full.daemons - empty.daemons) / copies
    return [
        Figure(f"{COPIES}: idle copies", copies, ""),
        Figure(f"{COPIES}: CPU for each", copy_us, "µs"),
        Figure(f"{COPIES}: CPU for a batched uncached read", read_us, "µs"),
        Figure(f"{COPIES}, over that read", copy_us / (read_us or 1), "times", MOST_OF_READ),
    ]


def _rest(lab: Lab, options: Options) -> Use:
    pids = [daemon.pid for daemon in lab.daemons() if daemon.pid]
    time.sleep(options.warm_up_s)
    began, machine_s, threads_s = time.monotonic(), busy_s(), _thread_times(pids)
    time.sleep(TURNS_PER_ROUND * options.rounds * options.seconds)
    daemons_s = sum(s - threads_s.get(thread, 0) for thread, s in _thread_times(pids).items())
    seconds = time.monotonic() - began
    return Use((busy_s() - machine_s) / seconds, daemons_s / seconds)


def _thread_times(pids: list[int]) -> dict[Path, float]:
    """The scheduler's own count, in seconds. Clock ticks are too coarse for so little."""
    times = {}
    for pid in pids:
        for file in Path(f"/proc/{pid}/task").glob("*/schedstat"):
            with suppress(OSError):
                times[file] = int(file.read_text().split()[0]) / 1e9
    if not any(times.values()):
        raise BenchError("this kernel keeps no /proc/PID/schedstat")
    return times


def _count_copies(lab: Lab) -> int:
    credentials = Credentials.for_fabric(lab.fabric, OPERATOR, lab.directory.pki("operator"))
    copies = 0
    for name, switch in lab.fabric.switches.items():
        with Channel(switch.agent, Identity("agent", name), credentials) as channel:
            copies += channel.call(AGENT_STATUS, Empty(), 5.0).cached_keys
    return copies
