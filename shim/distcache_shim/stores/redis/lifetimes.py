"""Finds for how long the replies about a key hold if nobody writes it.

That is until the key expires. From Redis 7.4 and Valkey 9 on, the fields of a hash expire too, and
no command tells the earliest. So each field is asked; or, of a large hash, those that are read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

from distcache_core.databases import key_of
from distcache_shim.stores.base import Examine, Examined, Failed, Outcome, Refused, Relay
from distcache_shim.stores.redis.connection import Command
from distcache_shim.stores.redis.tracker import NO_KEY, TTL_ROUNDING_S

MOST_FIELDS = 256
"""More than any reply that switches hold can list."""

Ask = Callable[[Sequence[Command]], list[Any]]
"""Gives decoded replies, and each error as `Refused` or `Failed`."""

_UNBOUNDED = Refused("the reply depends on more fields than can be asked for their expiry")


@dataclass
class Lifetime:
    examine: Examine
    ttl_s: float = inf
    trouble: Refused | Failed | None = None
    is_large_hash: bool = False

    @property
    def key(self) -> bytes:
        return key_of(self.examine.key)

    def note(self, reply: Any) -> None:
        """Takes a reply to PTTL or HPTTL."""
        if isinstance(reply, Refused | Failed):
            self.trouble = reply
            return
        for ttl_ms in reply if isinstance(reply, list) else [reply]:
            if isinstance(ttl_ms, int) and ttl_ms >= 0:
                self.ttl_s = min(self.ttl_s, ttl_ms / 1000 - TTL_ROUNDING_S)

    def bound(self, examined: Examined) -> Outcome:
        """Takes the outcome of its reads, which were made after all else."""
        outcomes = [
            _UNBOUNDED if self.is_large_hash and not _operands(read) else outcome
            for read, outcome in zip(self.examine.reads, examined.outcomes, strict=True)
        ]
        return self.trouble or Examined(outcomes, self.ttl_s)


def lifetimes(batch: Sequence[Examine], ask: Ask, fields_expire: bool) -> list[Lifetime]:
    found = [Lifetime(examine) for examine in batch]
    for each, reply in zip(found, ask([(b"PTTL", e.key) for e in found]), strict=True):
        each.note(reply)
    if fields_expire:
        named = [(each, fields) for each, fields in _fields(found, ask) if fields]
        asked = [(b"HPTTL", e.key, b"FIELDS", b"%d" % len(f), *f) for e, f in named]
        for (each, _), reply in zip(named, ask(asked), strict=True):
            each.note(reply)
            if not each.is_large_hash and isinstance(reply, list) and NO_KEY in reply:
                each.ttl_s = 0.0
    return found


def _fields(found: Sequence[Lifetime], ask: Ask) -> list[tuple[Lifetime, Sequence[bytes]]]:
    named: list[tuple[Lifetime, Sequence[bytes]]] = []
    small = []
    for each, count in zip(found, ask([(b"HLEN", e.key) for e in found]), strict=True):
        if not isinstance(count, int):
            if not (isinstance(count, Refused) and count.reason.startswith("WRONGTYPE ")):
                each.note(count)
        elif count > MOST_FIELDS:
            each.is_large_hash = True
            named.append((each, [word for read in each.examine.reads for word in _operands(read)]))
        elif count:
            small.append((each, count))
    listed = ask([(b"HKEYS", each.key) for each, _ in small])
    for (each, count), fields in zip(small, listed, strict=True):
        if isinstance(fields, list):
            # Valkey goes on counting a field that has expired, until it gets round to deleting it.
            each.ttl_s = each.ttl_s if len(fields) == count else 0.0
            named.append((each, fields))
        else:
            each.note(fields)
    return named


def _operands(read: object) -> Sequence[bytes]:
    """What follows the key. For a command on a hash, the fields that it reads are among them."""
    return read.commands[0][2:] if isinstance(read, Relay) else ()
