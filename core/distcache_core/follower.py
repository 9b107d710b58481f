"""Keeps an agent or a shim on the newest fabric map, and carries an agent's heartbeat."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Self

from distcache_core.controller_api import HELD_MAP, SYNC, HeldMap, ShimReport, SwitchReport, Sync
from distcache_core.errors import ConfigError, Error, WireError
from distcache_core.fabric import Endpoint, Fabric
from distcache_core.fabric_map import MAP_FORMAT, FabricMap
from distcache_core.identity import Credentials, Identity
from distcache_core.map_codec import decode_map, encode_map, fingerprint
from distcache_core.ownership import Claim, claim_of, is_ahead
from distcache_core.repeats import Repeater
from distcache_core.rpc import Channel, Refused, Server
from distcache_core.state_file import StateFile

log = logging.getLogger(__name__)

# Shims ask less often as there are more of them, to spare the leader.
_SHIM_PERIOD_S = (1.0, 5.0)
_SHIM_CALLS_PER_S = 200
_MOVING_PERIOD_S = 0.25
# Beyond the time that a controller may hold a call, how long it has to answer.
ANSWER_S = 0.75
_LONGEST_ANSWER_S = 2.0
_SEEK_PERIOD_S = 0.25
_RETRY_APPLY_S = 0.5
_CURRENT_S = 3 * _SHIM_PERIOD_S[1]

_Target = tuple[str, Endpoint]


class MapFollower:
    """Follows the controllers, on threads of its own.

        with MapFollower(daemon.fabric, daemon.credentials, daemon.state_dir, on_map) as follower:
            first = follower.wait_for_map(timeout_s=10)

    `on_map` gets the saved map, if there is one, and then newer ones: one at a time, in order of
    version, each on disk before the call. While it runs, heartbeats go on and maps may be skipped.
    When it raises, it is called again shortly with the newest map. It never gets a map of another
    fabric, one that lacks this node, or one that takes back a change of ownership.

    An agent passes `report` and a shim `shim_report`. It is called for each heartbeat, and must
    not block.
    Raises ConfigError when the saved map is damaged or belongs to another fabric.
    """

    def __init__(
        self,
        fabric: Fabric,
        credentials: Credentials,
        state_dir: Path,
        on_map: Callable[[FabricMap], object],
        report: Callable[[], SwitchReport] | None = None,
        shim_report: Callable[[], ShimReport | None] = lambda: None,
    ) -> None:
        self._fabric = fabric
        self._fingerprint = fingerprint(fabric)
        self._credentials = credentials
        self._on_map = on_map
        self._report = report
        self._shim_report = shim_report
        self._file = StateFile(
            state_dir / "map", "map", MAP_FORMAT, "Remove it, and the controllers send it again."
        )
        self._changed = threading.Condition()
        self._stopping = threading.Event()
        self._seen = self._wanted = self._saved = self._load()
        self._claim = claim_of(self._seen) if self._seen else Claim(0, "")
        self._map_wanted = False
        self._confirmed: float | None = None
        """When the leader last had nothing against the newest map seen here, and no newer one."""
        self._applied: FabricMap | None = None
        self._channels: dict[_Target, Channel] = {}
        self._failed_at: dict[_Target, float] = {}
        self._repeater = Repeater()
        self._threads = [
            threading.Thread(target=self._follow, name="map-follow", daemon=True),
            threading.Thread(target=self._apply, name="map-apply", daemon=True),
        ]
        self.problem: str | None = "no controller has answered yet"
        """Why it is out of touch with the leader; None while it is in touch."""

    @property
    def map(self) -> FabricMap | None:
        """The last map with which `on_map` has returned."""
        return self._applied

    def is_current(self, version: int) -> bool:
        """Whether that map is the newest, by the leader's recent word."""
        seen, confirmed = self._seen, self._confirmed
        is_recent = confirmed is not None and time.monotonic() - confirmed < _CURRENT_S
        return is_recent and seen is not None and seen.version == version

    def wait_for_map(self, timeout_s: float, version: int = 1) -> FabricMap | None:
        """The applied map once it has at least this version, or None on time-out or stop."""

        def found() -> FabricMap | None:
            return self._applied if self._applied and self._applied.version >= version else None

        with self._changed:
            self._changed.wait_for(lambda: found() or self._stopping.is_set(), timeout_s)
            return found()

    def offer(self, offered: FabricMap, sender: str) -> None:
        """Takes a map that the controllers have committed, if it is newer. For any thread.

        Raises Refused for one with a higher version and older ownership.
        """
        if fingerprint(offered.fabric) != self._fingerprint:
            raise ConfigError(f"{sender} sent the map of another fabric")
        with self._changed:
            if self._seen and offered.version <= self._seen.version:
                return
            if self._seen and is_ahead(self._seen, offered):
                raise Refused(
                    f"{sender} sent map {offered.version}, which lacks moves of keys that map "
                    f"{self._seen.version} on {self._credentials.identity.name} has"
                )
            self._seen, self._claim = offered, claim_of(offered)
            if self._has_me(offered):
                self._wanted = offered
                self._changed.notify_all()
            else:
                me = self._credentials.identity
                log.warning("Map %d lacks %s. `distcache apply` adds it.", offered.version, me)

    def attach(self, control: Server) -> None:
        """Lets the operator fetch the map from this node."""
        control.handle(
            HELD_MAP, lambda _, __: HeldMap(encode_map(self._seen) if self._seen else None)
        )

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        with self._changed:
            self._stopping.set()
            self._changed.notify_all()
            self._repeater.close()
            for channel in self._channels.values():
                channel.close()
        for thread in self._threads:
            if thread.is_alive():
                thread.join(5.0)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _load(self) -> FabricMap | None:
        if (data := self._file.read()) is None:
            return None
        try:
            saved = decode_map(data)
        except WireError as error:
            raise self._file.damaged(error) from None
        if fingerprint(saved.fabric) != self._fingerprint or not self._has_me(saved):
            raise ConfigError(
                f"{self._file.path} is the map of another fabric: its name or key_seed is not the "
                f"fabric file's, or it lacks {self._credentials.identity}. Correct the fabric "
                "file, or remove the map if this node has really moved."
            )
        return saved

    def _has_me(self, fabric_map: FabricMap) -> bool:
        me, fabric = self._credentials.identity, fabric_map.fabric
        if me.role == "agent":
            return me.name in fabric.switches
        return me.role != "shim" or me.name in fabric.servers

    def _follow(self) -> None:
        leader: str | None = None
        answer_s = ANSWER_S
        failures = turn = 0
        while not self._stopping.is_set():
            began, seen, showing = time.monotonic(), self._seen, self._map_wanted
            period_s = self._period_s(seen.fabric if seen else self._fabric)
            targets = self._targets()
            # A controller that has just failed is passed over, even where the others name it.
            usable = [t for t in targets if began - self._failed_at.get(t, -1e9) > 1.0] or targets
            turn += 1
            target = next((t for t in usable if t[0] == leader), usable[turn % len(usable)])
            wait_s = period_s if target[0] == leader else 0.0
            request, patience_s = self._request(), min(wait_s / 2, _SEEK_PERIOD_S)
            if wait_s and self._repeater.repeat((target, request), patience_s):
                self._confirmed = time.monotonic()
                self._repeater.is_recalled(began + period_s - time.monotonic())
                continue
            # A datagram that went unanswered has used up some of the time that the leader has.
            waited_s = patience_s if self._repeater.met_silence else 0.0
            try:
                leader = self._sync(target, request, 0 if waited_s else wait_s, answer_s - waited_s)
            except Error as error:
                self._failed_at[target] = time.monotonic()
                leader, failures = None, failures + 1
                if failures % len(targets):
                    continue
                self._note(str(error))
                # The map may be too large, or the machines too busy, for the usual time.
                if time.monotonic() - began >= answer_s:
                    answer_s = min(answer_s * 2, _LONGEST_ANSWER_S)
            else:
                failures, answer_s = 0, ANSWER_S
                self._note(None if leader else "the controllers have no leader")
                if self._seen is not seen or any(t[0] == leader != target[0] for t in usable):
                    continue
                if self._map_wanted and not showing:
                    continue
                # A leader that was found by chance is to hold a call, or its news would wait.
                if leader == target[0] and not wait_s:
                    continue
            pause_s = period_s if leader == target[0] else min(period_s, _SEEK_PERIOD_S)
            self._stopping.wait(began + pause_s - time.monotonic())

    def _period_s(self, fabric: Fabric) -> float:
        if self._report:
            return fabric.tuning.heartbeat_s
        # A move waits for a heartbeat to begin, and for another to end.
        moves = (*self._seen.moves, *self._seen.planned) if self._seen else ()
        me = self._credentials.identity.name
        if any(me in (m.source, m.target) and (m.number or m.checked) for m in moves):
            return _MOVING_PERIOD_S
        shortest, longest = _SHIM_PERIOD_S
        return min(max(len(fabric.servers) / _SHIM_CALLS_PER_S, shortest), longest)

    def _targets(self) -> list[_Target]:
        """The controllers in the map and in the file, either of which may be the newer."""
        fabrics = [self._seen.fabric, self._fabric] if self._seen else [self._fabric]
        targets = {(n, c.endpoint): None for f in fabrics for n, c in f.controllers.items()}
        with self._changed:
            for gone in self._channels.keys() - targets.keys():
                self._channels.pop(gone).close()
                self._failed_at.pop(gone, None)
            for name, endpoint in targets.keys() - self._channels.keys():
                channel = Channel(endpoint, Identity("controller", name), self._credentials)
                self._channels[name, endpoint] = channel
                if self._stopping.is_set():
                    channel.close()
        return list(targets)

    def _request(self) -> Sync:
        with self._changed:
            seen, claim, applied = self._seen, self._claim, self._applied
        report = self._report() if self._report else None
        return Sync(
            self._fingerprint,
            version=claim.version,
            origin=claim.origin,
            applied_version=applied.version if applied else 0,
            report=report,
            shim=self._shim_report(),
            digest=claim.digest,
            map=encode_map(seen) if seen and self._map_wanted else None,
            repeats=True,
        )

    def _sync(self, target: _Target, request: Sync, wait_s: float, answer_s: float) -> str | None:
        held = replace(request, wait_s=wait_s)
        reply = self._channels[target].call(SYNC, held, wait_s + answer_s)
        self._repeater.hold((target, request), reply.permit, target[1].port)
        self._map_wanted = reply.wants_map
        if reply.map is not None:
            self.offer(decode_map(reply.map), f'controller "{target[0]}"')
        if reply.leader == target[0]:
            self._confirmed = None if reply.dissents else time.monotonic()
        return reply.leader

    def _note(self, problem: str | None) -> None:
        if problem and not self.problem and not self._stopping.is_set():
            log.warning("Going on with the last map: %s", problem)
        elif self.problem and not problem:
            log.info("In touch with the controllers.")
        self.problem = problem

    def _apply(self) -> None:
        while True:
            with self._changed:
                while self._wanted is self._applied and not self._stopping.is_set():
                    self._changed.wait()
                wanted = self._wanted
            if wanted is None or self._stopping.is_set():
                return
            try:
                if wanted is not self._saved:
                    self._file.write(encode_map(wanted))
                    self._saved = wanted
                self._on_map(wanted)
            except Exception as error:
                unexpected = not isinstance(error, Error)
                log.error("Cannot apply map %d: %s", wanted.version, error, exc_info=unexpected)
                self._stopping.wait(_RETRY_APPLY_S)
                continue
            with self._changed:
                self._applied = wanted
                self._changed.notify_all()
