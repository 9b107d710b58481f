"""The numbers and structures that Python and the C runtime share. `c_header` hands them to C."""

import ctypes
import struct

from distcache_softswitch import device

MIN_FRAME_BYTES = 14
MAX_FRAME_BYTES = 3072
MAX_HEADER_BYTES = 256
MAX_EMITTED_BYTES = 512
# Each pass is an ingress, an egress or both. Mirrored copies count against the same limit.
MAX_PASSES = 8
MAX_CHAIN = 8
MAX_CPUS = 1024
# The most that the control plane writes in one atomic step.
CHUNK_BYTES = 256
# The most steps that it hands to an engine at once, and what they read at most in all pipes.
MAX_STEPS = 256
TRANSFER_BYTES = MAX_STEPS * CHUNK_BYTES * device.MAX_PIPES
DIGEST_BYTES = 48
MIRROR_BYTES = 32
MIX_MULTIPLIER = 0x9E3779B97F4A7C15
PORT_NUMBERS = device.MAX_PIPES * device.PORT_NUMBERS_PER_PIPE
CLOCK_FROZEN = 1 << 63
SESSION_SET = 1 << 31

# What the xdp engine's control program is asked to do.
REQUEST_WRITE, REQUEST_READ, REQUEST_FILL = range(3)
# A test run arrives on the loopback interface, which is how xdp tells an injected frame.
LOOPBACK_IFINDEX = 1

DROP_CAUSES = (
    "no_such_port",
    "port_down",
    "no_mirror_session",
    "too_long",
    "too_short",
    "too_many_passes",
    "send_failed",
    "digest_queue_full",
    "policed",
)

COUNTER = struct.Struct("QQ")
DIGEST = struct.Struct(f"II{DIGEST_BYTES}s")
# The port and the length of a frame that follows.
FRAME_HEADER = struct.Struct("II")


class Settings(ctypes.Structure):
    """`struct settings`. Python writes it with no lock, one aligned word at a time."""

    _fields_ = (
        ("clock_origin", ctypes.c_uint64),
        ("frozen_clock", ctypes.c_uint64),
        ("pipes", ctypes.c_uint64),
        ("drops", ctypes.c_uint64 * len(DROP_CAUSES)),
        ("policing", ctypes.c_uint64),
        ("policed_value", ctypes.c_uint8 * device.POLICED_BYTES),
        ("policed_mask", ctypes.c_uint8 * device.POLICED_BYTES),
        ("weight_mask", ctypes.c_uint8 * device.POLICED_BYTES),
        ("intervals", ctypes.c_uint64 * (2 * PORT_NUMBERS)),
        ("dues", ctypes.c_uint64 * (2 * PORT_NUMBERS)),
        ("sessions", ctypes.c_uint32 * device.MIRROR_SESSIONS),
        ("ifindices", ctypes.c_uint32 * PORT_NUMBERS),
    )


class XdpShared(ctypes.Structure):
    """`struct shared` of runtime/xdp.c."""

    _fields_ = (
        ("settings", Settings),
        ("injected_port", ctypes.c_uint64),
        ("request", ctypes.c_uint64 * 5),
        ("offsets", ctypes.c_uint32 * MAX_STEPS),
        ("sizes", ctypes.c_uint32 * MAX_STEPS),
        ("transfer", ctypes.c_uint8 * (TRANSFER_BYTES + CHUNK_BYTES)),
        ("passages", ctypes.c_uint64 * 8 * MAX_CPUS),
    )


def mix(word: int) -> int:
    """One round of the tables' hash, as `mix` of runtime/packet.h."""
    word = (word ^ word >> 32) * MIX_MULTIPLIER & 0xFFFFFFFFFFFFFFFF
    word = (word ^ word >> 32) * MIX_MULTIPLIER & 0xFFFFFFFFFFFFFFFF
    return word ^ word >> 32


def c_header() -> str:
    numbers = {
        name: value
        for name, value in (vars(device) | globals()).items()
        if name.isupper() and isinstance(value, int)
    }
    numbers |= {f"DROP_{cause.upper()}": index for index, cause in enumerate(DROP_CAUSES)}
    numbers |= {
        "DROP_CAUSES": len(DROP_CAUSES),
        "FIRST_RECIRCULATION_PORT": device.RECIRCULATION_PORTS.start,
        "SETTINGS_BYTES": ctypes.sizeof(Settings),
        "XDP_SHARED_BYTES": ctypes.sizeof(XdpShared),
    }
    return "".join(f"#define {name} {value}ull\n" for name, value in numbers.items())
