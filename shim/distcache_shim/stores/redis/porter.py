"""Runs the errands of moves in a Redis. Keys travel by DUMP and RESTORE."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import Any

from distcache_core import fabric
from distcache_core.databases import by_database, key_of
from distcache_core.rpc import Refused, Unavailable
from distcache_shim.stores.errands import (
    Admit,
    Discard,
    Dump,
    Errand,
    Export,
    Functions,
    Index,
    Ledger,
    Save,
    Spoiled,
    Stage,
    Walk,
)
from distcache_shim.stores.redis import functions, ledger
from distcache_shim.stores.redis.connection import FAILURES, SHIM_NAMES, Connection
from distcache_shim.stores.redis.exports import Exporter
from distcache_shim.stores.redis.imports import admit, stage
from distcache_shim.stores.redis.key_index import KeyIndex
from distcache_shim.stores.redis.saving import Saver
from distcache_shim.stores.redis.session import SHORTEST_WAIT_S, Session

log = logging.getLogger(__name__)

KEYS_PER_UNLINK = 1024
RECONNECT_PAUSE_S = 0.05
ALONE_S = 1.0
"""How long it is believed that no other server's shim uses the store."""
_ONLY_ALONE = Walk, Export, Dump, Discard
"""In another server's store these would delete its keys, or find none to move."""


class RedisPorter:
    def __init__(self, options: fabric.Store, name: str) -> None:
        self._connection = Connection(options, name, SHORTEST_WAIT_S)
        self._session = session = Session(self._connection)
        self._index = KeyIndex(session, Connection(options, f"{name}:tags", SHORTEST_WAIT_S))
        ledgers = ledger.Ledgers(session)
        exporter = Exporter(session, self._index, ledgers)
        self._alone_until = self._retry_at = 0.0
        self._trouble = ""
        self._handlers: dict[type, Callable[[Any], object]] = {
            Walk: self._index.walk,
            Index: self._index.step,
            Export: exporter.export,
            Dump: exporter.dump,
            Stage: lambda job: stage(session, job),
            Admit: lambda job: admit(session, ledgers, job),
            Ledger: ledgers.run,
            Functions: self._functions,
            Save: Saver(session).step,
            Discard: self._discard,
        }

    def close(self) -> None:
        self._index.drop()
        self._connection.close()

    def run(self, errand: Errand) -> object:
        connection, job = self._connection, errand.job
        if job == Index():
            return self._index.step(job)
        # What has queued up behind an errand that timed out need not wait as long again.
        if time.monotonic() < self._retry_at:
            raise Unavailable(self._trouble)
        try:
            if errand.on not in ("", connection.identity):
                # The store's name may lead to a new primary, while the old one still answers.
                connection.close()
            if connection.open():
                self._alone_until = 0.0
            if errand.on not in ("", connection.identity):
                raise Spoiled(f"Redis at {connection.where} has been restarted or replaced")
            if errand.not_on and errand.not_on == connection.identity:
                raise Unavailable(f"both servers reach the one Redis at {connection.where}")
            if isinstance(job, _ONLY_ALONE) or (isinstance(job, Ledger) and job.change):
                self._check_alone()
            self._session.databases = errand.databases
            return self._handlers[type(job)](job)
        except FAILURES as error:
            connection.close()
            self._trouble = connection.explain(error)
            self._retry_at = time.monotonic() + RECONNECT_PAUSE_S
            raise Unavailable(self._trouble) from None

    def _functions(self, job: Functions) -> bytes:
        code: bytes = self._session.call(b"FUNCTION", b"DUMP")
        present = set(functions.libraries(code))
        for library in functions.libraries(job.add) if job.add else ():
            try:
                if library not in present:
                    self._session.call(b"FUNCTION", b"RESTORE", library, b"APPEND")
            except Refused as error:
                if not str(error).endswith("already exists"):
                    raise
                log.warning("Redis keeps its own, not the other shard's: %s", error)
        return code if len(code) > functions.TRAILER_BYTES else b""

    def _discard(self, discard: Discard) -> int:
        removed = 0
        for start in range(0, len(discard.keys), KEYS_PER_UNLINK):
            keys = discard.keys[start : start + KEYS_PER_UNLINK]
            # The marks first: one that outlived its key would say that a client had deleted that.
            if discard.ledger:
                self._session.call(b"SREM", discard.ledger, *map(ledger.mark_of, keys))
            for database, names in by_database(keys).items():
                removed += self._session.call(b"UNLINK", *map(key_of, names), database=database)
        return removed

    def _check_alone(self) -> None:
        if time.monotonic() >= self._alone_until:
            ours = self._connection.name.partition(":")[0]
            for _, name in self._connection.clients() or ():
                if name.startswith(SHIM_NAMES) and name.partition(":")[0] != ours:
                    other = name.partition(":")[0].removeprefix(SHIM_NAMES)
                    raise Unavailable(f"the shim of {other} uses this Redis too")
            self._alone_until = time.monotonic() + ALONE_S
