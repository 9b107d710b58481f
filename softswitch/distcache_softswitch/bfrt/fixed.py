"""Ports, mirror sessions and the device's configuration."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar, TypeAlias

from distcache_core.bfrt.channel import Code, RpcError
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import TableInfo
from distcache_softswitch.bfrt.resource import Key, Pipe, Resource, Undo, invalid, put_fields
from distcache_softswitch.device import (
    LOCAL_PORTS,
    MIRROR_SESSIONS,
    PORT_NUMBERS_PER_PIPE,
    RECIRCULATION_PORTS,
    Device,
)

_Row: TypeAlias = dict[str, Any]

PortListener: TypeAlias = Callable[[int, bool], object]
"""Is told a port, and whether it now has a link."""


def _local_port(device: Device, port: int) -> int:
    pipe, local = divmod(port, PORT_NUMBERS_PER_PIPE)
    if pipe >= device.pipes or local >= LOCAL_PORTS:
        raise invalid(f"a switch with {device.pipes} pipes has no port {port}")
    return local


class _Settings(Resource, ABC):
    """Rows of settings, keyed by one number."""

    def __init__(self, device: Device, info: TableInfo) -> None:
        super().__init__(device, info)
        self._rows: dict[int, _Row] = {}

    @abstractmethod
    def _apply(self, number: int, row: _Row | None) -> None: ...

    def delete(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        self._row(key)
        self._put(key[0], None, undo)

    def clear(self, pipe: Pipe, undo: Undo) -> None:
        for number in list(self._rows):
            self._put(number, None, undo)

    def usage(self) -> int:
        return len(self._rows)

    def keys(self) -> Iterable[Key]:
        return [(number,) for number in sorted(self._rows)]

    def _row(self, key: Key) -> _Row:
        if (row := self._rows.get(key[0])) is None:
            raise RpcError(Code.NOT_FOUND, f"{key[0]} has not been added")
        return row

    def _put(self, number: int, row: _Row | None, undo: Undo) -> None:
        self._apply(number, row)
        before = self._rows.pop(number, None)
        if row is not None:
            self._rows[number] = row
        if undo is not None:
            undo.append(partial(self._put, number, before, None))


class Ports(_Settings):
    """Speed, FEC and the like are kept, and have no effect on an interface."""

    _DEFAULTS: ClassVar[_Row] = {
        "$N_LANES": 1,
        "$PORT_ENABLE": False,
        "$AUTO_NEGOTIATION": "PM_AN_DEFAULT",
        "$LOOPBACK_MODE": "BF_LPBK_NONE",
    }

    def __init__(self, device: Device, info: TableInfo) -> None:
        super().__init__(device, info)
        self._listener: PortListener | None = None
        self._up: set[int] = set()

    def listen(self, listener: PortListener | None) -> None:
        """From now on it alone hears of changes."""
        self._listener = None
        self.announce()
        self._listener = listener

    def announce(self) -> None:
        """Looks at the links, and tells the listener of those that have changed."""
        before, self._up = self._up, set(filter(self.device.port_is_up, self._rows))
        if self._listener:
            for port in sorted(before ^ self._up):
                self._listener(port, port in self._up)

    def _put(self, number: int, row: _Row | None, undo: Undo) -> None:
        super()._put(number, row, undo)
        if self._listener:
            self.announce()

    def insert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        (port,) = key
        values = self.parse_data(entry.data)
        if _local_port(self.device, port) in RECIRCULATION_PORTS:
            raise invalid(f"port {port} recirculates, and is always enabled")
        if "$SPEED" not in values or "$FEC" not in values:
            raise invalid("a new port needs both $SPEED and $FEC")
        if port in self._rows:
            raise RpcError(Code.ALREADY_EXISTS, f"port {port} has already been added")
        self._put(port, self._DEFAULTS | values, undo)

    def modify(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        self._put(key[0], self._row(key) | self.parse_data(entry.data), undo)

    def read(self, key: Key, wanted: set[int], from_hw: bool, pipe: Pipe, data: Message) -> None:
        row = self._row(key) | {"$PORT_UP": self.device.port_is_up(key[0])}
        put_fields(data, self.select(0, wanted), row)

    def _apply(self, number: int, row: _Row | None) -> None:
        self.device.port_enable(number, bool(row and row["$PORT_ENABLE"]))


class MirrorSessions(_Settings):
    """As on the chip, a write that finds a duplicate or an absence is INVALID_ARGUMENT."""

    _DEFAULTS: ClassVar[_Row] = {
        "$session_enable": False,
        "$ucast_egress_port": 0,
        "$ucast_egress_port_valid": False,
        "$max_pkt_len": 0,
    }

    def insert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        if key[0] in self._rows:
            raise invalid(f"session {key[0]} already exists")
        self._replace(key[0], entry.data, undo)

    def modify(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        if key[0] not in self._rows:
            self._check(key[0], entry.data)
            raise invalid(f"session {key[0]} does not exist")
        self._replace(key[0], entry.data, undo)

    def delete(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        if key[0] not in self._rows:
            raise invalid(f"session {key[0]} does not exist")
        self._put(key[0], None, undo)

    def read(self, key: Key, wanted: set[int], from_hw: bool, pipe: Pipe, data: Message) -> None:
        (data.action_id,) = self.actions
        put_fields(data, self.select(0, wanted), self._row(key))

    def _check(self, number: int, data: Message) -> _Row:
        row = self._DEFAULTS | self.parse_data(data)
        if not 1 <= number < MIRROR_SESSIONS:
            raise invalid(f"sessions run from 1 to {MIRROR_SESSIONS - 1}")
        if not data.action_id or "$direction" not in row:
            raise invalid("a session needs the action $normal and a $direction")
        _local_port(self.device, row["$ucast_egress_port"])
        return row

    def _replace(self, number: int, data: Message, undo: Undo) -> None:
        self._put(number, self._check(number, data), undo)

    def _apply(self, number: int, row: _Row | None) -> None:
        if row and row["$session_enable"] and row["$ucast_egress_port_valid"]:
            self.device.mirror_set(number, row["$ucast_egress_port"], row["$max_pkt_len"])
        else:
            self.device.mirror_delete(number)


class DeviceConfiguration(Resource):
    def read_default(self, wanted: set[int], data: Message) -> bool:
        pipes = self.device.pipes
        recirculation = [
            pipe * PORT_NUMBERS_PER_PIPE + local
            for pipe in range(pipes)
            for local in RECIRCULATION_PORTS
        ]
        values = {"num_pipes": pipes, "recirc_port_list": recirculation}
        put_fields(data, self.select(0, wanted), values)
        return True
