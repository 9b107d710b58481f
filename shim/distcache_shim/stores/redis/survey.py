"""Finds out what state a Redis is in: whether it takes writes, its room, and what it allows."""

from __future__ import annotations

import secrets
import time
from typing import Literal

from distcache_core import fabric
from distcache_core.controller_api import StoreFacts
from distcache_shim.stores.redis.connection import (
    FAILURES,
    NO_WRITES,
    Command,
    Connection,
    ReplyError,
    is_denial,
    keyspace_of,
)

PROBE_WAIT_S = 0.02
REDIAL_S = 5.0
REMEMBERED_S = 10.0
"""How long a refusal of a client's write counts, where no probe can tell."""
PAUSED = "PAUSED its writes get no answer, as under CLIENT PAUSE WRITE or in a failover"

_SIGNS_OF_SAVING = "aof_enabled", "rdb_saves", "rdb_last_load_keys_loaded"
_NOTHING = b"distcache-ledger:probe:" + secrets.token_hex(16).encode()
# For each command that moves need, a use of it. None changes anything.
_NEEDED: dict[str, Command] = {
    "DBSIZE": (b"DBSIZE",),
    "SCAN": (b"SCAN", b"0", b"COUNT", b"1"),
    "TIME": (b"TIME",),
    "MEMORY USAGE": (b"MEMORY", b"USAGE", _NOTHING),
    "DUMP": (b"DUMP", _NOTHING),
    "EXISTS": (b"EXISTS", _NOTHING),
    "PEXPIRETIME": (b"PEXPIRETIME", _NOTHING),
    "SMISMEMBER": (b"SMISMEMBER", _NOTHING, b""),
    "SSCAN": (b"SSCAN", _NOTHING, b"0"),
    "FUNCTION DUMP": (b"FUNCTION", b"DUMP"),
    "RESTORE": (b"RESTORE", _NOTHING, b"0", b""),
    "UNLINK": (b"UNLINK", _NOTHING),
    "RENAME": (b"RENAME", _NOTHING, _NOTHING),
    "SREM": (b"SREM", _NOTHING, b""),
    "FUNCTION RESTORE": (b"FUNCTION", b"RESTORE", b""),
}


class Surveyor:
    """Tries a write that changes nothing, on a connection of its own since Redis may hold it."""

    def __init__(self, options: fabric.Store, serving: Connection) -> None:
        self.is_paused = False
        self._serving = serving
        self._probe = Connection(options, f"{serving.name}:probe", 1.0)
        self._is_awaited = False
        self._dial_at = 0.0
        self._seen: tuple[str, float] | None = None
        self._denied: list[str] | None = None
        self._lacks: dict[int, str | None] = {0: None}

    def close(self) -> None:
        self._probe.close()
        self._is_awaited = self.is_paused = False

    def on_connect(self) -> None:
        """The serving connection may lead to another Redis now, or have other rights."""
        self.close()
        self._denied, self._lacks, self._dial_at = None, {0: None}, 0.0

    def note_refusal(self, text: str) -> None:
        self._seen = text, time.monotonic()

    def look_for_pause(self, wait_s: float) -> bool:
        """For when Redis has just answered the serving connection."""
        self._try_write(wait_s)
        self.is_paused = self._is_awaited
        return self.is_paused

    def survey(self, databases: int) -> StoreFacts:
        """Raises what the serving connection does."""
        serving, was_awaited = self._serving, self._is_awaited
        info = serving.info(b"memory", b"persistence", b"replication", b"keyspace")
        serving.read_settings()
        counts = [keys for number, (keys, _) in keyspace_of(info).items() if number < databases]
        keys = sum(counts) if info else serving.if_allowed(b"DBSIZE") or 0
        refusal = self._try_write(PROBE_WAIT_S)
        self.is_paused = was_awaited and self._is_awaited
        if info.get("role") == "slave":
            primary = f"{info['master_host']}:{info['master_port']}"
            refusal = f"READONLY it has become a replica of {primary}"
        used = int(info.get("used_memory", 0)) - int(info.get("mem_not_counted_for_evict", 0))
        limit = int(info.get("maxmemory", 0))
        # A snapshot that is there would be loaded, whether or not Redis goes on making them.
        saves = any(info.get(field, "0") != "0" for field in _SIGNS_OF_SAVING)
        return StoreFacts(
            serving.version,
            keys,
            self._obstacle() or self._lacks_database(databases - 1),
            serving.identity,
            f"{serving.identity}/{info.get('master_replid', '')}",
            PAUSED if self.is_paused else refusal,
            data_bytes=max(used - int(info.get("used_memory_startup", 0)) - _overhead(info), 0),
            room_bytes=max(limit - used, 0) if limit else None,
            evicts=_evicts(info) if limit else "nothing",
            durable=saves or bool(serving.settings.get("save")),
            foreign_database=min((n for n in keyspace_of(info) if n >= databases), default=None),
        )

    def _try_write(self, wait_s: float) -> str | None:
        probe, now = self._probe, time.monotonic()
        if self._is_awaited or now >= self._dial_at:
            try:
                if not self._is_awaited:
                    probe.open()
                    probe.send([(b"SETRANGE", _NOTHING, b"0", b"")])
                    self._is_awaited = True
                if not probe.is_readable(wait_s):
                    return None
                reply, self._is_awaited = probe.read(), False
                if is_denial(reply):
                    self._dial_at = float("inf")
                    self.close()
                elif probe.identity == self._serving.identity:
                    return str(reply) if str(reply).startswith(NO_WRITES) else None
                else:
                    self.close()
            except FAILURES:
                self._dial_at = now + REDIAL_S
                self.close()
        return self._seen[0] if self._seen and now - self._seen[1] < REMEMBERED_S else None

    def _lacks_database(self, last: int) -> str | None:
        serving = self._serving
        if last not in self._lacks:
            (reply,) = serving.ask([(b"SELECT", b"%d" % last)])
            if isinstance(reply, ReplyError):
                self._lacks[last] = (
                    f"the fabric has {last + 1} databases, and Redis answers SELECT {last} with "
                    f'"{reply}". Mend that, then restart the shim'
                )
            else:
                self._lacks[last], serving.database = None, last
        return self._lacks[last]

    def _obstacle(self) -> str | None:
        """Asks once for each connection, because Redis logs and counts each denial."""
        serving = self._serving
        if self._denied is None and not self._is_awaited:
            answers = zip(_NEEDED, serving.ask([*_NEEDED.values()]), strict=True)
            self._denied = [name for name, answer in answers if is_denial(answer)]
            (outside,) = serving.ask([(b"DISCARD",)])
            if not is_denial(outside) and serving.if_allowed(b"MULTI"):
                queued, _ = serving.ask([(b"SADD", _NOTHING, b""), (b"DISCARD",)])
                self._denied += ["SADD"] * is_denial(queued)
            self._denied += ["INFO"] * (not serving.identity)
        if not self._denied:
            return None
        return (
            f"Redis does not let the shim use {', '.join(self._denied)} on all keys, which moving "
            "keys needs. Allow that, then restart the shim"
        )


def _overhead(info: dict[str, str]) -> int:
    buffers = "mem_replication_backlog", "mem_clients_normal", "used_memory_scripts"
    return sum(int(info.get(field, 0)) for field in buffers)


def _evicts(info: dict[str, str]) -> Literal["nothing", "expiring", "anything"]:
    """A policy for keys that expire frees little where most do not."""
    policy = info.get("maxmemory_policy", "")
    if policy.startswith("allkeys"):
        return "anything"
    keys, expiring = map(sum, zip((0, 0), *keyspace_of(info).values(), strict=True))
    return "expiring" if policy.startswith("volatile") and 2 * expiring >= keys else "nothing"
