"""All of a shim's logic, as the shell and the simulation drive it. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Callable
from random import Random
from typing import Any

from distcache_core import balance_api, peer_api
from distcache_core.controller_api import ShimReport, StoreFacts
from distcache_core.errors import Error
from distcache_core.fabric_map import FabricMap
from distcache_core.rpc import Method
from distcache_shim.balance import Balancer
from distcache_shim.departures import Departures
from distcache_shim.effects import Effects
from distcache_shim.insertions import Insertions
from distcache_shim.parts import Parts
from distcache_shim.requests import Requests
from distcache_shim.stores.base import Outcome, Survey, Surveyed

CHORE_PERIOD_S = 0.25
SURVEY_PERIOD_S = 1.0

PEER_METHODS: tuple[Method[Any, Any], ...] = (
    *(peer_api.CLAIM, peer_api.LIST, peer_api.PULL, peer_api.RELEASE, peer_api.GIVE_VALUE),
    *(balance_api.ASK_LOAD, balance_api.ASK_SHAPE),
)
"""Those that `on_call` takes."""

Reply = Callable[[Any], None]


class Logic:
    def __init__(
        self,
        name: str,
        fabric_map: FabricMap,
        random: Random,
        started_at: float,
        effects: Effects,
        now: float,
    ) -> None:
        self.balancer = Balancer(name, fabric_map, effects, random, now)
        incarnation, loads = random.getrandbits(64), self.balancer.counts
        self.parts = Parts(name, fabric_map, incarnation, started_at, effects, loads)
        self.requests = Requests(self.parts, random, now)
        self.insertions = Insertions(self.parts, random)
        self._departures = departures = Departures(self.parts, effects)
        self._effects = effects
        self._store: StoreFacts | None = None
        self._chores_at = self._survey_at = now
        self._handlers: dict[Method[Any, Any], Callable[[Any, str, Reply, float], None]] = {
            peer_api.CLAIM: departures.claim,
            peer_api.LIST: departures.list_keys,
            peer_api.PULL: departures.pull,
            peer_api.RELEASE: departures.release,
            peer_api.GIVE_VALUE: self._give_value,
        }
        departures.use_map(fabric_map, now)

    @property
    def wake_at(self) -> float:
        parts = self.parts
        wake_at = min(self._chores_at, parts.coherence.wake_at)
        if parts.map.moves:
            return min(wake_at, parts.arrivals.wake_at, self._departures.wake_at)
        return wake_at

    @property
    def report(self) -> ShimReport:
        return ShimReport(self._store, self.parts.arrivals.progress, self.balancer.proposal)

    def use_map(self, fabric_map: FabricMap, now: float) -> None:
        self.requests.use_map(fabric_map, now)
        self._departures.use_map(fabric_map, now)
        self.balancer.use_map(fabric_map, now)

    def on_time(self, now: float) -> None:
        parts = self.parts
        parts.coherence.on_time(now)
        if parts.map.moves:
            parts.arrivals.on_time(now)
            self._departures.on_time(now)
        if now >= self._chores_at:
            self._chores_at = now + CHORE_PERIOD_S
            self.requests.reads.popular.trim(now)
            self.requests.reads.replicas.trim(now)
            self.balancer.on_time(now)
            if now >= self._survey_at:
                self._survey_at = float("inf")
                self._effects.ask_store(Survey(), self._surveyed)

    def on_call(
        self, method: Method[Any, Any], request: object, caller: str, reply: Reply, now: float
    ) -> None:
        """Takes another shim's call. `reply` gets the answer or an `Error`, now or later."""
        try:
            if handler := self._handlers.get(method):
                handler(request, caller, reply, now)
            else:
                reply(self.balancer.handlers[method](request, caller, now))
        except Error as error:
            reply(error)

    def _give_value(
        self, wanted: peer_api.ValueWanted, caller: str, reply: Reply, now: float
    ) -> None:
        line = self.parts.coherence.lines.get(wanted.key_id)
        reply(peer_api.ValueGiven(line.value if line and isinstance(line.value, bytes) else None))

    def _surveyed(self, outcome: Outcome, now: float) -> None:
        self._store = outcome.facts if isinstance(outcome, Surveyed) else None
        self._survey_at = now + SURVEY_PERIOD_S
