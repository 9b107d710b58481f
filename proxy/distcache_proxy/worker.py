"""A process that serves connections: the whole of a proxy, or one of its `--workers`."""

from __future__ import annotations

import asyncio
import signal
import socket
import ssl
from collections.abc import Callable
from time import monotonic

from distcache_proxy.connection import Connection
from distcache_proxy.counts import Board, Count
from distcache_proxy.listeners import BACKLOG, Listener, reload_certificate
from distcache_proxy.session import OWN_COMMANDS
from distcache_proxy.settings import Settings
from distcache_proxy.shared import Shared

CHORE_PERIOD_S = 0.1
HANDSHAKE_S = 10.0
LARGEST_REQUESTS = 4
"""However low the limit on buffers is set, there is room for this many."""


class Worker:
    def __init__(
        self, settings: Settings, board: Board, number: int, tls: ssl.SSLContext | None
    ) -> None:
        self.shared = Shared(settings, board, number, OWN_COMMANDS)
        self.stopping = asyncio.Event()
        self._tls = tls
        self._loop = asyncio.get_running_loop()
        self._servers: list[asyncio.AbstractServer] = []
        self._adopting: set[asyncio.Task[None]] = set()

    def close(self) -> None:
        self.shared.close()

    async def start(self) -> None:
        await self.shared.fleet.learn()
        if self.shared.front:
            self.shared.front.check_store()
        settings = self.shared.settings
        self._loop.add_signal_handler(signal.SIGHUP, reload_certificate, self._tls, settings)

    async def accept_on(self, listener: Listener) -> None:
        loop, (sock, has_tls) = self._loop, listener
        start = loop.create_unix_server if sock.family == socket.AF_UNIX else loop.create_server
        server = await start(
            lambda: Connection(self.shared),
            sock=sock.dup(),
            backlog=BACKLOG,
            ssl=self._tls if has_tls else None,
            ssl_handshake_timeout=HANDSHAKE_S if has_tls else None,
        )
        self._servers.append(server)

    def adopt(self, sock: socket.socket, has_tls: bool, is_refused: bool) -> None:
        """Serves a connection that the supervisor has accepted."""
        task = asyncio.create_task(self._adopt(sock, has_tls, is_refused))
        self._adopting.add(task)
        task.add_done_callback(self._adopting.discard)

    async def serve(self, on_chore: Callable[[], None] = lambda: None) -> None:
        """Until `stopping` is set."""
        watcher = asyncio.create_task(self.shared.fleet.watch())
        while not self.stopping.is_set():
            if watcher.done():
                watcher.result()
            on_chore()
            self._enforce_limits()
            self.shared.counts[Count.CHORES] += 1
            await asyncio.sleep(CHORE_PERIOD_S)
        watcher.cancel()

    async def drain(self) -> None:
        shared = self.shared
        deadline = monotonic() + drain_s(shared.settings)
        for server in self._servers:
            server.close()
        for task in self._adopting:
            task.cancel()
        while shared.connections and monotonic() < deadline:
            for connection in list(shared.connections):
                connection.finish()
            await asyncio.sleep(CHORE_PERIOD_S / 10)

    async def _adopt(self, sock: socket.socket, has_tls: bool, is_refused: bool) -> None:
        connection = Connection(self.shared, is_refused)
        try:
            await self._loop.connect_accepted_socket(
                lambda: connection,
                sock,
                ssl=self._tls if has_tls else None,
                ssl_handshake_timeout=HANDSHAKE_S if has_tls else None,
            )
        except OSError:
            sock.close()
            self.shared.counts[Count.ENDED] += not (connection.was_made or is_refused)

    def _enforce_limits(self) -> None:
        """Of all workers' connections, those that hold the most go first."""
        shared, now, holders = self.shared, monotonic(), []
        for connection in list(shared.connections):
            if held := connection.held_bytes():
                if connection.is_stalled(now):
                    connection.abort("stalled")
                else:
                    holders.append((held, connection))
                    connection.check_hearing()
        holders.sort(key=lambda holder: holder[0])
        counts, board, settings = shared.counts, shared.board, shared.settings
        limit = max(settings.max_buffer_bytes, LARGEST_REQUESTS * shared.fleet.max_request_bytes)
        counts[Count.BUFFERED_BYTES] = sum(held for held, _ in holders)
        while True:
            counts[Count.LARGEST_BUFFER_BYTES] = largest = holders[-1][0] if holders else 0
            excess = board.total(Count.BUFFERED_BYTES) - limit
            # Each worker that has a larger one ends at least that.
            others = (row[Count.LARGEST_BUFFER_BYTES] for row in board.rows)
            if not holders or excess <= sum(held for held in others if held > largest):
                return
            holders.pop()[1].abort("memory")
            counts[Count.BUFFERED_BYTES] -= largest


def drain_s(settings: Settings) -> float:
    """The longest that a worker waits for its commands when it stops."""
    return settings.timeout_s + 1
