"""Runs one switch's cache: hears of hot keys, deals with their shims, inserts and evicts.

It reads no clock and makes no call on a shim itself: `take_calls` gives the calls to make, and
`on_answer` takes what came of them. A shim has at most one call open, so answers keep their order.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from random import Random

from distcache_agent.admission import (
    CALL_COST,
    ESTIMATE_COST,
    EVICTION_COST,
    PERIOD_S,
    Admission,
    least_likely,
)
from distcache_agent.cache_tables import MAX_THRESHOLD, SKETCH_ROWS, CacheTables
from distcache_agent.census import Census, traffic_of
from distcache_agent.policy import HOTTER_BY, Policy, Resident
from distcache_agent.refusals import Refusals
from distcache_agent.shared_leases import SharedLeases
from distcache_agent.wiring import Wiring
from distcache_core import views
from distcache_core.controller_api import Traffic
from distcache_core.fabric import Tuning
from distcache_core.shim_api import MAX_BATCH, Audit, Holdings, Inquiry, Offer, Placement, Taken

__all__ = ["PERIOD_S", "Answer", "Cache", "Request"]

ESTIMATES_PER_PASS = 1024
SHORT_WINDOW_S = 2.5
MAX_WANTED = 8192
MAX_ENDED = 1 << 16
MAX_WRITTEN = 1024
"""The most keys of one shim whose reads are counted because they are being written."""
FIRST_GATHER_S, LAST_GATHER_S = 0.1, 1.0
"""Calls are dear, so while keys keep coming a shim is asked ever less often, or about many."""
MANY_KEYS = 256
AUDIT_PERIODS_S = 1.0, 2.0, 8.0
"""While a shim's copies change, while they do not, and while they are hardly read."""
DORMANT_HIT_SHARE, DORMANT_REQUESTS = 0.002, 1000
"""Copies that answer so little of a period's many requests need no more care than at rest."""
SILENT_SHIM_S = 30.0
"""The entries of a shim that does not answer for this long are taken out."""

Request = Inquiry | Placement | Audit
Answer = Offer | Taken | Holdings


@dataclass
class _Shim:
    answered_at: float
    audited_at: float = -math.inf
    asked_at: float = -math.inf
    gather_s: float = FIRST_GATHER_S
    wanted: dict[bytes, float | None] = field(default_factory=dict)
    """Keys to ask about, with their reads a second where those have been measured."""
    asked: dict[bytes, float | None] = field(default_factory=dict)
    placed: list[Resident] = field(default_factory=list)
    ended: list[int] = field(default_factory=list)
    """Tickets that are out of the switch, and that it has yet to hear of."""
    written: list[Resident] = field(default_factory=list)
    is_audit_due: bool = False
    is_settled: bool = False
    """Whether the last audit found nothing to do."""
    keeping_is_free: bool = True
    busy: bool = False


class Cache:
    def __init__(self, tables: CacheTables, wiring: Wiring, random: Random, now: float) -> None:
        """Takes over the entries that are in the switch. They go on serving meanwhile."""
        sizes = tables.keys, tables.entries, tables.slots
        self.policy = Policy(*sizes, wiring.map.fabric.tuning, random, tables.shared_leases)
        self.admission = Admission(now)
        self.census = Census(tables, self.policy)
        self.threshold = 0
        self.traffic = Traffic(0.0, 0.0)
        self._leases = SharedLeases(tables, self.policy)
        self._refusals = Refusals()
        self._tables = tables
        self._wiring = wiring
        self._now = now
        self._shims: dict[str, _Shim] = {}
        self._calls: list[tuple[str, Request]] = []
        self._undecided: dict[bytes, None] = {}
        """Reported keys whose rate must be known before they can be admitted."""
        self._estimates: dict[bytes, int] = {}
        """The misses of the last period's undecided keys, unless a new window has begun."""
        self._unsure: set[bytes] = set()
        """Those of them whose rate is only a mean over a long window."""
        self._reports = 0
        self._has_counted = False
        """Whether the sketch may have counted anything in this window."""
        self._totals = self._period_totals = 0, 0
        self._hits_counted, self._reads_answered = tables.hits(), 0.0
        overlapping = []
        for entries in tables.found():
            (key_id, place), further = entries[0], tuple(each for _, each in entries[1:])
            server, rate = wiring.map.server_of(key_id), self._tuning.hot_threshold
            self._shim(server, now)
            found = Resident(key_id, server, place, rate, now, now, count=None, further=further)
            if not self.policy.adopt(found):
                overlapping += entries
        if overlapping or not self._leases.adopt():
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
        if not wiring.map.cache_enabled or wiring.map.fabric.tuning != self._tuning:
            self._refusals = Refusals()
        if wiring.map.cache_enabled and not self._wiring.map.cache_enabled:
            self.admission.start_afresh()
        self._wiring = wiring
        self.policy.tuning = self.admission.tuning = self._tuning
        self.admission.is_leaf = is_leaf = wiring.switch.role == "storage_leaf"
        self.policy.behind_spines = is_leaf and bool(wiring.map.spines_in_service())
        self.admission.reads_per_hit = 1 + bool(wiring.map.spines_in_service())
        for resident in list(self.policy.residents.values()):
            moved = resident.server != wiring.map.server_of(resident.key_id)
            if moved or resident.place.home_port not in self._home_ports(resident.key_id):
                self.policy.evict(resident, "remapped")
        for server in self._shims.keys() - wiring.map.fabric.servers.keys():
            del self._shims[server]
            self._leases.keep_only(server, ())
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
        """Takes in the switch's reports. While there is room and credit, a key goes in at once."""
        self._now = now
        if not (reported := self._tables.reported()):
            return
        self._reports += len(reported)
        pending = sum(len(shim.wanted) + len(shim.asked) for shim in self._shims.values())
        pending += len(self._undecided)
        reported = [key_id for key_id in reported if not self._refusals.holds(key_id, now)]
        self.admission.spend(CALL_COST / 2 * bool(reported))
        for key_id in reported:
            if key_id not in self.policy.residents and self.admission.takes_report(pending):
                pending += 1
                if self.policy.full:
                    self._undecided[key_id] = None
                else:
                    self._want(key_id, None, now)
        self._set_threshold()

    def note_counts(self, requests: int, hits: int, now: float) -> None:
        """Takes the switch's totals, several times a second."""
        self.admission.parts_per_read = self.policy.parts_per_read
        self.reads_answered(hits)
        self._now, self._totals = now, (requests, hits)
        self.admission.note_counts(requests, hits, now)
        self._set_threshold()

    def reads_answered(self, hits: int) -> int:
        """Since it took over, given the switch's total. The switch counts packets, so where views
        have several parts this rests on the sampled rates."""
        self._reads_answered += max(hits - self._hits_counted, 0) / self.policy.parts_per_read
        self._hits_counted = max(hits, self._hits_counted)
        return round(self._reads_answered)

    def end_period(self, now: float, idle: bool = False, requests_per_s: float = 0.0) -> str:
        """The pass of each second. `idle` says that the switch has seen no request in it."""
        self._now, admission, shims = now, self.admission, self._shims.values()
        admission.keeping_is_free = all(shim.keeping_is_free for shim in shims)
        self.census.keeping_is_free = admission.keeping_is_free
        is_dormant = self._count(idle, requests_per_s, now)
        self._estimate(now)
        self._has_counted |= not idle
        admission.is_full = self.policy.full
        reports, self._reports = self._reports, 0
        if admission.end_period(idle, now) and self._has_counted:
            self._tables.reset_detector()
            self._has_counted, self._estimates = False, {}
        elif reports:
            self._tables.reset_detector(misses_too=False)
        self._set_threshold()
        self._flush()
        self._plan_audits(is_dormant, now)
        return (
            f"Caching {len(self.policy.residents)} keys, in {self.policy.entries_used} of at most "
            f"{self.policy.capacity} entries; "
            f"{reports} were reported hot, and the threshold is {self.threshold} misses."
        )

    def take_calls(self) -> list[tuple[str, Request]]:
        for server, shim in self._shims.items():
            if shim.busy:
                continue
            waited_s = self._now - shim.asked_at
            if shim.is_audit_due:
                ended, shim.ended, shim.is_audit_due = tuple(shim.ended), [], False
                self._call(server, Audit(ended, sum(self.policy.by_server[server])))
            elif shim.wanted and (waited_s >= shim.gather_s or len(shim.wanted) >= MANY_KEYS):
                shim.asked = {k: shim.wanted.pop(k) for k in list(islice(shim.wanted, MAX_BATCH))}
                is_prompt = waited_s > 2 * LAST_GATHER_S or self.admission.hit_share.has_slumped
                most_s = 2 * FIRST_GATHER_S if is_prompt else LAST_GATHER_S
                shim.asked_at, shim.gather_s = self._now, min(2 * shim.gather_s, most_s)
                self.admission.spend(CALL_COST)
                self._call(server, Inquiry(tuple(shim.asked)))
        calls, self._calls = self._calls, []
        return calls

    def on_answer(self, server: str, answer: Answer | None, now: float) -> None:
        """`answer` is None when the call failed."""
        if (shim := self._shims.get(server)) is None:
            return
        placed, asked = shim.placed, shim.asked
        shim.placed, shim.asked, shim.busy, self._now = [], {}, False, now
        if answer is None:
            self.policy.events["shim_calls_failed"] += 1
            shim.is_settled = False
        else:
            shim.answered_at = now
        if isinstance(answer, Offer):
            self._on_offer(server, answer, asked, now)
        elif isinstance(answer, Holdings):
            self._on_holdings(server, answer)
        taken = set(answer.tickets) if isinstance(answer, Taken) else set()
        for resident in placed:
            if resident.place.ticket not in taken:
                self.policy.evict(resident, "not_taken")
        self._flush()

    def _on_offer(
        self, server: str, offer: Offer, asked: dict[bytes, float | None], now: float
    ) -> None:
        policy, admission, shim = self.policy, self.admission, self._shims[server]
        held = offer.leases or ()
        self._leases.keep_only(server, held)
        self._flush()
        shim.ended += {*held} - {place.ticket for place in self._leases.of(server)}
        admission.note_round(offer.reads_per_round)
        policy.read_worth = admission.read_cost * admission.reads_per_hit
        undecided, admitted = len(self._undecided), self._admit(server, offer, asked, now)
        admission.spend(EVICTION_COST * sum(resident.parts for resident in policy.evicted))
        self._flush()
        admitted = [resident for resident in admitted if policy.holds(resident)]
        owners = [resident for resident in admitted for _ in resident.places]
        for position in self._tables.install([entry for r in admitted for entry in r.entries]):
            policy.evict(owners[position], "table_full")
        for resident in policy.displaced:
            self._want(resident.key_id, resident.reads_per_s, now)
        policy.displaced.clear()
        shim.placed = [resident for resident in admitted if policy.holds(resident)]
        decided = len(asked) - (len(self._undecided) - undecided)
        further = {r.place.ticket: r.further for r in shim.placed if r.further}
        further_parts = sum(map(len, further.values()))
        admission.note_outcome(len(shim.placed), decided - len(shim.placed), further_parts)
        if shim.placed:
            admission.spend(2 * CALL_COST)
            self.census.welcome(shim.placed)
            leases, places = self._leases.of(server), ((r.key_id, r.place) for r in shim.placed)
            new = tuple(place for place in leases if place.ticket not in held)
            tickets = tuple(place.ticket for place in leases)
            self._call(server, Placement(offer.nonce, tuple(places), tickets, new, further))

    def _admit(
        self, server: str, offer: Offer, asked: dict[bytes, float | None], now: float
    ) -> list[Resident]:
        policy, admitted, unpaid = self.policy, [], 0
        least_rate = self.threshold / self.admission.window_s(now)
        # A shim answers for a further part with its view.
        parts_asked = {views.common_to_parts(part_id): rate for part_id, rate in asked.items()}
        wholes = {f.key_id: views.common_to_parts(f.key_id) for f in offer.keys if f.part_bytes}
        asked = {
            i: parts_asked[common] for i, common in wholes.items() if common in parts_asked
        } | asked
        for facts in sorted(
            offer.keys, key=lambda f: (-(asked.get(f.key_id) or 0), -(f.reads or 0))
        ):
            key_id, measured = facts.key_id, asked.get(facts.key_id)
            ports, parts = self._home_ports(key_id), len(facts.part_bytes) or 1
            if key_id not in asked or key_id in policy.residents or not ports:
                continue
            if parts > 1 and not self.admission.affords_parts(facts.reads, parts, unpaid):
                continue
            rate = least_rate if measured is None else measured
            if is_write_heavy := policy.is_write_heavy(rate, facts.writes_per_s, parts):
                policy.events["rejected_write_heavy"] += measured is not None
                resident = None
            elif measured is None and policy.is_crowded(facts.view_of):
                resident = None
            else:
                port = ports[key_id[4] % len(ports)]
                lease = 0 if offer.leases is None else self._leases.provide(server, port)
                resident = policy.admit(
                    *(key_id, server, port, facts.value_bytes, rate, now, lease),
                    *(facts.part_bytes, facts.view_of),
                )
            if resident:
                resident.writes_per_s = facts.writes_per_s
                admitted.append(resident)
                unpaid += parts - 1
            elif facts.fits and (measured is None or (is_write_heavy and key_id in self._unsure)):
                self._undecided[key_id] = None
            elif is_write_heavy or not facts.fits or policy.is_crowded(facts.view_of):
                self._refusals.add(key_id, now)
        return admitted

    def _on_holdings(self, server: str, holdings: Holdings) -> None:
        """A key that goes here and is still hot is reported again, and gets a fitting place."""
        policy, shim, ours = self.policy, self._shims[server], self.policy.by_server[server]
        shim.keeping_is_free = holdings.keeping_is_free
        shim.is_settled = holdings.as_expected and not holdings.writes_per_s
        if not holdings.as_expected:
            held = set(holdings.tickets)
            shim.ended += sorted(held - ours.keys())
            for resident in [ours[ticket] for ticket in sorted(ours.keys() - held)]:
                policy.evict(resident, "released")
        for resident in shim.written:
            resident.writes_per_s = 0.0
        most_written = sorted(holdings.writes_per_s, key=lambda t: -holdings.writes_per_s[t])
        shim.written = [ours[ticket] for ticket in most_written if ticket in ours]
        for resident in shim.written:
            resident.writes_per_s = holdings.writes_per_s[resident.place.ticket]
            is_fresh = resident.measured and self._now - resident.counted_at < 2 * PERIOD_S
            if is_fresh and policy.has_turned_write_heavy(resident):
                policy.evict(resident, "write_heavy")
                self._refusals.add(resident.key_id, self._now)
        self.admission.note_writes(PERIOD_S * sum(r.writes_per_s * r.parts for r in shim.written))

    def _count(self, idle: bool, requests_per_s: float, now: float) -> bool:
        """Returns whether the copies have hardly been read."""
        requests, hits = (
            max(a - b, 0) for a, b in zip(self._totals, self._period_totals, strict=True)
        )
        self._period_totals, residents = self._totals, self.policy.residents
        spread = map(bytes.fromhex, self._wiring.map.extra_copies)
        watched = [residents[key_id] for key_id in spread if key_id in residents]
        written = [r for shim in self._shims.values() for r in shim.written[:MAX_WRITTEN]]
        # The first totals may be those of the switch's whole life.
        hit_share, requests = hits / max(requests, 1), min(requests, round(2 * requests_per_s))
        is_hasty = self.admission.hit_share.has_slumped
        is_unread = requests >= DORMANT_REQUESTS and hit_share < DORMANT_HIT_SHARE
        is_dormant = idle or (is_unread and not (is_hasty or self.policy.full))
        requests = 0 if is_dormant else max(requests, 1)
        hot = self.census.take(requests, hit_share, is_hasty, watched + written, now)
        self.traffic = traffic_of(requests_per_s, hit_share * requests_per_s, hot + watched)
        return is_dormant

    def _estimate(self, now: float) -> None:
        """In a long window, a key that has only just turned hot shows by its latest misses."""
        undecided = list(islice(self._undecided, ESTIMATES_PER_PASS))
        self._undecided.clear()
        calls = bool(undecided) * SKETCH_ROWS * self._wiring.switch.pipes
        self.admission.spend(ESTIMATE_COST * len(undecided) + CALL_COST * calls)
        before, window_s = self._estimates, self.admission.window_s(now)
        self._estimates = self._tables.misses(undecided) if undecided else {}
        self._unsure = self._estimates.keys() - before if window_s > SHORT_WINDOW_S else set()
        for key_id, misses in self._estimates.items():
            latest = least_likely(misses - before.get(key_id, misses)) / PERIOD_S
            self._want(key_id, max(least_likely(misses) / window_s, latest), now)

    def _plan_audits(self, is_dormant: bool, now: float) -> None:
        eventful_s, settled_s, dormant_s = AUDIT_PERIODS_S
        for server, shim in self._shims.items():
            residents = self.policy.by_server[server]
            if now - shim.answered_at > SILENT_SHIM_S and not shim.is_settled:
                for resident in list(residents.values()):
                    self.policy.evict(resident, "shim_silent")
            is_quiet = shim.is_settled and not (shim.ended or self.admission.hit_share.has_slumped)
            period_s = eventful_s if not is_quiet else dormant_s if is_dormant else settled_s
            if (residents or shim.ended) and now - shim.audited_at >= period_s - PERIOD_S / 2:
                shim.is_audit_due, shim.audited_at = True, now
        self._flush()

    def _set_threshold(self) -> None:
        threshold = self.admission.threshold
        if self.policy.full and (coldest := self.policy.coldest()):
            # A key's misses may be split among the pipes.
            misses = HOTTER_BY * coldest.warmth * self.admission.window_s(self._now)
            threshold = max(
                threshold, int((math.sqrt(misses) + 1) ** 2 / self._wiring.switch.pipes)
            )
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
            if len(wanted) < MAX_WANTED:
                wanted[key_id] = wanted.get(key_id) if reads_per_s is None else reads_per_s

    def _shim(self, server: str, now: float) -> _Shim:
        if server not in self._shims:
            self._shims[server] = _Shim(now)
        return self._shims[server]

    def _call(self, server: str, request: Request) -> None:
        self._shims[server].busy = True
        self._calls.append((server, request))

    def _flush(self) -> None:
        if evicted := self.policy.evicted:
            self._tables.remove([entry for resident in evicted for entry in resident.entries])
            for resident in evicted:
                shim = self._shims.get(resident.server)
                if shim and len(shim.ended) < MAX_ENDED:
                    shim.ended += [place.ticket for place in resident.places]
            evicted.clear()
