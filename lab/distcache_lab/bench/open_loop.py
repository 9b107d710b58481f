"""Sends requests at a set rate whatever becomes of them, and never a second time.

A long value is read as the client reads it, by its `Read` call: in parts if switches have it, and
from the shim if one of those is missing.
"""

from __future__ import annotations

import os
import select
import socket
from collections.abc import Iterator
from itertools import count
from math import inf
from time import perf_counter
from typing import NamedTuple

from distcache._call import Read
from distcache._owners import Owners
from distcache._views import Hints
from distcache_core import views, wire
from distcache_core.bursts import BurstSender
from distcache_core.client_config import ClientConfig
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import KeyHasher
from distcache_core.wire import Op, Status
from distcache_lab.bench.options import VALUE_BYTES
from distcache_lab.bench.results import BenchError, Turn, busy_s, turn_of
from distcache_lab.workloads.player import value_of
from distcache_lab.workloads.request import Request

LATE_S = 0.25
"""A request with no answer this long after it was due has failed."""
LOCATE_TRIES = 20
_REQUEST_ID, _END_OF_KEY_ID = slice(4, 12), 27
_NOW = 0.0
"""The time for calls. It stands still, so no retry comes due."""


class Offered(NamedTuple):
    turn: Turn
    """Of the answered requests. Latency counts from when each was due, not from when it left."""
    failed_share: float
    hit_share: float
    cores: float
    """How many of the machine's were busy while the requests were being sent."""


class OpenLoop:
    """Every key must have the value `value_of(key, 0, value_bytes)`, which writes store again."""

    def __init__(self, fabric_map: FabricMap, value_bytes: int = VALUE_BYTES) -> None:
        config = ClientConfig.load()
        self._map, self._value_bytes = fabric_map, value_bytes
        self._id_of = KeyHasher(bytes.fromhex(config.key_seed)).id_of
        self._ids = count(int.from_bytes(os.urandom(7)))
        self._passes: dict[str, bytes] = {}
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.connect((config.service_address, wire.UDP_PORT))
        self._bursts = BurstSender(self._socket)
        self._owners, self._hints = Owners(), Hints(self._id_of)

    def close(self) -> None:
        self._socket.close()

    def offer(self, requests: Iterator[Request], per_second: float, seconds: float) -> Offered:
        batch = [next(requests) for _ in range(max(int(per_second * seconds), 1))]
        if any(request.verb == "set" for request in batch):
            self._renew_passes()
        exchanges = [self._exchange(next(self._ids), request) for request in batch]
        waiting = {exchange.request_id.to_bytes(8): exchange for exchange in exchanges}
        sent, cores, before_s, began = 0, 0.0, busy_s(), perf_counter()
        while waiting and (now := perf_counter() - began) < seconds + LATE_S:
            while sent < len(batch) and sent / per_second <= now:
                self._bursts.send(exchanges[sent].begin())
                sent += 1
                self._take(waiting, began)
            if sent == len(batch) and not cores:
                cores = (busy_s() - before_s) / (perf_counter() - began)
            wait_s = sent / per_second - now if sent < len(batch) else LATE_S / 10
            if select.select([self._socket], [], [], max(wait_s, 0))[0]:
                self._take(waiting, began)
        latencies_s, hits = [], 0
        for number, (request, exchange) in enumerate(zip(batch, exchanges, strict=True)):
            latency_s = exchange.ended_at - number / per_second
            if latency_s <= LATE_S and exchange.has_succeeded(self._value_of(request)):
                latencies_s.append(latency_s)
                hits += exchange.is_hit
        turn = turn_of(len(latencies_s), seconds, latencies_s)
        return Offered(turn, 1 - len(latencies_s) / len(batch), hits / len(batch), cores)

    def _take(self, waiting: dict[bytes, _Plain | _InParts], began: float) -> None:
        while True:
            try:
                reply = self._socket.recv(2048, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            if (exchange := waiting.get(reply[_REQUEST_ID])) and exchange.take(reply):
                exchange.ended_at = perf_counter() - began
                del waiting[reply[_REQUEST_ID]]

    def _value_of(self, request: Request) -> bytes:
        return value_of(request.key, 0, self._value_bytes)

    def _exchange(self, request_id: int, request: Request) -> _Plain | _InParts:
        if request.verb != "get" or self._value_bytes <= wire.MAX_CACHED_BYTES:
            return _Plain(request_id, request.key, self._message(request_id, request))
        read = Read(self._owners, request_id, request.key, self._id_of(request.key), inf)
        read.use_views(self._hints)
        return _InParts(read, len(views.part_sizes(False, self._value_bytes)), self._bursts)

    def _message(self, request_id: int, request: Request) -> bytes:
        key, key_id = request.key, self._id_of(request.key)
        if request.verb == "get":
            return wire.pack_request(Op.GET, request_id, key_id, 0) + key
        command = wire.pack_arguments([b"SET", key, self._value_of(request)])
        header = wire.pack_request(Op.COMMAND, request_id, key_id, 0)
        return header + self._passes[self._map.server_of(key_id)] + command

    def _renew_passes(self) -> None:
        unknown = {tokens.first: tokens.server for tokens in self._map.ranges}
        for _ in range(LOCATE_TRIES):
            for token in unknown:
                key_id = token.to_bytes(2).ljust(16, b"\0")
                self._socket.send(wire.pack_request(Op.LOCATE, next(self._ids), key_id, 0))
            while unknown and select.select([self._socket], [], [], LATE_S)[0]:
                reply = self._socket.recv(2048)
                if wire.unpack_query(reply).status == Status.LOCATED:
                    owner, _ = wire.unpack_owner(reply)
                    if server := unknown.pop(owner.first_token, None):
                        self._passes[server] = wire.PASS.pack(owner.incarnation, owner.stamp_us)
            if not unknown:
                return
        raise BenchError(f"{', '.join(unknown.values())} did not answer")


class _Plain:
    """One datagram and its reply, which is not looked at until the sending is over."""

    __slots__ = "_key", "_message", "_reply", "ended_at", "request_id"

    def __init__(self, request_id: int, key: bytes, message: bytes) -> None:
        self.request_id, self._key, self._message = request_id, key, message
        self.ended_at, self._reply = inf, b""

    @property
    def is_hit(self) -> bool:
        return self._reply[1] == Op.HIT

    def begin(self) -> list[bytes]:
        return [self._message]

    def take(self, reply: bytes) -> bool:
        """Returns whether no more is awaited."""
        self._reply = reply
        return True

    def has_succeeded(self, value: bytes) -> bool:
        header = wire.unpack_query(self._reply)
        if header.op == Op.RESULT:
            return header.status == Status.BYTES
        if not self._reply.startswith(value, wire.QUERY.size):
            raise BenchError(f"the answer for {self._key!r} was wrong")
        return True


class _InParts:
    """The read of a long value, with the methods of `_Plain`.

    Putting parts together in Python would make the sender the limit. So the call is given at once
    only what can make it send more, and the hits for further parts when the sending is over.
    """

    __slots__ = "_bursts", "_first", "_kept", "_parts", "_read", "ended_at", "request_id"

    def __init__(self, read: Read, parts: int, bursts: BurstSender) -> None:
        self.request_id, self._read, self._parts = read.request_id, read, parts
        self.ended_at, self._bursts = inf, bursts
        self._first = views.id_of_value(read.key_id)[-1]
        self._kept: list[bytes] = []

    @property
    def is_hit(self) -> bool:
        return bool(self._read.layer)

    def begin(self) -> list[bytes]:
        return self._read.datagrams(_NOW)

    def take(self, reply: bytes) -> bool:
        read, is_hit = self._read, reply[1] == Op.HIT
        self._parts -= is_hit
        if is_hit and reply[_END_OF_KEY_ID] != self._first:
            self._kept.append(reply)
        else:
            read.receive(reply, _NOW)
            if not read.done and read.due_at <= _NOW:
                self._bursts.send(read.datagrams(_NOW))
        return read.done or not self._parts

    def has_succeeded(self, value: bytes) -> bool:
        read = self._read
        for reply in self._kept:
            read.receive(reply, _NOW)
        if read.done and read.result != value:
            raise BenchError(f"the answer for {read.key!r} was wrong")
        return read.done
