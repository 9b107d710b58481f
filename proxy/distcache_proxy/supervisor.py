"""The first process of a proxy with several workers.

It accepts every connection, and hands it to the worker that has the fewest. So the load is even on
any kind of listener, and the limit on connections is exact. It also speaks to systemd and serves
the metrics. If a worker dies, it stops the rest and fails, to be started again as a whole.
"""

from __future__ import annotations

import asyncio
import logging
import os
import signal
import socket
import ssl
from contextlib import closing
from dataclasses import dataclass
from time import monotonic
from typing import NoReturn

import uvloop

from distcache_core.errors import Error
from distcache_core.sd_notify import Notifier
from distcache_proxy.counts import Board, Count
from distcache_proxy.fleet import Fleet
from distcache_proxy.handover import SIGNALS, STOP_SIGNALS, hand_over, open_channel, work
from distcache_proxy.listeners import Listener
from distcache_proxy.report import Report
from distcache_proxy.settings import Settings
from distcache_proxy.worker import CHORE_PERIOD_S, drain_s

log = logging.getLogger(__name__)

ACCEPT_BURST = 64
EXIT_S = 2.0
"""How long a worker may take to exit after it has drained."""


class WorkerDied(Error):
    """A worker could not start, or has ended by itself."""


@dataclass
class _Child:
    process_id: int
    channel: socket.socket
    counts: memoryview
    handed: int = 0
    """How many connections it has been given to serve."""
    chores: int = 0
    """Its count of them when all workers were last seen to be alive."""
    status: int | None = None
    """How it exited; for a signal, minus its number."""

    @property
    def connections(self) -> int:
        return self.handed - self.counts[Count.ENDED]

    def has_exited(self) -> bool:
        if self.status is None and (found := os.waitpid(self.process_id, os.WNOHANG))[0]:
            self.status = os.waitstatus_to_exitcode(found[1])
        return self.status is not None


class Supervisor:
    def __init__(
        self, settings: Settings, listeners: list[Listener], tls: ssl.SSLContext | None
    ) -> None:
        """Forks the workers, so there must be no event loop and no other thread yet."""
        self._settings = settings
        self._listeners = listeners
        self._board = Board(settings.workers + 1)
        self._children: list[_Child] = []
        self._stopping = False
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        for number in range(settings.workers):
            try:
                ours, theirs = open_channel()
                process_id = os.fork()
            except OSError as error:
                raise WorkerDied(f"cannot start a worker: {error.strerror}") from None
            self._children.append(_Child(process_id, ours, self._board.rows[number]))
            if not process_id:
                self._become_worker(number, tls, theirs)
            theirs.close()

    async def run(self) -> None:
        """Returns after SIGTERM or SIGINT."""
        loop, notifier, settings = asyncio.get_running_loop(), Notifier(), self._settings
        for number in STOP_SIGNALS:
            loop.add_signal_handler(number, setattr, self, "_stopping", True)
        loop.add_signal_handler(signal.SIGHUP, self._signal_all, signal.SIGHUP)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        fleet = Fleet(settings.config, settings.timeout_s, self._board.rows[-1])
        with closing(fleet), Report(settings, self._board, fleet, None).published():
            await fleet.learn()
            watcher = asyncio.create_task(fleet.watch())
            try:
                await self._supervise(notifier, watcher)
            finally:
                notifier.stopping()
                watcher.cancel()
                await self._stop_all()

    def _become_worker(
        self, number: int, tls: ssl.SSLContext | None, channel: socket.socket
    ) -> NoReturn:
        status = 1
        try:
            for sock in (*(c.channel for c in self._children), *(s for s, _ in self._listeners)):
                sock.close()
            uvloop.run(work(self._settings, self._board, number, tls, channel))
            status = 0
        except Error as error:
            log.error("%s", error)
        except BaseException:
            log.exception("a worker failed")
        finally:
            # What the supervisor is to clean up, such as its Unix socket, must stay.
            os._exit(status)

    async def _supervise(self, notifier: Notifier, watcher: asyncio.Task[None]) -> None:
        is_ready = False
        while not self._stopping:
            if watcher.done():
                watcher.result()
            for child in self._children:
                if child.has_exited():
                    raise WorkerDied(
                        f"the worker with process id {child.process_id} {_fate(child)}, so the "
                        "proxy has stopped. Start it again."
                    )
            if all(child.counts[Count.CHORES] > child.chores for child in self._children):
                for child in self._children:
                    child.chores = child.counts[Count.CHORES]
                if not is_ready:
                    for listener in self._listeners:
                        listener.announce()
                        self._listen(listener)
                    notifier.ready()
                    is_ready = True
                notifier.alive()
            await asyncio.sleep(CHORE_PERIOD_S)

    def _listen(self, listener: Listener) -> None:
        if listener.sock.fileno() >= 0:
            listener.sock.setblocking(False)
            asyncio.get_running_loop().add_reader(listener.sock.fileno(), self._accept, listener)

    def _accept(self, listener: Listener) -> None:
        for _ in range(ACCEPT_BURST):
            try:
                sock, _ = listener.sock.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                log.warning("cannot accept a connection: %s", error.strerror)
                self._pause(listener, None)
                return
            if not self._place(sock, listener.has_tls):
                self._pause(listener, sock)
                return

    def _pause(self, listener: Listener, waiting: socket.socket | None) -> None:
        """Leaves further clients in the backlog, until a worker has taken the one that waits."""
        loop = asyncio.get_running_loop()

        def resume() -> None:
            if waiting and not self._place(waiting, listener.has_tls):
                loop.call_later(CHORE_PERIOD_S / 10, resume)
            else:
                self._listen(listener)

        loop.remove_reader(listener.sock.fileno())
        loop.call_later(CHORE_PERIOD_S / 10 if waiting else CHORE_PERIOD_S, resume)

    def _place(self, sock: socket.socket, has_tls: bool) -> bool:
        is_refused = sum(c.connections for c in self._children) >= self._settings.max_connections
        for child in sorted(self._children, key=lambda child: child.connections):
            if hand_over(child.channel, sock, has_tls, is_refused):
                child.handed += not is_refused
                sock.close()
                return True
        return False

    def _signal_all(self, number: int) -> None:
        for child in self._children:
            if not child.has_exited():
                os.kill(child.process_id, number)

    async def _stop_all(self) -> None:
        for sock, _ in self._listeners:
            asyncio.get_running_loop().remove_reader(sock.fileno())
            sock.close()
        for child in self._children:
            child.channel.close()
        deadline = monotonic() + drain_s(self._settings) + EXIT_S
        while not all(child.has_exited() for child in self._children):
            if monotonic() >= deadline:
                self._signal_all(signal.SIGKILL)
            await asyncio.sleep(CHORE_PERIOD_S / 10)


def _fate(child: _Child) -> str:
    status = child.status or 0
    return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
