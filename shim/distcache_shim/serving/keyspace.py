"""Commands on all of a store's keys, which must show this server's keys and no others."""

from __future__ import annotations

from collections.abc import Callable, Set
from functools import partial

import hiredis

from distcache_core import resp
from distcache_core.commands import KEYS_MOVING, Rejected
from distcache_core.databases import full_name
from distcache_core.fabric_map import Move
from distcache_shim.ownership import Ownership
from distcache_shim.serving.redis_commands import Work
from distcache_shim.stores.base import Executed, Outcome

MAX_DRAWS = 32

_LISTING = frozenset((b"keys", b"scan"))
_CORRECTED = _LISTING | {b"randomkey", b"dbsize"}


class Keyspace:
    def __init__(self, ownership: Ownership, ledgers: bytes, surplus: Callable[[], int]) -> None:
        """`ledgers` begins the names of the moves' own keys. `surplus` tells how many of the
        store's keys are those, or are counted by another server."""
        self.moves: tuple[Move, ...] = ()
        """All that are under way in the fabric."""
        self._ownership = ownership
        self._ledgers = ledgers
        self._surplus = surplus

    def check(self, names: Set[bytes]) -> None:
        """Raises `Rejected` for commands that would miss a key on its way.

        A flush is refused on every server, or it would empty only some.
        """
        if self.moves:
            me = self._ownership.name
            involved = any(me in (move.source, move.target) for move in self.moves)
            if b"flushdb" in names or (involved and names & _LISTING):
                raise Rejected(KEYS_MOVING)

    def correct(self, work: Work, outcome: Outcome) -> Outcome | None:
        """The store's answer without others' keys; or None if it is to draw another key."""
        names, request = work.names, work.request
        if request.transaction or names.isdisjoint(_CORRECTED) or not isinstance(outcome, Executed):
            return outcome
        assert isinstance(outcome.reply, bytes)
        reader = hiredis.Reader()
        reader.feed(outcome.reply)
        is_ours = partial(self._is_ours, request.database)
        match *names, reader.gets():
            case b"dbsize", int(count) if not request.database:
                return Executed(resp.integer(max(count - self._surplus(), 0)))
            case b"randomkey", bytes(key) if not is_ours(key):
                work.draws += 1
                return None if work.draws < MAX_DRAWS else Executed(resp.NULL[request.protocol])
            case b"scan", [bytes(cursor), list(keys)] if not all(map(is_ours, keys)):
                return Executed(resp.encode([cursor, [*filter(is_ours, keys)]]))
            case b"keys", list(keys) if not all(map(is_ours, keys)):
                return Executed(resp.encode([*filter(is_ours, keys)]))
        return outcome

    def _is_ours(self, database: int, key: bytes) -> bool:
        ownership = self._ownership
        key_id = ownership.id_of(full_name(database, key))
        return ownership.owns(key_id) and not key.startswith(self._ledgers)
