"""The system calls for namespaces and interfaces that Python 3.11 does not wrap."""

from __future__ import annotations

import ctypes
import errno
import fcntl
import os
import signal
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CLONE_NEWUSER = 0x10000000
CLONE_NEWPID = 0x20000000
CLONE_NEWNET = 0x40000000

CAP_NET_ADMIN = 12
CAP_NET_RAW = 13
CAP_SYS_ADMIN = 21

ETHTOOL_STXCSUM = 0x17
ETHTOOL_STSO = 0x1F
ETHTOOL_SGSO = 0x24
ETHTOOL_SGRO = 0x2C

_CAPABILITY_VERSION_3 = 0x20080522
_PR_SET_PDEATHSIG = 1
_PR_CAP_AMBIENT = 47
_PR_CAP_AMBIENT_RAISE = 2
_SIOCGIFFLAGS = 0x8913
_SIOCSIFFLAGS = 0x8914
_SIOCETHTOOL = 0x8946
_IFF_UP = 1
_IFREQ_BYTES = 40
_BPF_SYSCALLS = {"x86_64": 321, "aarch64": 280}
_BPF_PROG_LOAD = 5
_BPF_PROG_TYPE_XDP = 6

_libc = ctypes.CDLL(None, use_errno=True)
_libc.prctl.argtypes = [ctypes.c_int, *[ctypes.c_ulong] * 4]


def _check(result: int) -> None:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags))


def setns(namespace: int, kind: int) -> None:
    _check(_libc.setns(namespace, kind))


def die_with_parent() -> None:
    _check(_libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0))


def current_network() -> int:
    """A new descriptor of this thread's network namespace."""
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def in_network(namespace: int) -> Iterator[None]:
    """Moves this thread into a network namespace. What it opens or starts there stays there."""
    home = current_network()
    try:
        setns(namespace, CLONE_NEWNET)
        try:
            yield
        finally:
            setns(home, CLONE_NEWNET)
    finally:
        os.close(home)


def _capabilities() -> tuple[ctypes.Array[ctypes.c_uint32], ctypes.Array[ctypes.c_uint32]]:
    """The header, and the effective, permitted and inheritable sets in two halves."""
    header, sets = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    _check(_libc.capget(header, sets))
    return header, sets


def is_privileged() -> bool:
    """Whether this process can make and wire namespaces without a user namespace of its own."""
    needed = 1 << CAP_NET_ADMIN | 1 << CAP_NET_RAW | 1 << CAP_SYS_ADMIN
    return os.geteuid() == 0 and _capabilities()[1][0] & needed == needed


def hand_down_network_capabilities() -> None:
    """Lets the programs that this process starts manage and enter the lab, and nothing else."""
    header, sets = _capabilities()
    handed = (CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_ADMIN)
    sets[2] |= sum(1 << capability for capability in handed)
    _check(_libc.capset(header, sets))
    for capability in handed:
        _check(_libc.prctl(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE, capability, 0, 0))


def become_owner_of_new_namespaces() -> None:
    """Enters a new user namespace, in which the user keeps their own ids."""
    uid, gid = os.geteuid(), os.getegid()
    unshare(CLONE_NEWUSER)
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{uid} {uid} 1")
    Path("/proc/self/gid_map").write_text(f"{gid} {gid} 1")
    hand_down_network_capabilities()


def _interface_call(request: int, layout: str, interface: str, value: int) -> bytes:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        ifreq = struct.pack(layout, interface.encode(), value).ljust(_IFREQ_BYTES, b"\0")
        return fcntl.ioctl(handle, request, ifreq)


def set_link(interface: str, up: bool) -> None:
    (flags,) = struct.unpack_from("16xH", _interface_call(_SIOCGIFFLAGS, "16sH", interface, 0))
    _interface_call(_SIOCSIFFLAGS, "16sH", interface, flags & ~_IFF_UP | up)


def set_offload(interface: str, command: int, on: bool) -> None:
    setting = (ctypes.c_uint32 * 2)(command, on)
    _interface_call(_SIOCETHTOOL, "16sP", interface, ctypes.addressof(setting))


def try_loading_xdp() -> None:
    """Loads and discards a program that passes every frame. Raises OSError if it may not."""
    number = _BPF_SYSCALLS.get(os.uname().machine)
    if number is None:
        raise OSError(errno.ENOSYS, f"{os.uname().machine} is not supported")
    # r0 = XDP_PASS; exit
    code = ctypes.create_string_buffer(struct.pack("BBhiBBhi", 0xB7, 0, 0, 2, 0x95, 0, 0, 0))
    licence = ctypes.create_string_buffer(b"")
    request = struct.pack(
        "IIQQ", _BPF_PROG_TYPE_XDP, 2, ctypes.addressof(code), ctypes.addressof(licence)
    )
    program = _libc.syscall(ctypes.c_long(number), _BPF_PROG_LOAD, request, len(request))
    _check(program)
    os.close(program)
