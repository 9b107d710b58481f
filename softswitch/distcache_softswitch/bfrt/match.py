"""Match tables and their direct counters."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from distcache_core.bfrt.channel import Code, RpcError
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import BYTES, PACKETS, PRIORITY, Action, TableInfo
from distcache_softswitch.bfrt.arrays import ZERO, spread, total
from distcache_softswitch.bfrt.resource import Key, Pipe, Resource, Undo, invalid, put_fields
from distcache_softswitch.device import Count, Device


@dataclass(slots=True)
class _Row:
    match: dict[str, Any]
    """The key as the device takes it."""
    priority: int
    action: Action
    parameters: dict[str, int]
    counts: list[Count]
    """The shadow of the direct counter."""


class MatchTable(Resource):
    """The driver's rows are the record of what the device holds."""

    def __init__(self, device: Device, info: TableInfo) -> None:
        super().__init__(device, info)
        self._rows: dict[Key, _Row] = {}
        self._key_names = [field.name for field in info.key]
        self._counted = PACKETS in info.data or BYTES in info.data
        self._zeros = [ZERO] * device.pipes

    def insert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        if key in self._rows:
            raise RpcError(Code.ALREADY_EXISTS, "the entry already exists")
        self.upsert(key, entry, pipe, undo)

    def modify(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        row = self._row(key, pipe)
        data = entry.data
        values = self.parse_data(data)
        # With no action, the update is for the counter alone.
        action = self._action(data.action_id, "@defaultonly") if data.action_id else None
        self._remember(key, undo)
        if action:
            self._set(key, action, values)
        if entry.table_flags.reset_stats:
            self._set_counter(row, values)

    def upsert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        _require_all_pipes(pipe)
        data = entry.data
        values = self.parse_data(data)
        action = self._action(data.action_id, "@defaultonly")
        self._remember(key, undo)
        self._set_counter(self._set(key, action, values), values)

    def delete(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        self._row(key, pipe)
        self._remember(key, undo)
        self._remove(key)

    def clear(self, pipe: Pipe, undo: Undo) -> None:
        _require_all_pipes(pipe)
        for key in self._rows:
            self._remember(key, undo)
        self.device.table_clear(self.name)
        self._rows.clear()
        # The chip's driver takes the default entry along.
        if not self.info.const_default:
            self.set_default(None, pipe, undo)

    def set_default(self, entry: Message | None, pipe: Pipe, undo: Undo) -> None:
        _require_all_pipes(pipe)
        before = self.device.table_default(self.name)
        if entry is None:
            self.device.table_reset_default(self.name)
        else:
            values = self.parse_data(entry.data)
            action = self._action(entry.data.action_id, "@tableonly")
            self.device.table_set_default(self.name, action.name, _parameters(action, values))
        if undo is not None and not self.info.const_default:
            undo.append(partial(self.device.table_set_default, self.name, *before))

    def sync(self) -> None:
        for row in self._rows.values():
            row.counts = self._fetch(row)

    def usage(self) -> int:
        return len(self._rows)

    def keys(self) -> Iterable[Key]:
        if "ConstTable" in self.info.attributes:
            raise self.unsupported("reading the program's constant entries")
        return self._rows

    def read(self, key: Key, wanted: set[int], from_hw: bool, pipe: Pipe, data: Message) -> None:
        row = self._row(key, pipe)
        values = row.parameters
        if self._counted:
            if from_hw:
                row.counts = self._fetch(row)
            values = values | total(row.counts)
        data.action_id = row.action.id
        put_fields(data, self.select(row.action.id, wanted), values)

    def read_default(self, wanted: set[int], data: Message) -> bool:
        name, parameters = self.device.table_default(self.name)
        if (action := self.info.actions.get(name)) is None:
            return False
        data.action_id = action.id
        put_fields(data, self.select(action.id, wanted), parameters | total(()))
        return True

    def _row(self, key: Key, pipe: Pipe) -> _Row:
        _require_all_pipes(pipe)
        if (row := self._rows.get(key)) is None:
            raise RpcError(Code.NOT_FOUND, "there is no such entry")
        return row

    def _action(self, action_id: int, barred: str) -> Action:
        if (action := self.actions.get(action_id)) is None:
            raise invalid("an entry needs an action")
        if barred in action.annotations:
            raise invalid(f"{action.name} is {barred}")
        return action

    def _set(self, key: Key, action: Action, values: dict[str, int]) -> _Row:
        parameters = _parameters(action, values)
        if (row := self._rows.get(key)) is None:
            match = dict(zip(self._key_names, key, strict=False))
            row = _Row(match, match.pop(PRIORITY, 0), action, parameters, self._zeros)
        self.device.table_set(self.name, row.match, action.name, parameters, row.priority)
        row.action, row.parameters = action, parameters
        self._rows[key] = row
        return row

    def _remove(self, key: Key) -> None:
        if row := self._rows.get(key):
            self.device.table_delete(self.name, row.match, row.priority)
            del self._rows[key]

    def _fetch(self, row: _Row) -> list[Count]:
        return self.device.direct_counter_read(self.name, row.match, row.priority)

    def _set_counter(self, row: _Row, values: dict[str, int]) -> None:
        if PACKETS in values or BYTES in values:
            self._store(row, spread(values, self.device.pipes))

    def _store(self, row: _Row, counts: list[Count]) -> None:
        for pipe, count in enumerate(counts):
            self.device.direct_counter_write(self.name, row.match, count, row.priority, pipe)
        row.counts = counts

    def _remember(self, key: Key, undo: Undo) -> None:
        if undo is None:
            return
        if (row := self._rows.get(key)) is None:
            undo.append(partial(self._remove, key))
            return
        action, parameters = row.action, row.parameters
        counts = self._fetch(row) if self._counted else []
        undo.append(lambda: self._store(self._set(key, action, parameters), counts))


def _parameters(action: Action, values: dict[str, int]) -> dict[str, int]:
    return {name: values.get(name, 0) for name in action.data}


def _require_all_pipes(pipe: Pipe) -> None:
    if pipe is not None:
        raise invalid(f"the pipes share this table, so the target is pipe 0xFFFF, not {pipe}")
