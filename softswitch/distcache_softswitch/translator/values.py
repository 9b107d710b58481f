"""Values and storage, and the C that moves one to the other.

A value is a row of 64-bit limbs, least significant first, with its spare bits zero. Each limb is a
C constant or a temporary, so the order of the C statements is P4's order of evaluation.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from distcache_softswitch.translator.types import BOOL, Record, Scalar, Type, ones


@dataclass(frozen=True)
class Value:
    type: Scalar
    limbs: tuple[str, ...]
    constant: int | None = None
    """The value where it is known now; negative only for a signed type."""

    @property
    def c(self) -> str:
        return self.limbs[0]

    def bits(self, low: int, width: int) -> str:
        """C for up to 64 bits from `low` upward. Bits outside the value are zero."""
        terms = []
        for index, limb in enumerate(self.limbs):
            shift = index * 64 - low
            if -64 < shift < width and limb != literal(0):
                terms.append(f"{limb} << {shift}" if shift > 0 else f"{limb} >> {-shift}")
        if not terms:
            return literal(0)
        joined = f"({' | '.join(terms)})".replace(" >> 0", "")
        return joined if low + width >= self.type.width else f"({joined} & {literal(ones(width))})"


@dataclass(frozen=True)
class Place:
    """Storage that starts `bit` bits after the C pointer `base`."""

    type: Type
    base: str
    bit: int
    padding: int = 0
    writable: bool = True
    written: "Place | None" = None
    """A flag that every write sets."""

    @property
    def address(self) -> str:
        return f"{self.base} + {self.bit // 8}"

    @property
    def end(self) -> int:
        return self.bit + (self.type.width if isinstance(self.type, Scalar) else self.type.size * 8)

    @property
    def validity(self) -> "Place":
        return Place(BOOL, self.base, self.end - 1, 7)

    def member(self, name: str) -> "Place":
        assert isinstance(self.type, Record)
        type_, bit, padding = self.type.members[name]
        return Place(type_, self.base, self.bit + bit, padding, self.writable)

    def slice(self, low: int, width: int) -> "Place":
        return replace(self, type=Scalar(width), bit=self.end - low - width, padding=0)

    def leaves(self) -> Iterator["Place"]:
        """The headers and scalars within, in order."""
        if isinstance(self.type, Scalar) or self.type.is_header:
            yield self
        else:
            for name in self.type.members:
                yield from self.member(name).leaves()

    def overlaps(self, other: "Place") -> bool:
        return self.base == other.base and self.bit < other.end and other.bit < self.end


def literal(number: int) -> str:
    return f"{number:#x}ull"


def limb_spans(width: int) -> list[tuple[int, int]]:
    """The lowest bit and the width of each limb."""
    return [(low, min(64, width - low)) for low in range(0, width, 64)]


def constant(type_: Scalar, number: int) -> Value:
    """`number`, wrapped to the type."""
    if not type_.width:
        return Value(type_, (), number)
    number &= ones(type_.width)
    limbs = tuple(literal(number >> low & ones(64)) for low, _ in limb_spans(type_.width))
    if type_.signed and number >> (type_.width - 1):
        number -= 1 << type_.width
    return Value(type_, limbs, number)


class Code:
    """The body of a C function, as it is written."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.depth = 1
        self._names = 0

    def line(self, text: str) -> None:
        self.lines.append("    " * self.depth + text)

    @contextmanager
    def block(self, head: str = "") -> Iterator[None]:
        self.line(f"{head} {{".lstrip())
        self.depth += 1
        yield
        self.depth -= 1
        self.line("}")

    def name(self, stem: str) -> str:
        self._names += 1
        return f"{stem}{self._names}"

    def temporary(self, expression: str) -> str:
        name = self.name("t")
        self.line(f"u64 {name} = {expression};")
        return name

    def pointer(self, expression: str) -> str:
        name = self.name("at")
        self.line(f"u8 *{name} = {expression};")
        return name

    def value(self, type_: Scalar, limbs: Iterable[str]) -> Value:
        return Value(type_, tuple(self.temporary(limb) for limb in limbs))

    def concatenate(self, parts: Sequence[Value]) -> Value:
        """The first part is the most significant."""
        type_ = Scalar(sum(part.type.width for part in parts))
        number, low, placed = 0, type_.width, []
        for part in parts:
            low -= part.type.width
            placed.append((part, low))
            number |= ((part.constant or 0) & ones(part.type.width)) << low
        if all(part.constant is not None for part in parts):
            return constant(type_, number)
        limbs = []
        for low, width in limb_spans(type_.width):
            terms = (part.bits(low - start, width) for part, start in placed)
            limbs.append(" | ".join(term for term in terms if term != literal(0)) or literal(0))
        return self.value(type_, limbs)

    def load(self, place: Place) -> Value:
        assert isinstance(place.type, Scalar)
        spans = limb_spans(place.type.width)
        return self.value(place.type, (_read(place.base, place.end - s, w) for s, w in spans))

    def store(self, place: Place, value: Value) -> None:
        end, start = place.end, place.bit - place.padding
        while end > start:
            low = place.end - end
            if end % 8 == 0 and end - start >= 8:
                width = next(w for w in (64, 32, 16, 8) if w <= end - start)
                address = f"{place.base} + {(end - width) // 8}"
                self.line(f"put{width}({address}, {value.bits(low, width)});")
            else:
                shift = -end % 8
                width = min(end - start, 8 - shift)
                address = f"{place.base} + {(end - 1) // 8}"
                kept = f"get8({address}) & {0xFF ^ ones(width) << shift:#x}"
                self.line(f"put8({address}, ({kept}) | {value.bits(low, width)} << {shift});")
            end -= width
        if place.written:
            self.store(place.written, constant(BOOL, 1))

    def copy(self, target: str, source: str, size: int) -> None:
        """Copies bytes in the widest moves that fit, the last overlapping the one before."""
        if size:
            step = next(step for step in (8, 4, 2, 1) if step <= size)
            for at in (*range(0, size - step, step), size - step):
                self.line(f"MOVE({step * 8}, {target} + {at}, {source} + {at});")


def _read(base: str, end: int, width: int) -> str:
    """C for the `width` bits before bit `end`. It may load bytes that lie after them."""
    first, skipped = divmod(end - width, 8)
    if skipped + width > 64:
        return f"{_read(base, end - 32, width - 32)} << 32 | {_read(base, end, 32)}"
    loaded = next(w for w in (8, 16, 32, 64) if w >= skipped + width)
    text = f"get{loaded}({base} + {first})"
    if shift := loaded - skipped - width:
        text = f"({text} >> {shift})"
    return f"({text} & {literal(ones(width))})" if skipped else text
