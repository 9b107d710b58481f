"""Tells systemd that a service is ready, alive or stopping. Without systemd it does nothing."""

import os
import socket
import time


class Notifier:
    """Call `ready` once, `alive` from the main loop as often as it turns, and `stopping` last."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        limit_us = os.environ.get("WATCHDOG_USEC", "")
        watched = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._period_s = int(limit_us) / 4e6 if watched and limit_us.isdecimal() else None
        self._due = 0.0

    def ready(self) -> None:
        self._send("READY=1")

    def alive(self) -> None:
        if self._period_s is not None and (now := time.monotonic()) >= self._due:
            self._due = now + self._period_s
            self._send("WATCHDOG=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, message: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.settimeout(1.0)
                manager.sendto(message.encode(), self._address)
        except OSError:
            # A manager that does not hear from us acts on that; there is nobody else to tell.
            pass
