"""The blocking client."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from itertools import islice
from struct import Struct
from time import monotonic
from typing import Self, TypeVar, cast

from distcache import _operations as operations
from distcache._arguments import Encodable, Expiry, encode_key, encode_keys
from distcache._base import (
    CALLS_IN_FLIGHT,
    DEFAULT_TIMEOUT_S,
    RECEIVE_BYTES,
    BaseClient,
    ConfigPath,
    stats_of,
)
from distcache._call import Call, Result
from distcache._channel import Channel
from distcache._front.cache import FrontCache, Missed
from distcache._operations import Operation, Request
from distcache._pipeline import Pipeline
from distcache_core import wire
from distcache_core.errors import Error

_T = TypeVar("_T")
# A first try's header, of which only the two ids vary.
_GET_HEADER = Struct(f"!4sQ16s{wire.QUERY.size - 28}x")
_GET_START = wire.pack_request(wire.Op.GET, 0, bytes(16), 0)[:4]
_VALUE, _BYTES, _STATUS = int(wire.Op.VALUE), int(wire.Status.BYTES), 29
_ABSENT = wire.ABSENT
_HIT = int(wire.Op.HIT)
_BODY = wire.QUERY.size
_VERSION = wire.WIRE_VERSION
_SWITCHES = int(wire.Layer.SPINE), int(wire.Layer.LEAF)


class Client(BaseClient):
    """A connection to a fabric. Threads may share one, and it survives `fork`.

    with distcache.Client() as cache:
        cache.set("greeting", "hello", ex=60)
        assert cache.get("greeting") == b"hello"
    """

    __module__ = "distcache"

    def __init__(
        self,
        config: ConfigPath = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
        front_cache: FrontCache | None = None,
    ) -> None:
        self._lock = threading.Lock()
        self._channels: list[Channel] = []
        self._idle: list[Channel] = []
        self._closed_tallies: list[list[int]] = []
        super().__init__(config, timeout=timeout, front_cache=front_cache)

    def get(self, name: Encodable) -> bytes | None:
        """The key's value, or None if it has none."""
        key = encode_key(name)
        if self._front:
            found = self._front.read(key)
            if isinstance(found, Missed):
                return cast("bytes | None", self._run(self._call, [found])[0])
            return found
        channel = self._take()
        try:
            request_id = next(channel.ids)
            if len(key) > wire.MAX_INLINE_KEY_BYTES:
                return cast("bytes | None", channel.run([self._read(request_id, key)])[0])
            # A switch on this machine has answered by the time `send` returns. Looking once
            # before setting up a call with its timers halves the cost of such a hit.
            request = _GET_HEADER.pack(_GET_START, request_id, self._id_of(key)) + key
            try:
                channel.sock.send(request)
                reply = channel.sock.recv(RECEIVE_BYTES)
            except OSError:
                reply = b""
            if (
                reply[4:28] == request[4:28]
                and reply[1] == _HIT
                and _BODY + reply[3] <= len(reply)
                and reply[2] in _SWITCHES
                and reply[0] == _VERSION
            ):
                channel.tally[reply[2]] += 1
                return None if reply[3] == wire.ABSENT else reply[_BODY : _BODY + reply[3]]
            sent_at = monotonic()
            reply = reply or channel.await_reply()
            if (
                reply[4:28] == request[4:28]
                and len(reply) >= _BODY
                and reply[1] == _VALUE
                and reply[_STATUS] == _BYTES
                and reply[0] == _VERSION
            ):
                channel.tally[0] += 1
                return reply[_BODY:]
            call = self._resume(channel, request_id, key, reply, sent_at)
            if not call.done:
                channel.run([call])
            return cast("bytes | None", call.result)
        finally:
            self._idle.append(channel)

    def mget(self, keys: Encodable | Iterable[Encodable], *args: Encodable) -> list[bytes | None]:
        """The keys' values, in order. Each read is atomic; the whole is not a snapshot."""
        if self._front:
            return self._do(operations.mget(encode_keys(keys, args)))
        encoded, channel = encode_keys(keys, args), self._take()
        try:
            values: list[bytes | None] = []
            for at in range(0, len(encoded), CALLS_IN_FLIGHT):
                values += self._read_some(channel, encoded[at : at + CALLS_IN_FLIGHT])
            return values
        finally:
            self._idle.append(channel)

    def set(
        self,
        name: Encodable,
        value: Encodable,
        ex: Expiry | None = None,
        px: Expiry | None = None,
        nx: bool = False,
        xx: bool = False,
    ) -> bool | None:
        """Stores a value, to expire after `ex` seconds or `px` milliseconds if one is given.

        Returns None, and stores nothing, if `nx` finds the key there or `xx` finds it missing.
        """
        limit = self._config.max_value_bytes
        return self._do(operations.store(name, value, ex, px, nx, xx, limit))

    def delete(self, *names: Encodable) -> int:
        """Removes the keys, each on its own, and returns how many existed."""
        return self._do(operations.delete(names))

    def exists(self, *names: Encodable) -> int:
        """How many of the keys exist."""
        return self._do(operations.exists(names))

    def incr(self, name: Encodable, amount: int = 1) -> int:
        """Adds to a counter, which starts at 0, and returns its new value."""
        return self._do(operations.add(b"INCRBY", name, amount))

    def decr(self, name: Encodable, amount: int = 1) -> int:
        return self._do(operations.add(b"DECRBY", name, amount))

    def expire(self, name: Encodable, time: Expiry) -> bool:
        """Makes the key expire after so many seconds. Returns whether it exists."""
        return self._do(operations.expire(name, time))

    def persist(self, name: Encodable) -> bool:
        """Takes the key's expiry away. Returns whether it had one."""
        return self._do(operations.persist(name))

    def ttl(self, name: Encodable) -> int:
        """The seconds that the key has left, -1 if it never expires, or -2 if it is missing."""
        return self._do(operations.ttl(name))

    def pipeline(self) -> Pipeline:
        """Collects operations to send side by side. It is not a transaction."""
        return Pipeline(self._run_wave, self._config.max_value_bytes)

    def stats(self) -> dict[str, int]:
        """How many of this client's keys were answered from where, in this process."""
        with self._lock:
            tallies = [*self._closed_tallies, *(c.tally for c in self._channels)]
            return stats_of(tallies, self._front)

    def close(self) -> None:
        """Closes the sockets that no call is using. A later call opens new ones."""
        with self._lock:
            while True:
                try:
                    channel = self._idle.pop()
                except IndexError:
                    break
                channel.close()
                self._channels.remove(channel)
                tallies = zip(*self._closed_tallies, channel.tally, strict=True)
                self._closed_tallies = [[sum(counts) for counts in tallies]]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        for channel in self._channels:
            channel.close()

    def _start_afresh(self) -> None:
        for channel in self._channels:
            channel.close()
        self._lock = threading.Lock()
        self._channels, self._idle, self._closed_tallies = [], [], []

    def _take(self) -> Channel:
        try:
            return self._idle.pop()
        except IndexError:
            channel = Channel(self._open_socket(), self._max_frame_bytes)
            with self._lock:
                self._channels.append(channel)
            return channel

    def _read_some(self, channel: Channel, keys: list[bytes]) -> list[bytes | None]:
        """Takes the plain answers that come at once, and leaves the rest to calls."""
        began, ids = monotonic(), list(islice(channel.ids, len(keys)))
        if max(map(len, keys)) > wire.MAX_INLINE_KEY_BYTES:
            return cast("list[bytes | None]", channel.run(map(self._read, ids, keys)))
        pack, id_of, tally = _GET_HEADER.pack, self._id_of, channel.tally
        requests = [pack(_GET_START, n, id_of(key)) + key for n, key in zip(ids, keys, strict=True)]
        values: list[bytes | None] = []
        calls: dict[int, Call] = {}
        for at, reply in enumerate(channel.first_tries(requests)):
            if len(reply) >= _BODY and reply[0] == _VERSION:
                op, size = reply[1], reply[3]
                if (
                    op == _HIT
                    and size != _ABSENT
                    and _BODY + size <= len(reply)
                    and reply[2] in _SWITCHES
                ):
                    tally[reply[2]] += 1
                    values.append(reply[_BODY : _BODY + size])
                    continue
                if op == _VALUE and reply[_STATUS] == _BYTES:
                    tally[0] += 1
                    values.append(reply[_BODY:])
                    continue
            values.append(None)
            calls[at] = self._resume(channel, ids[at], keys[at], reply, began)
        if calls:
            channel.run(call for call in calls.values() if not call.done)
            for at, call in calls.items():
                values[at] = cast("bytes | None", call.result)
        return values

    def _resume(
        self, channel: Channel, request_id: int, key: bytes, reply: bytes, sent_at: float
    ) -> Call:
        """The call for a read whose first try has been sent, and has had this reply or none."""
        call = self._read(request_id, key)
        call.note_sent(sent_at)
        if reply:
            call.receive(reply, monotonic())
        if call.done:
            channel.tally[call.layer] += 1
        return call

    def _run(self, make: Callable[[int, _T], Call], items: Iterable[_T]) -> list[Result]:
        channel = self._take()
        try:
            return channel.run(make(next(channel.ids), item) for item in items)
        finally:
            self._idle.append(channel)

    def _do(self, operation: Operation[_T]) -> _T:
        if not self._front:
            return operation.finish(self._run(self._call, operation.requests))
        with self._front.trip(operation.requests) as trip:
            results = trip.finish(self._run(self._call, trip.requests))
        return operation.finish(results)

    def _run_wave(self, requests: list[Request]) -> list[Result | Error]:
        if not self._front:
            return self._run_each(requests)
        with self._front.trip(requests) as trip:
            return trip.finish(self._run_each(trip.requests))

    def _run_each(self, requests: Iterable[Request | Missed]) -> list[Result | Error]:
        channel, calls = self._take(), []

        def start(request: Request | Missed) -> Call:
            calls.append(self._call(next(channel.ids), request))
            return calls[-1]

        try:
            channel.run(map(start, requests), keep_errors=True)
        finally:
            self._idle.append(channel)
        return [call.error or call.result for call in calls]
