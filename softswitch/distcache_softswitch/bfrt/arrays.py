"""Registers and indexed counters. Each has a shadow, which is what a read sees without from_hw."""

from collections.abc import Iterable, Mapping
from functools import partial

from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import BYTES, PACKETS, TableInfo
from distcache_softswitch.bfrt.resource import Key, Pipe, Resource, Undo, invalid, put_fields
from distcache_softswitch.device import Count, Device

ZERO = Count(0, 0)


def total(counts: Iterable[Count]) -> dict[str, int]:
    packets = octets = 0
    for count in counts:
        packets += count.packets
        octets += count.bytes
    return {PACKETS: packets, BYTES: octets}


def spread(values: Mapping[str, int], pipes: int) -> list[Count]:
    """Each pipe's count, such that the device's sum is what was written."""
    return [Count(values.get(PACKETS, 0), values.get(BYTES, 0))] + [ZERO] * (pipes - 1)


class _Array(Resource):
    def keys(self) -> Iterable[Key]:
        return ((index,) for index in range(self.info.size))

    def insert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        self.modify(key, entry, pipe, undo)

    def parse_wanted(self, data: Message) -> set[int]:
        if data.fields:
            raise self.unsupported("reading only some fields")
        return set()

    def _index(self, key: Key) -> int:
        index: int = key[0]
        if index >= self.info.size:
            raise invalid(f"index {index} is beyond the last, {self.info.size - 1}")
        return index


class RegisterArray(_Array):
    def __init__(self, device: Device, info: TableInfo) -> None:
        super().__init__(device, info)
        self._initial = device.register_read(self.name, 0)
        self._zero = dict.fromkeys(info.data, 0)
        # By index, one cell a pipe. The lists are replaced, never changed.
        self._shadow: dict[int, list[dict[str, int]]] = {}

    def modify(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        index = self._index(key)
        cell = self._zero | self.parse_data(entry.data)
        if undo is not None:
            self._remember(index, pipe, undo)
        self.device.register_write(self.name, index, cell, pipe)
        if pipe is None:
            self._shadow[index] = [cell] * self.device.pipes
        else:
            cells = self._shadow[index] = self._shadow.get(index, self._initial).copy()
            cells[pipe] = cell

    def clear(self, pipe: Pipe, undo: Undo) -> None:
        """Clears every pipe, whatever the target."""
        if undo is not None:
            for index in range(self.info.size):
                self._remember(index, None, undo)
        self.device.register_clear(self.name)
        self._shadow.clear()

    def sync(self) -> None:
        read = self.device.register_read
        cells = ((index, read(self.name, index)) for index in range(self.info.size))
        self._shadow = {index: cell for index, cell in cells if cell != self._initial}

    def read(self, key: Key, wanted: set[int], from_hw: bool, pipe: Pipe, data: Message) -> None:
        index = self._index(key)
        if from_hw:
            self._shadow[index] = self.device.register_read(self.name, index)
        cells = self._shadow.get(index, self._initial)
        for field in self.select(0, wanted):
            for cell in cells if pipe is None else [cells[pipe]]:
                data.fields.add(field_id=field.id, stream=cell[field.name].to_bytes(field.size))

    def _remember(self, index: int, pipe: Pipe, undo: Undo) -> None:
        assert undo is not None
        undo.append(partial(self._shade, index, self._shadow.get(index, self._initial)))
        for number, cell in enumerate(self.device.register_read(self.name, index)):
            if pipe in (None, number):
                undo.append(partial(self.device.register_write, self.name, index, cell, number))

    def _shade(self, index: int, cells: list[dict[str, int]]) -> None:
        self._shadow[index] = cells


class CounterArray(_Array):
    def __init__(self, device: Device, info: TableInfo) -> None:
        super().__init__(device, info)
        self._zeros = [ZERO] * device.pipes
        self._shadow: dict[int, list[Count]] = {}

    def modify(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        index = self._index(key)
        counts = spread(self.parse_data(entry.data), self.device.pipes)
        self._remember(index, undo)
        if pipe is None:
            self._store(index, counts)
        else:
            self.device.counter_write(self.name, index, counts[0], pipe)
            self._shadow.setdefault(index, self._zeros.copy())[pipe] = counts[0]

    def clear(self, pipe: Pipe, undo: Undo) -> None:
        if undo is not None:
            for index in range(self.info.size):
                self._remember(index, undo)
        self.device.counter_clear(self.name)
        self._shadow.clear()

    def sync(self) -> None:
        read = self.device.counter_read
        self._shadow = {index: read(self.name, index) for index in range(self.info.size)}

    def read(self, key: Key, wanted: set[int], from_hw: bool, pipe: Pipe, data: Message) -> None:
        index = self._index(key)
        if from_hw:
            self._shadow[index] = self.device.counter_read(self.name, index)
        counts = self._shadow.get(index, self._zeros)
        put_fields(data, self.select(0, wanted), total(counts if pipe is None else [counts[pipe]]))

    def _store(self, index: int, counts: list[Count]) -> None:
        for number, count in enumerate(counts):
            self.device.counter_write(self.name, index, count, number)
        self._shadow[index] = counts

    def _remember(self, index: int, undo: Undo) -> None:
        if undo is not None:
            undo.append(partial(self._store, index, self.device.counter_read(self.name, index)))
