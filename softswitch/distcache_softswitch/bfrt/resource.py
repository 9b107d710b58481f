"""What every table has in common: the calls that it answers, and its fields on the wire."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from distcache_core.bfrt.channel import Code, RpcError
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import Action, Field, TableInfo
from distcache_core.bfrt.stencil import Column, Stencil
from distcache_softswitch.device import Device, Lpm, Ternary

Key: TypeAlias = tuple[Any, ...]
"""One value for each key field, in order, with the bits that do not count cleared."""

Undo: TypeAlias = list[Callable[[], object]] | None
"""Inside a transaction, each change appends the step that takes it back."""

Pipe: TypeAlias = int | None
"""None is every pipe."""

WriteRun: TypeAlias = Callable[[list[Column]], int]
"""Takes the columns of a run, and says how many of its first rows it has carried out."""

ReadRun: TypeAlias = Callable[[list[Column]], list[Column]]
"""Takes the keys of a run. Gives the data of its first rows, in the order that `read` has."""

_MEMBER_OF_TYPE = {"bool": "bool_val", "string": "str_val"}


def invalid(message: str) -> RpcError:
    return RpcError(Code.INVALID_ARGUMENT, message)


def _integer(field: Field, octets: bytes) -> int:
    value = int.from_bytes(octets)
    if len(octets) != field.size:
        raise invalid(f"{field.name} takes {field.size} bytes, not {len(octets)}")
    if value >> field.bits:
        raise invalid(f"{field.name} has {field.bits} bits, too few for {value}")
    return value


def _pair(field: Field, message: Message) -> Lpm | Ternary:
    if field.match == "ternary":
        mask = _integer(field, message.ternary.mask)
        return Ternary(_integer(field, message.ternary.value) & mask, mask)
    length = message.lpm.prefix_len
    if not 0 <= length <= field.bits:
        raise invalid(f"{field.name} has {field.bits} bits, and no prefix of {length}")
    spare = field.bits - length
    return Lpm(_integer(field, message.lpm.value) >> spare << spare, length)


def put_fields(data: Message, fields: Iterable[Field], values: Mapping[str, Any]) -> None:
    add = data.fields.add
    for field in fields:
        value = values[field.name]
        if field.repeated and isinstance(value, list):
            array = add(field_id=field.id).int_arr_val
            array.SetInParent()
            array.val.extend(value)
        elif field.bits:
            add(field_id=field.id, stream=value.to_bytes(field.size))
        else:
            add(field_id=field.id, **{_MEMBER_OF_TYPE[field.type]: value})


class Resource:
    """A table that supports nothing. Each kind overrides the calls that it answers."""

    takes_runs = False

    def __init__(self, device: Device, info: TableInfo) -> None:
        self.device = device
        self.info = info
        self.name = info.name
        self._key_fields = {field.id: (i, field) for i, field in enumerate(info.key)}
        blanks = {"lpm": Lpm(0, 0), "ternary": Ternary(0, 0)}
        self._blank_key = [blanks.get(field.match, 0) for field in info.key]
        common = {field.id: field for field in info.data.values()}
        self.actions: dict[int, Action] = {action.id: action for action in info.actions.values()}
        self._fields = {0: common} | {
            action.id: common | {field.id: field for field in action.data.values()}
            for action in info.actions.values()
        }

    def insert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        raise self.unsupported("INSERT")

    def modify(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        raise self.unsupported("MODIFY")

    def upsert(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        raise self.unsupported("INSERT_OR_MODIFY")

    def delete(self, key: Key, entry: Message, pipe: Pipe, undo: Undo) -> None:
        raise self.unsupported("DELETE with a key")

    def clear(self, pipe: Pipe, undo: Undo) -> None:
        raise self.unsupported("DELETE without a key")

    def set_default(self, entry: Message | None, pipe: Pipe, undo: Undo) -> None:
        """None restores the program's own."""
        raise self.unsupported("writing a default entry")

    def sync(self) -> None:
        """Copies the device's counters or registers to the shadow."""
        raise self.unsupported("Sync")

    def usage(self) -> int:
        raise self.unsupported("TableUsage")

    def keys(self) -> Iterable[Key]:
        return ()

    def read(self, key: Key, wanted: set[int], from_hw: bool, pipe: Pipe, data: Message) -> None:
        """Fills in `data` with the fields whose ids are `wanted`, or with all if none is."""
        raise self.unsupported("reading by key")

    def read_default(self, wanted: set[int], data: Message) -> bool:
        """Returns whether there is a default entry."""
        return False

    def run_writer(
        self, method: str, action_id: int, names: list[str], pipe: Pipe
    ) -> WriteRun | None:
        """What takes runs of an update that has just succeeded, and has these data fields."""
        return None

    def run_reader(
        self, action_id: int, names: list[str], from_hw: bool, pipe: Pipe
    ) -> ReadRun | None:
        """What takes runs of a read that has just been answered with these data fields."""
        return None

    def stencil_of(self, carrier: Message, entry: Message) -> Stencil | None:
        """For entries like this one, which is all that `carrier` holds. It needs the whole key."""
        key_fields = {field.id: field for field in self.info.key}
        data_fields = self.fields_of(entry.data.action_id)
        stencil = Stencil.of(carrier, entry.key.fields, entry.data.fields, key_fields, data_fields)
        return stencil if stencil and stencil.key == self.info.key else None

    def unsupported(self, what: str) -> RpcError:
        return RpcError(Code.UNIMPLEMENTED, f"{what} is not supported")

    def parse_key(self, entry: Message) -> Key:
        """As in the chip's driver, a field that is left out is zero."""
        key = self._blank_key.copy()
        for message in entry.key.fields:
            if (found := self._key_fields.get(message.field_id)) is None:
                raise invalid(f"there is no key field {message.field_id}")
            position, field = found
            if message.WhichOneof("match_type") != field.match:
                raise invalid(f"{field.name} is matched as {field.match}")
            exact = field.match == "exact"
            key[position] = _integer(field, message.exact.value) if exact else _pair(field, message)
        return tuple(key)

    def put_key(self, entry: Message, key: Key) -> None:
        add = entry.key.fields.add
        for field, value in zip(self.info.key, key, strict=False):
            message = add(field_id=field.id)
            if field.match == "exact":
                message.exact.value = value.to_bytes(field.size)
            elif field.match == "lpm":
                message.lpm.value = value.value.to_bytes(field.size)
                message.lpm.prefix_len = value.prefix_len
            else:
                message.ternary.value = value.value.to_bytes(field.size)
                message.ternary.mask = value.mask.to_bytes(field.size)

    def parse_data(self, data: Message) -> dict[str, Any]:
        fields = self.fields_of(data.action_id)
        values = {}
        for message in data.fields:
            field = fields.get(message.field_id)
            if field is None or field.read_only:
                raise invalid(f"there is no writable data field {message.field_id}")
            if field.bits:
                values[field.name] = _integer(field, message.stream)
                continue
            member = _MEMBER_OF_TYPE[field.type]
            value = values[field.name] = getattr(message, member)
            if not message.HasField(member):
                raise invalid(f"{field.name} goes in {member}")
            if field.choices and value not in field.choices:
                raise invalid(f"{field.name} cannot be {value}")
        return values

    def parse_wanted(self, data: Message) -> set[int]:
        wanted = {message.field_id for message in data.fields}
        if unknown := wanted - self.fields_of(data.action_id).keys():
            raise invalid(f"there is no data field {min(unknown)}")
        return wanted

    def fields_of(self, action_id: int) -> dict[int, Field]:
        if (fields := self._fields.get(action_id)) is None:
            raise invalid(f"there is no action {action_id}")
        return fields

    def select(self, action_id: int, wanted: set[int]) -> Iterable[Field]:
        fields = self._fields[action_id]
        return [fields[i] for i in wanted if i in fields] if wanted else fields.values()
