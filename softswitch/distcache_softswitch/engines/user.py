"""The `user` engine: the program as a shared library in this process, with packet sockets."""

import contextlib
import ctypes
import functools
import mmap
import os
import select
import socket
import struct
import threading
from array import array
from ctypes import c_int, c_uint64, c_void_p
from pathlib import Path

from distcache_softswitch import abi
from distcache_softswitch.device import Program
from distcache_softswitch.engines.base import BaseDevice, split_frames
from distcache_softswitch.errors import EngineError

_ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_ADD_MEMBERSHIP = 1
_PACKET_MR_PROMISC = 1
_PACKET_AUXDATA = 8
_PACKET_IGNORE_OUTGOING = 23
_SOCKET_BUFFER_BYTES = 4 << 20
_OUTPUT_BYTES = abi.MAX_PASSES * (abi.FRAME_HEADER.size + abi.MAX_FRAME_BYTES)

_PROTOTYPES = {
    "bytes": (c_uint64,),
    "open": (None, c_void_p, c_void_p),
    "stop": (None, c_void_p),
    "write": (None, c_void_p, c_uint64, c_uint64, c_void_p, c_void_p, c_void_p),
    "fill": (None, c_void_p, c_uint64, c_uint64, c_void_p, c_uint64),
    "read": (None, c_void_p, c_uint64, c_void_p, c_uint64, c_void_p),
    "inject": (c_uint64, c_void_p, c_uint64, c_void_p, c_uint64, c_void_p),
    "await_digests": (c_uint64, c_void_p, c_uint64),
    "take_digests": (c_uint64, c_void_p, c_void_p, c_uint64),
    "cable": (c_int, c_void_p, c_int, c_uint64, c_int),
    "forward": (None, c_void_p, c_int, c_int),
}


@functools.cache
def _load(path: Path) -> ctypes.CDLL:
    """A library has no state of its own, so all of a program's devices share it."""
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise EngineError(f"the built program cannot be loaded: {error}") from error
    for name, (result, *arguments) in _PROTOTYPES.items():
        function = getattr(library, f"engine_{name}")
        function.restype, function.argtypes = result, arguments
    return library


class UserDevice(BaseDevice):
    def __init__(self, program: Program, pipes: int) -> None:
        super().__init__(program, pipes)
        self._c = _load(program.binary)
        self._output_at = -(-self._c.engine_bytes() // 64) * 64
        pipes_at = self._output_at + _OUTPUT_BYTES
        size = pipes_at + pipes * program.layout["pipe_bytes"]
        try:
            self._memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
        except OSError as error:
            raise EngineError(f"{program.name} needs {size} bytes: {error.strerror}") from error
        # A huge page would turn the first touch of a cell into 2 MiB.
        with contextlib.suppress(OSError):
            self._memory.madvise(mmap.MADV_NOHUGEPAGE)
        self._engine = ctypes.addressof(ctypes.c_char.from_buffer(self._memory))
        self._c.engine_open(self._engine, self._engine + pipes_at)
        self._sockets: dict[int, socket.socket] = {}
        self._forwarder: tuple[threading.Thread, select.epoll, int] | None = None
        self._start(abi.Settings.from_address(self._engine))

    def _write_steps(
        self, gress: int, pipe_mask: int, offsets: "array[int]", sizes: "array[int]", data: bytes
    ) -> None:
        steps = len(offsets)
        self._c.engine_write(self._engine, pipe_mask, steps, bytes(offsets), bytes(sizes), data)

    def fill(
        self, gress: int, offset: int, size: int, cell: bytes, pipe: int | None = None
    ) -> None:
        chunk, chunks = cell * (abi.CHUNK_BYTES // len(cell)), -(-size // abi.CHUNK_BYTES)
        self._c.engine_fill(self._engine, self._pipe_mask(pipe), offset, chunk, chunks)

    def _read_steps(self, gress: int, offsets: "array[int]", size: int) -> bytes:
        data = ctypes.create_string_buffer(self.pipes * len(offsets) * size)
        self._c.engine_read(self._engine, len(offsets), bytes(offsets), size, data)
        return data.raw

    def _drain(self) -> None:
        if self._forwarder:
            # A packet holds the engine's one lock from port to port.
            self._c.engine_write(self._engine, 0, 0, None, None, None)

    def _inject(self, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        start = self._output_at
        used = self._c.engine_inject(self._engine, port, frame, len(frame), self._engine + start)
        return split_frames(self._memory[start : start + used])

    def _take_digests(self, timeout_s: float) -> bytes:
        count = self._c.engine_await_digests(self._engine, int(timeout_s * 1e9))
        if not count:
            return b""
        records = ctypes.create_string_buffer(count * abi.DIGEST.size)
        self._c.engine_take_digests(self._engine, records, count)
        return records.raw

    def _attach(self, port: int, interface: str, ifindex: int) -> None:
        try:
            link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        except PermissionError as error:
            raise EngineError(
                f"port {port} needs CAP_NET_RAW to use {interface}. "
                "Run as root, or in a user namespace that owns the interface."
            ) from error
        with contextlib.ExitStack() as on_failure:
            on_failure.enter_context(link)
            link.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
            link.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
            membership = struct.pack("iHH8x", ifindex, _PACKET_MR_PROMISC, 0)
            link.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, membership)
            for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                link.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER_BYTES)
            link.bind((interface, _ETH_P_ALL))
            if code := self._c.engine_cable(self._engine, self._epoll(), port, link.fileno()):
                raise OSError(code, os.strerror(code))
            on_failure.pop_all()
        self._sockets[port] = link

    def _epoll(self) -> int:
        """What the forwarding thread waits on. The thread starts with the first port."""
        if not self._forwarder:
            epoll, wake = select.epoll(), os.eventfd(0)
            thread = threading.Thread(
                target=lambda: self._c.engine_forward(self._engine, epoll.fileno(), wake),
                name=f"{self.program.name}-forwarding",
                daemon=True,
            )
            thread.start()
            self._forwarder = (thread, epoll, wake)
        return self._forwarder[1].fileno()

    def _detach(self, port: int, ifindex: int) -> None:
        self._c.engine_cable(self._engine, self._epoll(), port, -1)
        self._sockets.pop(port).close()

    def _stop(self) -> None:
        self._c.engine_stop(self._engine)
        if self._forwarder:
            thread, epoll, wake = self._forwarder
            os.eventfd_write(wake, 1)
            thread.join()
            epoll.close()
            os.close(wake)

    def _free(self) -> None:
        self._memory.close()
