"""Keys that take long to read and to send. They go one at a time and in pieces, beside the rest."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from distcache_core import peer_api
from distcache_core.databases import full_name, split_name
from distcache_core.errors import Error
from distcache_core.peer_api import MAX_PARCEL_BYTES, Parcel, Piece, PieceWanted
from distcache_core.rpc import Refused, Unavailable
from distcache_shim.effects import NEVER, Effects
from distcache_shim.moves.route import Route
from distcache_shim.moves.tasks import Steps, Task
from distcache_shim.stores.errands import Age, Dump, Dumped, Errand, Stage, cannot_move

LEAST_POLL_S, MOST_POLL_S = 0.002, 0.05
KEPT_S = 60.0
"""How long a source keeps a dump that is not asked for."""


class Shelf:
    """At a move's source: the one large key that has been read from the store, until it is sent."""

    def __init__(self, effects: Effects) -> None:
        self.wake_at = NEVER
        self._effects = effects
        self._key: bytes | None = None
        self._dumped: Dumped | Error | None = None
        self._asked_at = 0.0

    def on_time(self, now: float) -> None:
        if self.wake_at <= now:
            self._clear()

    def give(self, wanted: PieceWanted, errand: Errand, now: float) -> Piece | None:
        """None until the store has answered the errand, which is run once. Raises its error."""
        assert isinstance(errand.job, Dump)
        if self._key is not None and self._dumped is None:
            return None
        if self._key != wanted.key:
            self._clear()
            self._key, self._asked_at = wanted.key, now
            self._effects.run_errand(errand, self._put)
            return None
        dumped, self.wake_at = self._dumped, now + KEPT_S
        if isinstance(dumped, Error):
            self._clear()
            raise dumped
        assert dumped is not None
        content = dumped.pieces[wanted.index] if 0 <= wanted.index < len(dumped.pieces) else b""
        if wanted.index + 1 >= len(dumped.pieces):
            self._clear()
        parcel = dumped.parcel and replace(dumped.parcel, content=content)
        return Piece(parcel, len(dumped.pieces), self._asked_at, now - self._asked_at)

    def _put(self, dumped: object, now: float) -> None:
        assert isinstance(dumped, Dumped | Error)
        self._dumped, self.wake_at = dumped, now + KEPT_S

    def _clear(self) -> None:
        self._key, self._dumped, self.wake_at = None, None, NEVER


class Fetched(NamedTuple):
    parcel: Parcel
    pieces: list[bytes]
    age: Age

    @property
    def size(self) -> int:
        return len(self.parcel.key) + sum(map(len, self.pieces))


def fetch(task: Task, route: Route, key: bytes) -> Steps[Fetched | None]:
    """At the target. None if the source lacks the key. Raises `Refused` if it cannot move."""
    pieces: list[bytes] = []
    size, dump, since = 0, None, task.now
    while True:
        wanted, began = PieceWanted(route.move.number, key, len(pieces), route.store), task.now
        attempt = partial(route.call, task, peer_api.GIVE_PIECE, wanted)
        piece = (yield from task.persist(attempt, but=Refused)).piece
        if piece is None:
            yield from task.sleep(min(max((task.now - since) / 4, LEAST_POLL_S), MOST_POLL_S))
        elif piece.parcel is None:
            return None
        elif pieces and piece.dump != dump:
            pieces, size = [], 0
        elif (size := size + len(piece.parcel.content)) > MAX_PARCEL_BYTES:
            raise Unavailable(cannot_move(key, "its source sends too much"))
        else:
            pieces.append(piece.parcel.content)
            dump, route.steps = piece.dump, route.steps + 1
            if len(pieces) >= piece.pieces:
                age = Age(piece.age_s + task.now - began, task.now)
                return Fetched(replace(piece.parcel, content=b""), pieces, age)


def stage(task: Task, route: Route, fetched: Fetched) -> Steps[bytes]:
    """Returns the name under which the target's store now has the key. Raises `Refused`."""
    key = fetched.parcel.key
    name = route.ledger + route.site.ownership.id_of(key).hex().encode()
    name = full_name(split_name(key)[0], name)
    yield from task.persist(partial(route.ask, task, Stage(name, *fetched)), but=Refused)
    return name
