"""Plain Python values to and from one table's keys and data."""

from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import (
    BYTES,
    PACKETS,
    Field,
    SchemaError,
    TableInfo,
    resolve,
)
from distcache_core.bfrt.stencil import Stencil


class Lpm(NamedTuple):
    value: int
    prefix_len: int


class Ternary(NamedTuple):
    value: int
    mask: int


Key: TypeAlias = tuple[Any, ...]
"""An int, `Lpm` or `Ternary` for each field, in the program's order; plain pairs do as well.

In a table with a ternary field the priority comes last, and the lowest wins.
"""


class Count(NamedTuple):
    """A sum over all pipes. A part that the counter does not keep is zero."""

    packets: int
    bytes: int


def pack(field: Field, value: int) -> bytes:
    # A negative number shifts to -1.
    if not isinstance(value, int) or value >> field.bits:
        raise SchemaError(f"{field.name} takes an integer of {field.bits} bits, not {value!r}")
    return value.to_bytes(field.size)


def unpack(data_field: Message) -> Any:
    kind = data_field.WhichOneof("value")
    if kind == "stream":
        return int.from_bytes(data_field.stream)
    if kind == "int_arr_val":
        return tuple(data_field.int_arr_val.val)
    return getattr(data_field, kind) if kind else None


def key_columns(keys: Sequence[Key]) -> list[Any]:
    if set(map(type, keys)) != {tuple}:
        raise TypeError("a key is no plain tuple")
    return list(zip(*keys, strict=True))


def data_columns(rows: Sequence[Mapping[str, Any]]) -> tuple[tuple[str, ...], list[Any]]:
    """The names that all rows have, and each one's values."""
    names = tuple(rows[0])
    if set(map(len, rows)) != {len(names)}:
        raise ValueError("the rows have different fields")
    return names, [list(map(itemgetter(name), rows)) for name in names]


def short_names(fields: Iterable[Field]) -> dict[int, str]:
    """Each field's last dotted part by id, or its full name where that part is shared."""
    tails = {field: field.name.rpartition(".")[2] for field in fields}
    names = list(tails.values())
    return {f.id: tail if names.count(tail) == 1 else f.name for f, tail in tails.items()}


class _Shape:
    """One action's fields, with the names that callers have used for them."""

    def __init__(self, table: TableInfo, action: str | None) -> None:
        self.action_id = 0
        self.name = table.name
        self.parameters: dict[str, Field] = {}
        if action is not None:
            found = resolve(action, table.actions, f"action of {table.name}")
            self.action_id, self.name, self.parameters = found.id, found.name, found.data
        self.fields = table.data | self.parameters
        self._checked: dict[tuple[str, ...], list[Field]] = {}

    def lookup(self, names: tuple[str, ...]) -> list[Field]:
        if (fields := self._checked.get(names)) is None:
            fields = [resolve(name, self.fields, f"field of {self.name}") for name in names]
            # The driver would take a missing parameter as zero.
            if missing := self.parameters.keys() - {field.name for field in fields}:
                raise SchemaError(f"{self.name} needs {', '.join(sorted(missing))}")
            self._checked[names] = fields
        return fields


class Codec:
    def __init__(self, info: TableInfo) -> None:
        self.info = info
        self._shapes: dict[str | None, _Shape] = {}
        self._key_positions = {field.id: position for position, field in enumerate(info.key)}
        tails = [name.rpartition(".")[2] for name in info.actions]
        self._actions = {
            action.id: (
                tail if tails.count(tail) == 1 else action.name,
                {field.id: field.name for field in action.data.values()},
            )
            for action, tail in zip(info.actions.values(), tails, strict=True)
        }
        self._packets_id = info.data[PACKETS].id if PACKETS in info.data else None
        self._bytes_id = info.data[BYTES].id if BYTES in info.data else None
        self.counter_ids = [i for i in (self._packets_id, self._bytes_id) if i is not None]

    def put_key(self, entry: Message, key: Key) -> None:
        """Always leaves a key in the entry: a DELETE with none would clear the table."""
        fields = self.info.key
        if not isinstance(key, tuple) or len(key) != len(fields) or not key:
            names = ", ".join(field.name for field in fields)
            raise SchemaError(f"a key of {self.info.name} is a tuple ({names}), not {key!r}")
        entry.table_id = self.info.id
        add = entry.key.fields.add
        for field, value in zip(fields, key, strict=False):
            if field.match == "exact":
                add(field_id=field.id).exact.value = pack(field, value)
            else:
                _put_pair(add(field_id=field.id), field, value)

    def put_data(self, entry: Message, action: str | None, values: Mapping[str, Any]) -> None:
        if (shape := self._shapes.get(action)) is None:
            shape = self._shapes[action] = _Shape(self.info, action)
        data = entry.data
        data.action_id = shape.action_id
        add = data.fields.add
        for field, value in zip(shape.lookup(tuple(values)), values.values(), strict=False):
            if field.bits:
                add(field_id=field.id, stream=pack(field, value))
            elif field.type == "bool":
                add(field_id=field.id, bool_val=bool(value))
            elif not isinstance(value, str) or (field.choices and value not in field.choices):
                choices = ", ".join(field.choices) or "strings"
                raise SchemaError(f"{field.name} takes one of {choices}, not {value!r}")
            else:
                add(field_id=field.id, str_val=value)

    def stencil_of(self, carrier: Message, entry: Message) -> Stencil | None:
        """For entries like this one, which is all that `carrier` holds."""
        fields = list(self.info.data.values())
        for action in self.info.actions.values():
            if action.id == entry.data.action_id:
                fields += action.data.values()
        key_fields, data_fields = ({f.id: f for f in some} for some in (self.info.key, fields))
        return Stencil.of(carrier, entry.key.fields, entry.data.fields, key_fields, data_fields)

    def key_of(self, entry: Message) -> Key:
        key: list[Any] = [None] * len(self._key_positions)
        for field in entry.key.fields:
            position = self._key_positions[field.field_id]
            match = self.info.key[position].match
            if match == "exact":
                key[position] = int.from_bytes(field.exact.value)
            elif match == "lpm":
                key[position] = Lpm(int.from_bytes(field.lpm.value), field.lpm.prefix_len)
            else:
                pair = field.ternary
                key[position] = Ternary(int.from_bytes(pair.value), int.from_bytes(pair.mask))
        return tuple(key)

    def action_of(self, entry: Message) -> tuple[str, dict[str, int]]:
        """The action's short name and its parameters."""
        name, parameters = self._actions[entry.data.action_id]
        return name, {
            parameters[field.field_id]: int.from_bytes(field.stream)
            for field in entry.data.fields
            if field.field_id in parameters
        }

    def count_of(self, entry: Message) -> Count:
        packets = octets = 0
        for field in entry.data.fields:
            if field.field_id == self._packets_id:
                packets += int.from_bytes(field.stream)
            elif field.field_id == self._bytes_id:
                octets += int.from_bytes(field.stream)
        return Count(packets, octets)


def _put_pair(message: Message, field: Field, pair: Any) -> None:
    if field.match not in ("lpm", "ternary"):
        raise SchemaError(f"{field.name} is a {field.match} match, which is not supported")
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise SchemaError(f"{field.name} is matched as {field.match}: give a pair, not {pair!r}")
    value, extent = pair
    if field.match == "ternary":
        message.ternary.value = pack(field, value)
        message.ternary.mask = pack(field, extent)
    elif 0 <= extent <= field.bits:
        message.lpm.value = pack(field, value)
        message.lpm.prefix_len = extent
    else:
        raise SchemaError(f"{field.name} has {field.bits} bits, and no prefix of {extent}")
