"""The shim's shell: sockets, the clock and the store around the logic."""

from __future__ import annotations

import contextlib
import os
import selectors
import socket
import threading
from collections.abc import Callable, Iterator
from queue import Empty, SimpleQueue
from random import Random
from time import monotonic
from typing import Any

from distcache_core import rpc, wire
from distcache_core.bursts import MAX_SEGMENTS, BurstSender
from distcache_core.controller_api import ShimReport
from distcache_core.errors import ConfigError, Error
from distcache_core.fabric_map import FabricMap
from distcache_core.identity import Identity
from distcache_core.shim_api import ShimStatus
from distcache_shim.arrival import LONGEST_PULL_S
from distcache_shim.effects import Address, Effects, PeerCall
from distcache_shim.logic import Logic
from distcache_shim.peers import Peers
from distcache_shim.stores.base import Store
from distcache_shim.streams import Streams

BATCH_DATAGRAMS = 256
RECEIVE_BYTES = 2048
SOCKET_BUFFER_BYTES = 4 << 20
CHORE_PERIOD_S = 0.5
# Python names neither: raising a buffer past the system's limit, and binding ahead of an address.
SO_RCVBUFFORCE = 33
IP_FREEBIND = 15


class ShimServer:
    """One thread turns the loop. Control calls come on others, and share the logic by a lock."""

    def __init__(self, name: str, address: str, store: Store, peers: Peers | None = None) -> None:
        """Without `peers` it can serve, but take part in no move."""
        self._name = name
        self._store = store
        self._peers = peers
        self._effects = Effects()
        self._lock = threading.Lock()
        self._logic: Logic | None = None
        self._selector = selectors.DefaultSelector()
        # Holding the port shows that the shim before this one has ended.
        self._datagrams = _bind(socket.SOCK_DGRAM, address, wire.UDP_PORT)
        self._bursts = BurstSender(self._datagrams)
        self._listener = _bind(socket.SOCK_STREAM, address, wire.STREAM_PORT)
        self._listener.listen(128)
        self._started_at = self._chores_at = monotonic()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK)
        self._selector.register(self._bell, selectors.EVENT_READ, self._on_bell)
        self._selector.register(self._datagrams, selectors.EVENT_READ, self._on_datagrams)
        self._streams = Streams(self._listener, self._selector, self._on_frame)

    def close(self) -> None:
        self._streams.close()
        for closable in (self._peers, self._datagrams, self._listener, self._selector, self._store):
            if closable:
                closable.close()

    def use_map(self, fabric_map: FabricMap) -> None:
        with self._lock:
            if self._logic:
                self._logic.use_map(fabric_map, monotonic())
            else:
                self._logic = Logic(
                    self._name, fabric_map, Random(), self._started_at, self._effects, monotonic()
                )
            max_value_bytes = fabric_map.fabric.tuning.max_value_bytes
            self._streams.max_frame_bytes = wire.max_frame_bytes(max_value_bytes)
            os.eventfd_write(self._bell, 1)

    @contextlib.contextmanager
    def logic(self) -> Iterator[Logic]:
        """For other threads than the loop's."""
        with self._lock:
            if self._logic is None:
                raise rpc.Unavailable(f"{self._name} has no map yet")
            wake_at, effects = self._logic.wake_at, self._effects
            yield self._logic
            due = effects.messages or effects.operations or effects.calls
            if due or self._logic.wake_at < wake_at:
                os.eventfd_write(self._bell, 1)

    def answer_peer(self, method: rpc.Method[Any, Any], request: object, caller: Identity) -> Any:
        answers: SimpleQueue[object] = SimpleQueue()
        with self.logic() as logic:
            logic.on_call(method, request, caller.name, answers.put, monotonic())
        try:
            answer = answers.get(timeout=LONGEST_PULL_S)
        except Empty:
            raise rpc.Unavailable(f"the store of {self._name} does not answer") from None
        if isinstance(answer, Error):
            raise answer
        return answer

    def report(self) -> ShimReport | None:
        with self._lock:
            return self._logic.report if self._logic else None

    def status(self) -> ShimStatus:
        with self._lock:
            if self._logic is None:
                return ShimStatus(False, "Waiting for the controllers' map.")
            requests, balancer = self._logic.requests, self._logic.balancer
            trouble = self._store.trouble
            if not trouble and monotonic() < requests.open_at:
                trouble = "Waiting for earlier leases to end"
            return ShimStatus(
                not trouble,
                f"{(trouble or 'Serving').rstrip('.')}.",
                requests.map.version,
                requests.coherence.cached_keys,
                {
                    "reads": 0,
                    "writes": 0,
                    **requests.events,
                    **requests.coherence.events,
                    **balancer.events,
                },
                len(requests.popular),
                len(requests.replicas),
            )

    def turn(self) -> None:
        """Waits for something to do, at most until the next chores, and does it."""
        with self._lock:
            wake_at = min(self._chores_at, self._logic.wake_at) if self._logic else self._chores_at
        ready = self._selector.select(0 if self._effects.operations else wake_at - monotonic())
        with self._lock:
            now = monotonic()
            if self._logic:
                self._logic.requests.table = self._store.table
            for key, _ in ready:
                handle: Callable[[float], None] = key.data
                handle(now)
            if self._logic:
                self._logic.on_time(now)
            self._flush(now)
            operations = self._effects.take_operations()
            if chores_due := now >= self._chores_at:
                self._chores_at = now + CHORE_PERIOD_S
                self._streams.expire(now)
        # With nothing to ask, a round with the store still tells whether it is there.
        if operations or chores_due:
            outcomes = self._store.run([operation for operation, _ in operations])
            for outcome, (_, done) in zip(outcomes, operations, strict=True):
                with self._lock:
                    now = monotonic()
                    done(outcome, now)
                    # Replies leave in bursts, but a stream's may be too large to keep waiting.
                    messages = self._effects.messages
                    if len(messages) >= MAX_SEGMENTS or (messages and type(messages[-1][0]) is int):
                        self._flush(now)
            with self._lock:
                self._flush(monotonic())

    def _on_answer(self, call: PeerCall, answer: object) -> None:
        with self.logic():
            call.done(answer, monotonic())

    def _flush(self, now: float) -> None:
        if self._effects.calls and self._logic and self._peers:
            for call in self._effects.take_calls():
                self._peers.start(call, self._logic.requests.map.fabric, self._on_answer)
        if not self._effects.messages:
            return
        by_peer: dict[Address, list[bytes]] = {}
        for peer, message in self._effects.take_messages():
            if isinstance(peer, int):
                self._streams.send(peer, message, now)
            else:
                by_peer.setdefault(peer, []).append(message)
        for peer, messages in by_peer.items():
            self._bursts.send(messages, peer)

    def _on_bell(self, now: float) -> None:
        os.eventfd_read(self._bell)

    def _on_datagrams(self, now: float) -> None:
        for _ in range(BATCH_DATAGRAMS):
            try:
                message, peer = self._datagrams.recvfrom(RECEIVE_BYTES)
            except OSError:
                return
            if self._logic:
                # The clock is read after the receipt: an acknowledgement's time must not be early.
                self._logic.requests.on_message(message, peer, monotonic())

    def _on_frame(self, frame: bytes, stream: int, now: float) -> bool:
        logic = self._logic
        return logic is not None and logic.requests.on_message(frame, stream, monotonic())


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
