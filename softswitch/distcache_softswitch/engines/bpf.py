"""The little of libbpf that the xdp engine uses."""

import ctypes
import errno
import functools
import mmap
import os
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint32, c_void_p
from pathlib import Path

from distcache_softswitch.errors import EngineError

_ATTACH_TYPE_XDP = 37
_XDP_FLAGS_DRV_MODE = 4
REFUSAL = "the kernel refused"
"""The lab looks for these words in a driver's log."""
_LOG_BYTES = 1 << 20
_RING_CALLBACK = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)

_PROTOTYPES = {
    "libbpf_set_print": (c_void_p, c_void_p),
    "libbpf_num_possible_cpus": (c_int,),
    "bpf_object__open_file": (c_void_p, c_char_p, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_map__set_max_entries": (c_int, c_void_p, c_uint32),
    "bpf_map__fd": (c_int, c_void_p),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_map_update_elem": (c_int, c_int, c_void_p, c_void_p, ctypes.c_uint64),
    "bpf_map_delete_elem": (c_int, c_int, c_void_p),
    "bpf_link_create": (c_int, c_int, c_int, c_int, c_void_p),
    "bpf_prog_test_run_opts": (c_int, c_int, c_void_p),
    "ring_buffer__new": (c_void_p, c_int, _RING_CALLBACK, c_void_p, c_void_p),
    "ring_buffer__consume": (c_int, c_void_p),
    "ring_buffer__free": (None, c_void_p),
}


# libbpf's option structures may be cut short after any field; `size` tells it where.
class _OpenOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("object_name", c_char_p),
        ("unused", c_void_p * 5),
        ("log", POINTER(ctypes.c_char)),
        ("log_size", c_size_t),
    )


class _LinkOptions(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("flags", c_uint32))


class _RunOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("data_in", c_char_p),
        ("data_out", c_void_p),
        ("data_size_in", c_uint32),
        ("data_size_out", c_uint32),
        ("unused", c_void_p * 3),
        ("verdict", c_uint32),
    )


@functools.cache
def library() -> ctypes.CDLL:
    try:
        libbpf = ctypes.CDLL("libbpf.so.1", use_errno=True)
    except OSError as error:
        raise EngineError(f"the xdp engine needs libbpf 1. Install libbpf1. ({error})") from error
    for name, (result, *arguments) in _PROTOTYPES.items():
        function = getattr(libbpf, name)
        function.restype, function.argtypes = result, arguments
    libbpf.libbpf_set_print(None)
    return libbpf


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


class Object:
    """A loaded BPF object file. Nothing is pinned, so all of it goes with the process."""

    def __init__(self, path: Path, max_entries: dict[str, int]) -> None:
        self._c = c = library()
        log = mmap.mmap(-1, _LOG_BYTES, flags=mmap.MAP_PRIVATE)
        options = _OpenOptions(ctypes.sizeof(_OpenOptions), b"switch", log_size=_LOG_BYTES)
        options.log = ctypes.pointer(ctypes.c_char.from_buffer(log))
        self._object = c.bpf_object__open_file(bytes(path), ctypes.byref(options))
        if not self._object:
            raise EngineError(f"{path} cannot be opened: {os.strerror(ctypes.get_errno())}")
        for name, entries in max_entries.items():
            c.bpf_map__set_max_entries(self._map(name), entries)
        if code := -c.bpf_object__load(self._object):
            self.close()
            verdict = log[: log.find(b"\0")].decode(errors="replace").splitlines()[-12:]
            if code == errno.EPERM and not verdict:
                raise EngineError(
                    "the xdp engine needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN. "
                    "The user engine needs none."
                )
            cause = (
                f"{REFUSAL} {path}: {os.strerror(code)}. The xdp engine needs Linux 6.1 or "
                f"later, and this is {os.uname().release}. The user engine runs on any."
            )
            raise EngineError("\n".join([*verdict, cause]))

    def _map(self, name: str) -> int:
        return int(self._c.bpf_object__find_map_by_name(self._object, name.encode()))

    def map_fd(self, name: str) -> int:
        return int(self._c.bpf_map__fd(self._map(name)))

    def program_fd(self, name: str) -> int:
        program = self._c.bpf_object__find_program_by_name(self._object, name.encode())
        return int(self._c.bpf_program__fd(program))

    def close(self) -> None:
        self._c.bpf_object__close(self._object)


def map_set(fd: int, key: int, value: int | None) -> None:
    """Sets, or for None deletes, an entry of a map from u32 to u32."""
    c_key = ctypes.byref(c_uint32(key))
    if value is None:
        library().bpf_map_delete_elem(fd, c_key)
    else:
        _checked(library().bpf_map_update_elem(fd, c_key, ctypes.byref(c_uint32(value)), 0))


def attach_native(program_fd: int, ifindex: int) -> int:
    """Returns a link. The program stays on the interface until that descriptor is closed."""
    options = ctypes.byref(_LinkOptions(ctypes.sizeof(_LinkOptions), _XDP_FLAGS_DRV_MODE))
    return _checked(library().bpf_link_create(program_fd, ifindex, _ATTACH_TYPE_XDP, options))


class Runner:
    """Runs an XDP program on frames that come from no interface."""

    def __init__(self, program_fd: int, output_bytes: int) -> None:
        self._fd = program_fd
        self._output = ctypes.create_string_buffer(output_bytes)
        self._options = _RunOptions(ctypes.sizeof(_RunOptions))
        self._options.data_out = ctypes.addressof(self._output)
        self._reference = ctypes.byref(self._options)
        self._run = library().bpf_prog_test_run_opts

    def run(self, frame: bytes) -> int:
        """Returns the program's verdict."""
        options = self._options
        options.data_in, options.data_size_in = frame, len(frame)
        options.data_size_out = len(self._output)
        if code := -self._run(self._fd, self._reference):
            raise EngineError(f"the kernel did not run the BPF program: {os.strerror(code)}")
        return int(options.verdict)

    def output(self) -> bytes:
        """The frame as the last run left it."""
        return ctypes.string_at(self._output, self._options.data_size_out)


class Ring:
    """A BPF ring buffer. Its `fd` is readable while it holds records."""

    def __init__(self, fd: int, batch_records: int) -> None:
        self.fd = fd
        records: list[bytes] = []

        def collect(_: int, data: int, size: int) -> int:
            records.append(ctypes.string_at(data, size))
            # A negative result ends the batch, which a steady producer would never let end.
            return 0 if len(records) < batch_records else -1

        self._records = records
        self._callback = _RING_CALLBACK(collect)
        self._ring = library().ring_buffer__new(fd, self._callback, None, None)
        if not self._ring:
            raise EngineError(f"a BPF ring cannot be mapped: {os.strerror(ctypes.get_errno())}")

    def take(self) -> bytes:
        library().ring_buffer__consume(self._ring)
        taken = b"".join(self._records)
        self._records.clear()
        return taken

    def close(self) -> None:
        library().ring_buffer__free(self._ring)
