"""What all of one process's connections have in common."""

from __future__ import annotations

from collections.abc import Collection
from itertools import count
from typing import TYPE_CHECKING

from distcache_proxy.counts import ERRORS, Board, Count
from distcache_proxy.express import IS_BUILT, Express
from distcache_proxy.fleet import Fleet
from distcache_proxy.front import Front
from distcache_proxy.lane import GetLane, Lane
from distcache_proxy.reads import Reads
from distcache_proxy.report import Report
from distcache_proxy.routing import Router
from distcache_proxy.settings import Settings

if TYPE_CHECKING:
    from distcache_proxy.connection import Connection


class Shared:
    def __init__(
        self, settings: Settings, board: Board, number: int, own_commands: Collection[bytes]
    ) -> None:
        """`number` is that of the worker, from 0. No lane may take the sessions' `own_commands`."""
        self.settings = settings
        self.board = board
        self.counts = counts = board.rows[number]
        self.fleet = fleet = Fleet(settings.config, settings.timeout_s, counts)
        self.reads = Reads(fleet, counts)
        front = settings.front_cache
        self.front = Front(front, fleet, self.reads) if front else None
        self.router = Router(fleet, self.reads, self.front, settings.split_transactions)
        self.express = Express(fleet, counts, own_commands) if IS_BUILT and not front else None
        self.lane: Lane = self.express or GetLane(self.router.ask, counts)
        self.report = Report(settings, board, fleet, self.front)
        self.connections: set[Connection] = set()
        self.connection_ids = count(number + 1, settings.workers)

    def close(self) -> None:
        for part in (self.express, self.reads, self.fleet):
            if part:
                part.close()

    def add(self, connection: Connection) -> None:
        self.connections.add(connection)
        self.counts[Count.CONNECTIONS] += 1

    def discard(self, connection: Connection) -> None:
        if connection in self.connections:
            self.connections.remove(connection)
            self.counts[Count.CONNECTIONS] -= 1
            self.counts[Count.ENDED] += 1

    def note_error(self, reply: bytes) -> None:
        code = reply[1:16].partition(b" ")[0].decode(errors="replace")
        self.counts[ERRORS.get(code, Count.ERROR_OTHER)] += 1
