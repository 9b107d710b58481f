"""The control plane that both engines share. An engine supplies memory, ports and packets."""

import fcntl
import socket
import struct
import threading
import time
from abc import abstractmethod
from array import array
from collections.abc import Mapping, Sequence
from operator import add
from typing import Any

from distcache_softswitch import abi, device
from distcache_softswitch.device import Columns, Count, Device, Digest, Key, Policing, Program
from distcache_softswitch.engines.records import checked, pack, pack_many, unpack, unpack_many
from distcache_softswitch.engines.tables import Step, Table
from distcache_softswitch.errors import EngineError, InvalidArgumentError

# A longer wait for digests is cut into these, so that Python can run signal handlers.
_LONGEST_SLEEP_S = 0.5
_SIOCGIFFLAGS = 0x8913
_IFF_UP_AND_RUNNING = 0x41
_IFREQ = struct.Struct("16sH22x")


class _Session:
    """Serialises calls and refuses them after `close`."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.closed = False

    def __enter__(self) -> None:
        self.lock.acquire()
        if self.closed:
            self.lock.release()
            raise EngineError("the device is closed")

    def __exit__(self, *exception: object) -> None:
        self.lock.release()


class BaseDevice(Device):
    _settings: abi.Settings

    def __init__(self, program: Program, pipes: int) -> None:
        self.program = program
        self.pipes = pipes
        self._open = _Session()
        self._polling = threading.Lock()
        self._tables: dict[str, Table] = {}
        self._interfaces: dict[int, tuple[str, int]] = {}
        self._enabled: set[int] = set()
        self._ioctl_socket: socket.socket | None = None

    def _start(self, settings: abi.Settings) -> None:
        """Called by the engine once its memory exists."""
        self._settings = settings
        settings.pipes = self.pipes
        settings.clock_origin = time.monotonic_ns()
        for name, register in self.program.layout["registers"].items():
            if any(register["initial"].values()):
                self.register_clear(name)

    def write(self, gress: int, steps: Sequence[Step], pipe: int | None = None) -> None:
        """That of tables.Memory."""
        pipe_mask = self._pipe_mask(pipe)
        for first in range(0, len(steps), abi.MAX_STEPS):
            offsets, pieces = zip(*steps[first : first + abi.MAX_STEPS], strict=True)
            sizes = array("I", map(len, pieces))
            self._write_steps(gress, pipe_mask, array("I", offsets), sizes, b"".join(pieces))

    def _read(self, gress: int, offset: int, size: int) -> list[bytes]:
        return self._read_many(gress, [offset], size)

    def _read_many(self, gress: int, offsets: Sequence[int], size: int) -> list[bytes]:
        """For each pipe, its bytes at the offsets, each as they are between two packets."""
        found = [b""] * self.pipes
        for first in range(0, len(offsets), abi.MAX_STEPS):
            some = array("I", offsets[first : first + abi.MAX_STEPS])
            read, share = self._read_steps(gress, some, size), len(some) * size
            for pipe in range(self.pipes):
                found[pipe] += read[pipe * share : (pipe + 1) * share]
        return found

    # What an engine supplies. `fill` is that of tables.Memory.

    @abstractmethod
    def _write_steps(
        self, gress: int, pipe_mask: int, offsets: "array[int]", sizes: "array[int]", data: bytes
    ) -> None:
        """Up to `abi.MAX_STEPS`, whose data lie end to end."""

    @abstractmethod
    def fill(
        self, gress: int, offset: int, size: int, cell: bytes, pipe: int | None = None
    ) -> None: ...

    @abstractmethod
    def _read_steps(self, gress: int, offsets: "array[int]", size: int) -> bytes:
        """Up to `abi.MAX_STEPS`, end to end: all of the first pipe's, and then the next's."""

    @abstractmethod
    def _drain(self) -> None:
        """Returns when every packet that is in the pipeline now has left it."""

    @abstractmethod
    def _attach(self, port: int, interface: str, ifindex: int) -> None: ...

    @abstractmethod
    def _detach(self, port: int, ifindex: int) -> None: ...

    @abstractmethod
    def _inject(self, port: int, frame: bytes) -> list[tuple[int, bytes]]: ...

    @abstractmethod
    def _take_digests(self, timeout_s: float) -> bytes:
        """Records of `abi.DIGEST`. One thread calls it at a time, beside the other methods."""

    @abstractmethod
    def _stop(self) -> None:
        """Wakes `_take_digests`, now and from now on, and ends the engine's thread."""

    @abstractmethod
    def _free(self) -> None: ...

    def close(self) -> None:
        with self._open.lock:
            if self._open.closed:
                return
            self._open.closed = True
            for port in list(self._interfaces):
                self._uncable(port)
            if self._ioctl_socket:
                self._ioctl_socket.close()
            self._stop()
            with self._polling:
                del self._settings
                self._free()

    def _find(self, kind: str, name: str) -> dict[str, Any]:
        found: dict[str, Any] | None = self.program.layout[kind].get(name)
        if found is None:
            raise InvalidArgumentError(f"{name} is not among the {kind} of {self.program.name}")
        return found

    def _table(self, name: str) -> Table:
        if name not in self._tables:
            self._tables[name] = Table(name, self._find("tables", name))
        return self._tables[name]

    def _pipe_mask(self, pipe: int | None) -> int:
        if pipe is None:
            return (1 << self.pipes) - 1
        if not 0 <= pipe < self.pipes:
            raise InvalidArgumentError(f"the switch has {self.pipes} pipes, so no pipe {pipe}")
        return 1 << pipe

    def table_set(
        self, table: str, key: Key, action: str, data: Mapping[str, int], priority: int = 0
    ) -> None:
        with self._open:
            self._table(table).set(self, key, priority, action, data)
            self._drain()

    def table_delete(self, table: str, key: Key, priority: int = 0) -> None:
        with self._open:
            self._table(table).delete(self, key, priority)
            self._drain()

    def table_clear(self, table: str) -> None:
        with self._open:
            self._table(table).clear(self)
            self._drain()

    def table_set_default(self, table: str, action: str, data: Mapping[str, int]) -> None:
        with self._open:
            self._table(table).set_default(self, action, data)
            self._drain()

    def table_reset_default(self, table: str) -> None:
        with self._open:
            self._table(table).reset_default(self)
            self._drain()

    def table_default(self, table: str) -> tuple[str, dict[str, int]]:
        with self._open:
            action, data = self._table(table).default
            return action, dict(data)

    def _cell(self, kind: str, name: str, index: int) -> tuple[dict[str, Any], int]:
        layout = self._find(kind, name)
        if not 0 <= index < layout["size"]:
            raise InvalidArgumentError(f"{name} has {layout['size']} cells, so no index {index}")
        return layout, layout["offset"] + index * layout["cell_bytes"]

    def _read_counts(self, gress: int, offset: int) -> list[Count]:
        cells = self._read(gress, offset, abi.COUNTER.size)
        return [Count(*abi.COUNTER.unpack(cell)) for cell in cells]

    def _write_count(self, name: str, gress: int, at: int, count: Count, pipe: int | None) -> None:
        values = (checked(name, "a count", value, 64) for value in count)
        self.write(gress, [(at, abi.COUNTER.pack(*values))], pipe)
        self._drain()

    def _clear(self, layout: dict[str, Any], cell: bytes, pipe: int | None) -> None:
        size = layout["cell_bytes"] << (layout["size"] - 1).bit_length()
        self.fill(layout["gress"], layout["offset"], size, cell, pipe)
        self._drain()

    def direct_counter_read(self, table: str, key: Key, priority: int = 0) -> list[Count]:
        with self._open:
            found = self._table(table)
            return self._read_counts(found.gress, found.counter_offset(key, priority))

    def direct_counter_write(
        self, table: str, key: Key, count: Count, priority: int = 0, pipe: int | None = None
    ) -> None:
        with self._open:
            found = self._table(table)
            self._write_count(table, found.gress, found.counter_offset(key, priority), count, pipe)

    def counter_read(self, counter: str, index: int) -> list[Count]:
        with self._open:
            layout, offset = self._cell("counters", counter, index)
            return self._read_counts(layout["gress"], offset)

    def counter_write(
        self, counter: str, index: int, count: Count, pipe: int | None = None
    ) -> None:
        with self._open:
            layout, offset = self._cell("counters", counter, index)
            self._write_count(counter, layout["gress"], offset, count, pipe)

    def counter_clear(self, counter: str, pipe: int | None = None) -> None:
        with self._open:
            self._clear(self._find("counters", counter), b"\0", pipe)

    def register_read(self, register: str, index: int) -> list[dict[str, int]]:
        with self._open:
            layout, offset = self._cell("registers", register, index)
            cells = self._read(layout["gress"], offset, layout["cell_bytes"])
            return [unpack(layout["fields"], cell) for cell in cells]

    def register_write(
        self, register: str, index: int, fields: Mapping[str, int], pipe: int | None = None
    ) -> None:
        with self._open:
            layout, offset = self._cell("registers", register, index)
            cell = pack(register, layout["fields"], fields, layout["cell_bytes"])
            self.write(layout["gress"], [(offset, cell)], pipe)
            self._drain()

    def register_clear(self, register: str, pipe: int | None = None) -> None:
        with self._open:
            layout = self._find("registers", register)
            cell = pack(register, layout["fields"], layout["initial"], layout["cell_bytes"])
            self._clear(layout, cell, pipe)

    def table_set_many(self, table: str, keys: Columns, action: str, data: Columns) -> int:
        with self._open:
            count = self._table(table).set_many(self, keys, action, data)
            self._drain()
            return count

    def table_delete_many(self, table: str, keys: Columns) -> int:
        with self._open:
            count = self._table(table).delete_many(self, keys)
            self._drain()
            return count

    def direct_counter_totals(
        self, table: str, keys: Columns
    ) -> tuple[Sequence[int], Sequence[int]]:
        with self._open:
            found = self._table(table)
            first, *others = self._read_many(
                found.gress, found.counter_offsets(keys), abi.COUNTER.size
            )
        words = array("Q", first).tolist()
        for cells in others:
            words = list(map(add, words, array("Q", cells)))
        return words[0::2], words[1::2]

    def _cells(self, register: str, indices: Sequence[int]) -> tuple[dict[str, Any], list[int]]:
        self._cell("registers", register, min(indices, default=0))
        layout, _ = self._cell("registers", register, max(indices, default=0))
        first, size = layout["offset"], layout["cell_bytes"]
        return layout, [first + index * size for index in indices]

    def register_read_many(
        self, register: str, indices: Sequence[int]
    ) -> list[dict[str, Sequence[int]]]:
        with self._open:
            layout, offsets = self._cells(register, indices)
            by_pipe = self._read_many(layout["gress"], offsets, layout["cell_bytes"])
        return [unpack_many(layout["fields"], cells, layout["cell_bytes"]) for cells in by_pipe]

    def register_write_many(
        self, register: str, indices: Sequence[int], fields: Columns, pipe: int | None = None
    ) -> None:
        with self._open:
            layout, offsets = self._cells(register, indices)
            cells = pack_many(
                register, layout["fields"], fields, layout["cell_bytes"], len(offsets)
            )
            self.write(layout["gress"], list(zip(offsets, cells, strict=True)), pipe)
            self._drain()

    def _set_session(self, session: int, word: int) -> None:
        if not 0 < session < device.MIRROR_SESSIONS:
            last = device.MIRROR_SESSIONS - 1
            raise InvalidArgumentError(f"mirror sessions are 1 to {last}, not {session}")
        with self._open:
            self._settings.sessions[session] = word
            self._drain()

    def mirror_set(self, session: int, port: int, max_length: int = 0) -> None:
        self._check_port(port)
        checked(f"mirror session {session}", "max_length", max_length, 16)
        self._set_session(session, abi.SESSION_SET | port << 16 | max_length)

    def mirror_delete(self, session: int) -> None:
        self._set_session(session, 0)

    def _check_port(self, port: int) -> bool:
        """Returns whether it is a recirculation port."""
        pipe, local = divmod(port, device.PORT_NUMBERS_PER_PIPE)
        if not 0 <= pipe < self.pipes or local >= device.LOCAL_PORTS:
            raise InvalidArgumentError(
                f"there is no port {port}: ports are pipe * {device.PORT_NUMBERS_PER_PIPE} + "
                f"local, with {self.pipes} pipes of {device.LOCAL_PORTS} ports"
            )
        return local in device.RECIRCULATION_PORTS

    def _publish_port(self, port: int) -> None:
        live = port in self._enabled and port in self._interfaces
        self._settings.ifindices[port] = self._interfaces[port][1] if live else 0

    def _uncable(self, port: int) -> None:
        _, ifindex = self._interfaces.pop(port)
        self._publish_port(port)
        self._detach(port, ifindex)

    def port_attach(self, port: int, interface: str) -> None:
        if self._check_port(port):
            raise InvalidArgumentError(f"port {port} recirculates, and takes no interface")
        with self._open:
            try:
                ifindex = socket.if_nametoindex(interface)
            except (OSError, ValueError):
                raise EngineError(f"port {port}: there is no interface {interface!r}") from None
            if ifindex == abi.LOOPBACK_IFINDEX:
                raise InvalidArgumentError(f"port {port}: the loopback interface cannot be a port")
            for other, (name, index) in self._interfaces.items():
                if other == port or index == ifindex:
                    raise InvalidArgumentError(f"port {other} is already attached to {name}")
            try:
                self._ioctl_socket = self._ioctl_socket or socket.socket(socket.AF_UNIX)
                self._attach(port, interface, ifindex)
            except OSError as error:
                raise EngineError(
                    f"port {port} cannot be attached to {interface}: {error.strerror}"
                ) from error
            self._interfaces[port] = (interface, ifindex)
            self._publish_port(port)

    def port_detach(self, port: int) -> None:
        self._check_port(port)
        with self._open:
            if port in self._interfaces:
                self._uncable(port)
                self._drain()

    def port_enable(self, port: int, enabled: bool = True) -> None:
        self._check_port(port)
        with self._open:
            (self._enabled.add if enabled else self._enabled.discard)(port)
            self._publish_port(port)
            self._drain()

    def port_is_up(self, port: int) -> bool:
        recirculates = self._check_port(port)
        with self._open:
            if not self._settings.ifindices[port] or not self._ioctl_socket:
                return recirculates
            request = _IFREQ.pack(self._interfaces[port][0].encode(), 0)
            try:
                _, flags = _IFREQ.unpack(fcntl.ioctl(self._ioctl_socket, _SIOCGIFFLAGS, request))
            except OSError:
                return False
            return bool(flags & _IFF_UP_AND_RUNNING == _IFF_UP_AND_RUNNING)

    def poll_digests(self, timeout_s: float = 0.0) -> list[Digest]:
        if self._open.closed:
            raise EngineError("the device is closed")
        deadline, records = time.monotonic() + timeout_s, b""
        while not records:
            wait_s = min(max(deadline - time.monotonic(), 0.0), _LONGEST_SLEEP_S)
            if self._polling.acquire(timeout=wait_s):
                try:
                    if self._open.closed:
                        return []
                    wait_s = min(max(deadline - time.monotonic(), 0.0), wait_s)
                    records = self._take_digests(wait_s)
                finally:
                    self._polling.release()
            if time.monotonic() >= deadline:
                break
        kinds = list(self.program.layout["digests"].items())
        return [
            Digest(kinds[number - 1][0], pipe, unpack(kinds[number - 1][1]["fields"], data))
            for number, pipe, data in abi.DIGEST.iter_unpack(records)
        ]

    def inject(self, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        self._check_port(port)
        if not abi.MIN_FRAME_BYTES <= len(frame) <= abi.MAX_FRAME_BYTES:
            raise InvalidArgumentError(
                f"a frame has {abi.MIN_FRAME_BYTES} to {abi.MAX_FRAME_BYTES} bytes, "
                f"not {len(frame)}"
            )
        with self._open:
            return self._inject(port, bytes(frame))

    def set_clock(self, nanoseconds: int | None) -> None:
        with self._open:
            frozen = 0 if nanoseconds is None else abi.CLOCK_FROZEN | nanoseconds % (1 << 48)
            self._settings.frozen_clock = frozen

    def police(self, policing: Policing) -> None:
        value, mask = bytes.fromhex(policing.value), bytes.fromhex(policing.mask)
        if not len(value) == len(mask) <= device.POLICED_BYTES:
            raise InvalidArgumentError(
                f"a pattern and its mask have one length, of up to {device.POLICED_BYTES} bytes"
            )
        intervals = [0] * (2 * abi.PORT_NUMBERS)
        for port in policing.departures_per_s:
            self._check_port(port)
        rates = {**policing.departures_per_s, abi.PORT_NUMBERS: policing.arrivals_per_s}
        for policer, rate in rates.items():
            if rate and not 1 <= rate <= device.MAX_POLICED_PER_S:
                raise InvalidArgumentError(
                    f"a rate is 0, or 1 to {device.MAX_POLICED_PER_S} frames a second, not {rate}"
                )
            intervals[policer] = round(1e9 / rate) if rate else 0
        with self._open:
            settings = self._settings
            settings.policing = 0
            self._drain()
            settings.policed_value[:] = value.ljust(device.POLICED_BYTES, b"\0")
            settings.policed_mask[:] = mask.ljust(device.POLICED_BYTES, b"\0")
            settings.intervals[:] = intervals
            weighs = [0xFF * (at == policing.weight_at) for at in range(device.POLICED_BYTES)]
            settings.weight_mask[:] = weighs
            settings.policing = 1 + len(mask.rstrip(b"\0")) if any(intervals) else 0

    def drops(self) -> dict[str, int]:
        with self._open:
            return dict(zip(abi.DROP_CAUSES, self._settings.drops, strict=True))


def split_frames(data: bytes) -> list[tuple[int, bytes]]:
    """Parses frames that each follow an `abi.FRAME_HEADER`."""
    frames, at = [], 0
    while at < len(data):
        port, length = abi.FRAME_HEADER.unpack_from(data, at)
        at += abi.FRAME_HEADER.size + length
        frames.append((port, data[at - length : at]))
    return frames
