"""Hears from the kernel when an interface of this network namespace changes."""

import os
import select
import socket
import threading
from collections.abc import Callable
from contextlib import suppress

_RTMGRP_LINK = 1


class LinkWatch:
    """Calls `changed` on a thread of its own, until `close`. Raises OSError without netlink."""

    def __init__(self, changed: Callable[[], object]) -> None:
        self._changed = changed
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _RTMGRP_LINK))
        self._wake = os.eventfd(0)
        self._thread = threading.Thread(target=self._watch, name="links", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """May be repeated."""
        if self._thread.is_alive():
            os.eventfd_write(self._wake, 1)
            self._thread.join()
            self._socket.close()
            os.close(self._wake)

    def _watch(self) -> None:
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        poll.register(self._wake, select.POLLIN)
        while self._wake not in dict(poll.poll()):
            # What a message says does not matter, nor whether the socket has overflowed.
            with suppress(OSError):
                while self._socket.recv(1, socket.MSG_DONTWAIT):
                    continue
            self._changed()
