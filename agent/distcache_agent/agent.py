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

STEP_S = 0.1
"""How often a caching switch with traffic wants a step."""
CHECK_S = 5.0
"""How often the ports are read although the driver tells of their changes, and the paths' counters
although nothing has been flowing."""


class Agent:
    """Programs the switch as it is made. When any call raises, make a new one on a new session."""

    def __init__(
        self, session: Session, name: str, fabric_map: FabricMap, random: Random, now: float
    ) -> None:
        self.name = name
        self.cache: Cache | None = None
        self._session = session
        self._forwarding = Forwarding(session)
        self._is_told_of_ports = session.chip.watch_ports()
        self._port_notices = self._digests_taken = self._hits = 0
        self._ports_due_at = self._load_due_at = self._stepped_at = self._paths_read_at = now
        self._is_at_rest = False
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
        return SwitchReport(True, down, self.wiring.map.version, traffic, knows_databases=True)

    @property
    def due_at(self) -> float:
        """When the next step is wanted, unless the session has news or there is a new map."""
        due_at = self._period_due_at
        if not self._is_told_of_ports:
            due_at = min(due_at, self._ports_due_at)
        if self.cache and not self._is_at_rest:
            due_at = min(due_at, self._load_due_at, self._stepped_at + STEP_S)
        return due_at

    def step(self, fabric_map: FabricMap, now: float) -> None:
        """Does what is due. Call it by `due_at`; more often does no harm."""
        self._stepped_at, ends_period = now, now >= self._period_due_at
        if fabric_map.version > self.wiring.map.version:
            self._rewire(fabric_map)
        self._check_ports(now)
        if self.cache:
            # At rest a step comes only once a period, or when a digest shows traffic.
            if now >= self._load_due_at:
                self._count_requests(self.cache, now)
            self.cache.listen(now)
            if self._session.digests_taken != self._digests_taken:
                self._digests_taken, self._is_at_rest = self._session.digests_taken, False
        if ends_period:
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
            hits=self.cache.reads_answered(self._tables.hits()),
            requests_per_s=self._telemetry.load.recent_per_s,
            drops=drops,
            events=dict(self.cache.policy.events),
        )

    def _check_ports(self, now: float) -> None:
        notices = self._session.chip.port_notices()
        if now < self._ports_due_at and notices == self._port_notices:
            return
        period_s = self.wiring.map.fabric.tuning.heartbeat_s
        if self._is_told_of_ports:
            # Some call in each period must show that the driver still answers.
            period_s = CHECK_S if self.cache or self._forwarding.has_choices else PERIOD_S / 2
        self._ports_due_at, self._port_notices = now + period_s, notices
        if self._forwarding.ports_down() != self._ports_down:
            self._rewire(self.wiring.map)

    def _count_requests(self, cache: Cache, now: float) -> None:
        telemetry, fabric_map = self._telemetry, self.wiring.map
        self._load_due_at = now + fabric_map.fabric.tuning.load_period_s
        before = telemetry.requests
        telemetry.update(fabric_map.switch_ids[self.name], now)
        self._is_at_rest = telemetry.is_at_rest and telemetry.requests == before
        if telemetry.requests != before:
            self._hits = self._tables.hits()
        cache.note_counts(telemetry.requests, self._hits, now)

    def _end_period(self, now: float) -> None:
        is_still = self._is_at_rest and self._forwarding.is_still
        if not is_still or now >= self._paths_read_at + CHECK_S - PERIOD_S / 2:
            self._paths_read_at = now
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
