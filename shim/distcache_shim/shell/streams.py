"""The TCP connections that carry what does not fit a datagram."""

from __future__ import annotations

import selectors
import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from distcache_core.wire import LENGTH

MAX_STREAMS = 512
BUFFERED_FRAMES = 4
"""All streams together may buffer this many of the largest frames, and at least 64 MiB."""
LEAST_BUFFER_BYTES = 64 << 20
IDLE_S = 60.0
STALLED_S = 20.0
CHUNK_BYTES = 1 << 18


@dataclass
class _Stream:
    number: int
    sock: socket.socket
    expires_at: float
    incoming: bytearray = field(default_factory=bytearray)
    outgoing: memoryview = field(default_factory=lambda: memoryview(b""))
    answering: bool = False


class Streams:
    """Each stream has one request under way at a time, so a slow reader holds one reply.

    A stream that passes a limit is closed; its client tries again on a new one.
    """

    def __init__(
        self,
        listener: socket.socket,
        selector: selectors.BaseSelector,
        on_frame: Callable[[bytes, int, float], bool],
    ) -> None:
        self.max_frame_bytes = 0
        self._listener = listener
        self._selector = selector
        self._on_frame = on_frame
        self._streams: dict[int, _Stream] = {}
        self._numbers = count()
        self._buffered_bytes = 0
        selector.register(listener, selectors.EVENT_READ, self._accept)

    def __len__(self) -> int:
        return len(self._streams)

    def send(self, number: int, message: bytes, now: float) -> None:
        stream = self._streams.get(number)
        if stream and stream.answering and not stream.outgoing:
            stream.outgoing = memoryview(LENGTH.pack(len(message)) + message)
            if self._charge(stream, len(stream.outgoing)):
                self._write(stream, now)

    def expire(self, now: float) -> None:
        for stream in [s for s in self._streams.values() if s.expires_at <= now]:
            self._close(stream)

    def close(self) -> None:
        self.expire(float("inf"))

    def _accept(self, now: float) -> None:
        try:
            sock, _ = self._listener.accept()
        except OSError:
            return
        if len(self._streams) >= MAX_STREAMS:
            self._close(min(self._streams.values(), key=lambda s: (s.answering, s.expires_at)))
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream = _Stream(next(self._numbers), sock, now + IDLE_S)
        self._streams[stream.number] = stream
        self._selector.register(sock, selectors.EVENT_READ, partial(self._read, stream))

    def _read(self, stream: _Stream, now: float) -> None:
        try:
            chunk = stream.sock.recv(CHUNK_BYTES)
        except BlockingIOError:
            return
        except OSError:
            chunk = b""
        if not chunk or stream.answering:
            self._close(stream)
            return
        if not stream.incoming:
            stream.expires_at = now + STALLED_S
        stream.incoming += chunk
        if not self._charge(stream, len(chunk)) or len(stream.incoming) < LENGTH.size:
            return
        size = int.from_bytes(stream.incoming[: LENGTH.size])
        if size > self.max_frame_bytes or len(stream.incoming) > LENGTH.size + size:
            self._close(stream)
        elif len(stream.incoming) == LENGTH.size + size:
            frame = bytes(memoryview(stream.incoming)[LENGTH.size :])
            self._buffered_bytes -= len(stream.incoming)
            stream.incoming, stream.answering = bytearray(), True
            if not self._on_frame(frame, stream.number, now):
                self._close(stream)

    def _write(self, stream: _Stream, now: float) -> None:
        try:
            sent = stream.sock.send(stream.outgoing)
        except BlockingIOError:
            sent = 0
        except OSError:
            self._close(stream)
            return
        stream.outgoing = stream.outgoing[sent:] or memoryview(b"")
        self._buffered_bytes -= sent
        if stream.outgoing:
            self._selector.modify(stream.sock, selectors.EVENT_WRITE, partial(self._write, stream))
        else:
            stream.answering, stream.expires_at = False, now + IDLE_S
            self._selector.modify(stream.sock, selectors.EVENT_READ, partial(self._read, stream))

    def _charge(self, stream: _Stream, size: int) -> bool:
        self._buffered_bytes += size
        if self._buffered_bytes <= max(BUFFERED_FRAMES * self.max_frame_bytes, LEAST_BUFFER_BYTES):
            return True
        self._close(stream)
        return False

    def _close(self, stream: _Stream) -> None:
        if self._streams.pop(stream.number, None):
            self._buffered_bytes -= len(stream.incoming) + len(stream.outgoing)
            self._selector.unregister(stream.sock)
            stream.sock.close()
