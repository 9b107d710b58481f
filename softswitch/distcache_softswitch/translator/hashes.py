"""The externs that compute over bits: hashes and checksums."""

from typing import NamedTuple

from distcache_softswitch.translator import operators
from distcache_softswitch.translator.context import Call, Operand, Scope
from distcache_softswitch.translator.expressions import (
    bits_of,
    evaluate,
    known,
    scalar_type,
    value_of,
)
from distcache_softswitch.translator.state import Extern
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import BOOL, Scalar, ones
from distcache_softswitch.translator.values import Value, constant, literal


class Crc(NamedTuple):
    width: int
    polynomial: int
    reflected: bool
    initial: int
    final_xor: int

    def table(self) -> tuple[int, ...]:
        """The remainder of each byte."""
        width, remainders = self.width, []
        for byte in range(256):
            remainder = (_reflect(byte, 8) if self.reflected else byte) << (width - 8)
            for _ in range(8):
                carry = remainder >> (width - 1)
                remainder = (remainder << 1 ^ carry * self.polynomial) & ones(width)
            remainders.append(_reflect(remainder, width) if self.reflected else remainder)
        return tuple(remainders)


_STANDARD = {
    "CRC16": Crc(16, 0x8005, True, 0, 0),
    "CRC32": Crc(32, 0x04C11DB7, True, 0xFFFFFFFF, 0xFFFFFFFF),
}


def _reflect(number: int, width: int) -> int:
    return int(f"{number:0{width}b}"[::-1], 2)


class CRCPolynomial(Extern):
    type_count = 1
    argument_counts = (6,)

    def __init__(self, scope: Scope, node: Node) -> None:
        super().__init__(scope, node)
        type_ = scalar_type(node, self.types[0])
        types = (type_, BOOL, BOOL, BOOL, type_, type_)
        polynomial, reflected, msb, extended, initial, final_xor = (
            known(scope, argument, t) for argument, t in zip(self.arguments, types, strict=True)
        )
        if msb or extended or type_ not in (Scalar(8), Scalar(16), Scalar(32)):
            raise node.unsupported("a CRC that is msb, extended, or not of 8, 16 or 32 bits")
        self.crc = Crc(type_.width, polynomial, bool(reflected), initial, final_xor)


class Hash(Extern):
    """The result is the low bits of the hash. Input is padded to bytes with leading zeros."""

    type_count = 1
    argument_counts = (1, 2)

    def __init__(self, scope: Scope, node: Node) -> None:
        super().__init__(scope, node)
        self.result = scalar_type(node, self.types[0])
        algorithm = self.enumerator(0, "HashAlgorithm_t")
        self.crc = _STANDARD.get(algorithm)
        polynomial = evaluate(scope, self.arguments[1]) if self.arguments[1:] else None
        if algorithm == "CUSTOM" and isinstance(polynomial, CRCPolynomial):
            self.crc = polynomial.crc
        elif algorithm == "CUSTOM" or polynomial is not None:
            raise node.error("CUSTOM, and no other algorithm, takes a CRCPolynomial")
        if self.crc and self.result.width > self.crc.width:
            raise node.unsupported(f"{self.result} from a hash of {self.crc.width} bits")

    def call(self, call: Call) -> Operand | None:
        if call.method != "get":
            return super().call(call)
        call.expect(1, block="control")
        code, crc = call.scope.code, self.crc
        data = bits_of(call.scope, call.arguments[0])
        if crc:
            tables = call.scope.unit.crc_tables
            table = tables.setdefault(crc.table(), f"crc_table{len(tables)}")
            start = _reflect(crc.initial, crc.width) if crc.reflected else crc.initial
            state = code.temporary(literal(start))
            for low in reversed(range(0, data.type.width, 8)):
                if crc.reflected:
                    outgoing, kept = state, f"{state} >> 8"
                else:
                    outgoing = f"{state} >> {crc.width - 8}"
                    kept = f"({state} << 8 & {ones(crc.width)})"
                index = f"confine({outgoing} ^ {data.bits(low, 8)}, 255)"
                code.line(f"{state} = {table}[{index}] ^ {kept};")
            data = code.value(Scalar(crc.width), [f"{state} ^ {literal(crc.final_xor)}"])
        return operators.extract(code, data, 0, self.result)


class Checksum(Extern):
    """The Internet checksum. As on the chip, verify() is true when the sum is wrong."""

    def __init__(self, scope: Scope, node: Node) -> None:
        super().__init__(scope, node)
        self.total = scope.unit.gress.allocate(node, Scalar(64))

    def call(self, call: Call) -> Operand | None:
        scope, code = call.scope, call.scope.code
        match call.method:
            case "add":
                call.expect(1, block="parser")
                data = bits_of(scope, call.arguments[0])
                if data.type.width % 16:
                    raise call.node.unsupported("add() of other than whole 16-bit words")
                total = f"{code.load(self.total).c} + {_sum(data)}"
                code.store(self.total, code.value(Scalar(64), [total]))
                return None
            case "verify":
                call.expect(0, block="parser")
                return code.value(BOOL, [f"fold({code.load(self.total).c}) != 0xffff"])
            case "update":
                call.expect(1, 2, block="deparser")
                data = bits_of(scope, call.arguments[0])
                if spare := -data.type.width % 16:
                    data = code.concatenate([data, constant(Scalar(spare), 0)])
                result = code.value(Scalar(16), [f"fold({_sum(data)}) ^ 0xffff"])
                if call.arguments[1:]:
                    as_ones = f"{value_of(scope, call.arguments[1], BOOL).c} && !{result.c}"
                    return operators.choose(code, as_ones, constant(result.type, -1), result)
                return result
        return super().call(call)


def _sum(data: Value) -> str:
    return " + ".join(data.bits(low, 32) for low in range(0, data.type.width, 32))
