"""Named fields to and from the big-endian bytes that programs keep them in."""

from collections.abc import Mapping, Sequence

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


def unpack(spans: Spans, data: bytes) -> dict[str, int]:
    packed, end = int.from_bytes(data, "big"), len(data) * 8
    return {
        name: packed >> (end - bit - width) & ((1 << width) - 1)
        for name, (bit, width) in spans.items()
    }
