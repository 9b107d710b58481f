"""The `xdp` engine: the program in the kernel, as native XDP on each port's interface."""

import contextlib
import ctypes
import errno
import mmap
import os
import select
import socket
import threading
import time
from array import array

from distcache_softswitch import abi
from distcache_softswitch.device import DIGEST_QUEUE_RECORDS, Program
from distcache_softswitch.engines import bpf
from distcache_softswitch.engines.base import BaseDevice, split_frames
from distcache_softswitch.errors import EngineError

_XDP_PASS, _XDP_TX = 2, 3
_DUMMY_FRAME = bytes(abi.MIN_FRAME_BYTES)
_DRAIN_TIMEOUT_S = 10.0
_EXTRA_FRAMES_BATCH = 256
_ATTACH_HINTS = {
    errno.EBUSY: "it already has an XDP program",
    errno.EEXIST: "it already has an XDP program",
    errno.EOPNOTSUPP: "its driver has no native XDP; use the user engine",
    errno.ERANGE: "the MTU of the link is too large for XDP",
}


class XdpDevice(BaseDevice):
    def __init__(self, program: Program, pipes: int) -> None:
        super().__init__(program, pipes)
        self._cpus = bpf.library().libbpf_num_possible_cpus()
        if not 0 < self._cpus <= abi.MAX_CPUS:
            raise EngineError(f"the xdp engine needs a known number of CPUs, up to {abi.MAX_CPUS}")
        with contextlib.ExitStack() as resources:
            loaded = bpf.Object(program.binary, {"pipes": pipes})
            resources.callback(loaded.close)

            def ring(name: str, batch_records: int) -> bpf.Ring:
                opened = bpf.Ring(loaded.map_fd(name), batch_records)
                return resources.enter_context(contextlib.closing(opened))

            self._digests = ring("digests", DIGEST_QUEUE_RECORDS)
            self._extra_frames = ring("extra_frames", _EXTRA_FRAMES_BATCH)
            self._extra_injected = ring("extra_injected", abi.MAX_PASSES)
            self._wake = os.eventfd(0)
            resources.callback(os.close, self._wake)
            memory = mmap.mmap(loaded.map_fd(".bss"), ctypes.sizeof(abi.XdpShared))
            self._memory = resources.enter_context(memory)
            self._shared = abi.XdpShared.from_address(
                ctypes.addressof(ctypes.c_char.from_buffer(memory))
            )
            self._ports_fd = loaded.map_fd("ports")
            self._forward_fd = loaded.program_fd("forward")
            self._injector = bpf.Runner(self._forward_fd, abi.MAX_FRAME_BYTES)
            self._control = bpf.Runner(loaded.program_fd("control"), len(_DUMMY_FRAME))
            self._links: dict[int, int] = {}
            self._sender: threading.Thread | None = None
            self._unsent = 0
            self._start(self._shared.settings)
            self._resources = resources.pop_all()

    def _request(
        self, kind: int, gress: int, pipe_mask: int, steps: int, **staged: "bytes | array[int]"
    ) -> None:
        """`staged` is what to put in the members of `abi.XdpShared` first."""
        for member, content in staged.items():
            start, data = getattr(abi.XdpShared, member).offset, bytes(content)
            self._memory[start : start + len(data)] = data
        self._shared.request[:] = kind, gress, pipe_mask, steps, 0
        if self._control.run(_DUMMY_FRAME) != _XDP_PASS:
            raise EngineError(f"{self.program.name}'s control program refused an offset")

    def _write_steps(
        self, gress: int, pipe_mask: int, offsets: "array[int]", sizes: "array[int]", data: bytes
    ) -> None:
        kind, steps = abi.REQUEST_WRITE, len(offsets)
        self._request(kind, gress, pipe_mask, steps, offsets=offsets, sizes=sizes, transfer=data)

    def fill(
        self, gress: int, offset: int, size: int, cell: bytes, pipe: int | None = None
    ) -> None:
        chunk, chunks = cell * (abi.CHUNK_BYTES // len(cell)), -(-size // abi.CHUNK_BYTES)
        first, pipe_mask = array("I", [offset]), self._pipe_mask(pipe)
        self._request(abi.REQUEST_FILL, gress, pipe_mask, chunks, offsets=first, transfer=chunk)

    def _read_steps(self, gress: int, offsets: "array[int]", size: int) -> bytes:
        steps, every_pipe = len(offsets), self._pipe_mask(None)
        sizes = array("I", [size]) * steps
        self._request(abi.REQUEST_READ, gress, every_pipe, steps, offsets=offsets, sizes=sizes)
        start = abi.XdpShared.transfer.offset
        return self._memory[start : start + self.pipes * steps * size]

    def _drain(self) -> None:
        if not self._sender:
            return
        deadline = time.monotonic() + _DRAIN_TIMEOUT_S
        for passages in self._shared.passages[: self._cpus]:
            seen = passages[0]
            while seen & 1 and passages[0] == seen:
                if time.monotonic() > deadline:
                    raise EngineError("a CPU has stalled with a packet in the pipeline")
                os.sched_yield()

    def _inject(self, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        self._shared.injected_port = port
        sent = self._injector.run(frame) == _XDP_TX
        first = [(self._shared.injected_port, self._injector.output())] if sent else []
        return first + split_frames(self._extra_injected.take())

    def _await(self, ring: bpf.Ring, timeout_s: float | None) -> bool:
        """Waits for a record. Returns False once the device is closing."""
        poll = select.poll()
        poll.register(ring.fd, select.POLLIN)
        poll.register(self._wake, select.POLLIN)
        return self._wake not in dict(poll.poll(None if timeout_s is None else timeout_s * 1000))

    def _take_digests(self, timeout_s: float) -> bytes:
        self._await(self._digests, timeout_s)
        return self._digests.take()

    def _send_extra_frames(self) -> None:
        with contextlib.ExitStack() as resources:
            link = None
            while self._await(self._extra_frames, None):
                for port, frame in split_frames(self._extra_frames.take()):
                    try:
                        link = link or resources.enter_context(
                            socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
                        )
                        link.sendto(frame, socket.MSG_DONTWAIT, (self._interfaces[port][0], 0))
                    except (OSError, KeyError):
                        self._unsent += 1

    def drops(self) -> dict[str, int]:
        drops = super().drops()
        drops["send_failed"] += self._unsent
        return drops

    def _attach(self, port: int, interface: str, ifindex: int) -> None:
        bpf.map_set(self._ports_fd, ifindex, port)
        try:
            self._links[port] = bpf.attach_native(self._forward_fd, ifindex)
        except OSError as error:
            bpf.map_set(self._ports_fd, ifindex, None)
            hint = _ATTACH_HINTS.get(error.errno or 0, error.strerror)
            raise OSError(error.errno, hint) from error
        if not self._sender:
            self._sender = threading.Thread(
                target=self._send_extra_frames, name=f"{self.program.name}-copies", daemon=True
            )
            self._sender.start()

    def _detach(self, port: int, ifindex: int) -> None:
        os.close(self._links.pop(port))
        bpf.map_set(self._ports_fd, ifindex, None)

    def _stop(self) -> None:
        os.eventfd_write(self._wake, 1)
        if self._sender:
            self._sender.join()

    def _free(self) -> None:
        del self._shared
        self._resources.close()
