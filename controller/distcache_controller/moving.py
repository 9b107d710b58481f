"""Decides when a planned move begins and when one is over or is taken back. No I/O, no clock.

A planned move is *checked* when it is its turn and nothing stands against it. Its two shims then
prepare, and it begins once they are ready.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from distcache_controller import portions, resizing, tokens
from distcache_controller.heard import Heard, Shims
from distcache_controller.proposals import Proposals
from distcache_controller.remap import with_fabric
from distcache_core.controller_api import MoveProgress, MoveStatus
from distcache_core.fabric_map import FabricMap, Move

QUIET_S = 3.0
"""A wait is mentioned once it has lasted this long. Every move waits for a heartbeat or two."""
GIVE_UP_S = 120.0
"""How long a move that the servers proposed may be held up before it is dropped."""
MUTE_S = 60.0
STUCK_S = 2.0
"""A move that has had trouble and no progress for so long can be taken back."""
TAKE_BACK_S = 20.0
"""One that the servers proposed is taken back after so long, without the operator."""


@dataclass
class _Watch:
    version: int
    """Of a map that has the move."""
    since: float
    """When it last made progress or, if it is planned, had nothing against it but its turn."""
    progress: MoveProgress | None = None
    obstacle: str | None = None

    def note(self, progress: MoveProgress, now: float) -> None:
        if _counts(progress) > _counts(self.progress or MoveProgress(0)):
            self.since = now
        self.progress = progress


class Mover:
    """One leader's view. Each `step` must be given a map that has the previous one's changes."""

    def __init__(self, now: float) -> None:
        self.listening_since = now
        self.finished = 0
        self._proposals = Proposals()
        self._watches: dict[Move, _Watch] = {}
        self._said: set[str] = set()

    def step(
        self, current: FabricMap, version: int, heard: Mapping[str, Heard], now: float
    ) -> tuple[FabricMap, list[str]]:
        """The map as it should be, to be stored as `version` if it differs, and its sentences."""
        shims, sentences = Shims(current.fabric, heard, now), list[str]()
        self._watches = {
            _name(move): self._watches.get(_name(move)) or _Watch(current.version, now)
            for move in (*current.moves, *current.planned)
        }
        if current.next_fabric and current.moving_servers().isdisjoint(current.leaving()):
            return _dismiss(current)
        current = self._finish(current, shims, sentences)
        if taken_back := self._take_back(current, version, shims):
            return taken_back[0], [*sentences, taken_back[1]]
        current = self._begin(current, version, shims, sentences)
        current, proposed = self._proposals.step(current, shims)
        return current, sentences + proposed

    def status(
        self, current: FabricMap, heard: Mapping[str, Heard], now: float
    ) -> tuple[MoveStatus, ...]:
        shims, found = Shims(current.fabric, heard, now), []
        for move in (*current.moves, *current.planned):
            watch = self._watches.get(_name(move)) or _Watch(current.version, now)
            trouble = watch.obstacle
            if move.number:
                troubles = [shims.unfit(name) for name in (move.target, move.source) if name]
                troubles.append(watch.progress.trouble if watch.progress else None)
                trouble = next(filter(None, troubles), None)
            found.append(MoveStatus(move, watch.progress, trouble, now - watch.since))
        return tuple(found)

    def _finish(self, current: FabricMap, shims: Shims, sentences: list[str]) -> FabricMap:
        going = []
        for move in current.moves:
            watch, report = self._watches[_name(move)], shims.report(move.target)
            told = [p for p in report.moves if p.number == move.number] if report else []
            if told and told[0].done:
                self.finished += 1
                sentences.append(f"The move of {move} is done, with {told[0].keys} keys.")
                continue
            going.append(move)
            if told:
                watch.note(told[0], shims.now)
        return current if len(going) == len(current.moves) else replace(current, moves=tuple(going))

    def _take_back(
        self, current: FabricMap, version: int, shims: Shims
    ) -> tuple[FabricMap, str] | None:
        """Reverses a move that is stuck, if its target is not to keep the tokens after all."""
        for move in current.moves:
            watch = self._watches[_name(move)]
            trouble, idle_s = watch.progress and watch.progress.trouble, shims.now - watch.since
            if not (trouble and idle_s > STUCK_S and move.source) or move.undoes:
                continue
            if not (shims.prepares(move.source) and shims.prepares(move.target)):
                continue
            is_due = move.proposed and idle_s > TAKE_BACK_S
            if not (is_due or resizing.is_regretted(current, move)):
                continue
            can_return = not shims.mismatch(move.target, move.source)
            if can_return and (new := resizing.take_back(current, move, version)):
                return new, f"The move of {move} is taken back: {trouble.rstrip('.')}."
        return None

    def _begin(
        self, current: FabricMap, version: int, shims: Shims, sentences: list[str]
    ) -> FabricMap:
        if not current.planned:
            self._said.clear()
            return current
        now, counts = shims.now, current.token_counts()
        busy = {
            name: self._watches[_name(move)].since
            for move in current.moves
            for name in (move.source, move.target)
        }
        applied = {
            name: shims.heard[name].applied_version if name in shims.heard else 0
            for name in current.fabric.switches
            if name not in current.dead
        }
        slowest = min(applied, key=applied.__getitem__, default="")
        beginning, waiting, said = [], list[Move](), set()
        for move in current.planned:
            watch, leaf = self._watches[_name(move)], current.fabric.leaf_of(move.target)
            obstacle = shims.obstacle(move, counts, current.moves)
            if not obstacle and leaf in current.dead:
                obstacle = f"{leaf}, the leaf of {move.target}, is dead"
            # A switch with that map has a route to the target, and can read the maps that follow.
            if not obstacle and applied[slowest] < watch.version:
                obstacle = f"{slowest} has not applied the map that plans it"
            watch.obstacle = obstacle
            ahead = [busy[name] for name in (move.source, move.target) if name in busy]
            if ahead and not obstacle:
                watch.since = max(watch.since, min(ahead))
            is_due = not obstacle and not ahead
            # A store that stalls now and then must not have the preparations start afresh.
            is_mute = shims.unfit(move.source) or shims.unfit(move.target)
            is_kept = move.checked and is_mute and not ahead and now - watch.since < MUTE_S
            if is_checked := bool(is_due or is_kept):
                busy |= {move.source: now, move.target: now}
            if move.proposed and not current.fabric.tuning.rebalance:
                sentences.append(f"The move of {move} is dropped: rebalance is off.")
            elif is_due and not move.checked and len(cut := portions.cut(current, move, shims)) > 1:
                waiting += replace(cut[0], checked=True), cut[1]
            elif is_due and _is_prepared(move, watch, shims):
                beginning.append(replace(move, checked=shims.prepares(move.target)))
                sentences.append(f"The move of {move} begins.")
            elif move.proposed and now - watch.since > GIVE_UP_S:
                cause = watch.obstacle or "it or the move before it makes no progress"
                sentences.append(f"The move of {move} is dropped after {GIVE_UP_S:g} s: {cause}.")
            else:
                waiting.append(replace(move, checked=is_checked))
                if obstacle and now - watch.since >= QUIET_S:
                    if obstacle not in said and obstacle not in self._said:
                        sentences.append(f"The move of {move} waits: {obstacle}.")
                    said.add(obstacle)
        self._said = said
        if tuple(waiting) == current.planned:
            return current
        return tokens.begin(replace(current, planned=tuple(waiting)), beginning, version)


def _is_prepared(move: Move, watch: _Watch, shims: Shims) -> bool:
    """Notes how far the shims are. One of the first release does not prepare."""
    sides = [name for name in (move.target, move.source) if shims.prepares(name)]
    told = [shims.preparation(name, move) or MoveProgress(0) for name in sides]
    watch.obstacle = next((each.trouble for each in told if each.trouble), None)
    stage = "resting" if any(each.stage == "resting" for each in told) else "preparing"
    watch.note(MoveProgress(0, stage=stage, steps=sum(e.steps for e in told)), shims.now)
    return all(each.done for each in told)


def _name(move: Move) -> Move:
    """A planned move is the same one whether or not it is checked."""
    return replace(move, checked=False)


def _counts(progress: MoveProgress) -> tuple[int, int, int, float]:
    return progress.keys, progress.bytes, progress.steps, progress.share


def _dismiss(current: FabricMap) -> tuple[FabricMap, list[str]]:
    sentences = [f"{name} has given up its keys, and has left." for name in current.leaving()]
    return replace(with_fabric(current, current.intended), next_fabric=None), sentences
