"""What the moves of one shim share: its map, what is known of its store, and its ledgers' names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

from distcache_core import peer_api
from distcache_core.controller_api import StoreFacts
from distcache_core.databases import key_of
from distcache_core.fabric_map import FabricMap, Move
from distcache_core.keys import token_of
from distcache_core.map_codec import encode_map
from distcache_shim.effects import Effects
from distcache_shim.moves.deletions import Deletions
from distcache_shim.moves.known_stores import KnownStores
from distcache_shim.moves.tasks import Steps, Task
from distcache_shim.ownership import Ownership

INTRODUCE_AFTER_S = 0.25

GiveUp = Callable[[Callable[[bytes], bool], Callable[[], None], float], None]


class Site:
    def __init__(
        self,
        fabric_map: FabricMap,
        ownership: Ownership,
        effects: Effects,
        events: Counter[str],
        give_up: GiveUp,
    ) -> None:
        """`give_up` is that of `Coherence`."""
        self.map = fabric_map
        self.is_current = False
        """Whether the controllers' leader has lately found the map to be the newest. Nothing is
        deleted on the word of one that may have been brought back from a backup."""
        self.store = StoreFacts((), 0)
        """As it last answered."""
        self.runs_scripts = False
        """Whether it has lately taken requests that may touch undeclared keys."""
        self.name = ownership.name
        self.ownership = ownership
        self.effects = effects
        self.events = events
        self.ledgers = b"distcache-ledger:%b:" % ownership.id_of(b"ledger")[:8].hex().encode()
        """How the names of the moves' own keys begin. No application's key does by chance."""
        self.deletions = Deletions(events)
        self.known_stores = KnownStores(self.name, effects)
        self._give_up = give_up

    @property
    def has_more_to_give(self) -> bool:
        return any(move.source == self.name for move in self.map.planned)

    def never_had(self, keys: Sequence[bytes]) -> list[bytes]:
        """Those of tokens that the map does not list as given away by this server."""
        spans = [(part.first, part.last) for part in self.map.vacated if part.server == self.name]
        pairs = zip(keys, self.ownership.hasher.tokens_of(keys), strict=True)
        return [key for key, token in pairs if not any(a <= token <= b for a, b in spans)]

    def portions_after(self, move: Move) -> list[Move]:
        """The planned moves that go on where this one ends, between the same two servers."""
        return [
            other
            for other in self.map.planned
            if (other.source, other.target) == (move.source, move.target)
            and (other.first == move.last + 1 or other.last == move.first - 1)
        ]

    @property
    def is_redis(self) -> bool:
        return self.map.fabric.servers[self.name].store.kind == "redis"

    @property
    def databases(self) -> int:
        return self.map.fabric.databases if self.is_redis else 1

    @property
    def may_lose_marks(self) -> bool:
        """Whether the store may evict a ledger, or keeps no marks in it."""
        return self.store.evicts == "anything" or not self.is_redis

    def ledger(self, number: int) -> bytes:
        """The names of the keys that are staged for a move begin with it too."""
        return b"%b%d:" % (self.ledgers, number)

    def is_of_a_move(self, name: bytes) -> bool:
        """Whether it is a ledger, or a staged key in any database."""
        return key_of(name).startswith(self.ledgers)

    def picker(self, move: Move) -> Callable[[Sequence[bytes]], list[bytes]]:
        """What picks a move's keys out of others, on any thread."""
        first, last, tokens_of = move.first, move.last, self.ownership.hasher.tokens_of
        return lambda keys: [
            key
            for key, token in zip(keys, tokens_of(keys), strict=True)
            if first <= token <= last and not self.is_of_a_move(key)
        ]

    def await_store(self, task: Task) -> Steps[None]:
        while not self.store.identity:
            yield from task.sleep(0.02)

    def see_off(self, task: Task, move: Move) -> Steps[None]:
        """Ends when no copy of the tokens' keys is in service, and the store has been handed all
        requests that were let through for them."""
        quiet: list[bool] = []

        def on_quiet() -> None:
            quiet.append(True)
            task.rouse(task.now)

        self._give_up(
            lambda key_id: move.first <= token_of(key_id) <= move.last, on_quiet, task.now
        )
        while not quiet:
            yield from task.doze()

    def introduce(self, task: Task, server: str) -> Steps[None]:
        """Passes the map on, in case the controllers have reached only one side of a move."""
        introduction = peer_api.Introduction(encode_map(self.map))
        yield from task.call(server, peer_api.INTRODUCE, introduction)
