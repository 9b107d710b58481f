"""Whether the cache pays on the demo's workload and on a real trace."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle

from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Figure, Result, Skipped, Turn, turn_of
from distcache_lab.bench.switching import Run, controllers_of, when_warm
from distcache_lab.workloads.demo import demo_requests
from distcache_lab.workloads.player import READS_AT_ONCE, Player, Tally
from distcache_lab.workloads.request import Request

# How many reads go together, and the ratio of the rates to reach.
PACES = {"one at a time": (1, 2.0), f"{READS_AT_ONCE} at a time": (READS_AT_ONCE, 1.5)}
MOST_CPU_RATIO = 0.75


def workloads(options: Options) -> Iterator[tuple[str, Sequence[Request] | None]]:
    """Each one's name, and its requests unless its file was not given."""
    yield "Real trace", demo_requests(options.trace) if options.trace else None
    yield "Zipf 0.99", demo_requests(None)


def run(options: Options) -> list[Result]:
    results: list[Result] = []
    cases = []
    for workload, requests in workloads(options):
        for pace, (size, target) in PACES.items():
            if options.selects(case := f"{workload}, {pace}"):
                if requests:
                    cases.append((case, requests, size, target))
                else:
                    results.append(Skipped(case, "it needs --trace FILE"))
    if not cases:
        return results
    with options.enter_lab() as lab, controllers_of(lab) as control:
        for number, (case, requests, size, target) in enumerate(cases):
            options.wants(case)
            # Keys of its own, so that no case profits from what the shims remember of the last.
            player, tallies = Player(b"%d:" % number, reads_at_once=size), list[Tally]()
            player.load(requests)
            result = when_warm(case, control, _playing(player, requests, tallies), target, options)
            cpu_ratio = result.ours.cpu_us / (result.peer.cpu_us or 1)
            hit_share = [tally for tally in tallies if tally.hit_share][-1:] or [Tally()]
            results += [
                result,
                Figure(f"{case}: CPU for a read, on over off", cpu_ratio, "times", MOST_CPU_RATIO),
                Figure(f"{case}: switches answer, at the end", 100 * hit_share[0].hit_share, "%"),
            ]
    return results


def _playing(player: Player, requests: Sequence[Request], tallies: list[Tally]) -> Run:
    endless = cycle(requests)

    def play(seconds: float) -> Turn:
        latencies_s: list[float] = []
        tallies.append(tally := player.play(endless, seconds, latencies_s=latencies_s))
        if tally.wrong_answers:
            raise BenchError(f"{tally.wrong_answers} answers were wrong")
        return turn_of(tally.reads + tally.writes, tally.seconds, latencies_s)

    return play
