"""Has Redis put what it holds on its disk and on its replicas, and watches it do so."""

from __future__ import annotations

import re
import time
from dataclasses import dataclass
from typing import NamedTuple

from distcache_shim.stores.errands import Save, Saving
from distcache_shim.stores.redis.connection import ReplyError, is_denial
from distcache_shim.stores.redis.session import Session

MAX_SAVES = 64
RETRY_S = 5.0
"""After a save has failed. Each try forks Redis."""
LOG_SYNC_S = 3.0
"""Redis syncs its log every second, and may be two more behind."""
REPLICA_LAG_S = 5.0

Info = dict[str, str]


class _Kind(NamedTuple):
    """A way to save: its command, and its fields in INFO."""

    command: bytes
    begun: str
    busy: str
    status: str


_SNAPSHOT = _Kind(b"BGSAVE", "rdb_saves", "rdb_bgsave_in_progress", "rdb_last_bgsave_status")
_LOG = _Kind(
    b"BGREWRITEAOF", "aof_rewrites", "aof_rewrite_in_progress", "aof_last_bgrewrite_status"
)
_BUSY = re.compile("in progress|child process")


@dataclass
class _Progress:
    began_at: float
    offset: int
    """How far Redis's stream to its replicas had come."""
    is_on_disk: bool
    count: int | None = None
    """How many saves Redis had begun. One that was under way lacks the latest keys."""
    is_denied: bool = False
    failure: str | None = None
    retry_at: float = 0.0


class Saver:
    def __init__(self, session: Session) -> None:
        self._connection = session.connection
        self._saves: dict[int, _Progress] = {}

    def step(self, job: Save) -> Saving | None:
        info, now = self._connection.info(b"persistence", b"replication"), time.monotonic()
        if job.ticket not in self._saves:
            self._saves = dict(list(self._saves.items())[1 - MAX_SAVES :])
            offset = int(info.get("master_repl_offset", 0))
            self._saves[job.ticket] = _Progress(now, offset, not job.to_disk)
        save = self._saves[job.ticket]
        if not save.is_on_disk:
            kind = _LOG if info.get("aof_enabled") == "1" else _SNAPSHOT
            if waiting := self._to_disk(save, kind, info, now):
                return waiting
            save.is_on_disk = True
        for field, replica in info.items():
            found = re.fullmatch(r"ip=(.*),port=(\d+),state=\w+,offset=(\d+).*", replica)
            if field.startswith("slave") and found and int(found[3]) < save.offset:
                late = f"the replica at {found[1]}:{found[2]} has yet to get the keys"
                return Saving(late if now - save.began_at > REPLICA_LAG_S else None)
        return None

    def _to_disk(self, save: _Progress, kind: _Kind, info: Info, now: float) -> Saving | None:
        """Any save counts that has begun since the first step, whoever asked for it."""
        count, is_busy = int(info[kind.begun]), info[kind.busy] == "1"
        # CONFIG RESETSTAT sets the count back.
        save.count = min(count, save.count if save.count is not None else count)
        if count - is_busy > save.count:
            if info[kind.status] == "ok":
                return None
            save.failure = "the target's store cannot write its keys to disk. Read its log"
            save.count, save.retry_at = count, now + RETRY_S
        if save.is_denied:
            return self._without_command(save, kind, info, now)
        if not is_busy and now >= save.retry_at:
            (answer,) = self._connection.ask([(kind.command,)])
            save.is_denied = is_denial(answer)
            if isinstance(answer, ReplyError) and not (save.is_denied or _BUSY.search(str(answer))):
                save.failure = f"the target's store answers {kind.command.decode()} with {answer}"
                save.retry_at = now + RETRY_S
        return Saving(save.failure)

    def _without_command(
        self, save: _Progress, kind: _Kind, info: Info, now: float
    ) -> Saving | None:
        if kind is _LOG:
            is_synced = now - save.began_at > LOG_SYNC_S and info["aof_last_write_status"] == "ok"
            return None if is_synced else Saving()
        if info["rdb_changes_since_last_save"] == "0":
            return None
        return Saving(
            "the target's store does not let the shim use BGSAVE. Run it, or await a save"
        )
