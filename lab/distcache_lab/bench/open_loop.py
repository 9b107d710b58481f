"""Sends requests at a set rate whatever becomes of them, and never a second time."""

from __future__ import annotations

import os
import select
import socket
from collections.abc import Iterator
from itertools import count
from time import perf_counter
from typing import NamedTuple

from distcache_core import wire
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


class Offered(NamedTuple):
    turn: Turn
    """Of the answered requests. Latency counts from when each was due, not from when it left."""
    failed_share: float
    hit_share: float
    cores: float
    """How many of the machine's were busy while the requests were being sent."""


class OpenLoop:
    """Every key must have the value `value_of(key, 0, VALUE_BYTES)`, which writes store again."""

    def __init__(self, fabric_map: FabricMap) -> None:
        config = ClientConfig.load()
        self._map = fabric_map
        self._id_of = KeyHasher(bytes.fromhex(config.key_seed)).id_of
        self._ids = count(int.from_bytes(os.urandom(7)))
        self._passes: dict[str, bytes] = {}
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.connect((config.service_address, wire.UDP_PORT))

    def offer(self, requests: Iterator[Request], per_second: float, seconds: float) -> Offered:
        batch = [next(requests) for _ in range(max(int(per_second * seconds), 1))]
        if any(request.verb == "set" for request in batch):
            self._renew_passes()
        numbers = {next(self._ids): number for number in range(len(batch))}
        messages = [self._message(request_id, batch[n]) for request_id, n in numbers.items()]
        replies: list[tuple[float, bytes]] = []
        sent, cores, before_s, began = 0, 0.0, busy_s(), perf_counter()
        while len(replies) < len(batch) and (now := perf_counter() - began) < seconds + LATE_S:
            while sent < len(batch) and sent / per_second <= now:
                self._socket.send(messages[sent])
                sent += 1
                replies += self._take(began)
            if sent == len(batch) and not cores:
                cores = (busy_s() - before_s) / (perf_counter() - began)
            wait_s = sent / per_second - now if sent < len(batch) else LATE_S / 10
            if select.select([self._socket], [], [], max(wait_s, 0))[0]:
                replies += self._take(began)
        latencies_s, hits = [], 0
        for at, reply in replies:
            header = wire.unpack_query(reply)
            number = numbers.pop(header.request_id, None)
            if (
                number is not None
                and at - number / per_second <= LATE_S
                and _succeeded(batch[number], header, reply)
            ):
                latencies_s.append(at - number / per_second)
                hits += header.op == Op.HIT
        turn = turn_of(len(latencies_s), seconds, latencies_s)
        return Offered(turn, 1 - len(latencies_s) / len(batch), hits / len(batch), cores)

    def _take(self, began: float) -> Iterator[tuple[float, bytes]]:
        while True:
            try:
                reply = self._socket.recv(2048, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            yield perf_counter() - began, reply

    def _message(self, request_id: int, request: Request) -> bytes:
        key, key_id = request.key, self._id_of(request.key)
        if request.verb == "get":
            return wire.pack_request(Op.GET, request_id, key_id, 0) + key
        command = wire.pack_arguments([b"SET", key, value_of(key, 0, VALUE_BYTES)])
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


def _succeeded(request: Request, header: wire.Query, reply: bytes) -> bool:
    if header.op == Op.RESULT:
        return header.status == Status.BYTES
    if not reply.startswith(value_of(request.key, 0, VALUE_BYTES), wire.QUERY.size):
        raise BenchError(f"the answer for {request.key!r} was wrong")
    return True
