"""Passes accepted connections from the supervisor to a worker, over a pair of sockets."""

from __future__ import annotations

import asyncio
import ctypes
import os
import signal
import socket
import ssl
from contextlib import closing

from distcache_proxy.counts import Board, Count
from distcache_proxy.settings import Settings
from distcache_proxy.worker import Worker

STOP_SIGNALS = signal.SIGTERM, signal.SIGINT
SIGNALS = *STOP_SIGNALS, signal.SIGHUP
"""They are blocked in each process from before the fork until it can deal with them."""

_PR_SET_PDEATHSIG = 1
_BURST = 64


def open_channel() -> tuple[socket.socket, socket.socket]:
    ends = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    for end in ends:
        end.setblocking(False)
    return ends


def hand_over(channel: socket.socket, sock: socket.socket, has_tls: bool, is_refused: bool) -> bool:
    """Whether the channel took it. The caller closes its own socket in either case."""
    try:
        socket.send_fds(channel, [bytes([has_tls, is_refused])], [sock.fileno()])
    except OSError:
        return False
    return True


async def work(
    settings: Settings,
    board: Board,
    number: int,
    tls: ssl.SSLContext | None,
    channel: socket.socket,
) -> None:
    """Serves what comes over the channel, and drains when the supervisor closes that."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, *map(ctypes.c_ulong, (signal.SIGKILL, 0, 0, 0)))
    if os.getppid() != board.process_id:
        return
    loop = asyncio.get_running_loop()

    def receive() -> None:
        for _ in range(_BURST):
            try:
                message, descriptors, _, _ = socket.recv_fds(channel, 2, 1)
            except BlockingIOError:
                return
            if not message:
                loop.remove_reader(channel.fileno())
                worker.stopping.set()
                return
            has_tls, is_refused = map(bool, message)
            if descriptors:
                worker.adopt(socket.socket(fileno=descriptors[0]), has_tls, is_refused)
            else:
                # The process may open no more files, so the kernel has closed it.
                worker.shared.counts[Count.ENDED] += not is_refused

    with closing(Worker(settings, board, number, tls)) as worker:
        await worker.start()
        # Whichever of its processes is told to stop, the proxy stops as a whole.
        for stop in STOP_SIGNALS:
            loop.add_signal_handler(stop, os.kill, board.process_id, stop)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        loop.add_reader(channel.fileno(), receive)
        await worker.serve()
        await worker.drain()
