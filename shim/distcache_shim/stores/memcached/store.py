"""memcached as the store."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import groupby

from distcache_core import fabric, resp
from distcache_core.commands import NOT_IN_MEMCACHED, CommandTable, unsupported
from distcache_shim.stores.base import (
    REPLACED,
    Changed,
    Changes,
    Examine,
    Examined,
    Execute,
    Executed,
    Failed,
    Fetch,
    Fetched,
    Operation,
    Outcome,
    Refused,
    Relay,
    Survey,
    Surveyed,
    reply_too_long,
)
from distcache_shim.stores.memcached.commands import TABLE, Runner
from distcache_shim.stores.memcached.link import (
    CLOCK_SLACK_S,
    Item,
    Link,
    LinkError,
    Overtaken,
    now_ms,
)
from distcache_shim.stores.memcached.survey import survey

log = logging.getLogger(__name__)

RECONNECT_PAUSE_S = 0.1
RECLAIM_PERIOD_S = 1.0


class MemcachedStore:
    """One connection. Neighbouring fetches go as a pipeline, and commands one at a time."""

    def __init__(self, options: fabric.Store) -> None:
        self.trouble: str | None = None
        self.table: CommandTable | None = TABLE
        self.is_patient: Callable[[], bool] = bool
        self._where = options.socket or f"{options.host}:{options.port}"
        self._link = Link(options)
        self._retry_at = self._reclaim_at = 0.0

    def close(self) -> None:
        self._link.close()

    def descriptor(self, pinned_to: str) -> tuple[int, int, int] | None:
        return None

    def changes_descriptor(self) -> tuple[int, Collection[bytes]] | None:
        return None

    def catch_up(self) -> None:
        raise AssertionError("the lane cannot have used a store that has no descriptor")

    def resume(
        self, operations: Sequence[Fetch | Execute | Relay], replies: bytes, error: int
    ) -> Iterator[Outcome]:
        raise AssertionError("the lane cannot have used a store that has no descriptor")

    def run(self, operations: Sequence[Operation], pinned_to: str = "") -> Iterator[Outcome]:
        answered, changes = 0, self._link.changes
        if time.monotonic() >= self._retry_at:
            try:
                self._link.connect()
                if not operations:
                    self._link.ping()
                for outcome in self._outcomes(operations, pinned_to):
                    answered, changes = answered + 1, self._link.changes
                    yield outcome
            except (LinkError, OSError, ValueError, LookupError) as error:
                self._give_up(error)
            else:
                self.trouble = None
        for index in range(answered, len(operations)):
            yield Failed(str(self.trouble), index == answered and changes != self._link.changes)

    def _give_up(self, error: Exception) -> None:
        trouble = f"memcached at {self._where} is unavailable: {error}"
        if trouble != self.trouble:
            log.warning("%s", trouble)
        self.trouble = trouble
        self._link.abandon()
        self._retry_at = time.monotonic() + RECONNECT_PAUSE_S

    def _outcomes(self, operations: Sequence[Operation], pinned_to: str) -> Iterator[Outcome]:
        for _, alike in groupby(operations, type):
            keys = []
            for operation in alike:
                if type(operation) is not Survey and not self._link.is_process(pinned_to):
                    yield REPLACED
                    continue
                if isinstance(operation, Fetch):
                    keys.append(operation.key)
                    continue
                if isinstance(operation, Changes):
                    yield Changed()
                    continue
                try:
                    yield (
                        self._examine(operation)
                        if isinstance(operation, Examine)
                        else self._command(operation)
                    )
                except Overtaken as error:
                    yield Failed(str(error), False)
            yield from map(_fetched, self._link.read_each(keys))

    def _examine(self, examine: Examine) -> Outcome:
        fetched = _fetched(self._link.read(examine.key))
        outcomes = [self._command(r) if isinstance(r, Relay) else fetched for r in examine.reads]
        return Examined(outcomes, fetched.ttl_s)

    def _command(self, operation: Execute | Relay | Survey) -> Outcome:
        if isinstance(operation, Execute):
            arguments = operation.arguments
            result = resp.decode(Runner(self._link, arguments[0], 2).run(arguments))
            return Refused(result.text) if isinstance(result, resp.ErrorReply) else Executed(result)
        if not isinstance(operation, Relay):
            # Not each time, since a walk needs memcached's crawler too.
            if may_reclaim := time.monotonic() >= self._reclaim_at:
                self._reclaim_at = time.monotonic() + RECLAIM_PERIOD_S
            return Surveyed(survey(self._link, operation.for_moves, may_reclaim))
        if operation.transaction:
            return Executed(unsupported(b"multi", NOT_IN_MEMCACHED).reply)
        arguments, limit = operation.commands[0], operation.max_reply_bytes
        reply = Runner(self._link, arguments[0], operation.protocol).run(arguments)
        return Executed(reply if len(reply) <= limit else reply_too_long(len(reply), limit))


def _fetched(item: Item) -> Fetched:
    if item.expires_ms is None:
        return Fetched(item.value)
    doubt_s = 0.001 if item.exact else CLOCK_SLACK_S
    return Fetched(item.value, max((item.expires_ms - now_ms()) / 1000 - doubt_s, 0))
