"""Named fields to and from the big-endian bytes that programs keep them in."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from operator import lshift, or_

from distcache_softswitch.device import Columns
from distcache_softswitch.errors import InvalidArgumentError

# Each field's first bit and width.
Spans = Mapping[str, Sequence[int]]


def checked(owner: str, name: str, value: object, width: int) -> int:
    if not isinstance(value, int) or value >> width:
        raise InvalidArgumentError(f"{owner}: {name} takes {width} bits, so it cannot be {value!r}")
    return value


def pack(owner: str, spans: Spans, values: Mapping[str, int], size: int) -> bytes:
    packed = 0
    for name, value in values.items():
        if name not in spans:
            raise InvalidArgumentError(f"{owner} has no field {name}; it has {list(spans)}")
        bit, width = spans[name]
        packed |= checked(owner, name, value, width) << (size * 8 - bit - width)
    return packed.to_bytes(size, "big")


def join(owner: str, spans: Spans, columns: Columns, bits: int, rows: int) -> Iterable[int]:
    """Each row's fields as one number of so many bits."""
    joined: Iterable[int] = repeat(0, rows)
    for name, column in columns.items():
        if name not in spans:
            raise InvalidArgumentError(f"{owner} has no field {name}; it has {list(spans)}")
        if len(column) != rows:
            raise InvalidArgumentError(f"{owner}: {name} has {len(column)} values, not {rows}")
        bit, width = spans[name]
        for extreme in (min(column, default=0), max(column, default=0)):
            checked(owner, name, extreme, width)
        joined = map(or_, joined, map(lshift, column, repeat(bits - bit - width)))
    return joined


def pack_many(owner: str, spans: Spans, columns: Columns, size: int, rows: int) -> list[bytes]:
    return list(map(int.to_bytes, join(owner, spans, columns, size * 8, rows), repeat(size)))


def unpack_many(spans: Spans, data: bytes, size: int) -> dict[str, Sequence[int]]:
    cells = [int.from_bytes(data[at : at + size]) for at in range(0, len(data), size)]
    columns: dict[str, Sequence[int]] = {}
    for name, (bit, width) in spans.items():
        shift, mask = size * 8 - bit - width, (1 << width) - 1
        columns[name] = cells if width == size * 8 else [cell >> shift & mask for cell in cells]
    return columns


def unpack(spans: Spans, data: bytes) -> dict[str, int]:
    packed, end = int.from_bytes(data, "big"), len(data) * 8
    return {
        name: packed >> (end - bit - width) & ((1 << width) - 1)
        for name, (bit, width) in spans.items()
    }
