"""What the benchmark reports, and how two contenders are measured in turns."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import median
from time import perf_counter

from distcache_core.errors import Error


class BenchError(Error):
    """The benchmark cannot go on, or a contender gave a wrong answer."""


@dataclass(frozen=True)
class Turn:
    """One contender's run in one round."""

    requests: int
    seconds: float
    p50_us: float
    p99_us: float


@dataclass(frozen=True)
class Score:
    """Medians over the rounds."""

    name: str
    per_second: float
    spread: float
    """The fastest round less the slowest, as a share of the median."""
    p50_us: float
    p99_us: float
    cpu_us: float
    """The whole machine's busy time for each request: clients, switches, daemons and stores."""


@dataclass(frozen=True)
class Comparison:
    case: str
    ours: Score
    peer: Score
    ratio: float
    """Our rate over the peer's. Where the two take turns, the median of the rounds' own ratios."""
    target: float | None

    @property
    def met(self) -> bool:
        return self.ratio >= (self.target or 0)


@dataclass(frozen=True)
class Figure:
    """A measurement that has a bound, not a peer."""

    name: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )


@dataclass(frozen=True)
class Skipped:
    case: str
    reason: str


Result = Comparison | Figure | Skipped
Contender = tuple[str, Callable[[float], Turn]]
"""A name, and what runs it for about so many seconds."""


def busy_s() -> float:
    with open("/proc/stat", encoding="ascii") as file:
        user, nice, system, _, _, interrupts, soft = map(int, file.readline().split()[1:8])
    return (user + nice + system + interrupts + soft) / os.sysconf("SC_CLK_TCK")


def turn_of(requests: int, seconds: float, latencies_s: Sequence[float]) -> Turn:
    ranked = sorted(latencies_s) or [0.0]
    return Turn(requests, seconds, *(ranked[len(ranked) * p // 100] * 1e6 for p in (50, 99)))


def closed_loop(call: Callable[[int], bool], requests_each: int = 1) -> Callable[[float], Turn]:
    """Makes one call after another. It gets its number, and says whether its answer was right."""

    def run(seconds: float) -> Turn:
        latencies_s: list[float] = []
        began = now = perf_counter()
        while now - began < seconds:
            if not call(len(latencies_s)):
                raise BenchError("an answer was wrong")
            before, now = now, perf_counter()
            latencies_s.append(now - before)
        return turn_of(len(latencies_s) * requests_each, now - began, latencies_s)

    return run


def score_of(name: str, turns: Sequence[Turn], cpu_s: Sequence[float]) -> Score:
    rates = [turn.requests / turn.seconds for turn in turns]
    return Score(
        name,
        median(rates),
        (max(rates) - min(rates)) / (median(rates) or 1),
        median(turn.p50_us for turn in turns),
        median(turn.p99_us for turn in turns),
        median(1e6 * s / max(turn.requests, 1) for s, turn in zip(cpu_s, turns, strict=True)),
    )


def pooled_score(name: str, turns: Sequence[Turn], cpu_s: float) -> Score:
    """The rate and the CPU time are those of all turns together, so that rare work counts too."""
    requests, seconds = sum(t.requests for t in turns), sum(t.seconds for t in turns)
    medians = score_of(name, turns, [0.0] * len(turns))
    return replace(medians, per_second=requests / seconds, cpu_us=1e6 * cpu_s / max(requests, 1))


def losses(results: Sequence[Result]) -> list[str]:
    """A sentence for each case in which the peer was faster, or a target was missed."""
    found = []
    for result in results:
        if isinstance(result, Comparison) and (result.ratio < 1 or not result.met):
            aim = "" if result.target is None else f"; the target is {result.target:g}"
            found.append(f"{result.case}: {result.ratio:.3f} of {result.peer.name}{aim}")
        elif isinstance(result, Figure) and not result.met:
            bound = result.at_most if result.at_least is None else result.at_least
            value = f"{result.value:.3g} {result.unit}".rstrip()
            found.append(f"{result.name}: {value}; the target is {bound:g}")
    return found


def compare(
    case: str, ours: Contender, peer: Contender, target: float | None, rounds: int, seconds: float
) -> Comparison:
    """The two take turns, each going first in every other round, after one round to warm up."""
    contenders = (ours, peer)
    turns: tuple[list[Turn], list[Turn]] = ([], [])
    cpu_s: tuple[list[float], list[float]] = ([], [])
    for number in range(-1, rounds):
        for side in (number % 2, 1 - number % 2):
            name, run = contenders[side]
            before_s = busy_s()
            try:
                turn = run(seconds if number >= 0 else seconds / 4)
            except BenchError as error:
                raise BenchError(f"{case}: {name}: {error}") from None
            if number >= 0:
                turns[side].append(turn)
                cpu_s[side].append(busy_s() - before_s)
    ratios = (
        a.requests / a.seconds / (b.requests / b.seconds) for a, b in zip(*turns, strict=True)
    )
    our_score, peer_score = (score_of(contenders[s][0], turns[s], cpu_s[s]) for s in (0, 1))
    return Comparison(case, our_score, peer_score, median(ratios), target)
