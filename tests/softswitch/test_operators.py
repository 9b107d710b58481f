"""Operators, casts and slices, against the P4-16 specification's definitions in Python integers."""

import operator
import random

import pytest

from distcache_softswitch.device import open_device
from support.tna import ENGINES, build_text, source

COMPARISONS = {
    "==": operator.eq, "!=": operator.ne,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
WRAPPING = {
    "+": operator.add, "-": operator.sub, "&": operator.and_, "|": operator.or_, "^": operator.xor,
}  # fmt: skip


def cases(width, signed):
    """Each is an expression of x, y and the 8-bit n, its width, and its meaning."""
    least, most = (-(1 << width - 1), (1 << width - 1) - 1) if signed else (0, (1 << width) - 1)
    mask, kind, part = (1 << width) - 1, "int" if signed else "bit", width // 2
    for op, meaning in WRAPPING.items():
        yield f"x {op} y", width, lambda x, y, n, f=meaning: f(x, y)
    for op, meaning in COMPARISONS.items():
        yield f"x {op} y", 1, lambda x, y, n, f=meaning: f(x, y)
    yield "x |+| y", width, lambda x, y, n: max(least, min(most, x + y))
    yield "x |-| y", width, lambda x, y, n: max(least, min(most, x - y))
    yield "~x", width, lambda x, y, n: ~x
    yield "-x", width, lambda x, y, n: -x
    yield "min(x, y)", width, lambda x, y, n: min(x, y)
    yield "n > 9 ? x : y", width, lambda x, y, n: x if n > 9 else y
    yield "x + y & y ^ x", width, lambda x, y, n: ((x + y) & y) ^ x
    yield f"x << {part}", width, lambda x, y, n: x << part
    yield f"x >> {part}", width, lambda x, y, n: x >> part
    yield "x >> 200", width, lambda x, y, n: x >> 200
    yield f"({kind}<64>) x", 64, lambda x, y, n: x
    yield f"({kind}<3>) x", 3, lambda x, y, n: x
    yield f"(x ^ y)[{width - 1}:{part}]", width - part, lambda x, y, n: (x ^ y) >> part
    yield f"n ++ x[{part}:0]", part + 9, lambda x, y, n: n << part + 1 | x & mask % (2 << part)
    if width <= 64:
        yield "x * y", width, lambda x, y, n: x * y
        yield "x << n", width, lambda x, y, n: x << n
        yield "x >> n", width, lambda x, y, n: x >> n


def calculator(width, signed, folded):
    """The operands are unaligned in their header. From operation 128 on they are constants."""
    type_ = f"{'int' if signed else 'bit'}<{width}>"
    lines = []
    for first, (x, y, n) in ((0, ("hdr.h.x", "hdr.h.y", "hdr.h.n")), (128, folded)):
        qualifier = "const" if first else ""
        lines.append(f"{{ {qualifier} {type_} x = {x}; {qualifier} {type_} y = {y};")
        lines.append(f"{qualifier} bit<8> n = {n};")
        for number, (text, bits, _) in enumerate(cases(width, signed), first):
            lines.append(
                f"if (hdr.h.op == {number}) {{ hdr.h.r[{bits + 2}:3] = (bit<{bits}>) ({text}); }}"
            )
        lines.append("}")
    fields = f"bit<3> a; {type_} x; {type_} y; bit<{261 - 2 * width}> b; bit<136> r;"
    return source(top=f"header h_t {{ bit<8> op; bit<8> n; {fields} }}", apply="\n".join(lines))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("width", "signed"),
    [(1, False), (9, False), (64, False), (65, False), (128, False), (13, True), (64, True)],
)
def test_every_operator_means_what_the_specification_says(width, signed, engine, tmp_path):
    rng, mask = random.Random(width), (1 << width) - 1
    edges = [0, 1, mask, mask - 1, mask >> 1, mask ^ mask >> 1, (2**64 - 1) & mask, 2**64 & mask]
    operands = [(x, y, rng.choice([0, 1, 8, 63, 64, 255])) for x in edges for y in edges]
    operands += [(*(rng.getrandbits(width) for _ in "xy"), rng.randrange(70)) for _ in range(20)]
    folded = (mask - 1 & mask, mask >> 1, 3)
    program = build_text(calculator(width, signed, folded), engine, tmp_path)

    def as_typed(number):
        return number - (number >> width - 1 << width) if signed else number

    with open_device(program, engine) as device:
        for number, (text, bits, meaning) in enumerate(cases(width, signed)):
            runs = [(number, *operand) for operand in operands] + [(number + 128, *folded)]
            for op, x, y, n in runs:
                fields = ((5 << width | x) << width | y) << 261 - 2 * width
                start, old = bytes([op, n]) + fields.to_bytes(33), rng.getrandbits(136)
                result = int(meaning(as_typed(x), as_typed(y), n)) % (1 << bits)
                new = old & ~((1 << bits) - 1 << 3) | result << 3
                output = device.inject(0, start + old.to_bytes(17))
                assert output == [(0, start + new.to_bytes(17))], (text, op, x, y, n)
