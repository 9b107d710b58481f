"""Lends connections that send one GET at a time to the loop in `_express.c`.

For such a client the interpreter would cost as much as the kernel. The loop reads and writes the
socket itself, and hands the connection back at the first thing that is not a plain GET.
"""

from __future__ import annotations

import asyncio
import select
from collections.abc import Callable

from distcache._base import request_ids
from distcache._call import FIRST_RETRY_S
from distcache_proxy.fleet import Fleet

try:
    from distcache_proxy import _express
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

IDLE_S = 1.0
"""After this long a connection gives its seat up to others."""

Leaver = tuple[int, bytes, bytes]
"""A descriptor, what is still to be written to it, and what was read from it and not answered."""


class Express:
    def __init__(self, fleet: Fleet) -> None:
        self.answered = 0
        self._fleet = fleet
        self._loop = asyncio.get_running_loop()
        self._workspace = bytearray(_express.WORKSPACE_BYTES)
        self._sock = fleet.open_socket()
        self._first_id = next(request_ids())
        self._seated: dict[int, Callable[[bytes, bytes], None]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._epoll = select.epoll()
        self._epoll.register(self._sock, select.EPOLLIN)
        self._loop.add_reader(self._epoll.fileno(), self._turn)

    def close(self) -> None:
        self._loop.remove_reader(self._epoll.fileno())
        self._epoll.close()
        self._sock.close()

    def seat(self, descriptor: int, protocol: int, back: Callable[[bytes, bytes], None]) -> bool:
        """If there is room. Until `back` is called, nobody else may use the socket."""
        if not _express.take_seat(self._workspace, descriptor, protocol == 3):
            return False
        self._epoll.register(descriptor, select.EPOLLIN)
        self._seated[descriptor] = back
        self._timer = self._timer or self._loop.call_later(FIRST_RETRY_S, self._on_time)
        return True

    def recall(self, descriptor: int) -> None:
        leavers: list[Leaver] = []
        _express.clear_seats(self._workspace, descriptor, FIRST_RETRY_S, IDLE_S, leavers)
        self._hand_back(leavers)

    def _turn(self) -> None:
        fleet, leavers = self._fleet, list[Leaver]()
        descriptors = self._epoll.fileno(), self._sock.fileno()
        try:
            self.answered += _express.turn(
                self._workspace, *descriptors, fleet.keyed, self._first_id, fleet.tally, leavers
            )
        finally:
            self._hand_back(leavers)

    def _on_time(self) -> None:
        # Replies that came while the loop was busy are not late.
        self._turn()
        self.recall(-1)
        self._timer = self._loop.call_later(FIRST_RETRY_S, self._on_time) if self._seated else None

    def _hand_back(self, leavers: list[Leaver]) -> None:
        for descriptor, _, _ in leavers:
            self._epoll.unregister(descriptor)
        for descriptor, unsent, unread in leavers:
            self._seated.pop(descriptor)(unsent, unread)
