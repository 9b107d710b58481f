"""The shim's shell: sockets, the clock and the store around the logic."""

from __future__ import annotations

import contextlib
import os
import select
import selectors
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from queue import Empty, SimpleQueue
from random import Random
from time import monotonic
from typing import Any

from distcache_core import fabric, rpc, wire
from distcache_core.bursts import MAX_SEGMENTS, BurstSender
from distcache_core.controller_api import ShimReport
from distcache_core.errors import ConfigError, Error
from distcache_core.fabric_map import FabricMap
from distcache_core.identity import Identity
from distcache_core.shim_api import ShimStatus
from distcache_shim.effects import Address, Datagram, Effects, OnOutcome, OnResult
from distcache_shim.moves.tasks import LAST_TIMEOUT_S
from distcache_shim.shell.lane import IS_BUILT, Lane
from distcache_shim.shell.peers import Peers
from distcache_shim.shell.porters import Porters
from distcache_shim.shell.store_record import StoreRecord
from distcache_shim.shell.streams import Streams
from distcache_shim.shim import Shim
from distcache_shim.stores import open_porter, open_store
from distcache_shim.stores.base import Operation, Outcome
from distcache_shim.stores.errands import Porter
from distcache_shim.stores.redis.connection import SHIM_NAMES

BATCH_DATAGRAMS = 256
RECEIVE_BYTES = 2048
SOCKET_BUFFER_BYTES = 4 << 20
CHORE_PERIOD_S = 0.5
# Python names neither: raising a buffer past the system's limit, and binding ahead of an address.
SO_RCVBUFFORCE = 33
IP_FREEBIND = 15

_PIECE = bytes([wire.Op.PIECE])


class ShimServer:
    """One thread turns the loop. Control calls come on others, and share the logic by a lock."""

    def __init__(
        self,
        name: str,
        address: str,
        store: fabric.Store,
        peers: Peers | None = None,
        record: StoreRecord | None = None,
    ) -> None:
        """Without `peers` it can serve, but take part in no move."""
        self.is_current: Callable[[int], bool] = lambda version: False
        """Whether the controllers' leader has lately found a map's version to be the newest."""
        self.show_life: Callable[[], object] = bool
        """Is called while a turn that takes long still gets somewhere."""
        self._is_closed = self._is_deferring = False
        self._name = name
        self._address = self._wanted_address = store
        self._store = open_store(store, SHIM_NAMES + name)
        self._store.is_patient = self._is_patient
        self._peers = peers
        self._record = record
        self._effects = Effects()
        self._lock = threading.Lock()
        self._logic: Shim | None = None
        self._lane: Lane | None = None
        self._selector = selectors.EpollSelector()
        # Holding the port shows that the shim before this one has ended.
        self._datagrams = _bind(socket.SOCK_DGRAM, address, wire.UDP_PORT)
        self._bursts = BurstSender(self._datagrams)
        self._listener = _bind(socket.SOCK_STREAM, address, wire.STREAM_PORT)
        self._listener.listen(128)
        self._started_at = self._chores_at = self._wake_at = monotonic()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK)
        self._porters = Porters(self._open_porter)
        self._streams = Streams(self._listener, self._selector, self._on_frame)
        self._handlers = {
            self._bell: self._on_bell,
            self._datagrams.fileno(): self._on_datagrams,
            self._selector.fileno(): self._on_streams,
        }
        self._epoll = select.epoll()
        for descriptor in self._handlers:
            self._epoll.register(descriptor, select.EPOLLIN)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        self._streams.close()
        self._epoll.close()
        self._porters.close()
        for closable in (self._peers, self._datagrams, self._listener, self._selector, self._store):
            if closable:
                closable.close()

    def use_map(self, fabric_map: FabricMap) -> None:
        with self._locked():
            if self._logic:
                self._logic.use_map(fabric_map, monotonic())
            else:
                logic = Shim(
                    self._name, fabric_map, Random(), self._started_at, self._effects, monotonic()
                )
                logic.site.known_stores.reached = self._record.read() if self._record else {}
                self._logic = logic
                if IS_BUILT:
                    descriptors = self._datagrams.fileno(), self._bell, self._selector.fileno()
                    self._lane = Lane(self._logic, self._effects, self._lock, descriptors)
            max_value_bytes = fabric_map.fabric.tuning.max_value_bytes
            if self._name in fabric_map.vouched:
                new = fabric_map.fabric.servers[self._name].store
                self._wanted_address = replace(
                    self._address, host=new.host, port=new.port, socket=new.socket
                )
            self._pass_table(self._logic)
            self._streams.max_frame_bytes = wire.max_frame_bytes(max_value_bytes)
            self._logic.site.is_current = self.is_current(self._logic.map.version)
            os.eventfd_write(self._bell, 1)

    @contextlib.contextmanager
    def logic(self) -> Iterator[Shim]:
        """For other threads than the loop's."""
        with self._locked():
            if self._logic is None:
                raise rpc.Unavailable(f"{self._name} has no map yet")
            effects = self._effects
            yield self._logic
            self._start_background_work(self._logic)
            if effects.messages or effects.operations or self._logic.wake_at < self._wake_at:
                self._wake_at = min(self._wake_at, self._logic.wake_at)
                os.eventfd_write(self._bell, 1)

    def answer_peer(self, method: rpc.Method[Any, Any], request: object, caller: Identity) -> Any:
        answers: SimpleQueue[object] = SimpleQueue()
        with self.logic() as logic:
            logic.on_call(method, request, caller.name, answers.put, monotonic())
        try:
            answer = answers.get(timeout=LAST_TIMEOUT_S)
        except Empty:
            raise rpc.Unavailable(f"the store of {self._name} does not answer") from None
        if isinstance(answer, Error):
            raise answer
        return answer

    def report(self) -> ShimReport | None:
        with self._lock:
            return self._logic.report if self._logic else None

    def status(self) -> ShimStatus:
        with self._locked():
            if self._logic is None:
                return ShimStatus(False, "Waiting for the controllers' map.")
            return self._logic.status(self._store.trouble, monotonic())

    def turn(self) -> None:
        """Waits for something to do, at most until the next chores, and does it."""
        effects, lane = self._effects, self._lane
        if self._wanted_address != self._address:
            self._readdress(self._wanted_address)
        with self._lock:
            now = monotonic()
            is_idle = not (effects.operations or effects.messages)
            wait_s = max(self._wake_at - now, 0) if is_idle else 0
            # The lane's commands must not overtake any that the logic has asked for.
            store = self._store.descriptor(effects.pinned_to), self._store.changes_descriptor()
            by_lane = lane and lane.prepare(*store, now)
        others = self._run_lane(lane) if lane and by_lane and is_idle else None
        # Datagrams cost the Python ten times as much, so they wait for the lane, for one turn.
        self._is_deferring = bool(by_lane and not is_idle and not self._is_deferring)
        others = [] if self._is_deferring else others
        ready = self._epoll.poll(wait_s if others is None else 0, len(self._handlers))
        with self._lock:
            if lane:
                lane.settle()
            self._take(others or ())
            for descriptor, _ in ready:
                if others is None or descriptor != self._datagrams.fileno():
                    self._handlers[descriptor]()
            now, asked_by_clients = monotonic(), bool(effects.operations)
            if chores_due := now >= self._chores_at:
                self._chores_at = now + CHORE_PERIOD_S
                self._streams.expire(now)
                if self._logic:
                    self._logic.site.is_current = self.is_current(self._logic.map.version)
            if self._logic and now >= self._wake_at:
                self._logic.on_time(now)
            operations, pinned_to = effects.take_operations(), effects.pinned_to
            if self._logic and asked_by_clients:
                self._logic.traffic.rounds += 1
            self._flush(now)
        if chores_due and self._record and self._logic:
            self._record.update(self._logic.site.known_stores.reached)
        # With nothing to ask, a round with the store still tells whether it is there.
        if operations or (chores_due and not self._logic):
            outcomes = self._store.run([operation for operation, _ in operations], pinned_to)
            self._finish(operations, outcomes)

    def _run_lane(self, lane: Lane) -> list[Datagram]:
        others, unanswered, replies, error, awaits_changes = lane.run(self._wake_at)
        if awaits_changes:
            self._store.catch_up()
        if unanswered or replies or error:
            with self.logic() as logic:
                now = monotonic()
                adopted = [logic.dispatch.adopt(*datagram, now) for datagram in unanswered]
            self._finish(adopted, self._store.resume([sent for sent, _ in adopted], replies, error))
        return others

    def _finish(
        self, operations: Sequence[tuple[Operation, OnOutcome]], outcomes: Iterator[Outcome]
    ) -> None:
        effects, left, began = self._effects, len(operations), monotonic()
        for outcome, (_, done) in zip(outcomes, operations, strict=True):
            left -= 1
            with self._lock:
                now = monotonic()
                done(outcome, now)
                # Replies leave in bursts, but a stream's may be too large to keep waiting.
                waiting = len(effects.messages)
                streamed = waiting and type(effects.messages[-1][0]) is int
                if not left or streamed or waiting >= MAX_SEGMENTS:
                    self._flush(now)
            if now - began > CHORE_PERIOD_S:
                began = now
                self.show_life()
        if self._logic:
            self._pass_table(self._logic)

    def _pass_table(self, shim: Shim) -> None:
        shim.commands.table = self._store.table
        shim.commands.absence = self._store.trouble or shim.commands.absence

    def _is_patient(self) -> bool:
        self.show_life()
        return self._porters.is_moving_large_key

    def _open_porter(self, word: str) -> Porter:
        return open_porter(self._address, f"{SHIM_NAMES}{self._name}:{word}")

    def _readdress(self, address: fabric.Store) -> None:
        self._store.close()
        self._address, self._store = address, open_store(address, SHIM_NAMES + self._name)
        self._store.is_patient = self._is_patient
        self._porters.replace(self._open_porter)

    def _on_answer(self, done: OnResult, answer: object) -> None:
        with self.logic() as shim:
            if not self._is_closed:
                now = monotonic()
                done(answer, now)
                shim.advance_moves(now)

    def _start_background_work(self, shim: Shim) -> None:
        effects = self._effects
        while effects.errands:
            for errand, done in effects.take_errands():
                if error := self._porters.start(errand, partial(self._on_answer, done)):
                    done(error, monotonic())
        for call in effects.take_calls():
            if self._peers and not self._is_closed:
                self._peers.start(call, shim.map.fabric, partial(self._on_answer, call.done))

    def _flush(self, now: float) -> None:
        """Sends what the logic wants sent, and notes when it next wants the time."""
        if messages := self._effects.take_messages():
            by_peer: dict[Address, list[bytes]] = {}
            for peer, message in messages:
                if isinstance(peer, int):
                    self._streams.send(peer, message, now)
                elif peer in by_peer:
                    by_peer[peer].append(message)
                else:
                    by_peer[peer] = [message]
            for peer, burst in by_peer.items():
                self._bursts.send(burst, peer)
        logic, effects = self._logic, self._effects
        if logic and (effects.calls or effects.errands):
            self._start_background_work(logic)
        self._wake_at = min(self._chores_at, logic.wake_at) if logic else self._chores_at

    def _on_bell(self) -> None:
        os.eventfd_read(self._bell)

    def _on_streams(self) -> None:
        for key, _ in self._selector.select(0):
            key.data(monotonic())

    def _on_datagrams(self) -> None:
        datagrams, receive = [], self._datagrams.recvfrom
        try:
            for _ in range(BATCH_DATAGRAMS):
                datagrams.append(receive(RECEIVE_BYTES))
        except OSError:
            pass
        self._take(datagrams)

    def _take(self, datagrams: Sequence[Datagram]) -> None:
        if self._logic:
            # The clock is read after the receipt: an acknowledgement's time must not be early.
            now, on_message = monotonic(), self._logic.dispatch.on_message
            for message, peer in datagrams:
                is_piece = message[1:2] == _PIECE
                whole = self._lane.join(message) if is_piece and self._lane else message
                if whole is not None:
                    on_message(whole, peer, now)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with self._lock:
            if self._lane:
                self._lane.settle()
            yield

    def _on_frame(self, frame: bytes, stream: int, now: float) -> bool:
        logic = self._logic
        return logic is not None and logic.dispatch.on_message(frame, stream, monotonic())


def _bind(kind: socket.SocketKind, address: str, port: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET, kind)
    sock.setblocking(False)
    sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
    if kind == socket.SOCK_STREAM:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    else:
        try:
            sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, SOCKET_BUFFER_BYTES)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER_BYTES)
    try:
        sock.bind((address, port))
    except OSError as error:
        sock.close()
        raise ConfigError(
            f"cannot listen on {address}:{port}: {error.strerror}. Is another shim running?"
        ) from None
    return sock
