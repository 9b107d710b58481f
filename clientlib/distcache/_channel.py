"""The sockets on which one thread at a time runs its calls."""

from __future__ import annotations

import select
import socket
from collections.abc import Iterable, Mapping
from itertools import islice
from time import monotonic

from distcache._base import (
    CALLS_IN_FLIGHT,
    DATAGRAMS_IN_FLIGHT,
    MAX_IDLE_STREAMS,
    RECEIVE_BYTES,
    STREAM_CONNECT_S,
    explain,
    new_tally,
    request_ids,
)
from distcache._call import Call, Result
from distcache._errors import ResponseError
from distcache._first_tries import first_tries
from distcache._owners import Owners
from distcache._views import Hints
from distcache_core.bursts import BurstSender
from distcache_core.errors import Error
from distcache_core.keys import KeyHasher
from distcache_core.wire import LENGTH, STREAM_PORT

ID_STEP = CALLS_IN_FLIGHT + 1
"""Room for a burst of first tries. It is odd, so that single calls take every path in turn."""


class Channel:
    def __init__(
        self,
        sock: socket.socket,
        max_frame_bytes: int,
        hasher: KeyHasher,
        owners: Owners,
        hints: Hints,
    ) -> None:
        self.sock = sock
        self.ids = request_ids(step=ID_STEP)
        self.tally = new_tally()
        self.try_each = first_tries(sock, hasher, owners, hints, self.tally)
        self._max_frame_bytes = max_frame_bytes
        self._bursts = BurstSender(sock)
        self._datagrams: list[bytes] = []
        self._poll = select.poll()
        self._poll.register(sock, select.POLLIN)
        self._streams: dict[str, socket.socket] = {}

    def close(self) -> None:
        self.sock.close()
        while self._streams:
            self._streams.popitem()[1].close()

    def run(
        self,
        calls: Iterable[Call],
        keep_errors: bool = False,
        replies: Mapping[Call, bytes | None] | None = None,
    ) -> list[Result]:
        """Runs the calls side by side, and returns their results in order.

        The first error ends them all, unless each call is to keep its own. `replies` have come
        already, for first tries.
        """
        waiting = iter(calls)
        started: list[Call] = []
        flying: dict[int, Call] = {}
        while True:
            before = len(started)
            for call in islice(waiting, CALLS_IN_FLIGHT - len(flying)):
                flying[call.request_id] = call
                started.append(call)
                if replies and (reply := replies.get(call)):
                    self._step(call, reply, flying, keep_errors)
            if not flying and len(started) == before:
                return [call.result for call in started]
            now, datagrams = monotonic(), self._datagrams
            try:
                for call in [call for call in flying.values() if call.due_at <= now]:
                    self._step(call, None, flying, keep_errors)
                    if len(datagrams) >= DATAGRAMS_IN_FLIGHT:
                        break
            finally:
                self._bursts.send(datagrams)
                datagrams.clear()
            if flying:
                self._receive(flying, keep_errors)

    def _step(
        self, call: Call, reply: bytes | None, flying: dict[int, Call], keep_errors: bool
    ) -> None:
        try:
            if reply is None:
                self._send(call)
            else:
                call.receive(reply, monotonic())
        except Error as error:
            if not keep_errors:
                raise
            call.error = error
            del flying[call.request_id]
        if call.done:
            del flying[call.request_id]
            self.tally[call.layer] += 1

    def _send(self, call: Call) -> None:
        messages = [call.message(monotonic())] if call.stream_to else call.datagrams(monotonic())
        if not call.stream_to:
            self._datagrams += messages
            return
        try:
            call.receive(self._exchange(call.stream_to, messages[0], call.deadline), monotonic())
        except OSError as error:
            call.failed(f"sending to {call.stream_to}: {explain(error)}")

    def _receive(self, flying: dict[int, Call], keep_errors: bool) -> None:
        wait_s = min(call.due_at for call in flying.values()) - monotonic()
        if not self._poll.poll(max(wait_s, 0) * 1000):
            return
        for _ in range(4 * CALLS_IN_FLIGHT):
            try:
                reply = self.sock.recv(RECEIVE_BYTES)
            except OSError:
                return
            if call := flying.get(int.from_bytes(reply[4:12])):
                self._step(call, reply, flying, keep_errors)
                if not flying:
                    return

    def _exchange(self, address: str, message: bytes, deadline: float) -> bytes:
        stream = self._streams.pop(address, None)
        if stream is None:
            timeout_s = min(STREAM_CONNECT_S, _left(deadline))
            stream = socket.create_connection((address, STREAM_PORT), timeout_s)
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            stream.settimeout(_left(deadline))
            stream.sendall(LENGTH.pack(len(message)) + message)
            size = int.from_bytes(_read_exactly(stream, LENGTH.size, deadline))
            if size > self._max_frame_bytes:
                raise ResponseError(f"a reply of {size} bytes is over max_value_bytes")
            reply = _read_exactly(stream, size, deadline)
        except BaseException:
            stream.close()
            raise
        if len(self._streams) >= MAX_IDLE_STREAMS:
            self._streams.pop(next(iter(self._streams))).close()
        self._streams[address] = stream
        return reply


def _left(deadline: float) -> float:
    left_s = deadline - monotonic()
    if left_s <= 0:
        raise TimeoutError
    return left_s


def _read_exactly(stream: socket.socket, size: int, deadline: float) -> bytes:
    buffer = bytearray(size)
    rest = memoryview(buffer)
    while rest:
        stream.settimeout(_left(deadline))
        got = stream.recv_into(rest)
        if not got:
            raise ConnectionError("the shim closed the connection")
        rest = rest[got:]
    return bytes(buffer)
