"""Registers and indexed counters. Each has a shadow, which is what a read sees without from_hw."""

from collections.abc import Iterable, Mapping
from functools import partial

from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import BYTES, PACKETS, TableInfo
from distcache_core.bfrt.stencil import Column
from distcache_softswitch.bfrt.resource import (
    Key,
    Pipe,
    ReadRun,
    Resource,
    Undo,
    WriteRun,
    invalid,
    put_fields,
)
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
    takes_runs = True

    def __init__(self, device: Device, info: TableInfo) -> None:
        super().__init__(device, info)
        self._initial = device.register_read(self.name, 0)[0]
        self._zero = dict.fromkeys(info.data, 0)
        # For each pipe and field, the values by index. One that is absent is the initial one.
        self._shadow: list[dict[str, dict[int, int]]] = [
            {name: {} for name in info.data} for _ in range(device.pipes)
        ]

    def modify(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        index = self._index(key)
        cell = self._zero | self.parse_data(entry.data)
        if undo is not None:
            self._remember(index, pipe, undo)
        self._store([index], {name: [value] for name, value in cell.items()}, pipe)

    def clear(self, pipe: Pipe, undo: Undo) -> None:
        """Clears every pipe, whatever the target."""
        if undo is not None:
            for index in range(self.info.size):
                self._remember(index, None, undo)
        self.device.register_clear(self.name)
        for fields in self._shadow:
            for values in fields.values():
                values.clear()

    def sync(self) -> None:
        self._fetch(range(self.info.size))

    def read(self, key: Key, wanted: set[int], from_hw: bool, pipe: Pipe, data: Message) -> None:
        columns = iter(self._read([self._index(key)], from_hw, pipe))
        for field in self.info.data.values():
            for _ in self._pipes(pipe):
                data.fields.add(field_id=field.id, stream=next(columns)[0].to_bytes(field.size))

    def run_writer(self, method: str, action_id: int, names: list[str], pipe: Pipe) -> WriteRun:
        def write(columns: list[Column]) -> int:
            indices, *values = columns
            if max(indices) >= self.info.size:
                return 0
            zeros: dict[str, Column] = dict.fromkeys(self._zero, bytes(len(indices)))
            self._store(indices, zeros | dict(zip(names, values, strict=True)), pipe)
            return len(indices)

        return write

    def run_reader(self, action_id: int, names: list[str], from_hw: bool, pipe: Pipe) -> ReadRun:
        return lambda keys: self._read(
            keys[0] if max(keys[0]) < self.info.size else (), from_hw, pipe
        )

    def _pipes(self, pipe: Pipe) -> Iterable[int]:
        return range(self.device.pipes) if pipe is None else [pipe]

    def _store(self, indices: Column, fields: Mapping[str, Column], pipe: Pipe) -> None:
        self.device.register_write_many(self.name, indices, fields, pipe)
        for number in self._pipes(pipe):
            self._shade(indices, fields, number)

    def _fetch(self, indices: Column) -> list[dict[str, Column]]:
        fetched = self.device.register_read_many(self.name, indices)
        for number, fields in enumerate(fetched):
            self._shade(indices, fields, number)
        return fetched

    def _shade(self, indices: Column, fields: Mapping[str, Column], pipe: int) -> None:
        for name, values in fields.items():
            self._shadow[pipe][name].update(zip(indices, values, strict=True))

    def _shaded(self, indices: Column, pipe: int) -> dict[str, Column]:
        return {
            name: [values.get(index, self._initial[name]) for index in indices]
            for name, values in self._shadow[pipe].items()
        }

    def _read(self, indices: Column, from_hw: bool, pipe: Pipe) -> list[Column]:
        """A column for each field, and within that for each pipe."""
        if from_hw:
            by_pipe = self._fetch(indices)
        else:
            by_pipe = [self._shaded(indices, number) for number in self._pipes(None)]
        return [by_pipe[number][name] for name in self.info.data for number in self._pipes(pipe)]

    def _remember(self, index: int, pipe: Pipe, undo: Undo) -> None:
        assert undo is not None
        for number, cell in enumerate(self.device.register_read(self.name, index)):
            if pipe in (None, number):
                undo.append(partial(self._shade, [index], self._shaded([index], number), number))
                undo.append(partial(self.device.register_write, self.name, index, cell, number))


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
