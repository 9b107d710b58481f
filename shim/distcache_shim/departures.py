"""A move's source: stops serving the tokens, then gives their keys up. No I/O and no clock.

It keeps nothing on disk but the map. What is left to move is what is left in its store.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from distcache_core import peer_api
from distcache_core.errors import Error
from distcache_core.fabric_map import FabricMap, Move
from distcache_core.keys import token_of
from distcache_core.map_codec import encode_map
from distcache_core.peer_api import Claim, Handover, Listed, Listing, Pull, Pulled, Release
from distcache_core.rpc import Denied, Empty, Refused, Unavailable
from distcache_shim.arrival import INTRODUCE_AFTER_S
from distcache_shim.copies import NEVER
from distcache_shim.effects import CALL_TIMEOUT_S, Effects
from distcache_shim.parts import Parts
from distcache_shim.stores import base
from distcache_shim.sweeps import TAG_WALK_KEYS, WALK_KEYS

RETRY_S = 0.2

_T = TypeVar("_T")
Reply = Callable[[_T | Error], None]


@dataclass
class _Departure:
    move: Move
    introduce_at: float
    """When to make sure that the target has heard of the move."""
    quiet: bool = False
    """Whether no copy is in service, and all earlier requests have been handed to the store."""

    def covers(self, key_id: bytes) -> bool:
        return self.move.first <= token_of(key_id) <= self.move.last


class Departures:
    def __init__(self, parts: Parts, effects: Effects) -> None:
        self._parts = parts
        self._effects = effects
        self._by_number: dict[int, _Departure] = {}

    @property
    def wake_at(self) -> float:
        return min([d.introduce_at for d in self._by_number.values()], default=NEVER)

    def use_map(self, fabric_map: FabricMap, now: float) -> None:
        """Call it after `Parts` has the map, and so takes no more requests for the tokens."""
        self._by_number = {
            move.number: self._by_number.get(move.number) or self._begin(move, now)
            for move in fabric_map.moves
            if move.source == self._parts.name
        }

    def on_time(self, now: float) -> None:
        for departure in self._by_number.values():
            if departure.introduce_at <= now:
                self._introduce(departure)

    def claim(self, claim: Claim, caller: str, reply: Reply[Handover], now: float) -> None:
        departure, parts = self._find(claim.move, caller), self._parts
        departure.introduce_at = NEVER
        if not departure.quiet or now < parts.gate.open_at:
            raise Unavailable(f"{parts.name} waits for its copies' leases to end")

        # The store keeps order, so by this answer every earlier write has its receipt.
        def surveyed(outcome: base.Outcome, now: float) -> None:
            if isinstance(outcome, base.Surveyed):
                receipts, memory_s = parts.receipts.bequeath(departure.covers, now)
                reply(Handover(receipts, memory_s, outcome.code))
            else:
                reply(_error(outcome))

        self._effects.ask_store(base.Survey(with_code=True), surveyed)

    def list_keys(self, listing: Listing, caller: str, reply: Reply[Listed], now: float) -> None:
        departure, id_of = self._find(listing.move, caller), self._parts.id_of

        def walked(outcome: base.Outcome, now: float) -> None:
            if isinstance(outcome, base.Walked):
                keys = tuple([key for key in outcome.keys if departure.covers(id_of(key))])
                reply(Listed(keys, outcome.cursor, outcome.share))
            else:
                reply(_error(outcome))

        count = WALK_KEYS if listing.tag is None else TAG_WALK_KEYS
        self._effects.ask_store(base.Walk(listing.cursor, count, listing.tag), walked)

    def pull(self, pull: Pull, caller: str, reply: Reply[Pulled], now: float) -> None:
        self._check_keys(self._find(pull.move, caller), pull.keys)

        def exported(outcome: base.Outcome, now: float) -> None:
            if isinstance(outcome, base.Exported):
                reply(Pulled(tuple(outcome.parcels), outcome.covered))
            else:
                reply(_error(outcome))

        self._effects.ask_store(base.Export(pull.keys, pull.max_bytes), exported)

    def release(self, release: Release, caller: str, reply: Reply[Empty], now: float) -> None:
        self._check_keys(self._find(release.move, caller), release.keys)

        def discarded(outcome: base.Outcome, now: float) -> None:
            if isinstance(outcome, base.Executed):
                reply(Empty())
            else:
                reply(_error(outcome))

        self._effects.ask_store(base.Discard(release.keys), discarded)

    def _begin(self, move: Move, now: float) -> _Departure:
        departure = _Departure(move, now + INTRODUCE_AFTER_S)

        def quiet() -> None:
            departure.quiet = True

        self._parts.coherence.give_up(departure.covers, quiet, now)
        return departure

    def _introduce(self, departure: _Departure) -> None:
        def answered(answer: Empty | Error, now: float) -> None:
            if isinstance(answer, Error):
                departure.introduce_at = now + RETRY_S

        departure.introduce_at = NEVER
        introduction = peer_api.Introduction(encode_map(self._parts.map))
        self._effects.call(
            departure.move.target, peer_api.INTRODUCE, introduction, CALL_TIMEOUT_S, answered
        )

    def _find(self, number: int, caller: str) -> _Departure:
        """A late call for a move that is over must not touch keys that have since come back."""
        departure = self._by_number.get(number)
        if departure is None:
            raise Unavailable(f"the map that {self._parts.name} has lacks this move")
        if departure.move.target != caller:
            raise Denied(f"{caller} is not the move's target")
        return departure

    def _check_keys(self, departure: _Departure, keys: tuple[bytes, ...]) -> None:
        if not all(departure.covers(self._parts.id_of(key)) for key in keys):
            raise Denied("a key is not among those that move")


def _error(outcome: base.Outcome) -> Error:
    assert isinstance(outcome, base.Refused | base.Failed)
    return (Refused if isinstance(outcome, base.Refused) else Unavailable)(outcome.reason)
