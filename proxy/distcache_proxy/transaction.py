"""What a connection has watched and queued. The store sees none of it before EXEC."""

from __future__ import annotations

from distcache_core import resp
from distcache_core.commands import SCRIPTS, Plan, Rejected, unsupported
from distcache_core.databases import split_name
from distcache_core.wire import LENGTH, MAX_ARGUMENTS, Commands
from distcache_proxy.parser import too_large

_ON_ANY_SHARD = frozenset((b"ping", b"echo", b"time", *SCRIPTS))
_MARK_OVERHEAD_BYTES = 64


class Transaction:
    def __init__(self, max_bytes: int) -> None:
        self.is_open = False
        self.refusal: bytes | None = None
        """What EXEC is to answer, once something has gone wrong."""
        self.marks: dict[bytes, bytes] = {}
        """By each watched key's full name, what its shim said. An empty mark matches nothing."""
        self.plans: list[Plan] = []
        self.own: dict[int, list[bytes]] = {}
        """The commands that the session answers itself, by their place in EXEC's reply."""
        self.size = 0
        self._commands: list[list[bytes]] = []
        self._arguments = 0
        self._max_bytes = max_bytes

    def spoil(self) -> None:
        if self.is_open:
            self.refusal = resp.error("EXECABORT Transaction discarded because of previous errors.")

    def watch(self, keys: list[bytes]) -> list[bytes]:
        """Returns the keys that still need a mark."""
        new = [key for key in dict.fromkeys(keys) if key not in self.marks]
        self._grow(sum(map(len, new)) + _MARK_OVERHEAD_BYTES * len(new), 3 * len(new))
        self.marks.update(dict.fromkeys(new, b""))
        return new

    def queue(self, plan: Plan, arguments: list[bytes]) -> None:
        if not plan.command.specs and plan.command.name not in _ON_ANY_SHARD:
            raise unsupported(plan.command.name, "inside MULTI, a command must keep to one shard")
        self._grow_by(arguments)
        self.plans.append(plan)
        self._commands.append(arguments)

    def queue_own(self, arguments: list[bytes]) -> None:
        self._grow_by(arguments)
        self.own[len(self.plans) + len(self.own)] = arguments

    def request(self, protocol: int, database: int) -> Commands:
        watches = []
        for name, mark in self.marks.items():
            watched_in, key = split_name(name)
            if watched_in != database:
                raise Rejected(
                    f"EXECABORT Transaction discarded because it runs in database {database}, and "
                    f"watches a key of database {watched_in}. A transaction keeps to one database"
                )
            watches.append([b"WATCH", key, mark])
        return Commands(watches + self._commands, protocol, True, database)

    def _grow_by(self, arguments: list[bytes]) -> None:
        self._grow(sum(map(len, arguments)) + LENGTH.size * (len(arguments) + 1), len(arguments))

    def _grow(self, size: int, arguments: int) -> None:
        if self.size + size > self._max_bytes or self._arguments + arguments > MAX_ARGUMENTS:
            raise Rejected(too_large(self._max_bytes)[1:-2])
        self.size += size
        self._arguments += arguments
