"""All that an agent does with one session on its switch. The time and the map are handed in."""

from __future__ import annotations

import logging
from random import Random

from distcache_agent.bfrt import Session
from distcache_agent.cache import PERIOD_S, Cache
from distcache_agent.cache_tables import CacheTables
from distcache_agent.forwarding import Forwarding
from distcache_agent.telemetry import Telemetry
from distcache_agent.wiring import Wiring
from distcache_core.agent_api import AgentStatus
from distcache_core.controller_api import SwitchReport
from distcache_core.fabric_map import FabricMap

log = logging.getLogger(__name__)

# By their number in the program's drop counters.
DROP_REASONS = {1: "malformed", 2: "forbidden", 3: "no_route", 4: "ttl", 5: "not_ipv4"}


class Agent:
    """Programs the switch as it is made. When any call raises, make a new one on a new session."""

    def __init__(
        self, session: Session, name: str, fabric_map: FabricMap, random: Random, now: float
    ) -> None:
        self.name = name
        self.cache: Cache | None = None
        self._session = session
        self._forwarding = Forwarding(session)
        self._ports_due_at = self._load_due_at = now
        self._period_due_at = now + PERIOD_S
        self._requests_seen = 0
        self._sentence = "Forwarding."
        self._rewire(fabric_map)
        if self.wiring.switch.role != "client_leaf":
            self._telemetry = Telemetry(session)
            self._tables = CacheTables(session, self._forwarding.device.pipes)
            self.cache = Cache(self._tables, self.wiring, random, now)
            log.info("Took over %d cached keys.", len(self.cache.policy.residents))

    @property
    def report(self) -> SwitchReport:
        ports = self.wiring.switch.ports
        down = tuple(name for name, port in ports.items() if port.dev_port in self._ports_down)
        traffic = self.cache.traffic if self.cache else None
        return SwitchReport(True, down, self.wiring.map.version, traffic)

    def step(self, fabric_map: FabricMap, now: float) -> None:
        """Does what is due. Call it several times a second."""
        tuning = fabric_map.fabric.tuning
        if fabric_map.version > self.wiring.map.version:
            self._rewire(fabric_map)
        elif now >= self._ports_due_at:
            self._ports_due_at = now + tuning.heartbeat_s
            if self._forwarding.ports_down() != self._ports_down:
                self._rewire(self.wiring.map)
        if self.cache:
            if now >= self._load_due_at:
                self._load_due_at = now + tuning.load_period_s
                self._telemetry.update(self.wiring.map.switch_ids[self.name], now)
                self.cache.note_counts(self._telemetry.requests, self._tables.hits(), now)
            self.cache.listen(now)
        if now >= self._period_due_at:
            self._period_due_at = max(self._period_due_at, now - PERIOD_S / 2) + PERIOD_S
            self._end_period(now)

    def status(self) -> AgentStatus:
        counts = self._session.counter("verdict.drops").read(DROP_REASONS)
        drops = {reason: counts[number].packets for number, reason in DROP_REASONS.items()}
        common = (True, self._sentence, self.wiring.map.version, self.report.ports_down)
        if self.cache is None:
            return AgentStatus(*common, drops=drops)
        return AgentStatus(
            *common,
            cached_keys=len(self.cache.policy.residents),
            requests=self._telemetry.requests,
            hits=self._tables.hits(),
            requests_per_s=self._telemetry.load.recent_per_s,
            drops=drops,
            events=dict(self.cache.policy.events),
        )

    def _end_period(self, now: float) -> None:
        if moved := self._forwarding.rebalance(now):
            log.debug("Moved %d buckets to less loaded paths.", moved)
        if self.cache:
            idle = self._telemetry.requests == self._requests_seen
            self._requests_seen = self._telemetry.requests
            self._sentence = self.cache.end_period(now, idle, self._telemetry.load.recent_per_s)
            log.debug("%s", self._sentence)

    def _rewire(self, fabric_map: FabricMap) -> None:
        self._forwarding.set_ports(self.name, fabric_map.fabric.switches[self.name])
        self._ports_down = self._forwarding.ports_down()
        self.wiring = Wiring(fabric_map, self.name, self._ports_down)
        self._forwarding.program(self.wiring)
        if self.cache:
            self.cache.use_wiring(self.wiring)
        down = ", ".join(self.report.ports_down) or "none"
        log.info("Programmed map %d. Ports down: %s.", fabric_map.version, down)
