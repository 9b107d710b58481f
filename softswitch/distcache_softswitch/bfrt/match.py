"""Match tables and their direct counters."""

from collections.abc import Iterable
from functools import partial
from itertools import repeat
from typing import Any, TypeAlias

from distcache_core.bfrt.channel import Code, RpcError
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import BYTES, PACKETS, PRIORITY, Action, TableInfo
from distcache_core.bfrt.stencil import Column
from distcache_softswitch.bfrt.arrays import spread, total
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

_Row: TypeAlias = tuple[int, ...]
"""An action's id, and then its parameters in their order."""

_COUNTS = (PACKETS, BYTES)


class MatchTable(Resource):
    """The driver's rows are the record of what the device holds."""

    def __init__(self, device: Device, info: TableInfo) -> None:
        super().__init__(device, info)
        self.takes_runs = all(field.match == "exact" for field in info.key)
        self._rows: dict[Key, _Row] = {}
        self._shadow: dict[Key, tuple[int, ...]] = {}
        """The direct counter's packets and bytes over all pipes, where it was read or written."""
        self._key_names = [field.name for field in info.key]
        self._counted = PACKETS in info.data or BYTES in info.data

    def insert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        if key in self._rows:
            raise RpcError(Code.ALREADY_EXISTS, "the entry already exists")
        self.upsert(key, entry, pipe, undo)

    def modify(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        self._row(key, pipe)
        data = entry.data
        values = self.parse_data(data)
        # With no action, the update is for the counter alone.
        action = self._action(data.action_id, "@defaultonly") if data.action_id else None
        self._remember(key, undo)
        if action:
            self._set(key, action, values)
        if entry.table_flags.reset_stats:
            self._set_counter(key, values)

    def upsert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        _require_all_pipes(pipe)
        data = entry.data
        values = self.parse_data(data)
        action = self._action(data.action_id, "@defaultonly")
        self._remember(key, undo)
        self._set(key, action, values)
        self._set_counter(key, values)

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
        self._shadow.clear()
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
        if self.takes_runs and self._rows:
            self._refresh_many(list(self._rows), list(zip(*self._rows, strict=True)))
        else:
            for key in self._rows:
                self._shade(key, self._fetch(key))

    def usage(self) -> int:
        return len(self._rows)

    def keys(self) -> Iterable[Key]:
        if "ConstTable" in self.info.attributes:
            raise self.unsupported("reading the program's constant entries")
        return self._rows

    def read(self, key: Key, wanted: set[int], from_hw: bool, pipe: Pipe, data: Message) -> None:
        action, values = self._call(self._row(key, pipe))
        if self._counted:
            if from_hw:
                self._shade(key, self._fetch(key))
            values.update(zip(_COUNTS, self._shadow.get(key, (0, 0)), strict=True))
        data.action_id = action.id
        put_fields(data, self.select(action.id, wanted), values)

    def read_default(self, wanted: set[int], data: Message) -> bool:
        name, parameters = self.device.table_default(self.name)
        if (action := self.info.actions.get(name)) is None:
            return False
        data.action_id = action.id
        put_fields(data, self.select(action.id, wanted), parameters | total(()))
        return True

    def run_writer(
        self, method: str, action_id: int, names: list[str], pipe: Pipe
    ) -> WriteRun | None:
        if method == "delete":
            return self._delete_many
        if method == "upsert" and set(names).isdisjoint(_COUNTS):
            return partial(self._upsert_many, self.actions[action_id], names)
        return None

    def run_reader(
        self, action_id: int, names: list[str], from_hw: bool, pipe: Pipe
    ) -> ReadRun | None:
        if not (from_hw and names and set(names).issubset(_COUNTS)):
            return None

        def read(columns: list[Column]) -> list[Column]:
            keys = list(zip(*columns, strict=True))
            rows = map(self._rows.get, keys, repeat((0,)))
            if {row[0] for row in rows} != {action_id}:
                return [() for _ in names]
            counts = self._refresh_many(keys, columns)
            return [counts[_COUNTS.index(name)] for name in names]

        return read

    def _upsert_many(self, action: Action, names: list[str], columns: list[Column]) -> int:
        keys, values = columns[: len(self._key_names)], columns[len(self._key_names) :]
        zeros: dict[str, Column] = dict.fromkeys(action.data, bytes(len(keys[0])))
        data = zeros | dict(zip(names, values, strict=True))
        count = self.device.table_set_many(self.name, self._named(keys), action.name, data)
        rows = zip(repeat(action.id, count), *data.values(), strict=False)
        self._rows.update(zip(zip(*keys, strict=True), rows, strict=False))
        return count

    def _delete_many(self, columns: list[Column]) -> int:
        count = self.device.table_delete_many(self.name, self._named(columns))
        for key in list(zip(*columns, strict=True))[:count]:
            del self._rows[key]
            self._shadow.pop(key, None)
        return count

    def _refresh_many(self, keys: list[Key], columns: list[Column]) -> tuple[Column, Column]:
        counts = self.device.direct_counter_totals(self.name, self._named(columns))
        self._shadow.update(zip(keys, zip(*counts, strict=True), strict=True))
        return counts

    def _named(self, columns: list[Column]) -> dict[str, Column]:
        return dict(zip(self._key_names, columns, strict=True))

    def _match(self, key: Key) -> tuple[dict[str, Any], int]:
        """The key as the device takes it, and its priority."""
        match = dict(zip(self._key_names, key, strict=False))
        return match, match.pop(PRIORITY, 0)

    def _call(self, row: _Row) -> tuple[Action, dict[str, int]]:
        action = self.actions[row[0]]
        return action, dict(zip(action.data, row[1:], strict=True))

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

    def _set(self, key: Key, action: Action, values: dict[str, int]) -> None:
        parameters, (match, priority) = _parameters(action, values), self._match(key)
        self.device.table_set(self.name, match, action.name, parameters, priority)
        self._rows[key] = (action.id, *parameters.values())

    def _remove(self, key: Key) -> None:
        if key in self._rows:
            self.device.table_delete(self.name, *self._match(key))
            del self._rows[key]
            self._shadow.pop(key, None)

    def _fetch(self, key: Key) -> list[Count]:
        return self.device.direct_counter_read(self.name, *self._match(key))

    def _shade(self, key: Key, counts: list[Count]) -> None:
        self._shadow[key] = tuple(map(total(counts).__getitem__, _COUNTS))

    def _set_counter(self, key: Key, values: dict[str, int]) -> None:
        if PACKETS in values or BYTES in values:
            self._store(key, spread(values, self.device.pipes))

    def _store(self, key: Key, counts: list[Count]) -> None:
        match, priority = self._match(key)
        for pipe, count in enumerate(counts):
            self.device.direct_counter_write(self.name, match, count, priority, pipe)
        self._shade(key, counts)

    def _remember(self, key: Key, undo: Undo) -> None:
        if undo is None:
            return
        if (row := self._rows.get(key)) is None:
            undo.append(partial(self._remove, key))
            return
        # The steps are taken last first.
        undo.append(partial(self._store, key, self._fetch(key) if self._counted else []))
        undo.append(partial(self._set, key, *self._call(row)))


def _parameters(action: Action, values: dict[str, int]) -> dict[str, int]:
    return {name: values.get(name, 0) for name in action.data}


def _require_all_pipes(pipe: Pipe) -> None:
    if pipe is not None:
        raise invalid(f"the pipes share this table, so the target is pipe 0xFFFF, not {pipe}")
