"""Builds a shim's logic from its parts. The shell and the simulation drive it. No I/O, no clock."""

from __future__ import annotations

from collections.abc import Callable
from random import Random
from typing import Any

from distcache_core import balance_api, peer_api, views
from distcache_core.controller_api import ShimReport, StoreFacts
from distcache_core.errors import Error
from distcache_core.fabric_map import FabricMap
from distcache_core.rpc import Method
from distcache_core.shim_api import ShimStatus
from distcache_shim.balance import Balancer
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.insertions import Insertions
from distcache_shim.copies.inspection import Inspection
from distcache_shim.effects import NEVER, Effects
from distcache_shim.moves.incoming import Incoming
from distcache_shim.moves.leftovers import Sweeper
from distcache_shim.moves.outgoing import Outgoing
from distcache_shim.moves.site import Site
from distcache_shim.ownership import Ownership
from distcache_shim.replicas.held_values import Replicas
from distcache_shim.replicas.popular_keys import Popular
from distcache_shim.serving.answers import Answers
from distcache_shim.serving.commands import Commands
from distcache_shim.serving.dispatch import Dispatch
from distcache_shim.serving.gate import Gate
from distcache_shim.serving.keyspace import Keyspace
from distcache_shim.serving.reads import Reads
from distcache_shim.serving.receipts import Receipts
from distcache_shim.serving.watches import Watches
from distcache_shim.stores.base import Failed, Outcome, Survey, Surveyed
from distcache_shim.traffic import Traffic

CHORE_PERIOD_S = 0.25
SURVEY_PERIOD_S = 1.0
SCRIPT_MEMORY_S = 60.0
HASTY_SURVEY_PERIOD_S = 0.1
"""While the store does not answer, and during moves."""

PEER_METHODS: tuple[Method[Any, Any], ...] = (
    *(peer_api.CLAIM, peer_api.LIST, peer_api.PULL, peer_api.GIVE_PIECE, peer_api.RELEASE),
    *(peer_api.CONFIRM_STORE, peer_api.GIVE_VALUE, balance_api.ASK_LOAD, balance_api.ASK_SHAPE),
)
"""The calls of other shims that `Shim.on_call` answers."""

Reply = Callable[[Any], None]


class Shim:
    """Events and the time go in, and what is to be done comes out in `effects`.

        shim = Shim("server0", fabric_map, Random(), started_at, effects, now)
        shim.dispatch.on_message(datagram, sender, now)
        shim.on_time(now)       # whenever `wake_at` has come

    `started_at` must be no earlier than the moment this shim took over the server's port.
    """

    def __init__(
        self,
        name: str,
        fabric_map: FabricMap,
        random: Random,
        started_at: float,
        effects: Effects,
        now: float,
    ) -> None:
        fabric, incarnation = fabric_map.fabric, random.getrandbits(64)
        open_at = started_at + fabric.tuning.lease_s
        self.balancer = Balancer(name, fabric_map, effects, random, now)
        self.traffic = traffic = Traffic(self.balancer.counts)
        self.ownership = ownership = Ownership(name, fabric.key_seed)
        self.coherence = coherence = Coherence(effects, ownership.id_of, open_at)
        self.gate = gate = Gate(name, ownership.id_of, open_at)
        self.receipts = receipts = Receipts(started_at)
        self.watches = watches = Watches(incarnation)
        self.answers = answers = Answers(ownership, receipts, incarnation, effects)

        self.site = site = Site(fabric_map, ownership, effects, traffic.events, coherence.give_up)
        self.incoming = incoming = Incoming(site, random, self._take_over)
        self.outgoing = Outgoing(site, receipts.bequeath, open_at)
        self.sweeper = Sweeper(site, now)

        self.insertions = Insertions(coherence, traffic, incoming.has, self._is_viewable, random)
        self.inspection = Inspection(coherence, traffic.recents)
        self.popular = Popular(coherence, ownership, random)
        self.replicas = Replicas(effects)

        self._keyspace = Keyspace(ownership, site.ledgers, lambda: incoming.surplus)
        common = ownership, incoming, gate, coherence
        self.reads = Reads(*common, self.popular, self.replicas, traffic, answers, effects)
        self.commands = Commands(
            *common, receipts, watches, self._keyspace, traffic, answers, effects
        )
        self.dispatch = Dispatch(self.reads, self.commands, *common, traffic, answers)

        self._effects = effects
        self._store: StoreFacts | None = None
        """None while it does not answer."""
        self._store_failure: str | None = None
        self._chores_at = self._survey_at = now
        self._handlers: dict[Method[Any, Any], Callable[[Any, str, Reply, float], None]] = {
            peer_api.CLAIM: self.outgoing.claim,
            peer_api.LIST: self.outgoing.list_keys,
            peer_api.PULL: self.outgoing.pull,
            peer_api.GIVE_PIECE: self.outgoing.give_piece,
            peer_api.RELEASE: self.outgoing.release,
            peer_api.CONFIRM_STORE: site.known_stores.judge,
            peer_api.GIVE_VALUE: self._give_value,
        }
        self.use_map(fabric_map, now)

    @property
    def map(self) -> FabricMap:
        return self.site.map

    @property
    def wake_at(self) -> float:
        wake_at = min(
            self._chores_at, self._survey_at, self.coherence.wake_at, self.sweeper.wake_at
        )
        if self._has_moves:
            return min(wake_at, self.incoming.wake_at, self.outgoing.wake_at)
        return wake_at

    @property
    def report(self) -> ShimReport:
        preparations = (*self.incoming.preparations, *self.outgoing.preparations)
        told = self._store, self.incoming.progress, self.balancer.proposal, preparations
        return ShimReport(*told, self.site.runs_scripts, knows_databases=True)

    def status(self, trouble: str | None, now: float) -> ShimStatus:
        """`trouble` is why the store does not answer, if it does not."""
        store, trouble = self._store or StoreFacts((), 0), trouble or self._store_failure
        if not trouble and store.refusal:
            trouble = f"It serves reads, but its store refuses writes: {store.refusal}"
        elif not trouble and now < self.gate.open_at:
            trouble = "Waiting for earlier leases to end"
        events = {**self.traffic.events, **self.coherence.events, **self.balancer.events}
        return ShimStatus(
            not trouble,
            f"{(trouble or 'Serving').rstrip('.')}.",
            self.map.version,
            self.coherence.cached_keys,
            {"reads": 0, "writes": 0, **events},
            len(self.popular),
            len(self.replicas),
            self.balancer.sentence,
            store.identity,
            store.refusal or "",
            self.sweeper.status(now),
        )

    def use_map(self, fabric_map: FabricMap, now: float) -> None:
        tuning = fabric_map.fabric.tuning
        self.site.map = fabric_map
        self.site.deletions.use_map(fabric_map)
        self.insertions.fabric = fabric_map.fabric
        self.coherence.lease_s, self.gate.max_value_bytes = tuning.lease_s, tuning.max_value_bytes
        self.gate.databases = self._effects.databases = self.site.databases
        self.commands.scripts.is_only_server = len(fabric_map.fabric.servers) == 1
        self.coherence.limit_answers(tuning.max_cached_bytes, now)
        self.popular.reads_per_s, self._keyspace.moves = tuning.replicate_above, fabric_map.moves
        self._has_moves = self.site.name in fabric_map.moving_servers()
        if self._has_moves and self._survey_at != NEVER:
            self._survey_at = now
        self.ownership.use_map(fabric_map)
        self.incoming.use_map(now)
        self.outgoing.use_map(now)
        self.sweeper.use_map(now)
        self.balancer.use_map(fabric_map, now)

    def on_time(self, now: float) -> None:
        self.coherence.on_time(now)
        self.sweeper.on_time(now)
        self.advance_moves(now)
        if now >= self._survey_at:
            self._survey_at = NEVER
            self._effects.ask_store(Survey(self._has_moves, self.site.databases), self._surveyed)
        if now >= self._chores_at:
            self._chores_at = now + CHORE_PERIOD_S
            self.site.runs_scripts = now - self.commands.unconfined_at < SCRIPT_MEMORY_S
            self.popular.trim(now)
            self.replicas.trim(now)
            self.balancer.on_time(now)

    def advance_moves(self, now: float) -> None:
        """The part of `on_time` that need not wait for the thread which serves clients."""
        if self._has_moves:
            self.incoming.on_time(now)
            self.outgoing.on_time(now)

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
        line = self.coherence.lines.get(wanted.key_id)
        value = line and line.value
        reply(peer_api.ValueGiven(value if isinstance(value, bytes) else None))

    def _is_viewable(self, question: bytes) -> bool:
        table = self.commands.table
        return table is not None and table.is_viewable(views.commands_of(question).commands[0])

    def _take_over(self, handover: peer_api.Handover, now: float) -> None:
        self.receipts.inherit(handover.receipts, handover.memory_s, now)
        # A watched key may have been ours before, and have been written elsewhere since.
        self.watches.note_write((), unbounded=True)

    def _surveyed(self, outcome: Outcome, now: float) -> None:
        self._store = outcome.facts if isinstance(outcome, Surveyed) else None
        self._store_failure = outcome.reason if isinstance(outcome, Failed) else None
        if self._store:
            if self._store.history != self.site.store.history and self.site.store.version:
                # A watched key may have gone back to an earlier value.
                self.watches.note_write((), unbounded=True)
            self.site.store = self._store
            self.coherence.freshness.store_evicts = self._store.room_bytes is not None
            self.site.known_stores.note(self._store.identity, now)
            self.incoming.on_store(now)
            self.sweeper.on_store(now)
        is_hasty = not self._store or self._has_moves
        self._survey_at = now + (HASTY_SURVEY_PERIOD_S if is_hasty else SURVEY_PERIOD_S)
