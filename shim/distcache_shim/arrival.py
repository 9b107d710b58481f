"""One move as its target sees it. No I/O and no clock.

A key is *pulled* from the source, stored here and then *released*, so that the source deletes it.
Only then is it served. So a key that the source still has was never written here, and a move that
is cut off anywhere goes on by pulling again.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from distcache_core import peer_api
from distcache_core.controller_api import MoveProgress
from distcache_core.errors import Error
from distcache_core.fabric_map import FabricMap, Move
from distcache_core.map_codec import encode_map
from distcache_core.peer_api import Handover, Listed, Pulled
from distcache_core.rpc import Empty, Method, Refused, Unavailable
from distcache_shim.copies import LONG_AGO, NEVER
from distcache_shim.effects import CALL_TIMEOUT_S, Effects
from distcache_shim.stores import base
from distcache_shim.sweeps import WALK_KEYS, Sweep

BATCH_KEYS = 256
BATCH_BYTES = 1 << 20
BATCHES_PER_S = 10
"""At a low rate, batches shrink so that there are about this many."""
WALKED_PER_MOVED = 10
"""The source's keys are gone over at most this many times as fast as keys may move."""
FIRST_RETRY_S = 0.01
LAST_RETRY_S = 0.2
INTRODUCE_AFTER_S = 0.25
LONGEST_PULL_S = 64.0
STUCK_S = 5.0
"""How long a key that a store has refused is left alone."""
MAX_STUCK = 1024
REMEMBERED = 1 << 16


class Host(Protocol):
    map: FabricMap
    events: Counter[str]

    def take_over(self, handover: Handover, now: float) -> None: ...

    def wanted_keys(self, arrival: Arrival) -> Iterator[bytes]:
        """Those that requests wait for."""

    def wanted_tag(self, arrival: Arrival) -> bytes | None: ...

    def progressed(self, arrival: Arrival, now: float) -> None: ...


class Memory:
    """A set that forgets its older half when it is full."""

    def __init__(self) -> None:
        self._young: set[int] = set()
        self._old: set[int] = set()

    def add(self, name: int) -> None:
        if len(self._young) >= REMEMBERED:
            self._old, self._young = self._young, set()
        self._young.add(name)

    def __contains__(self, name: int) -> bool:
        return name in self._young or name in self._old


class Arrival:
    """One batch is under way at a time. Were a key in two, the slower could undo a write."""

    def __init__(
        self, move: Move, host: Host, effects: Effects, id_of: Callable[[bytes], bytes], now: float
    ) -> None:
        self.move = move
        self.open = False
        """Whether the source has handed over."""
        self.done = False
        self.ended = False
        """Whether the map has dropped the move."""
        self.trouble: str | None = None
        self._host = host
        self._effects = effects
        self._id_of = id_of
        self._keys_here, self._tags_here = Memory(), Memory()
        self._sweep = Sweep()
        self._tag_sweep: Sweep | None = None
        self._stuck: dict[bytes, tuple[float, str]] = {}
        self._busy = False
        self._batch_keys = BATCH_KEYS
        self._pull_timeout_s = CALL_TIMEOUT_S
        self._retry_s = FIRST_RETRY_S
        self._introduce_at = now + INTRODUCE_AFTER_S
        # Nobody can take a lost server's copies out of service, so their leases must run out.
        self._retry_at = now if move.source else now + host.map.fabric.tuning.lease_s
        self._batch_at = self._step_at = LONG_AGO
        self._moved_keys = self._moved_bytes = 0
        self.wake_at = self._retry_at

    @property
    def progress(self) -> MoveProgress:
        share = 1.0 if self.done else self._sweep.share
        trouble = self.trouble or next((why for _, why in self._stuck.values()), None)
        moved = self._moved_keys, self._moved_bytes
        return MoveProgress(self.move.number, *moved, share, self.done, trouble)

    def has_key(self, key_id: bytes) -> bool:
        return self.done or int.from_bytes(key_id) in self._keys_here

    def has_tag(self, tag: bytes) -> bool:
        return self.done or int.from_bytes(self._id_of(tag)) in self._tags_here

    def advance(self, now: float) -> None:
        """Starts all that is due, and sets `wake_at`."""
        self.wake_at = NEVER
        if self.done or self.ended:
            return
        if now < self._retry_at:
            self.wake_at = self._retry_at
        elif self.open:
            self._go_on(now)
        elif not self.move.source:
            self._host.take_over(Handover((), 0.0, b""), now)
            self.open = self.done = True
            self._host.progressed(self, now)
        elif not self._busy:
            self._claim(now)

    def _claim(self, now: float) -> None:
        def claimed(handover: Handover, now: float) -> None:
            def stored(now: float) -> None:
                self._host.take_over(handover, now)
                self.open, self._busy = True, False
                self._host.progressed(self, now)

            self._store(base.Import((), code=handover.code), stored, self._batch_failed)

        self._busy = True
        if now >= self._introduce_at:
            self._introduce_at = now + CALL_TIMEOUT_S
            introduction = peer_api.Introduction(encode_map(self._host.map))
            self._effects.call(
                self.move.source, peer_api.INTRODUCE, introduction, CALL_TIMEOUT_S, lambda *_: None
            )
        self._call(peer_api.CLAIM, peer_api.Claim(self.move.number), claimed, self._batch_failed)

    def _go_on(self, now: float) -> None:
        tuning, sweep = self._host.map.fabric.tuning, self._sweep
        if (tagged := self._tag_sweep) and tagged.at_end:
            self._tag_sweep = None
            if tagged.finished and tagged.tag:
                self._tags_here.add(int.from_bytes(self._id_of(tagged.tag)))
                self._host.progressed(self, now)
        if self._tag_sweep is None and (tag := self._host.wanted_tag(self)):
            self._tag_sweep = Sweep(tag)
        if not self._busy and sweep.finished:
            self.done, self.trouble = True, None
            self._stuck.clear()
            self._host.progressed(self, now)
            return
        if not self._busy:
            self._begin_batch(now)
        if self._tag_sweep and self._tag_sweep.wants_more:
            self._step(self._tag_sweep)
        if sweep.wants_more and now >= self._step_at:
            self._step_at = now + WALK_KEYS / (WALKED_PER_MOVED * tuning.move_keys_per_s)
            self._step(sweep)
        elif sweep.wants_more:
            self.wake_at = min(self.wake_at, self._step_at)

    def _step(self, sweep: Sweep) -> None:
        def failed(error: Error, now: float) -> None:
            sweep.start_again()
            self._back_off(error, now)

        sweep.begin_step()
        listing = peer_api.Listing(self.move.number, sweep.cursor, sweep.tag)

        def listed(answer: Listed, now: float) -> None:
            sweep.end_step(answer)

        self._call(peer_api.LIST, listing, listed, failed)

    def _begin_batch(self, now: float) -> None:
        """What clients wait for goes first, and at any rate."""
        tuning, stuck = self._host.map.fabric.tuning, self._stuck
        for key in [key for key, (until, _) in stuck.items() if until <= now]:
            del stuck[key]
        wanted = (key for key in self._host.wanted_keys(self) if key not in stuck)
        if keys := _batch(wanted, self._batch_keys):
            self._pull(keys, BATCH_BYTES, None, now)
        elif self._tag_sweep and (keys := self._next_of(self._tag_sweep, BATCH_KEYS)):
            self._pull(keys, BATCH_BYTES, self._tag_sweep, now)
        elif self._sweep.keys and now < self._batch_at:
            self.wake_at = self._batch_at
        elif keys := self._next_of(self._sweep, tuning.move_keys_per_s // BATCHES_PER_S + 1):
            max_bytes = min(BATCH_BYTES, int(tuning.move_mib_per_s * 2**20 / BATCHES_PER_S))
            self._pull(keys, max_bytes, self._sweep, now)

    def _next_of(self, sweep: Sweep, most: int) -> tuple[bytes, ...]:
        while sweep.keys and sweep.keys[0] in self._stuck:
            sweep.pass_over()
        keys = _batch(sweep.keys, min(most, self._batch_keys))
        return next((keys[:at] for at, key in enumerate(keys) if key in self._stuck), keys)

    def _pull(
        self, keys: tuple[bytes, ...], max_bytes: int, sweep: Sweep | None, began: float
    ) -> None:
        def failed(error: Error, now: float) -> None:
            if isinstance(error, Refused):
                self._blame(keys, error, now)
            self._batch_failed(error, now)

        def not_pulled(error: Error, now: float) -> None:
            if isinstance(error, Unavailable) and now - began > self._pull_timeout_s / 2:
                # It may be a very large key.
                self._pull_timeout_s = min(2 * self._pull_timeout_s, LONGEST_PULL_S)
            failed(error, now)

        def pulled(answer: Pulled, now: float) -> None:
            def released(_: Empty, now: float) -> None:
                self._end_batch(keys[: answer.covered], answer, sweep, began, now)

            def stored(now: float) -> None:
                release = peer_api.Release(self.move.number, keys[: answer.covered])
                self._call(peer_api.RELEASE, release, released, failed)

            self._pull_timeout_s = CALL_TIMEOUT_S
            if answer.parcels:
                self._store(base.Import(answer.parcels, now - began, aged_at=now), stored, failed)
            elif sweep:
                # A store may list a key that has expired, and still has to be rid of it.
                stored(now)
            else:
                released(Empty(), now)

        self._busy = True
        pull = peer_api.Pull(self.move.number, keys, max_bytes)
        self._call(peer_api.PULL, pull, pulled, not_pulled, self._pull_timeout_s)

    def _end_batch(
        self, keys: tuple[bytes, ...], pulled: Pulled, sweep: Sweep | None, began: float, now: float
    ) -> None:
        count, size = len(pulled.parcels), sum(len(p.key) + len(p.content) for p in pulled.parcels)
        self._moved_keys += count
        self._moved_bytes += size
        self._host.events.update(keys_moved_in=count, bytes_moved_in=size)
        self._busy, self._batch_keys = False, min(2 * self._batch_keys, BATCH_KEYS)
        for key in keys:
            if sweep:
                sweep.keys.popleft()
            else:
                self._keys_here.add(int.from_bytes(self._id_of(key)))
        if sweep is self._sweep:
            tuning = self._host.map.fabric.tuning
            pause_s = max(count / tuning.move_keys_per_s, size / tuning.move_mib_per_s / 2**20)
            self._batch_at = began + pause_s
        self._host.progressed(self, now)

    def _blame(self, keys: tuple[bytes, ...], error: Error, now: float) -> None:
        """Narrows a refusal down to one key, so that it holds up no other."""
        self._batch_keys = 1
        if len(keys) == 1 and len(self._stuck) < MAX_STUCK:
            self._stuck[keys[0]] = now + STUCK_S, str(error)

    def _batch_failed(self, error: Error, now: float) -> None:
        self._busy = False
        self._back_off(error, now)

    def _back_off(self, error: Error, now: float) -> None:
        self.trouble = str(error)
        self._retry_at = now + self._retry_s
        self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)

    def _call(
        self,
        method: Method[Any, Any],
        request: object,
        then: Callable[[Any, float], None],
        failed: Callable[[Error, float], None],
        timeout_s: float = CALL_TIMEOUT_S,
    ) -> None:
        def answered(answer: object, now: float) -> None:
            if self.ended or self.done:
                return
            if isinstance(answer, Error):
                failed(answer, now)
            else:
                self.trouble, self._retry_s = None, FIRST_RETRY_S
                then(answer, now)
            self.advance(now)

        self._effects.call(self.move.source, method, request, timeout_s, answered)

    def _store(
        self,
        operation: base.Import,
        then: Callable[[float], None],
        failed: Callable[[Error, float], None],
    ) -> None:
        def done(outcome: base.Outcome, now: float) -> None:
            if self.ended:
                return
            if isinstance(outcome, base.Refused):
                failed(Refused(outcome.reason), now)
            elif isinstance(outcome, base.Failed):
                failed(Unavailable(outcome.reason), now)
            else:
                then(now)
            self.advance(now)

        self._effects.ask_store(operation, done)


def _batch(keys: Iterable[bytes], most: int) -> tuple[bytes, ...]:
    batch: list[bytes] = []
    size = 0
    for key in keys:
        batch.append(key)
        size += len(key)
        if len(batch) >= most or size >= BATCH_BYTES:
            break
    return tuple(batch)
