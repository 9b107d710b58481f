"""P4's operators and casts on scalars: their type rules, constant folding and C."""

import operator
from collections.abc import Callable
from dataclasses import replace

from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import (
    BOOL,
    INTEGER,
    MAX_WIDTH_BITS,
    Enum,
    Scalar,
    ones,
)
from distcache_softswitch.translator.values import Code, Value, constant, limb_spans, literal

_COMPARISONS = ("==", "!=", "<", ">", "<=", ">=")
_FOLDS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add, "-": operator.sub, "|+|": operator.add, "|-|": operator.sub,
    "*": operator.mul, "/": operator.floordiv, "%": operator.mod,
    "&": operator.and_, "|": operator.or_, "^": operator.xor,
    "==": operator.eq, "!=": operator.ne,
    "<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge,
}  # fmt: skip


def plain(value: Value) -> Value:
    """A serializable enum as its underlying type; anything else as it is."""
    if isinstance(value.type, Enum) and value.type.underlying:
        return replace(value, type=value.type.underlying)
    return value


def coerce(node: Node, value: Value, type_: Scalar) -> Value:
    """Applies the implicit casts."""
    if value.type == type_:
        return value
    if value.type == INTEGER and type_.is_bits:
        return constant(type_, value.constant or 0)
    if plain(value).type == type_:
        return plain(value)
    raise node.error(f"expected {type_}, found {value.type}")


def unify(node: Node, left: Value, right: Value) -> tuple[Value, Value]:
    if left.type == right.type:
        return left, right
    left, right = plain(left), plain(right)
    type_ = right.type if left.type == INTEGER else left.type
    return coerce(node, left, type_), coerce(node, right, type_)


def cast(code: Code, node: Node, value: Value, type_: Scalar) -> Value:
    if isinstance(type_, Enum) and type_.underlying:
        return replace(coerce(node, value, type_.underlying), type=type_)
    value = plain(value)
    source = value.type
    if source == INTEGER:
        allowed = type_.is_bits or type_ == INTEGER or (type_ == BOOL and value.constant in (0, 1))
    elif source.is_bits and type_.is_bits:
        allowed = source.signed == type_.signed or source.width == type_.width
    elif type_ == INTEGER:
        allowed = source.is_bits and value.constant is not None
    else:
        allowed = source == type_ or {source, type_} == {BOOL, Scalar(1)}
    if not allowed:
        raise node.error(f"{source} cannot be cast to {type_}")
    if value.constant is not None:
        return constant(type_, value.constant)
    if source.signed and type_.width > source.width:
        return _wrapped(code, type_, _signed(value))
    return extract(code, value, 0, type_)


def extract(code: Code, value: Value, low: int, type_: Scalar) -> Value:
    """The bits of `value` from `low` upward; `low` may be negative."""
    if value.constant is not None:
        return constant(type_, value.constant >> low if low >= 0 else value.constant << -low)
    spans = limb_spans(type_.width)
    return code.value(type_, (value.bits(low + start, width) for start, width in spans))


def unary(code: Code, node: Node, op: str, value: Value) -> Value:
    if op == "!":
        value = coerce(node, value, BOOL)
        return binary(code, node, "==", value, constant(BOOL, 0))
    value = _number(node, op, value)
    if op == "~":
        if value.type == INTEGER:
            raise node.error("~ needs an operand with a width")
        return binary(code, node, "^", value, constant(value.type, -1))
    return binary(code, node, op, constant(value.type, 0), value)


def binary(code: Code, node: Node, op: str, left: Value, right: Value) -> Value:
    if op not in ("==", "!="):
        left, right = _number(node, op, left), _number(node, op, right)
    if op in ("<<", ">>"):
        return _shift(code, node, op, left, right)
    if op == "++":
        if INTEGER in (left.type, right.type):
            raise node.error("++ needs operands with widths")
        type_ = sized(node, left.type.width + right.type.width, left.type.signed)
        return extract(code, code.concatenate([left, right]), 0, type_)
    left, right = unify(node, left, right)
    type_ = left.type
    if left.constant is not None and right.constant is not None:
        return _fold(node, op, type_, left.constant, right.constant)
    if op in _COMPARISONS:
        return code.value(BOOL, [_compare(op, left, right)])
    if op in ("&", "|", "^"):
        return code.value(
            type_, (f"{a} {op} {b}" for a, b in zip(left.limbs, right.limbs, strict=True))
        )
    if op in ("+", "-"):
        return _add(code, op, left, right)
    if op in ("|+|", "|-|"):
        return _saturate(code, op[1], left, right)
    if op == "*" and type_.width <= 64:
        return _wrapped(code, type_, f"{left.c} * {right.c}")
    raise node.unsupported(f"{op} on {type_} at run time")


def choose(code: Code, condition: str, then: Value, otherwise: Value) -> Value:
    pairs = zip(then.limbs, otherwise.limbs, strict=True)
    return code.value(then.type, (f"({condition}) ? {a} : {b}" for a, b in pairs))


def sized(node: Node, width: int, signed: bool) -> Scalar:
    limit = 64 if signed else MAX_WIDTH_BITS
    if not 1 <= width <= limit:
        raise node.unsupported(f"a width of {width}; this type may have 1 to {limit} bits")
    return Scalar(width, signed)


def _number(node: Node, op: str, value: Value) -> Value:
    value = plain(value)
    if not value.type.is_bits and value.type != INTEGER:
        raise node.error(f"{op} does not apply to {value.type}")
    return value


def _fold(node: Node, op: str, type_: Scalar, left: int, right: int) -> Value:
    if op in ("/", "%") and (left < 0 or right <= 0):
        raise node.error(f"{op} needs a dividend of 0 or more and a divisor of 1 or more")
    result = int(_FOLDS[op](left, right))
    if op in ("|+|", "|-|"):
        if type_ == INTEGER:
            raise node.error(f"{op} needs operands with a width")
        largest = ones(type_.width - type_.signed)
        result = max(min(result, largest), -largest - 1 if type_.signed else 0)
    return _bounded(node, BOOL if op in _COMPARISONS else type_, result)


def _bounded(node: Node, type_: Scalar, number: int) -> Value:
    if type_ == INTEGER and number.bit_length() > MAX_WIDTH_BITS + 1:
        raise node.unsupported(f"integers of more than {MAX_WIDTH_BITS} bits")
    return constant(type_, number)


def _signed(value: Value) -> str:
    spare = 64 - value.type.width
    return f"((s64)({value.c} << {spare}) >> {spare})"


def _wrapped(code: Code, type_: Scalar, expression: str) -> Value:
    return code.value(type_, [f"({expression}) & {literal(ones(type_.width))}"])


def _compare(op: str, left: Value, right: Value) -> str:
    pairs = list(zip(left.limbs, right.limbs, strict=True))
    if op in ("==", "!="):
        return f"({' | '.join(f'({a} ^ {b})' for a, b in pairs)}) {op} 0"
    if left.type.signed:
        return f"{_signed(left)} {op} {_signed(right)}"
    text = f"{left.c} {op} {right.c}"
    for a, b in pairs[1:]:
        text = f"{a} == {b} ? ({text}) : {a} {op} {b}"
    return text


def _add(code: Code, op: str, left: Value, right: Value) -> Value:
    limbs, carry = [], "0"
    for (_, width), a, b in zip(limb_spans(left.type.width), left.limbs, right.limbs, strict=True):
        total = code.temporary(f"({a} {op} {b} {op} {carry}) & {literal(ones(width))}")
        limbs.append(total)
        if len(limbs) < len(left.limbs):
            beyond = "<" if op == "+" else ">"
            carry = code.temporary(f"{total} == {a} ? {carry} : {total} {beyond} {a}")
    return Value(left.type, tuple(limbs))


def _saturate(code: Code, op: str, left: Value, right: Value) -> Value:
    type_ = left.type
    result = _add(code, op, left, right)
    if not type_.signed:
        overflowed = _compare("<" if op == "+" else ">", result, left)
        return choose(code, overflowed, constant(type_, -1 if op == "+" else 0), result)
    top = type_.width - 1
    alike = f"{'~' if op == '+' else ''}({left.c} ^ {right.c})"
    limit = code.value(type_, [f"{literal(ones(top))} + ({left.c} >> {top})"])
    return choose(code, f"({alike} & ({left.c} ^ {result.c})) >> {top}", limit, result)


def _shift(code: Code, node: Node, op: str, value: Value, amount: Value) -> Value:
    type_ = value.type
    if (amount.type.signed and amount.type != INTEGER) or (amount.constant or 0) < 0:
        raise node.error("the amount of a shift must be unsigned")
    if amount.constant is not None:
        count = min(amount.constant, 2 * MAX_WIDTH_BITS)
        if value.constant is not None:
            shifted = value.constant << count if op == "<<" else value.constant >> count
            return _bounded(node, type_, shifted)
        if op == "<<":
            return extract(code, value, -count, type_) if count else value
        if not type_.signed:
            return extract(code, value, count, type_)
        amount = constant(Scalar(64), count)
    if not 0 < type_.width <= 64 or amount.type.width > 64:
        raise node.unsupported(f"a shift of {type_} by {amount.type} at run time")
    if op == ">>" and type_.signed:
        return _wrapped(code, type_, f"{_signed(value)} >> ({amount.c} < 63 ? {amount.c} : 63)")
    return _wrapped(code, type_, f"{amount.c} < 64 ? {value.c} {op} {amount.c} : 0")
