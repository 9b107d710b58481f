"""Keeps many connections to a proxy busy with prepared commands, and checks every answer."""

from __future__ import annotations

import select
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import cycle
from time import perf_counter
from typing import Any, NamedTuple

import hiredis

from distcache_lab.bench.peers import LOOPBACK, RUN_TIMEOUT_S
from distcache_lab.bench.results import BenchError, Turn, turn_of


class Command(NamedTuple):
    encoded: bytes
    is_right: Callable[[Any], bool]


class _Connection:
    def __init__(self, link: socket.socket) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.link, self.reader = link, hiredis.Reader()
        self.awaited: list[Command] = []
        self.sent_at = 0.0

    def send(self, batch: Sequence[Command]) -> None:
        self.awaited, self.sent_at = list(reversed(batch)), perf_counter()
        self.link.sendall(b"".join([command.encoded for command in batch]))

    def receive(self) -> bool:
        """Returns whether the whole batch is answered."""
        if not (data := self.link.recv(1 << 16)):
            raise BenchError("the proxy hung up")
        self.reader.feed(data)
        while self.awaited and (reply := self.reader.gets()) is not False:
            if not self.awaited.pop().is_right(reply):
                raise BenchError(f"an answer was wrong: {reply!r:.100}")
        return not self.awaited


def closed_loops(
    port: int, commands: Sequence[Command], connections: int, depth: int
) -> Callable[[float], Turn]:
    """Each connection sends `depth` commands, and the next when those are answered."""
    batches = cycle(
        [commands[at : at + depth] for at in range(0, len(commands) - depth + 1, depth)]
    )

    def run(seconds: float) -> Turn:
        with ExitStack() as stack:
            poll, busy = stack.enter_context(select.epoll()), {}
            for _ in range(connections):
                link = stack.enter_context(socket.create_connection((LOOPBACK, port)))
                busy[link.fileno()] = _Connection(link)
                poll.register(link, select.EPOLLIN)
            latencies_s, began = [], perf_counter()
            for connection in busy.values():
                connection.send(next(batches))
            while busy:
                if not (events := poll.poll(RUN_TIMEOUT_S)):
                    raise BenchError("the proxy does not answer")
                for descriptor, _ in events:
                    if (connection := busy[descriptor]).receive():
                        latencies_s.append((now := perf_counter()) - connection.sent_at)
                        if now - began < seconds:
                            connection.send(next(batches))
                        else:
                            poll.unregister(descriptor)
                            del busy[descriptor]
            return turn_of(len(latencies_s) * depth, perf_counter() - began, latencies_s)

    return run
