"""Sends many datagrams for the price of few."""

from __future__ import annotations

import errno
import socket
from collections.abc import Sequence
from struct import Struct

# Python before 3.12 does not name the option. A kernel takes 64 segments, and 64 KiB in all.
UDP_SEGMENT = 103
MAX_SEGMENTS = 64
MAX_BURST_BYTES = 60_000
_SEGMENT_SIZE = Struct("H")
_UNSUPPORTED = (errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EOPNOTSUPP)


class BurstSender:
    """Hands datagrams of one length to the kernel together, which cuts them apart only at the
    device. Where the kernel or the device cannot, they go one by one.

    Datagrams of different lengths may leave in another order. One that cannot be sent is lost,
    as it could be on the way.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._segmenting = True

    def send(self, messages: Sequence[bytes], peer: tuple[str, int] | None = None) -> None:
        if len(messages) == 1:
            self._send_alike(messages, peer)
            return
        by_length: dict[int, list[bytes]] = {}
        for message in messages:
            by_length.setdefault(len(message), []).append(message)
        for length, alike in by_length.items():
            step = min(MAX_SEGMENTS, MAX_BURST_BYTES // length)
            for at in range(0, len(alike), step):
                self._send_alike(alike[at : at + step], peer)

    def _send_alike(self, messages: Sequence[bytes], peer: tuple[str, int] | None) -> None:
        if self._segmenting and len(messages) > 1:
            option = socket.IPPROTO_UDP, UDP_SEGMENT, _SEGMENT_SIZE.pack(len(messages[0]))
            try:
                self._sock.sendmsg([b"".join(messages)], [option], 0, peer)
                return
            except OSError as error:
                self._segmenting = error.errno not in _UNSUPPORTED
        for message in messages:
            try:
                self._sock.sendto(message, peer) if peer else self._sock.send(message)
            except OSError:
                continue
