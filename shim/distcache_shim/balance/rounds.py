"""One round of a separator: gather a locality, weigh its loads, and perhaps propose moves.

A round is a generator, so that it reads in order and yet never holds up the serving loop.
"""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from random import Random
from typing import Any, TypeVar

from distcache_core.balance_api import (
    ASK_LOAD,
    ASK_SHAPE,
    FINEST_GRAIN,
    AskLoad,
    AskShape,
    Cells,
    Load,
    Shape,
)
from distcache_core.controller_api import Proposal
from distcache_core.rpc import Method
from distcache_shim.balance.evidence import Window, enough_requests, tolerance
from distcache_shim.balance.meter import WINDOW_PERIODS
from distcache_shim.balance.plans import Locality, Plan, best
from distcache_shim.balance.ring import Ring

MAX_LOCALITY = 64
"""Servers, with those that it takes in."""
_MAX_JOINING = 16

# In standard deviations. Fresh boundaries are judged keenly. Those that have stood need more,
# or a load just under the limit would cross it by chance one day.
_FRESH_DEVIATIONS = 2.0
_SETTLED_DEVIATIONS = 5.0
_GAIN_DEVIATIONS = 3.5
_SETTLED_AFTER = 5
"""Times `enough_requests`."""

_GIVE_BACK_PERIODS = 8
_GIVE_BACK_BELOW = 0.85
"""Of the mean load at which spares are taken."""


@dataclass(frozen=True)
class Ask:
    """Is answered with the answers that came, by server."""

    method: Method[Any, Any]
    requests: Mapping[str, object]


@dataclass(frozen=True)
class Decision:
    event: str
    sentence: str
    proposal: Proposal | None = None


_T = TypeVar("_T")
Steps = Generator[Ask | int, Any, _T]
"""A number tells of work done, in servers dealt with, and is a chance to pause."""


class _Abandoned(Exception):
    """A member did not say where its load falls."""


def run_round(name: str, ring: Ring, random: Random) -> Steps[Decision]:
    tuning = ring.map.fabric.tuning
    asked = ring.following(name, MAX_LOCALITY)
    request = AskLoad(tuple(n * tuning.rebalance_period_s for n in WINDOW_PERIODS))
    answers: dict[str, Load] = yield Ask(ASK_LOAD, dict.fromkeys(asked, request))
    loads = {server: load for server, load in answers.items() if load.is_sound()}
    members = asked
    if len(ring.order) > tuning.locality_size:
        ends = (n for n, s in enumerate(asked) if n and s in loads and loads[s].separator)
        members = asked[: next(ends, len(asked))]
    for server in members:
        if server in ring.unsettled or (
            server in loads and loads[server].tokens != ring.tokens(server)
        ):
            return Decision("waited", f"Waiting for the keys of {server} to move.")
    silent = [server for server in members if server not in loads]
    is_ring = len(members) == len(ring.order)
    if is_ring:
        # Whoever the separator is, the same loads then give the same moves.
        members = ring.following(silent[0] if silent else ring.order[0], MAX_LOCALITY)
    # Tokens that passed over a silent server would leave its neighbours' ranges in pieces.
    chains = [list(chain) for heard, chain in groupby(members, loads.__contains__) if heard]
    decision = Decision("waited", "Waiting for any server to tell its load.")
    for chain in sorted(chains, key=len):
        judge = _Judge(name, ring, chain, loads, is_ring and not silent, random)
        try:
            decision = yield from judge.decide()
        except _Abandoned as error:
            return Decision("abandoned", f"{error} did not say where its load falls.")
        if decision.proposal:
            return decision
    if silent:
        return Decision(decision.event, f"{decision.sentence} {silent[0]} does not answer.")
    return decision


class _Judge:
    """Decides for a chain of servers that have all told their loads."""

    def __init__(
        self,
        separator: str,
        ring: Ring,
        members: list[str],
        loads: dict[str, Load],
        is_ring: bool,
        random: Random,
    ) -> None:
        self._separator = separator
        self._ring = ring
        self._members = members
        self._loads = loads
        self._is_ring = is_ring
        self._random = random
        self._servers = ring.map.fabric.servers
        self._tuning = ring.map.fabric.tuning
        self._weights = {name: self._servers[name].weight for name in loads}
        self._slack = tolerance(self._tuning) / 4

    def decide(self) -> Steps[Decision]:
        tuning, members = self._tuning, self._members
        newest = min(members, key=lambda name: len(self._loads[name].windows))
        known = min(len(self._loads[newest].windows), len(WINDOW_PERIODS))
        if not known:
            return Decision("waited", f"Waiting for {newest} to count its load.")
        longest = self._window(known - 1)
        settled = longest.total >= _SETTLED_AFTER * enough_requests(tuning) * len(members)
        deviations = _SETTLED_DEVIATIONS if settled else _FRESH_DEVIATIONS
        patient = WINDOW_PERIODS.index(_GIVE_BACK_PERIODS)
        if tuning.server_capacity and patient < known:
            smaller = yield from self._give_back(self._window(patient))
            if smaller:
                return smaller
        decision = Decision("waited", f"Too few requests yet to compare {self._who()}.")
        if self._window(0).is_idle():
            return Decision("idle", f"Too little load on {self._who()} to be worth a move.")
        for number in range(known):
            window = self._window(number)
            yield len(members) // 4
            if not window.is_telling(tuning):
                continue
            decision = yield from self._weigh(window, number, known, deviations)
            if decision.proposal or window.is_precise(tuning):
                break
        return decision

    def _weigh(self, window: Window, number: int, known: int, deviations: float) -> Steps[Decision]:
        tuning = self._tuning
        state = f"{window.busiest} has {window.imbalance:.2f} times its share among {self._who()}"
        capacity = tuning.server_capacity * window.span_s
        is_full = bool(capacity) and window.shows_more_than(capacity, deviations)
        if larger := (yield from self._take_in(window, capacity if is_full else 0.0)):
            return larger
        # A server that is no busier than the fleet around it is not relieved, however idle its
        # neighbours are.
        mean = window.mean if is_full else max(window.mean, self._mean_around(number))
        if not window.shows_overload(tuning.max_imbalance * mean, deviations):
            if is_full:
                return Decision("full", f"{state}, and no spare relieves it of its overload.")
            return Decision("balanced", f"{state}: no move is needed.")
        if not is_full and window.has_step(tuning):
            # Under a load that never stops changing, an overload need only last twice as long.
            longer = self._window(number + 1) if number + 1 < known else None
            limit = tuning.max_imbalance * (longer or window).mean
            if not longer or not longer.shows_overload(limit, deviations):
                return Decision("waited", f"{state}, but the load has only just changed.")
        plan = yield from self._best((yield from self._locality(window)))
        noise = max(deviations, _GAIN_DEVIATIONS) * window.noise[window.busiest]
        goal = window.loads[window.busiest] - max(noise, self._slack * window.mean)
        if not plan or not plan.moves or plan.worst > goal:
            return Decision("stuck", f"{state}, and no other boundaries are clearly better.")
        reason = f"{state}; new boundaries give {plan.worst / window.mean:.2f}"
        return self._propose("proposed", reason, plan)

    def _take_in(self, window: Window, capacity: float) -> Steps[Decision | None]:
        """Servers that are not spares and have no tokens and, with a capacity, spares as needed."""
        lacking = 0.0
        if capacity:
            lacking = window.latest * self._tuning.max_imbalance / capacity - window.weight
        free = self._some(self._ring.free(spare=False))
        free += self._some(self._ring.free(spare=True)) if lacking > 0 else []
        if not free:
            return None
        answers: dict[str, Load] = yield Ask(ASK_LOAD, dict.fromkeys(free, AskLoad(())))
        joining: list[str] = []
        for name in free:
            is_wanted = lacking > 0 or not self._servers[name].spare
            has_room = len({*self._members, *joining, self._separator}) < MAX_LOCALITY
            if is_wanted and has_room and name in answers and not answers[name].tokens:
                joining.append(name)
                self._weights[name] = self._servers[name].weight
                lacking -= self._weights[name]
        if not joining:
            return None
        plan = yield from self._best((yield from self._locality(window)), joining=joining)
        if not plan:
            return None
        if self._servers[joining[0]].spare:
            before = self._excess(window.loads, capacity)
            noise = max(_GAIN_DEVIATIONS * window.noise[window.busiest], self._slack * capacity)
            # Far over capacity, a spare takes little off the excess and much off each server.
            relieves = plan.worst < (1 - self._slack) * window.loads[window.busiest] - noise
            if not relieves and before - self._excess(plan.loads, capacity) < min(
                before / 2, noise
            ):
                return None
        reason = f"{self._rate(window)}: taking in {', '.join(joining)}"
        return self._propose("took_servers", reason, plan, joining)

    def _give_back(self, window: Window) -> Steps[Decision | None]:
        capacity = self._tuning.server_capacity * window.span_s
        needed = window.peak * self._tuning.max_imbalance / (_GIVE_BACK_BELOW * capacity)
        surplus = window.weight - needed
        leaving: list[str] = []
        for name in sorted(self._members, key=window.requests.__getitem__):
            is_last = len(leaving) + 1 == len(self._members)
            if self._servers[name].spare and self._weights[name] <= surplus and not is_last:
                leaving.append(name)
                surplus -= self._weights[name]
        if not leaving:
            return None
        locality = yield from self._locality(window)
        safe = capacity * (1 - 2 * self._slack)
        while leaving:
            plan = yield from self._best(locality, leaving=leaving)
            if plan and self._excess(plan.loads, safe) <= self._excess(window.loads, safe):
                reason = f"{self._rate(window)}: giving back {', '.join(leaving)}"
                return self._propose("gave_back_spares", reason, plan)
            leaving = leaving[: len(leaving) // 2]
        return None

    def _locality(self, window: Window) -> Steps[Locality]:
        """Asks where the loads fall, and scales each answer to the window's count."""
        cell = self._slack / 2 * window.mean * min(self._weights[n] for n in self._members)
        requests = {
            name: AskShape(window.span_s, min(max(cell / max(count, 1.0), FINEST_GRAIN), 1.0))
            for name, count in window.requests.items()
        }
        answers: dict[str, Shape] = yield Ask(ASK_SHAPE, requests)
        # Where there are too few requests to cut by, the tokens count as well.
        tokens = sum(b - a + 1 for name in self._members for a, b in self._ring.tokens(name))
        is_vague = window.total < enough_requests(self._tuning) * len(self._members) / 16
        even = max(window.total, 1e-6) / tokens if is_vague else 0.0
        shapes = {}
        for name in self._members:
            if name not in answers or not answers[name].covers(self._ring.tokens(name)):
                raise _Abandoned(name)
            shapes[name] = _scaled(answers[name], 0.0 if is_vague else window.requests[name], even)
            yield 2
        return Locality(shapes, self._weights, self._is_ring)

    def _best(
        self, locality: Locality, joining: Sequence[str] = (), leaving: Sequence[str] = ()
    ) -> Steps[Plan | None]:
        plans = []
        for plan in locality.plans(self._slack, joining, leaving):
            plans.append(plan)
            yield len(plan.loads)
        return best(plans, self._slack)

    def _propose(
        self, event: str, reason: str, plan: Plan, joining: Sequence[str] = ()
    ) -> Decision:
        servers = tuple(dict.fromkeys((*self._members, *joining, self._separator)))
        count = len(plan.moves)
        sentence = f"{reason}, in {count} move{'s' * (count != 1)}."
        proposal = Proposal(servers, self._ring.map.basis(set(servers)), plan.moves, sentence)
        return Decision(event, sentence, proposal)

    def _window(self, number: int) -> Window:
        slices = {name: self._loads[name].windows[number] for name in self._members}
        span_s = WINDOW_PERIODS[number] * self._tuning.rebalance_period_s
        return Window(span_s, slices, self._weights)

    def _mean_around(self, number: int) -> float:
        """Of all that were asked, in the locality or beyond it."""
        known = {n: load.windows for n, load in self._loads.items() if number < len(load.windows)}
        total = sum(sum(windows[number]) for windows in known.values())
        return total / sum(self._weights[name] for name in known)

    def _excess(self, loads: Mapping[str, float], capacity: float) -> float:
        return sum(max(load - capacity, 0.0) * self._weights[n] for n, load in loads.items())

    def _some(self, names: list[str]) -> list[str]:
        """At random, so that two localities seldom want the same."""
        return self._random.sample(names, min(len(names), _MAX_JOINING))

    def _who(self) -> str:
        count = len(self._members)
        return f"{count} server{'s' * (count != 1)}"

    def _rate(self, window: Window) -> str:
        return f"{window.total / window.span_s:.0f} requests a second on {self._who()}"


def _scaled(shape: Shape, total: float, for_each_token: float) -> list[Cells]:
    factor = total / (sum(sum(cells.loads) for cells in shape.ranges) or 1.0)
    return [
        Cells(
            cells.edges,
            tuple(
                load * factor + (end - first) * for_each_token
                for load, first, end in zip(cells.loads, cells.edges, cells.edges[1:], strict=False)
            ),
        )
        for cells in shape.ranges
    ]
