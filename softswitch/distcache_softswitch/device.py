"""The software switch's interface: build a TNA program, open it as a device, drive it.

    program = build(Path("router.p4"), "user")
    with open_device(program, "user", pipes=2) as device:
        device.table_set(
            "pipe.Ingress.routes", {"destination": Lpm(0x0A000000, 8)},
            "Ingress.forward", {"port": 129})
        assert device.inject(1, frame) == [(129, frame)]

Tables, registers, counters, actions, keys and data fields go by their names in `Program.schema`.
Values are non-negative integers. Port numbers are `pipe * 128 + local`, with `local` below 72.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from distcache_softswitch.errors import InvalidArgumentError

Engine = Literal["user", "xdp"]

MAX_PIPES = 4
PORT_NUMBERS_PER_PIPE = 128
LOCAL_PORTS = 72
RECIRCULATION_PORTS = range(68, 72)
MIRROR_SESSIONS = 1024
DIGEST_QUEUE_RECORDS = 4096
POLICED_BYTES = 48
MAX_POLICED_PER_S = 10_000_000
POLICER_BURST_NS = 100_000_000


class Lpm(NamedTuple):
    value: int
    prefix_len: int


class Ternary(NamedTuple):
    value: int
    mask: int


# An exact field takes an int. An lpm or ternary field that is left out matches anything.
Key = Mapping[str, int | Lpm | Ternary]
# Many keys, or the data of many entries or cells: for each field its values, all in one order.
Columns = Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class Policing:
    """Limits, in frames a second, on the frames that match a pattern. A rate of 0 is no limit."""

    value: str = ""
    """In hex, what a frame starts with, up to `POLICED_BYTES`."""
    mask: str = ""
    """In hex, the bits of `value` that count."""
    arrivals_per_s: float = 0
    """For all ports together, before the program sees a frame."""
    departures_per_s: Mapping[int, float] = field(default_factory=dict)
    """By port, after the program."""
    weight_at: int | None = None
    """The offset, within the pattern, of a byte that says how many frames one counts for."""


class Count(NamedTuple):
    """One pipe's cell of a counter. Bytes include four of frame check sequence, as on the chip."""

    packets: int
    bytes: int


class Digest(NamedTuple):
    name: str
    """The learn filter's name in the schema."""
    pipe: int
    fields: dict[str, int]


@dataclass(frozen=True)
class Program:
    """A program that has been translated and compiled for one engine."""

    name: str
    """The main file's stem."""
    schema: dict[str, Any] = field(repr=False)
    """The program's bf-rt.json. It has no fixed tables, such as `$PORT`."""
    engine: Engine
    binary: Path
    """The shared library or BPF object, in the build cache."""
    layout: dict[str, Any] = field(repr=False)
    """Where the binary keeps each object's state. Private to the engines."""


class Device(ABC):
    """A running switch. Every method may be called from any thread.

    A write returns only when no packet that saw the old state is still in the pipeline.
    A call that raises has changed nothing. Unknown names, values that are too wide and
    indices out of range raise `InvalidArgumentError`; a closed device raises `EngineError`.
    """

    program: Program
    pipes: int

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None:
        """Detaches every port and frees the state. Wakes `poll_digests`. May be repeated."""

    # Match tables. All pipes share their entries.

    @abstractmethod
    def table_set(
        self, table: str, key: Key, action: str, data: Mapping[str, int], priority: int = 0
    ) -> None:
        """Inserts an entry, or atomically replaces its action. Raises `TableFullError`.

        `priority` is `$MATCH_PRIORITY`: part of the key in a table with a ternary field, where
        the lowest wins. `data` names every parameter. A direct counter starts at zero on an
        insert and is kept on a replacement. Bits outside a mask or prefix are ignored.
        """

    @abstractmethod
    def table_delete(self, table: str, key: Key, priority: int = 0) -> None:
        """Raises `NotFoundError`."""

    @abstractmethod
    def table_clear(self, table: str) -> None:
        """Deletes every entry. The default action stays."""

    @abstractmethod
    def table_set_default(self, table: str, action: str, data: Mapping[str, int]) -> None:
        """Raises `InvalidArgumentError` where the default action is const."""

    @abstractmethod
    def table_reset_default(self, table: str) -> None:
        """Restores the program's own default action."""

    @abstractmethod
    def table_default(self, table: str) -> tuple[str, dict[str, int]]:
        """The default action and its data."""

    # Counters and registers. A read returns one item a pipe, ascending. A write goes to `pipe`,
    # or to every pipe for None.

    @abstractmethod
    def direct_counter_read(self, table: str, key: Key, priority: int = 0) -> list[Count]:
        """Raises `NotFoundError`."""

    @abstractmethod
    def direct_counter_write(
        self, table: str, key: Key, count: Count, priority: int = 0, pipe: int | None = None
    ) -> None:
        """Raises `NotFoundError`."""

    @abstractmethod
    def counter_read(self, counter: str, index: int) -> list[Count]: ...

    @abstractmethod
    def counter_write(
        self, counter: str, index: int, count: Count, pipe: int | None = None
    ) -> None: ...

    @abstractmethod
    def counter_clear(self, counter: str, pipe: int | None = None) -> None: ...

    @abstractmethod
    def register_read(self, register: str, index: int) -> list[dict[str, int]]:
        """Fields are named as in the schema: `Egress.leases.f1`, `Egress.guards.ticket`."""

    @abstractmethod
    def register_write(
        self, register: str, index: int, fields: Mapping[str, int], pipe: int | None = None
    ) -> None:
        """Writes the whole cell at once. Fields that are left out become zero."""

    @abstractmethod
    def register_clear(self, register: str, pipe: int | None = None) -> None:
        """Restores the declared initial value. As on the chip, packets may pass meanwhile."""

    # The same for many at once, at a far lower cost for each. Keys are exact in every field.
    # Packets see the changes one by one, in order.

    @abstractmethod
    def table_set_many(self, table: str, keys: Columns, action: str, data: Columns) -> int:
        """Stops at the first entry that finds no room. Returns how many it has set."""

    @abstractmethod
    def table_delete_many(self, table: str, keys: Columns) -> int:
        """Stops at the first key that is absent. Returns how many it has deleted."""

    @abstractmethod
    def direct_counter_totals(
        self, table: str, keys: Columns
    ) -> tuple[Sequence[int], Sequence[int]]:
        """The entries' packets and their bytes, over all pipes. Raises `NotFoundError`."""

    @abstractmethod
    def register_read_many(
        self, register: str, indices: Sequence[int]
    ) -> list[dict[str, Sequence[int]]]: ...

    @abstractmethod
    def register_write_many(
        self, register: str, indices: Sequence[int], fields: Columns, pipe: int | None = None
    ) -> None: ...

    # Mirror sessions, numbered from 1. A copy for a session that is not set is dropped.

    @abstractmethod
    def mirror_set(self, session: int, port: int, max_length: int = 0) -> None:
        """Sends the session's copies to `port`, cut to `max_length` bytes unless that is 0."""

    @abstractmethod
    def mirror_delete(self, session: int) -> None:
        """Does nothing where the session is not set."""

    # Ports. Frames move on an interface only while its port is both attached and enabled.

    @abstractmethod
    def port_attach(self, port: int, interface: str) -> None:
        """Cables a port, disabled until `port_enable`, to an interface of this network namespace.

        The interface's own state (up, MTU, offloads) is left to its owner. Raises `EngineError`.
        """

    @abstractmethod
    def port_detach(self, port: int) -> None: ...

    @abstractmethod
    def port_enable(self, port: int, enabled: bool = True) -> None:
        """May come before `port_attach`. Recirculation ports are always enabled."""

    @abstractmethod
    def port_is_up(self, port: int) -> bool:
        """Whether the port is enabled and attached, and its interface is up with a carrier."""

    # Packets.

    @abstractmethod
    def poll_digests(self, timeout_s: float = 0.0) -> list[Digest]:
        """Takes every queued digest, oldest first, waiting up to `timeout_s` for the first.

        The queue holds about `DIGEST_QUEUE_RECORDS`, and drops what does not fit. A device that
        is closed during the wait returns nothing.
        """

    @abstractmethod
    def inject(self, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        """Runs one frame through the pipeline and returns what leaves, with the port of each.

        Mirroring and recirculation are followed to their end. Nothing is sent on an interface,
        and ports need not be attached or enabled.
        """

    @abstractmethod
    def set_clock(self, nanoseconds: int | None) -> None:
        """Freezes the 48-bit timestamp. None restores the time since the device was opened."""

    @abstractmethod
    def police(self, policing: Policing) -> None:
        """Replaces all limits. A tenth of a second's frames may come at once; the rest is lost."""

    @abstractmethod
    def drops(self) -> dict[str, int]:
        """What the engine itself has lost, by cause. A program's `drop_ctl` is not counted."""


def build(path: Path, engine: Engine, defines: Mapping[str, int | str] | None = None) -> Program:
    """Translates and compiles a program for Tofino 1's TNA, or finds it in the build cache.

    Raises `P4Error` for the program's faults and `EngineError` for the toolchain's.
    """
    from distcache_softswitch.builder import build_cached

    return build_cached(Path(path), engine, defines or {})


def open_device(program: Program, engine: Engine, pipes: int = 2) -> Device:
    """Starts a switch with empty tables and no ports. Devices share no state."""
    if engine != program.engine:
        raise InvalidArgumentError(
            f"{program.name} was built for the {program.engine} engine, not for {engine}"
        )
    if not 1 <= pipes <= MAX_PIPES:
        raise InvalidArgumentError(f"a switch has 1 to {MAX_PIPES} pipes, not {pipes}")
    if engine == "user":
        from distcache_softswitch.engines.user import UserDevice

        return UserDevice(program, pipes)
    from distcache_softswitch.engines.xdp import XdpDevice

    return XdpDevice(program, pipes)
