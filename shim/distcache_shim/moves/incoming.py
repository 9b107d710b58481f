"""The moves to this server, and the requests that wait until their keys have come."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from random import Random

from distcache_core.controller_api import MoveProgress, Preparation
from distcache_core.fabric_map import Move
from distcache_core.keys import tag_of, token_of
from distcache_core.ownership import MOVED
from distcache_core.peer_api import Handover
from distcache_shim.effects import NEVER, Peer
from distcache_shim.moves.intake import Intake
from distcache_shim.moves.site import Site
from distcache_shim.moves.stages import Serves, Stage
from distcache_shim.moves.target import Target
from distcache_shim.ownership import ARRIVING, SERVED

MAX_HELD = 2048
MAX_HELD_BYTES = 32 << 20
HOLD_S = 10.0


class NotHere(Exception):
    """A request must wait: for these keys and tags or, with none, until the move serves any."""

    def __init__(
        self,
        target: Target,
        keys: Mapping[bytes, bytes],
        written: Collection[bytes] = (),
        tags: Iterable[bytes] = (),
    ) -> None:
        """The keys are given by id, and `written` are ids."""
        self.target = target
        self._intake = target.intake
        self._keys = [(key_id, key, key_id in written) for key_id, key in keys.items()]
        self._tags = list(tags)

    def is_over(self) -> bool:
        """Whether it is worth serving the request anew."""
        target, intake = self.target, self._intake
        if target.ended or target.serves == Serves.EVERY_KEY or target.intake is not intake:
            return True
        if intake is None:
            return False
        self._keys = [each for each in self._keys if not intake.has(each[0], each[2])]
        self._tags = [tag for tag in self._tags if not intake.has_tag(tag)]
        return not (self._keys or self._tags)

    def ask(self, intake: Intake, now: float) -> None:
        written = [key for _, key, is_written in self._keys if is_written]
        intake.want([key for _, key, _ in self._keys], written, self._tags, now)

    @property
    def reason(self) -> str:
        move, trouble = self.target.move, self.target.progress.trouble
        reason = f"the key is moving from {move.source or 'a lost server'} to {move.target}"
        return f"{reason}: {trouble}" if trouble else reason


@dataclass
class _Held:
    cause: NotHere
    size: int
    until: float
    resume: Callable[[bool, float], None]


class Incoming:
    def __init__(
        self, site: Site, random: Random, take_over: Callable[[Handover, float], None]
    ) -> None:
        """`take_over` gets what each move's source hands over, before its keys are served."""
        self._site = site
        self._random = random
        self._take_over = take_over
        self._targets: list[Target] = []
        self._begun: list[Target] = []
        self._origin: str | None = None
        """That of the map before. Under another, a move that is new here may be an old one."""
        self._held: dict[tuple[Peer, int], _Held] = {}
        self._held_bytes = 0

    @property
    def wake_at(self) -> float:
        wake_at = min([t.wake_at for target in self._targets for t in target.tasks], default=NEVER)
        return min(wake_at, next(iter(self._held.values())).until) if self._held else wake_at

    @property
    def progress(self) -> tuple[MoveProgress, ...]:
        return tuple([target.progress for target in self._begun])

    @property
    def preparations(self) -> list[Preparation]:
        return [Preparation(t.move, t.progress) for t in self._targets if not t.move.number]

    @property
    def surplus(self) -> int:
        """About how many of the store's keys are ledgers, or are in a source's store too."""
        return sum(t.route.unreleased + (bool(t.pinned_to)) for t in self._begun)

    def use_map(self, now: float) -> None:
        """Call it straight after the site and its `Ownership` have the map, and `on_time` soon."""
        site, before = self._site, {target.move: target for target in self._targets}
        self._targets = []
        for move in (*site.map.moves, *site.map.planned):
            if move.target == site.name and (move.number or move.checked):
                self._targets.append(self._meet(move, before, now))
        self._begun = [target for target in self._targets if target.move.number]
        self._origin = site.map.origin.removesuffix(MOVED)
        for target in before.values():
            target.end()
        self._on_change(now)

    def on_store(self, now: float) -> None:
        for target in self._targets:
            target.on_store(now)

    def on_time(self, now: float) -> None:
        for target in self._targets:
            for task in target.tasks:
                task.on_time(now)
        if self._held and next(iter(self._held.values())).until <= now:
            self._resume(now)

    def has(self, key_id: bytes) -> bool:
        """Whether this server's store has the key's present value."""
        state = self._site.ownership.states[token_of(key_id)]
        if state != ARRIVING:
            return state == SERVED
        intake = self._covering(key_id).intake
        return intake is not None and intake.has(key_id, to_write=False)

    def require_open(self, key_id: bytes) -> None:
        """For an arriving token. Raises `NotHere` while its move serves no key."""
        if (target := self._covering(key_id)).serves == Serves.NO_KEY:
            raise NotHere(target, {})

    def require(
        self, keys: Mapping[bytes, bytes], written: Collection[bytes] = (), whole_tags: bool = False
    ) -> None:
        """Raises `NotHere` unless the keys may be read, and those with the ids `written` written.

        A script may use undeclared keys under the hash tags of its declared ones: `whole_tags`.
        """
        for target in self._begun:
            first, last = target.move.first, target.move.last
            if ours := {i: key for i, key in keys.items() if first <= token_of(i) <= last}:
                tags = sorted({*filter(None, map(tag_of, ours.values()))}) if whole_tags else ()
                waiting = NotHere(target, ours, ours if whole_tags else written, tags)
                if not waiting.is_over():
                    raise waiting

    def hold(
        self,
        cause: NotHere,
        asker: tuple[Peer, int],
        size: int,
        resume: Callable[[bool, float], None],
        now: float,
    ) -> bool:
        """Returns False if there is no room, or the request is held already.

        Otherwise `resume` is called within `HOLD_S`, and told whether the wait is over.
        """
        full = len(self._held) >= MAX_HELD or self._held_bytes >= MAX_HELD_BYTES
        if full or asker in self._held:
            return False
        self._held[asker] = _Held(cause, size, now + HOLD_S, resume)
        self._held_bytes += size
        self._site.events["held_for_moves"] += 1
        if cause.target.intake:
            cause.ask(cause.target.intake, now)
        return True

    def _meet(self, move: Move, before: dict[Move, Target], now: float) -> Target:
        for known in before:
            if _is_same(known, move):
                target = before.pop(known)
                if move.number and not known.number:
                    target.begin(move, now)
                return target
        is_new = self._origin == self._site.map.origin.removesuffix(MOVED) and bool(move.source)
        return Target(move, self._site, self._random, self._take_over, self._on_change, is_new, now)

    def _on_change(self, now: float) -> None:
        site, pinned_to = self._site, ""
        for target in self._begun:
            state = SERVED if target.serves == Serves.EVERY_KEY else ARRIVING
            if site.ownership.states[target.move.first] != state:
                site.ownership.mark(target.move.first, target.move.last, state)
            if target.stage == Stage.CLOSING or not pinned_to:
                pinned_to = target.pinned_to
        site.effects.pinned_to = pinned_to
        self._resume(now)

    def _covering(self, key_id: bytes) -> Target:
        token = token_of(key_id)
        return next(t for t in self._begun if t.move.first <= token <= t.move.last)

    def _resume(self, now: float) -> None:
        for asker, held in list(self._held.items()):
            if (over := held.cause.is_over()) or held.until <= now:
                del self._held[asker]
                self._held_bytes -= held.size
                held.resume(over, now)


def _is_same(known: Move, move: Move) -> bool:
    if known.number or move.undoes:
        return known.number == move.number
    return (known.first, known.last, known.source) == (move.first, move.last, move.source)
