"""The shell around a replica: the clock, the disk, the calls and the one lock."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import SystemRandom

from distcache_controller.etcd_store import EtcdStore
from distcache_controller.founding import load_seed, require_fit, seed_file
from distcache_controller.messages import Ack, Announce, Message
from distcache_controller.paxos.disk import AcceptorFile
from distcache_controller.paxos.register import PaxosRegister
from distcache_controller.peers import DELIVER, Batch, Peers
from distcache_controller.replica import TICK_S, Replica
from distcache_controller.store import OPERATION_TIMEOUT_S, Store
from distcache_core import controller_api as api
from distcache_core.errors import Error
from distcache_core.fabric import Fabric
from distcache_core.identity import Credentials, Identity
from distcache_core.map_codec import fingerprint
from distcache_core.ownership import Claim
from distcache_core.repeats import RepeatServer
from distcache_core.rpc import Refused, Server, Unavailable

log = logging.getLogger(__name__)

# A follower that waits for a newer map holds a thread. Beyond this many, they poll instead.
_MAX_WAITING_FOLLOWERS = 512
_MAX_WAIT_S = 5.0
_SPARE_WORKERS = 32
_KEPT_DECISIONS = 50


class Service:
    """A running controller. `fail` is told of an error after which it must not go on."""

    def __init__(
        self,
        fabric: Fabric,
        credentials: Credentials,
        state_dir: Path,
        fail: Callable[[BaseException], object],
    ) -> None:
        self._name = name = credentials.identity.name
        self._fabric = fabric
        self._fingerprint = fingerprint(fabric)
        self._fail = fail
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._commanded = threading.Condition(self._lock)
        self._stopped = False
        self._waiting = 0
        self._published: tuple[int, str | None] = (-1, None)
        self._decisions: deque[str] = deque(maxlen=_KEPT_DECISIONS)
        self._answering: tuple[str, list[Message]] | None = None
        self._repeats = RepeatServer()
        self._peers = Peers(credentials, self._fingerprint, self._receive)
        random = SystemRandom()
        store: Store
        if fabric.etcd:
            store = EtcdStore(fabric.etcd, fabric.name, self.tick)
        else:
            file = AcceptorFile(state_dir, name)
            state = file.load(random)
            store = PaxosRegister(state, fabric.controllers, file.save, self._send, random)
        self._seed_path: Path | None = None
        if seed := load_seed(state_dir):
            self._seed_path = seed_file(state_dir).path
            require_fit(seed, fabric, self._seed_path)
        self._replica = Replica(
            name, fabric, store, self._send, random, time.monotonic(), self._say, seed
        )
        if self._replica.map and self._replica.map.intended != fabric:
            log.warning("The fabric file differs from the map. `distcache apply` changes the map.")
        self._server = Server(
            fabric.controllers[name].endpoint, credentials, _MAX_WAITING_FOLLOWERS + _SPARE_WORKERS
        )
        self._server.handle(DELIVER, self._deliver)
        self._server.handle(api.SYNC, self._sync)
        self._server.handle(api.STATUS, self._status)
        self._server.handle(api.DRAIN, self._command)
        self._server.handle(api.UNDRAIN, self._command)
        self._server.handle(api.SET_CACHE, self._command)
        self._server.handle(api.APPLY, self._command)
        self._server.handle(api.REPLACE, self._command)
        self._server.handle(api.RESTORE, self._command)

    def start(self) -> None:
        self._server.start()
        self._repeats.start(self._server.endpoint)
        with self._lock:
            self._publish(time.monotonic())

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._changed.notify_all()
            self._commanded.notify_all()
            self._peers.use({})
        self._repeats.stop()
        self._server.stop()

    def tick(self) -> None:
        self._receive("", [])

    def rest_s(self) -> float:
        """The time until the next tick. A follower also ticks on each word from its leader."""
        with self._lock:
            return max(self._replica.election.assured_s(time.monotonic()), TICK_S)

    @contextmanager
    def inspect(self) -> Iterator[tuple[Replica, float]]:
        """The replica and the time, for reading."""
        with self._lock:
            yield self._replica, time.monotonic()

    def health(self) -> tuple[bool, str]:
        with self._lock:
            return self._health(time.monotonic())

    @contextmanager
    def _step(self) -> Iterator[float]:
        """Holds the lock over a change to the replica. One that raises may have left it torn."""
        with self._lock:
            if self._stopped:
                raise Unavailable(f"{self._name} is stopping")
            now = time.monotonic()
            try:
                yield now
                self._publish(now)
            except Exception as error:
                self._stopped = True
                self._fail(error)
                raise Unavailable(f"{self._name} has failed: {error}") from error

    def _publish(self, now: float) -> None:
        replica = self._replica
        state = (replica.map.version if replica.map else 0, replica.election.leader(now))
        if state != self._published:
            if state[1] not in (None, self._name, self._published[1]):
                log.info("%s follows %s.", self._name, state[1])
            self._published = state
            controllers = {**self._fabric.controllers, **replica.fabric.controllers}
            self._peers.use({name: node.endpoint for name, node in controllers.items()})
            self._changed.notify_all()
            self._repeats.recall()
        if self._seed_path and not replica.seed:
            # It would be out of date at any later founding.
            self._seed_path.unlink(missing_ok=True)
            self._seed_path = None
        self._commanded.notify_all()

    def _say(self, sentence: str) -> None:
        log.info("%s", sentence)
        self._decisions.append(sentence)

    def _send(self, peer: str, message: Message) -> None:
        if self._answering and self._answering[0] == peer:
            self._answering[1].append(message)
        else:
            self._peers.send(peer, message)

    def _receive(self, sender: str, messages: list[Message]) -> None:
        try:
            with self._step() as now:
                for message in messages:
                    self._replica.receive(sender, message, now)
                self._replica.tick(now)
        except Unavailable:
            return

    def _require_ours(self, fabric: str) -> None:
        if fabric != self._fingerprint:
            raise Refused(
                f'{self._name} serves fabric "{self._fabric.name}", whose name or key_seed is not '
                "that in the caller's fabric file"
            )

    def _deliver(self, batch: Batch, caller: Identity) -> Batch:
        self._require_ours(batch.fabric)
        answers = self._answers(batch.messages, caller)
        match batch.messages, answers:
            case [Announce()], [Ack() as ack] if not (ack.heard or ack.testimonies):
                again = partial(self._deliver_again, batch.messages, caller, answers)
                return Batch(self._fingerprint, answers, self._repeats.grant(caller, again))
        return Batch(self._fingerprint, answers)

    def _answers(self, messages: list[Message], caller: Identity) -> list[Message]:
        answers: list[Message] = []
        with self._step() as now:
            self._answering = (caller.name, answers)
            for message in messages:
                self._replica.receive(caller.name, message, now)
            self._answering = None
        return answers

    def _deliver_again(
        self, messages: list[Message], caller: Identity, answers: list[Message]
    ) -> bool:
        with self._lock:
            # An answer that differs is lost, so one that has much to say waits for the call.
            if self._replica.has_word_for_leader():
                return False
        try:
            return self._answers(messages, caller) == answers
        except Unavailable:
            return False

    def _sync(self, request: api.Sync, caller: Identity) -> api.SyncReply:
        self._require_ours(request.fabric)
        self._repeats.revoke(caller)
        reply = self._hear(request, caller, request.wait_s)
        if not request.repeats or request.map or reply != api.SyncReply(self._name):
            return reply
        again = partial(self._sync_again, request, caller, reply)
        return replace(reply, permit=self._repeats.grant(caller, again))

    def _sync_again(self, request: api.Sync, caller: Identity, reply: api.SyncReply) -> bool:
        try:
            return self._hear(request, caller, 0.0) == reply
        except Unavailable:
            return False

    def _hear(self, request: api.Sync, caller: Identity, wait_s: float) -> api.SyncReply:
        replica = self._replica
        claim = Claim(request.version, request.origin, request.digest)
        with self._step() as now:
            # The certificate says who is heard, and only an agent speaks for a switch.
            report = request.report if caller.role == "agent" else None
            if report or caller.role == "shim":
                replica.testify(caller.name, claim, now, request.map)
                replica.hear(caller.name, report, now, request.applied_version, request.shim)

        def is_due_a_map() -> bool:
            newer = replica.map is not None and self._published[0] > request.version
            return newer and replica.witnesses.judge(claim) == "agrees"

        def wants_map() -> bool:
            return replica.map is not None and replica.witnesses.judge(claim) == "unseen"

        def has_news() -> bool:
            deposed = self._published[1] != self._name
            return is_due_a_map() or wants_map() or deposed or self._stopped

        with self._lock:
            if wait_s > 0 and self._waiting < _MAX_WAITING_FOLLOWERS:
                self._waiting += 1
                self._changed.wait_for(has_news, min(wait_s, _MAX_WAIT_S))
                self._waiting -= 1
            if self._stopped:
                raise Unavailable(f"{self._name} is stopping")
            due = replica.encoded_map if is_due_a_map() else None
            dissents = replica.witnesses.judge(claim) != "agrees" or bool(replica.dispute)
            return api.SyncReply(self._published[1], due, wants_map(), dissents)

    def _command(self, command: api.Command, caller: Identity) -> api.Outcome:
        with self._step() as now:
            ticket = self._replica.submit(command, now)
        with self._lock:
            self._commanded.wait_for(
                lambda: ticket.result or self._stopped, 2 * OPERATION_TIMEOUT_S
            )
        if isinstance(ticket.result, Error):
            raise ticket.result
        if ticket.result is None:
            raise Unavailable(f"{self._name} has not stored the change yet; it may still do so")
        return ticket.result

    def _status(self, request: api.Ask, caller: Identity) -> api.Status:
        self._require_ours(request.fabric)
        with self.inspect() as (replica, now):
            version = replica.map.version if replica.map else 0
            voting = replica.is_voting(self._name)
            own = api.ReplicaStatus(True, self._health(now)[1], version, voting)
            nodes = {
                name: api.NodeStatus(
                    now - heard.at,
                    heard.applied_version,
                    heard.report.ready if heard.report else True,
                    heard.report.ports_down if heard.report else (),
                )
                for name, heard in replica.heard.items()
            }
            leads = replica.map if replica.election.leading else None
            return api.Status(
                replica.election.leader(now),
                version,
                replica.store.backend,
                {self._name: own},
                nodes,
                tuple(self._decisions),
                replica.mover.status(leads, replica.heard, now) if leads else (),
                replica.dispute,
            )

    def _health(self, now: float) -> tuple[bool, str]:
        name, replica = self._name, self._replica
        leader = replica.election.leader(now)
        if name not in replica.fabric.controllers:
            return False, f"{name} is not among the map's controllers. `distcache apply` adds it."
        if leader is None:
            cause = replica.trouble or "; ".join(self._peers.problems()) or "an election is due"
            return False, f"{name} knows no leader: {cause}."
        if replica.map is None or replica.trouble:
            return False, f"{name} cannot read the map: {replica.trouble or 'not yet'}."
        if replica.dispute:
            return False, f"{name} moves no keys: {replica.dispute}."
        if not replica.is_voting(name):
            return False, (
                f"{name} has no vote, because it is new or has lost its state. "
                f"Run `distcache controller replace {name}`."
            )
        if leader != name:
            return True, f"{name} follows {leader}, at map {replica.map.version}."
        deaf = ", and hears no switch" if replica.detector.is_deaf(now) else ""
        return True, f"{name} leads, at map {replica.map.version}{deaf}."
