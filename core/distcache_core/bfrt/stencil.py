"""Encodes and decodes many table entries at once, without a message object for each.

A value in BF Runtime has exactly as many bytes as its field. So entries that have the same table,
action and fields differ on the wire only in their values, each of which is at a fixed place. A
stencil is protobuf's own encoding of one such entry, with a hole for each value. The values of a
batch go in and come out as columns: one sequence of integers for each hole.
"""

import re
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any, Self, TypeAlias

from distcache_core.bfrt.messages import Message, Messages
from distcache_core.bfrt.schema import DigestInfo, Field

Column: TypeAlias = Sequence[int]

_INTEGER_CODES = {1: "B", 2: "H", 4: "I", 8: "Q"}


class Stencil:
    """One item of a repeated field: an update, an entity or a digest's record.

    request = pb.WriteRequest()
    entry = request.updates.add(type="DELETE").entity.table_entry
    ...                                         # its table, and any key
    stencil = Stencil.of(request, entry.key.fields, entry.data.fields, key_fields, {})
    wire = b"".join(stencil.fill([[1, 2, 3]]))  # three updates of a WriteRequest
    assert stencil.read(wire) == [(1, 2, 3)]
    """

    def __init__(
        self, blank: bytes, starts: Sequence[int], key: Sequence[Field], data: Sequence[Field]
    ) -> None:
        self.key, self.data = tuple(key), tuple(data)
        """The fields of the holes, whose columns come in this order."""
        self.size = len(blank)
        """The bytes of one item."""
        self._fields = fields = (*key, *data)
        ends = [0, *(start + field.size for start, field in zip(starts, fields, strict=True))]
        self._fixed = [blank[a:b] for a, b in zip(ends, [*starts, len(blank)], strict=True)]
        codes = [*(_INTEGER_CODES.get(field.size, f"{field.size}s") for field in fields), ""]
        layout = list(zip(map(len, self._fixed), codes, strict=True))
        self._writer = struct.Struct("!" + "".join(f"{gap}s{code}" for gap, code in layout))
        self._reader = struct.Struct("!" + "".join(f"{gap}x{code}" for gap, code in layout))

    @classmethod
    def of(
        cls,
        carrier: Message,
        key: Iterable[Message],
        data: Iterable[Message],
        key_fields: Mapping[int, Field],
        data_fields: Mapping[int, Field],
    ) -> Self | None:
        """From a message that holds one item and nothing else, whose values this overwrites.

        `key` and `data` are the item's KeyFields and DataFields; the mappings are by id. A
        DataField with no value only names its field, and gets no hole. Returns None unless all
        values are integers of their fields' sizes, and all keys are exact.
        """
        holes: list[tuple[Message, str, Field | None]] = [
            (each.exact, "value", key_fields.get(each.field_id)) for each in key
        ]
        in_key = len(holes)
        holes += [
            (each, "stream", data_fields.get(each.field_id))
            for each in data
            if each.WhichOneof("value")
        ]
        fields = []
        for message, member, field in holes:
            if field is None or not 0 < field.size == len(getattr(message, member)):
                return None
            setattr(message, member, bytes(field.size))
            fields.append(field)
        blank = before = carrier.SerializeToString()
        starts = []
        for (message, member, _), field in zip(holes, fields, strict=True):
            setattr(message, member, b"\x80".ljust(field.size, b"\0"))
            after = carrier.SerializeToString()
            changed = int.from_bytes(before) ^ int.from_bytes(after)
            starts.append(len(blank) - changed.bit_length() // 8)
            before = after
        if not starts or starts != sorted(starts):
            return None
        return cls(blank, starts, fields[:in_key], fields[in_key:])

    def fill(self, columns: Sequence[Column]) -> list[bytes]:
        """Each row's item. Raises ValueError for a value that is no integer of its field."""
        parts: list[Iterable[Any]] = []
        try:
            for fixed, field, column in zip(self._fixed[:-1], self._fields, columns, strict=True):
                # Packing refuses by itself whatever does not fit the field's bytes.
                if field.bits % 8 and max(column, default=0) >> field.bits:
                    raise ValueError(f"{field.name} has {field.bits} bits")
                is_native = field.size in _INTEGER_CODES
                values = column if is_native else map(int.to_bytes, column, repeat(field.size))
                parts += repeat(fixed), values
            return list(map(self._writer.pack, *parts, repeat(self._fixed[-1])))
        except (TypeError, OverflowError, struct.error) as error:
            raise ValueError(error) from None

    def count(self, wire: bytes, start: int = 0) -> int:
        """How many items in a row, from `start`, fit the stencil and have no spare bit set."""
        return int(self._run(wire, start).end() - start) // self.size

    def read(self, wire: bytes) -> list[Column]:
        """The columns of one or more items, all of which `count` has passed."""
        columns = zip(*self._reader.iter_unpack(wire), strict=True)
        return [
            column if field.size in _INTEGER_CODES else tuple(map(int.from_bytes, column))
            for field, column in zip(self._fields, columns, strict=True)
        ]

    @cached_property
    def _run(self) -> Callable[[bytes, int], Any]:
        item = b""
        for fixed, field in zip(self._fixed, self._fields, strict=False):
            whole_bytes, odd_bits = divmod(field.bits, 8)
            first = rb"[\x00-\x%02x]" % ((1 << odd_bits) - 1) if odd_bits else b""
            item += re.escape(fixed) + first + b"." * whole_bytes
        return re.compile(b"(?s:%s%s)*+" % (item, re.escape(self._fixed[-1]))).match


def record_stencil(info: DigestInfo, pb: Messages) -> Stencil | None:
    """For the records in a DigestList."""
    carrier, fields = pb.DigestList(), {field.id: field for field in info.fields.values()}
    record = carrier.data.add()
    for field in fields.values():
        record.fields.add(field_id=field.id, stream=bytes(field.size))
    return Stencil.of(carrier, (), record.fields, {}, fields)


def field_at(wire: bytes, start: int) -> tuple[int, int]:
    """The number of a message's field that begins at `start`, and where it ends.

    The field must be an integer or have a length, as all do in BF Runtime's requests.
    """
    tag, at = _varint(wire, start)
    value, at = _varint(wire, at)
    return tag >> 3, at + value if tag & 7 else at


def _varint(wire: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while wire[at] & 0x80:
        value |= (wire[at] & 0x7F) << shift
        at, shift = at + 1, shift + 7
    return value | wire[at] << shift, at + 1
