"""One server's part in moving the boundaries."""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from random import Random
from typing import Any

from distcache_core.balance_api import (
    ASK_LOAD,
    ASK_SHAPE,
    FINEST_GRAIN,
    MAX_WINDOWS,
    AskLoad,
    AskShape,
    Load,
    Shape,
    Spans,
)
from distcache_core.controller_api import Proposal
from distcache_core.errors import Error
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import TOKENS
from distcache_core.rpc import Method, Refused
from distcache_shim.balance.meter import Meter
from distcache_shim.balance.ring import Ring, unsettled
from distcache_shim.balance.rounds import Ask, Decision, Steps, run_round
from distcache_shim.effects import CALL_TIMEOUT_S, Effects

_ATTEMPTS = 4
_WARM_UP_S = 1.0
"""After a start or a move, while clients send again what was held up."""
_PROPOSAL_LIFE_S = 10.0
_WORK_PER_TICK = 48
"""In servers dealt with: about 2 ms."""
_OFF = "Rebalancing is off."


@dataclass
class _Round:
    steps: Steps[Decision]
    answers: dict[str, object] | None = None
    awaited: set[str] = field(default_factory=set)


class Balancer:
    """Counts this server's load, tells it to its neighbours, and now and then leads them.

        balancer = Balancer("server3", fabric_map, effects, Random(), now)
        balancer.counts[token] += 1     # for each request
        balancer.on_time(now)           # a few times a second
        report = ShimReport(facts, proposal=balancer.proposal)

    Calls go out through `effects`, and those of other servers are to be given to `handlers`.
    """

    def __init__(
        self, name: str, fabric_map: FabricMap, effects: Effects, random: Random, now: float
    ) -> None:
        self.counts = array("d", [0.0]) * TOKENS
        """The cost of all requests so far, by token. Only the caller writes it, and only adds."""
        self.handlers: dict[Method[Any, Any], Callable[[Any, str, float], Any]] = {
            ASK_LOAD: self._tell_load,
            ASK_SHAPE: self._tell_shape,
        }
        self.proposal: Proposal | None = None
        self.events: Counter[str] = Counter()
        """How its rounds and its proposals have ended, and its failed calls."""
        self.sentence = _OFF
        self._name = name
        self._effects = effects
        self._random = random
        self._map = fabric_map
        self._tokens: Spans = ()
        self._meter = Meter(self.counts, (), inf, now)
        self._counting: tuple[Spans, float] | None = None
        self._period_s = inf
        self._period_ends_at = inf
        self._is_separator = False
        self._round: _Round | None = None
        self._proposed_at = now
        self.use_map(fabric_map, now)

    @property
    def is_deciding(self) -> bool:
        return self._round is not None

    def use_map(self, fabric_map: FabricMap, now: float) -> None:
        self._map, tuning = fabric_map, fabric_map.fabric.tuning
        self._tokens = tuple((r.first, r.last) for r in fabric_map.ranges if r.server == self._name)
        period_s = tuning.rebalance_period_s if tuning.rebalance else inf
        if period_s != self._period_s:
            self._period_s, self._round, self._is_separator = period_s, None, False
            self._period_ends_at = now + period_s * (1 - self._random.random())
            self.sentence = "It has led no locality yet." if tuning.rebalance else _OFF
        is_sound = tuning.rebalance and self._name not in unsettled(fabric_map)
        if (counting := (self._tokens if is_sound else (), period_s)) != self._counting:
            self._counting = counting
            self._meter = Meter(self.counts, *counting, now + _WARM_UP_S)
        if self.proposal and not self._is_current(self.proposal):
            targets = {move.target for move in self.proposal.moves}
            under_way = (*fabric_map.moves, *fabric_map.planned)
            spans = {(m.first, m.last) for m in under_way if m.target in targets}
            is_taken = any((move.first, move.last) in spans for move in self.proposal.moves)
            self._note("taken" if is_taken else "stale")
            self.proposal = None

    def on_time(self, now: float) -> None:
        self._meter.on_time(now)
        if self.proposal and now - self._proposed_at > _PROPOSAL_LIFE_S:
            self._note("expired")
            self.sentence = f"The controller did not take this: {self.proposal.sentence}"
            self.proposal = None
        if now >= self._period_ends_at:
            self._begin_period(now)
        if self._round and not self._round.awaited:
            self._advance(self._round, now)

    def _begin_period(self, now: float) -> None:
        self._period_ends_at = now + self._period_s - (now - self._period_ends_at) % self._period_s
        servers = len({part.server for part in self._map.ranges})
        size = self._map.fabric.tuning.locality_size
        # A fleet no larger than a locality is one locality, however many lead it.
        chance = 1 / size if servers > size else 2 / servers
        self._is_separator = bool(self._tokens) and self._random.random() < chance
        if self._is_separator and not self._round and not self.proposal:
            self._round = _Round(run_round(self._name, Ring(self._map), self._random))

    def _advance(self, current: _Round, now: float) -> None:
        work = 0
        while work < _WORK_PER_TICK and not current.awaited:
            answers, current.answers = current.answers, None
            try:
                step = current.steps.send(answers)
            except StopIteration as end:
                self._round = None
                self._conclude(end.value, now)
                return
            if isinstance(step, Ask):
                current.answers, current.awaited = {}, set(step.requests)
                for server in step.requests:
                    self._call(current, step, server, _ATTEMPTS, now)
            else:
                work += step

    def _call(self, current: _Round, ask: Ask, server: str, attempts: int, now: float) -> None:
        answers = current.answers

        def done(answer: object, now: float) -> None:
            if answers is None or answers is not current.answers or server not in current.awaited:
                return
            if not isinstance(answer, Error):
                answers[server] = answer
            else:
                self._note("failed_calls")
                if attempts > 1 and current is self._round and not isinstance(answer, Refused):
                    self._call(current, ask, server, attempts - 1, now)
                    return
            current.awaited.remove(server)

        if server not in self._map.fabric.servers:
            current.awaited.remove(server)
        elif server != self._name:
            self._effects.call(server, ask.method, ask.requests[server], CALL_TIMEOUT_S, done)
        else:
            try:
                answer = self.handlers[ask.method](ask.requests[server], server, now)
            except Refused as error:
                answer = error
            done(answer, now)

    def _conclude(self, decision: Decision, now: float) -> None:
        if decision.proposal and not self._is_current(decision.proposal):
            decision = Decision("abandoned", "The map changed while its locality was deciding.")
        self._note(decision.event)
        self.sentence = decision.sentence
        self.proposal, self._proposed_at = decision.proposal, now

    def _note(self, event: str) -> None:
        self.events[f"rebalance_{event}"] += 1

    def _is_current(self, proposal: Proposal) -> bool:
        servers, fabric = set(proposal.servers), self._map.fabric
        return (
            fabric.tuning.rebalance
            and servers <= fabric.servers.keys()
            and servers.isdisjoint(unsettled(self._map))
            and self._map.basis(servers) == proposal.basis
        )

    def _tell_load(self, request: AskLoad, caller: str, now: float) -> Load:
        windows_s = request.windows_s
        if len(windows_s) > MAX_WINDOWS or not all(0 < span < inf for span in windows_s):
            raise Refused(f"a load is told for at most {MAX_WINDOWS} windows, each of some length")
        return Load(self._tokens, self._is_separator, self._meter.windows(windows_s, now))

    def _tell_shape(self, request: AskShape, caller: str, now: float) -> Shape:
        if not FINEST_GRAIN <= request.grain <= 1:
            raise Refused(f"a grain is {FINEST_GRAIN:g} to 1, not {request.grain:g}")
        if not (request.window_s > 0 and self._meter.covers(request.window_s, now)):
            raise Refused(f"{self._name} has no counts for the last {request.window_s:g} s")
        return self._meter.shape(request.window_s, request.grain, now)
