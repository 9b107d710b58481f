"""How soon the fabric is up, follows a new hot set, and gets over a failure."""

from __future__ import annotations

import time
from collections.abc import Iterator
from itertools import cycle
from time import monotonic

from distcache_core.controller_api import ControllerClient
from distcache_core.fabric import Tuning
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Figure, Result
from distcache_lab.bench.switching import controllers_of
from distcache_lab.consistency.checker import NEVER, find_violation
from distcache_lab.consistency.recorder import Recorder
from distcache_lab.network.lab import Lab
from distcache_lab.network.launch import start_lab
from distcache_lab.workloads.player import Player
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.zipf import zipf_requests

TUNING = Tuning(grace_s=3.0)
RECOVERED_SHARE = 0.9
WINDOW_S = 0.25
SETTLE_S = 10.0
GIVE_UP_S = 30.0


def run(options: Options) -> list[Result]:
    # The first lab builds the programs, which is not what is timed.
    start_lab(engine=options.engine).down()
    began = monotonic()
    with options.enter_lab(tuning=TUNING) as lab, controllers_of(lab) as control:
        results: list[Result] = [Figure("Lab is up", monotonic() - began, "s", at_most=10)]
        player = Player()
        first, second = (zipf_requests(400_000, 100_000, 0.99, prefix=p) for p in (b"a:", b"b:"))
        player.load([*first, *second])
        requests = cycle(second)
        if options.wants("The hot set changes"):
            seconds = _time_to_reach(player, requests, _settled_share(player, cycle(first)))
            results.append(Figure("New hot set: hit share back to 90%", seconds, "s", at_most=3))
        if options.wants("A spine is killed"):
            results += _kill_spine(lab, player, requests)
        if options.wants("The leader is killed"):
            results.append(_kill_leader(lab, control))
        return results


def _share(player: Player, requests: Iterator[Request], seconds: float) -> float:
    tally = player.play(requests, seconds)
    if tally.wrong_answers:
        raise BenchError(f"{tally.wrong_answers} answers were wrong")
    return tally.hit_share


def _settled_share(player: Player, requests: Iterator[Request]) -> float:
    _share(player, requests, SETTLE_S)
    return _share(player, requests, 1.0)


def _time_to_reach(player: Player, requests: Iterator[Request], share: float) -> float:
    began = monotonic()
    while _share(player, requests, WINDOW_S) < RECOVERED_SHARE * share:
        if monotonic() - began > GIVE_UP_S:
            break
    return monotonic() - began


def _kill_spine(lab: Lab, player: Player, requests: Iterator[Request]) -> list[Result]:
    """The player raises if one of its calls fails. The recorder adds writes to cached keys."""
    with Recorder([b"contended:%d" % number for number in range(32)], write_share=0.05) as recorder:
        share = _settled_share(player, requests)
        lab.kill("spine0")
        _share(player, requests, TUNING.grace_s)
        back_s = _time_to_reach(player, requests, share)
    lab.start("spine0")
    writes = [op.end - op.start for op in recorder.history if op.verb != "get" and op.end != NEVER]
    violated = find_violation(recorder.history) is not None
    return [
        Figure("Spine killed: violations", violated, "", at_most=0),
        Figure("Spine killed: failed calls", len(recorder.failures), "", at_most=0),
        Figure("Spine killed: longest write", max(writes), "s", at_most=TUNING.lease_s + 1),
        Figure("Spine killed: 90% of the hit share, after the grace", back_s, "s", at_most=5),
    ]


def _kill_leader(lab: Lab, control: ControllerClient) -> Figure:
    time.sleep(2 * TUNING.dead_after_s)
    lab.kill(control.status().leader or "controller0")
    began = monotonic()
    control.wait_applied(control.set_cache(False).version)
    return Figure(
        "Leader killed: a new map is on every switch", monotonic() - began, "s", at_most=3
    )
