"""The sockets on which the tasks of one event loop run their calls."""

from __future__ import annotations

import asyncio
import select
import socket
from collections.abc import Callable
from time import monotonic

from distcache._base import (
    CALLS_IN_FLIGHT,
    MAX_IDLE_STREAMS,
    RECEIVE_BYTES,
    STREAM_CONNECT_S,
    explain,
    request_ids,
)
from distcache._call import Call, Result
from distcache._errors import ResponseError, Unavailable
from distcache_core.bursts import BurstSender
from distcache_core.errors import Error
from distcache_core.wire import LENGTH, STREAM_PORT

MAX_CALLS = 16 * CALLS_IN_FLIGHT
"""More than a socket's share, so that calls that wait on a dead server do not hold up the rest."""
MAX_BUSY_STREAMS = 64


def watch(sock: socket.socket, on_readable: Callable[[], None]) -> select.epoll:
    """`add_reader` by way of an epoll, which is what to remove and close.

    uvloop stops watching a socket for good at its first error, and one ICMP message is an error.
    """
    watcher = select.epoll()
    watcher.register(sock, select.EPOLLIN)
    asyncio.get_running_loop().add_reader(watcher.fileno(), on_readable)
    return watcher


class AsyncChannel:
    def __init__(self, sock: socket.socket, max_frame_bytes: int, tally: list[int]) -> None:
        self.ids = request_ids()
        self._sock = sock
        self._bursts = BurstSender(sock)
        self._max_frame_bytes = max_frame_bytes
        self._tally = tally
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[int, tuple[Call, asyncio.Future[None]]] = {}
        self._room = asyncio.Semaphore(MAX_CALLS)
        self._stream_room = asyncio.Semaphore(MAX_BUSY_STREAMS)
        self._idle_streams: list[tuple[str, socket.socket]] = []
        self._watcher = watch(sock, self._on_readable)

    def close(self) -> None:
        self._loop.remove_reader(self._watcher.fileno())
        self.abandon()
        for _, woken in self._waiting.values():
            _wake(woken)

    def abandon(self) -> None:
        """Closes the sockets and leaves the loop alone: it is closed, or a parent process's."""
        self._watcher.close()
        self._sock.close()
        while self._idle_streams:
            self._idle_streams.pop()[1].close()

    async def run(self, call: Call, streams: bool = True) -> Result:
        """With `streams` off it returns early, the call not done, when that needs a stream."""
        await self._admit(call)
        try:
            while not call.done:
                if call.stream_to and not streams:
                    return None
                if call.due_at <= monotonic():
                    await self._send(call)
                else:
                    await self._wait(call)
        finally:
            self._room.release()
        self._tally[call.layer] += 1
        return call.result

    async def _admit(self, call: Call) -> None:
        if not self._room.locked():
            await self._room.acquire()
            return
        try:
            async with asyncio.timeout(call.deadline - monotonic()):
                await self._room.acquire()
        except TimeoutError:
            raise Unavailable(f"timed out behind {MAX_CALLS} other calls in flight") from None

    async def _send(self, call: Call) -> None:
        if self._sock.fileno() < 0:
            call.failed("the client was closed")
            call.deadline = monotonic()
        message, *parts = (
            [call.message(monotonic())] if call.stream_to else call.datagrams(monotonic())
        )
        try:
            if call.stream_to:
                async with asyncio.timeout(call.deadline - monotonic()), self._stream_room:
                    call.receive(await self._exchange(call.stream_to, message), monotonic())
            elif parts:
                # So many tasks' replies at once would overflow the socket's buffer.
                self._on_readable(call)
                self._bursts.send([message, *parts])
            else:
                self._sock.send(message)
        except OSError as error:
            call.failed(f"sending to {call.stream_to or 'the fabric'}: {explain(error)}")

    async def _wait(self, call: Call) -> None:
        woken = self._loop.create_future()
        self._waiting[call.request_id] = call, woken
        timer = self._loop.call_later(call.due_at - monotonic(), _wake, woken)
        try:
            await woken
        finally:
            timer.cancel()
            del self._waiting[call.request_id]

    def _on_readable(self, running: Call | None = None) -> None:
        """`running` is a call that is not waiting, and may have replies under way."""
        for _ in range(MAX_CALLS):
            try:
                reply = self._sock.recv(RECEIVE_BYTES)
            except OSError:
                return
            request_id = int.from_bytes(reply[4:12])
            if running and running.request_id == request_id:
                running.receive(reply, monotonic())
            elif waiting := self._waiting.get(request_id):
                call, woken = waiting
                try:
                    call.receive(reply, now := monotonic())
                except Error as error:
                    if not woken.done():
                        woken.set_exception(error)
                else:
                    if call.done or call.due_at <= now:
                        _wake(woken)

    async def _exchange(self, address: str, message: bytes) -> bytes:
        stream = await self._take_stream(address)
        try:
            await self._loop.sock_sendall(stream, LENGTH.pack(len(message)) + message)
            size = int.from_bytes(await self._read_exactly(stream, LENGTH.size))
            if size > self._max_frame_bytes:
                raise ResponseError(f"a reply of {size} bytes is over max_value_bytes")
            reply = await self._read_exactly(stream, size)
        except BaseException:
            stream.close()
            raise
        self._idle_streams.append((address, stream))
        if len(self._idle_streams) > MAX_IDLE_STREAMS or self._sock.fileno() < 0:
            self._idle_streams.pop(0)[1].close()
        return reply

    async def _take_stream(self, address: str) -> socket.socket:
        for index, (peer, _) in enumerate(self._idle_streams):
            if peer == address:
                return self._idle_streams.pop(index)[1]
        stream = socket.socket()
        try:
            stream.setblocking(False)
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            async with asyncio.timeout(STREAM_CONNECT_S):
                await self._loop.sock_connect(stream, (address, STREAM_PORT))
        except BaseException:
            stream.close()
            raise
        return stream

    async def _read_exactly(self, stream: socket.socket, size: int) -> bytes:
        buffer = bytearray(size)
        rest = memoryview(buffer)
        while rest:
            got = await self._loop.sock_recv_into(stream, rest)
            if not got:
                raise ConnectionError("the shim closed the connection")
            rest = rest[got:]
        return bytes(buffer)


def _wake(woken: asyncio.Future[None]) -> None:
    if not woken.done():
        woken.set_result(None)
