"""Runs one switch's cache: hears of hot keys, deals with their shims, inserts and evicts.

It reads no clock and makes no call on a shim itself: `take_calls` gives the calls to make, and
`on_answer` takes what came of them. A shim has at most one call open, so answers keep their order.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from random import Random

from distcache_agent.cache_tables import MAX_THRESHOLD, CacheTables
from distcache_agent.hit_share import HitShare
from distcache_agent.policy import Policy, Resident
from distcache_agent.wiring import Wiring
from distcache_core.controller_api import Traffic
from distcache_core.fabric import Tuning
from distcache_core.shim_api import MAX_BATCH, Audit, Holdings, Inquiry, Offer, Placement, Taken

PERIOD_S = 1.0
COUNTERS_PER_PASS = 4096
"""In a larger cache the entries take turns, so that a pass takes a bounded time."""
ESTIMATES_PER_PASS = 1024
REPORTS_PER_PERIOD = 8192
"""When the switch reports more keys than this, the threshold doubles."""
SILENT_SHIM_S = 30.0
"""The entries of a shim that does not answer for this long are taken out."""

Request = Inquiry | Placement | Audit
Answer = Offer | Taken | Holdings


@dataclass
class _Shim:
    answered_at: float
    wanted: dict[bytes, float | None] = field(default_factory=dict)
    """Keys to ask about, with their reads a second where those have been measured."""
    asked: dict[bytes, float | None] = field(default_factory=dict)
    placed: list[Resident] = field(default_factory=list)
    to_audit: list[Resident] = field(default_factory=list)
    in_audit: list[Resident] = field(default_factory=list)
    busy: bool = False


class Cache:
    def __init__(self, tables: CacheTables, wiring: Wiring, random: Random, now: float) -> None:
        """Takes over the entries that are in the switch. They go on serving meanwhile."""
        self.policy = Policy(
            tables.keys, tables.entries, tables.slots, wiring.map.fabric.tuning, random
        )
        self.threshold = 0
        self.traffic = Traffic(0.0, 0.0)
        self._tables = tables
        self._wiring = wiring
        self._shims: dict[str, _Shim] = {}
        self._calls: list[tuple[str, Request]] = []
        self._turns: deque[Resident] = deque()
        self._undecided: dict[bytes, None] = {}
        """Reported keys whose rate must be known before they can be admitted."""
        self._reports = 0
        self._flood_threshold = 0
        self._hit_share = HitShare()
        self._period_began_at = now
        overlapping = []
        for key_id, place in tables.found():
            server, rate = wiring.map.server_of(key_id), self._tuning.hot_threshold
            if not self.policy.adopt(Resident(key_id, server, place, rate, now, now, count=None)):
                overlapping.append((key_id, place))
        if overlapping:
            # No agent leaves such entries, so none of them can be trusted.
            for resident in list(self.policy.residents.values()):
                self.policy.evict(resident, "damaged")
            tables.remove(overlapping)
        self.use_wiring(wiring)
        tables.reset_detector()

    @property
    def _tuning(self) -> Tuning:
        return self._wiring.map.fabric.tuning

    def use_wiring(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self.policy.tuning = self._tuning
        is_leaf = wiring.switch.role == "storage_leaf"
        self.policy.behind_spines = is_leaf and bool(wiring.map.spines_in_service())
        for resident in list(self.policy.residents.values()):
            moved = resident.server != wiring.map.server_of(resident.key_id)
            if moved or resident.place.home_port not in self._home_ports(resident.key_id):
                self.policy.evict(resident, "remapped")
        for server in self._shims.keys() - wiring.map.fabric.servers.keys():
            del self._shims[server]
        self._calls = [call for call in self._calls if call[0] in self._shims]
        self.policy.trim()
        self._flush()
        self._set_threshold()

    def evict(self, key_ids: Iterable[bytes]) -> None:
        """Takes keys out. One that is still hot comes back."""
        for key_id in key_ids:
            if resident := self.policy.residents.get(key_id):
                self.policy.evict(resident, "on_request")
        self._flush()

    def want(self, key_ids: Iterable[bytes], now: float) -> None:
        """Asks for keys as if the switch had reported them."""
        for key_id in key_ids:
            self._want(key_id, None, now)

    def listen(self, now: float) -> None:
        """Takes in the switch's reports. While there is room, a key goes in at once."""
        for key_id in self._tables.reported():
            self._reports += 1
            if self._reports > REPORTS_PER_PERIOD or key_id in self.policy.residents:
                continue
            if self.policy.full:
                self._undecided[key_id] = None
            else:
                self._want(key_id, None, now)

    def note_counts(self, requests: int, hits: int, now: float) -> None:
        """Takes the switch's totals, several times a second."""
        if self._hit_share.update(requests, hits, now):
            self._set_threshold()

    def end_period(self, now: float, idle: bool = False, requests_per_s: float = 0.0) -> str:
        """The pass of each second. `idle` says that the switch has seen no request in it."""
        self._measure(now)
        spread = map(bytes.fromhex, self._wiring.map.extra_copies)
        self.traffic = self.policy.traffic(requests_per_s, spread)
        undecided = list(islice(self._undecided, ESTIMATES_PER_PASS))
        self._undecided.clear()
        for key_id, misses in self._tables.misses(undecided).items():
            self._want(key_id, misses / max(now - self._period_began_at, PERIOD_S), now)
        if not idle:
            self._tables.reset_detector()
        reports, self._reports, self._period_began_at = self._reports, 0, now
        if reports > REPORTS_PER_PERIOD:
            self._flood_threshold = min(2 * self.threshold, MAX_THRESHOLD)
        elif reports < REPORTS_PER_PERIOD // 4:
            self._flood_threshold //= 2
        self._set_threshold()
        self._plan_audits(now)
        self._flush()
        return (
            f"Caching {len(self.policy.residents)} of at most {self.policy.capacity} keys; "
            f"{reports} were reported hot, and the threshold is {self.threshold} misses."
        )

    def take_calls(self) -> list[tuple[str, Request]]:
        for server, shim in self._shims.items():
            if shim.busy:
                continue
            if shim.to_audit:
                shim.in_audit, shim.to_audit = shim.to_audit, []
                self._call(server, Audit())
            elif shim.wanted:
                shim.asked = {k: shim.wanted.pop(k) for k in list(islice(shim.wanted, MAX_BATCH))}
                self._call(server, Inquiry(tuple(shim.asked)))
        calls, self._calls = self._calls, []
        return calls

    def on_answer(self, server: str, answer: Answer | None, now: float) -> None:
        """`answer` is None when the call failed."""
        if (shim := self._shims.get(server)) is None:
            return
        placed, audited, asked = shim.placed, shim.in_audit, shim.asked
        shim.placed, shim.in_audit, shim.asked, shim.busy = [], [], {}, False
        if answer is None:
            self.policy.events["shim_calls_failed"] += 1
        else:
            shim.answered_at = now
        if isinstance(answer, Offer):
            self._on_offer(server, answer, asked, now)
        elif isinstance(answer, Holdings):
            self._on_holdings(audited, answer)
        taken = set(answer.tickets) if isinstance(answer, Taken) else set()
        for resident in placed:
            if resident.place.ticket not in taken:
                self.policy.evict(resident, "not_taken")
        self._flush()

    def _on_offer(
        self, server: str, offer: Offer, asked: dict[bytes, float | None], now: float
    ) -> None:
        policy, admitted = self.policy, []
        for facts in sorted(offer.keys, key=lambda facts: -(asked.get(facts.key_id) or 0)):
            key_id, measured = facts.key_id, asked.get(facts.key_id)
            ports = self._home_ports(key_id)
            if key_id not in asked or key_id in policy.residents or not ports:
                continue
            rate = self.threshold / PERIOD_S if measured is None else measured
            if policy.is_write_heavy(rate, facts.writes_per_s):
                policy.events["rejected_write_heavy"] += measured is not None
                resident = None
            else:
                port = ports[key_id[4] % len(ports)]
                resident = policy.admit(key_id, server, port, facts.value_bytes, rate, now)
            if resident:
                resident.writes_per_s = facts.writes_per_s
                admitted.append(resident)
            elif measured is None and facts.fits:
                self._undecided[key_id] = None
        self._flush()
        admitted = [resident for resident in admitted if policy.holds(resident)]
        for position in self._tables.install([(r.key_id, r.place) for r in admitted]):
            policy.evict(admitted[position], "table_full")
        for resident in policy.displaced:
            self._want(resident.key_id, resident.reads_per_s, now)
        policy.displaced.clear()
        if placed := [resident for resident in admitted if policy.holds(resident)]:
            self._shims[server].placed = placed
            self._call(server, Placement(offer.nonce, tuple((r.key_id, r.place) for r in placed)))

    def _on_holdings(self, audited: list[Resident], holdings: Holdings) -> None:
        """A key that goes here and is still hot is reported again, and gets a fitting place."""
        held = set(holdings.tickets)
        for resident in audited:
            resident.writes_per_s = holdings.writes_per_s.get(resident.place.ticket, 0.0)
            if resident.place.ticket not in held:
                self.policy.evict(resident, "released")
            elif resident.measured and self.policy.has_turned_write_heavy(resident):
                self.policy.evict(resident, "write_heavy")

    def _measure(self, now: float) -> None:
        if not self._turns:
            self._turns.extend(self.policy.residents.values())
        turn = [self._turns.popleft() for _ in range(min(len(self._turns), COUNTERS_PER_PASS))]
        # The controller acts on the rates of the hottest, so those are read every time.
        residents = self.policy.residents
        turn += [residents[hot.key_id] for hot in self.traffic.hot if hot.key_id in residents]
        turn = [resident for resident in dict.fromkeys(turn) if self.policy.holds(resident)]
        counts = self._tables.read_counts(resident.key_id for resident in turn)
        for resident in turn:
            if resident.key_id in counts:
                self.policy.measure(resident, counts[resident.key_id], now)
            else:
                self.policy.evict(resident, "damaged")

    def _plan_audits(self, now: float) -> None:
        by_server = defaultdict(list)
        for resident in self.policy.residents.values():
            by_server[resident.server].append(resident)
        for server, residents in by_server.items():
            shim = self._shim(server, now)
            if now - shim.answered_at > SILENT_SHIM_S:
                for resident in residents:
                    self.policy.evict(resident, "shim_silent")
            else:
                shim.to_audit = residents

    def _set_threshold(self) -> None:
        threshold = self._tuning.hot_threshold
        if self._hit_share.has_slumped:
            # The last of the old hot set took many seconds to find, and the new one's should not.
            threshold = (threshold + 1) // 2 if threshold > 2 else threshold
        threshold = max(threshold, self._flood_threshold)
        if self.policy.full and (coldest := self.policy.coldest()):
            # A key's misses may be split among the pipes.
            threshold = max(threshold, int(coldest.reads_per_s / self._wiring.switch.pipes))
        if not self._wiring.map.cache_enabled:
            threshold = MAX_THRESHOLD
        if threshold != self.threshold:
            self._tables.set_threshold(threshold)
            self.threshold = threshold

    def _home_ports(self, key_id: bytes) -> tuple[int, ...]:
        """Where the key could have its copy; nowhere, if it is not this switch's to cache."""
        fabric_map = self._wiring.map
        if not fabric_map.cache_enabled or not fabric_map.caches(self._wiring.name, key_id):
            return ()
        return self._wiring.toward_server(fabric_map.server_of(key_id))

    def _want(self, key_id: bytes, reads_per_s: float | None, now: float) -> None:
        if self._home_ports(key_id):
            wanted = self._shim(self._wiring.map.server_of(key_id), now).wanted
            if len(wanted) < REPORTS_PER_PERIOD:
                wanted[key_id] = reads_per_s or wanted.get(key_id)

    def _shim(self, server: str, now: float) -> _Shim:
        if server not in self._shims:
            self._shims[server] = _Shim(now)
        return self._shims[server]

    def _call(self, server: str, request: Request) -> None:
        self._shims[server].busy = True
        self._calls.append((server, request))

    def _flush(self) -> None:
        self._tables.remove([(r.key_id, r.place) for r in self.policy.evicted])
        self.policy.evicted.clear()
