"""P4's data types, and how each lies in memory.

Everything is stored big-endian. A header is stored as on the wire, with a byte of validity behind
it, so that extracting and emitting are plain copies.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

MAX_WIDTH_BITS = 2048


@dataclass(frozen=True)
class Scalar:
    width: int
    """In bits; 0 for an integer literal, which has no width."""
    signed: bool = False
    name: str = ""
    """Set for `bool`, `int` and enums, which take no arithmetic."""

    @property
    def is_bits(self) -> bool:
        return not self.name

    @property
    def size(self) -> int:
        """Bytes of storage outside a header."""
        return power_of_two(-(-self.width // 8)) if self.width <= 64 else -(-self.width // 64) * 8

    def __str__(self) -> str:
        return self.name or f"{'int' if self.signed else 'bit'}<{self.width}>"


@dataclass(frozen=True)
class Enum(Scalar):
    members: tuple[tuple[str, int], ...] = ()
    underlying: Scalar | None = None


BOOL = Scalar(1, name="bool")
INTEGER = Scalar(0, signed=True, name="int")


class Member(NamedTuple):
    type: "Type"
    bit: int
    padding: int
    """Bits before `bit` that belong to nothing else."""


@dataclass(eq=False)
class Record:
    """A header or a struct."""

    name: str
    is_header: bool = False
    members: dict[str, Member] = field(default_factory=dict)
    width: int = 0

    def add(self, name: str, type_: "Type") -> None:
        packed = self.is_header and isinstance(type_, Scalar)
        padding = 0 if packed else padding_of(type_)
        self.members[name] = Member(type_, self.width + padding, padding)
        self.width += type_.width if packed else type_.size * 8

    @property
    def size(self) -> int:
        return -(-self.width // 8) + self.is_header

    def describe(self) -> dict[str, tuple[int, int]]:
        """Each field's first bit and width."""
        return {name: (member.bit, member.type.width) for name, member in self.members.items()}

    def __str__(self) -> str:
        return self.name


Type = Scalar | Record


def padding_of(type_: Type) -> int:
    return type_.size * 8 - type_.width if isinstance(type_, Scalar) else 0


def power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


def ones(width: int) -> int:
    return (1 << width) - 1
