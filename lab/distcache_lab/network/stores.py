"""Makes a lab's real Redis do what those in production do. `Lab` has the contracts.

This runs in the caller's process, since it waits for Redis and the supervisor must not.
"""

from __future__ import annotations

import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distcache_lab.network import store_files
from distcache_lab.network.daemons import REDIS_PORT, STANDBY_PORT, standby_of, store_of
from distcache_lab.network.errors import LabError
from distcache_lab.network.faults import require

if TYPE_CHECKING:
    from distcache_lab.network.lab import Lab

REFUSALS = ("MISCONF", "NOREPLICAS", "PAUSED")
TIMEOUT_S = 60.0
_POLL_S = 0.02
_A_DAY_MS = 86_400_000


class LabStore:
    """One server's Redis, by its daemon's name."""

    def __init__(self, lab: Lab, name: str) -> None:
        kinds = {store_of(server): its.store.kind for server, its in lab.fabric.servers.items()}
        if store_of(name) != name and store_of(name) in kinds:
            raise LabError(f"{name} is a shim. Its store is {store_of(name)}.")
        require(name, kinds, "store")
        if kinds[name] != "redis":
            raise LabError(
                f"{name} is a {kinds[name]}, and only a Redis can do that. "
                "Start the lab with --store redis."
            )
        self._lab, self._name, self._standby = lab, name, standby_of(name)
        self._state = lab.directory.state(name)

    def snapshot(self, label: str | None) -> None:
        kept = None if label is None else store_files.named_snapshot(self._state, label)
        if not self._save():
            raise LabError(f"{self._name} cannot save. Mend it, or read its log.")
        if kept:
            shutil.copyfile(store_files.dump(self._state), kept)

    def roll_back(self, label: str | None) -> None:
        kept = None if label is None else store_files.named_snapshot(self._state, label)
        if kept and not kept.exists():
            names = ", ".join(store_files.snapshot_names(self._state)) or "none"
            raise LabError(
                f'{self._name} has no snapshot "{label}". It has {names}; '
                f"`distcache lab snapshot {self._name} NAME` takes one."
            )
        self._require_primary()
        self._lab.kill(self._name)
        store_files.rewind(self._state, kept)
        self._lab.start(self._name)
        self._lab.wait_until_healthy(self._name)

    def fill(self, room_bytes: int) -> None:
        if room_bytes < 0:
            raise LabError(f"the room left is at least 0 bytes, not {room_bytes}.")
        memory = self._call("INFO", "memory")
        used = memory["used_memory"] - memory["mem_not_counted_for_evict"]
        # At exactly its limit it would take writes whenever a client's buffer shrinks.
        limit = used + room_bytes if room_bytes else used // 2
        self._call("CONFIG", "SET", "maxmemory-policy", "noeviction", "maxmemory", limit)
        self._note("full")

    def slow(self, pause_s: float, period_s: float) -> None:
        if not 0 < pause_s < math.inf:
            raise LabError(f"a pause lasts more than 0 s, not {pause_s:g}.")
        if period_s and not pause_s < period_s < math.inf:
            raise LabError(f"pauses of {pause_s:g} s cannot come every {period_s:g} s.")
        self._require_running(self._name)
        self._lab.ask("pause", self._name, pause_s=pause_s, period_s=period_s)

    def refuse(self, code: str) -> None:
        require(code, REFUSALS, "refusal")
        self._require_running(self._name)
        self._note(code)
        if code == "NOREPLICAS":
            self._call("CONFIG", "SET", "min-replicas-to-write", 2)
        elif code == "PAUSED":
            self._call("CLIENT", "PAUSE", _A_DAY_MS, "WRITE")
        else:
            # Only a Redis that is meant to take snapshots minds that it cannot.
            if self._keeps_log():
                self._call("CONFIG", "SET", "save", "3600 1")
            self._await_idle_disk()
            store_files.block_saves(self._state)
            self._save()

    def demote(self) -> Path:
        self._require_primary()
        self._require_running(self._name)
        # An earlier mend has left a link there.
        self._lab.directory.store_socket(self._standby).unlink(missing_ok=True)
        self._lab.ask("add_standby", self._name)
        self._note("demoted")
        self._lab.wait_until_healthy(self._standby)
        self._fail_over(self._name, self._standby)
        return self._lab.directory.store_socket(self._standby)

    def point(self, target: str) -> None:
        redises = [d.name for d in self._lab.daemons() if d.probe and d.probe[0] == "redis"]
        require(target, [name for name in redises if name != self._name], "other Redis")
        self._require_running(self._name)
        name, own = self._lab.directory.store_socket(self._name), self._own_socket(self._name)
        if not name.is_symlink():
            own.unlink(missing_ok=True)
            own.hardlink_to(name)
        _link(name, self._socket(target))
        self._note("pointed")

    def mend(self) -> None:
        faults = self._lab.store_faults().get(self._name, [])
        self._lab.ask("resume", self._name)
        self._lab.start(self._name)
        self._await(lambda: not self._call("INFO", "persistence")["loading"], "is still loading")
        self._call("CLIENT", "UNPAUSE")
        self._call("CONFIG", "SET", "maxmemory", 0, "min-replicas-to-write", 0)
        store_files.allow_saves(self._state)
        if "MISCONF" in faults:
            if self._keeps_log():
                self._call("CONFIG", "SET", "save", "")
            self.snapshot(None)
        # Writes that the standby took must be here before a shim can be.
        if "demoted" in faults:
            self._fail_back()
        name = self._lab.directory.store_socket(self._name)
        if name.is_symlink():
            self._own_socket(self._name).replace(name)
        if "demoted" in faults:
            self._lab.ask("remove_standby", self._name)
            # A fabric that was given the standby's address goes on working.
            _link(self._lab.directory.store_socket(self._standby), name)
        self._lab.ask("forget_faults", self._name)

    def _fail_back(self) -> None:
        self._lab.start(self._standby)
        self._lab.wait_until_healthy(self._standby)
        if self._call("INFO", "replication", on=self._standby)["role"] == "master":
            self._fail_over(self._standby, self._name)

    def _fail_over(self, old: str, new: str) -> None:
        def replication(name: str) -> dict[str, Any]:
            return dict(self._call("INFO", "replication", on=name))

        ports = {self._name: REDIS_PORT, self._standby: STANDBY_PORT}
        self._call("CONFIG", "SET", "repl-diskless-sync-delay", 0, on=old)
        self._call("REPLICAOF", "127.0.0.1", ports[old], on=new)
        self._await(
            lambda: (
                replication(new).get("master_link_status") == "up"
                and replication(old).get("slave0", {}).get("state") == "online"
            ),
            f"and {self._standby} are not in step",
        )
        self._call("FAILOVER", "TO", "127.0.0.1", ports[new], on=old)
        self._await(
            lambda: (
                replication(new)["role"] == "master"
                and replication(old)["master_failover_state"] == "no-failover"
            ),
            "has not failed over",
        )

    def _save(self) -> bool:
        """In the background, as Redis does by itself. Returns whether that worked."""
        self._await_idle_disk()
        self._call("BGSAVE")
        self._await_idle_disk()
        return bool(self._call("INFO", "persistence")["rdb_last_bgsave_status"] == "ok")

    def _await_idle_disk(self) -> None:
        def is_idle() -> bool:
            found = self._call("INFO", "persistence")
            return not found["rdb_bgsave_in_progress"] and not found["aof_rewrite_in_progress"]

        self._await(is_idle, "is still saving")

    def _keeps_log(self) -> bool:
        return bool(self._call("INFO", "persistence")["aof_enabled"])

    def _await(self, condition: Callable[[], bool], complaint: str) -> None:
        deadline = time.monotonic() + TIMEOUT_S
        while not condition():
            if time.monotonic() > deadline:
                raise LabError(
                    f"{self._name} {complaint} after {TIMEOUT_S:g} s. "
                    f"See `distcache lab logs {self._name}`."
                )
            time.sleep(_POLL_S)

    def _call(self, *command: object, on: str | None = None) -> Any:
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        name = on or self._name
        try:
            with redis.Redis(
                unix_socket_path=str(self._socket(name)),
                socket_timeout=TIMEOUT_S,
                retry=Retry(NoBackoff(), 0),
            ) as link:
                return link.execute_command(*command)
        except redis.RedisError as error:
            self._require_running(name)
            raise LabError(f"{name} fails {command[0]}: {error}") from None

    def _socket(self, name: str) -> Path:
        """Where that Redis itself listens, wherever its name points."""
        path = self._lab.directory.store_socket(name)
        return self._own_socket(name) if path.is_symlink() else path

    def _own_socket(self, name: str) -> Path:
        return self._lab.directory.store_socket(f"{name}-own")

    def _require_running(self, name: str) -> None:
        if self._lab.daemons(name)[0].state != "running":
            raise LabError(f"{name} does not run. Start it: distcache lab start {name}")

    def _require_primary(self) -> None:
        if "demoted" in self._lab.store_faults().get(self._name, []):
            raise LabError(f"{self._name} is demoted. Mend it: distcache lab mend {self._name}")

    def _note(self, fault: str) -> None:
        self._lab.ask("note_fault", self._name, fault=fault)


def _link(name: Path, target: Path) -> None:
    """At no moment is the name missing."""
    draft = name.with_suffix(".new")
    draft.unlink(missing_ok=True)
    draft.symlink_to(target.name)
    draft.replace(name)
