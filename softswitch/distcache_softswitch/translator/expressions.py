"""Expressions and type names."""

import re
from dataclasses import replace

from distcache_softswitch.translator import operators
from distcache_softswitch.translator.context import (
    MAX_LINES,
    Call,
    Entity,
    Items,
    Operand,
    Scope,
    TableResult,
)
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import BOOL, INTEGER, Enum, Record, Scalar, Type
from distcache_softswitch.translator.values import Place, Value, constant

_NUMBER = re.compile(r"(?:(\d{1,6})([ws]))?(?:0([xXbBoOdD]))?([0-9a-fA-F_]{1,2100})")
_BASES = {"x": 16, "b": 2, "o": 8, "d": 10}


def resolve_type(scope: Scope, node: Node) -> Type:
    if node.kind == "bool_type":
        return BOOL
    if node.kind == "any_type":
        return INTEGER
    if node.kind == "named_type":
        found = scope.find(node, node.parts[0])
        if not isinstance(found, Scalar | Record):
            raise node.error(f"'{node.parts[0]}' is not a data type")
        return found
    signed = node.kind == "int_type"
    if node.parts[0] is None:
        return INTEGER if signed else Scalar(1)
    return operators.sized(node, known(scope, node.parts[0]), signed)


def scalar_type(node: Node, type_: Type) -> Scalar:
    if not isinstance(type_, Scalar) or type_ == INTEGER:
        raise node.error(f"expected a type such as bit<8>, found {type_}")
    return type_


def evaluate(scope: Scope, node: Node) -> Operand:
    code, parts = scope.code, node.parts
    if len(code.lines) > MAX_LINES:
        raise node.unsupported("a program this large")
    match node.kind:
        case "number":
            return _number(node)
        case "true" | "false":
            return constant(BOOL, node.kind == "true")
        case "name":
            found = scope.find(node, parts[0])
            if isinstance(found, Scalar | Record):
                raise node.error(f"'{parts[0]}' is a type, not a value")
            return found
        case "type_member":
            return _enumerator(scope, node)
        case "member":
            return _member(scope, node)
        case "slice":
            return _slice(scope, node)
        case "list":
            return Items([evaluate(scope, part) for part in parts])
        case "named_list":
            return Items([evaluate(scope, p.parts[1]) for p in parts], [p.parts[0] for p in parts])
        case "cast":
            type_ = resolve_type(scope, parts[0])
            if not isinstance(type_, Scalar):
                raise node.unsupported(f"a cast to {type_}")
            return operators.cast(code, node, value_of(scope, parts[1]), type_)
        case "unary":
            return operators.unary(code, node, parts[0], value_of(scope, parts[1]))
        case "binary" if parts[1] in ("&&", "||"):
            return _logical(scope, node)
        case "binary":
            left = value_of(scope, parts[0])
            return operators.binary(code, node, parts[1], left, value_of(scope, parts[2]))
        case "conditional":
            return _conditional(scope, node)
        case "call":
            if (result := call(scope, node)) is not None:
                return result
    raise node.error("this has no value")


def as_value(scope: Scope, node: Node, operand: Operand, type_: Scalar | None = None) -> Value:
    if isinstance(operand, Place) and isinstance(operand.type, Scalar):
        operand = scope.code.load(operand)
    if not isinstance(operand, Value):
        raise node.error(f"expected {type_ or 'a number or a bool'}, found {_describe(operand)}")
    return operand if type_ is None else operators.coerce(node, operand, type_)


def value_of(scope: Scope, node: Node, type_: Scalar | None = None) -> Value:
    return as_value(scope, node, evaluate(scope, node), type_)


def known(scope: Scope, node: Node, type_: Scalar | None = None) -> int:
    """The value of an expression that must be a compile-time constant."""
    number = value_of(scope, node, type_).constant
    if number is None:
        raise node.error("this must be a compile-time constant")
    return number


def writable_place(scope: Scope, node: Node) -> Place:
    place = evaluate(scope, node)
    if not isinstance(place, Place) or not place.writable:
        raise node.error("this is read-only")
    if any(place.overlaps(header) for header in scope.unit.gress.emitted):
        raise node.unsupported("a change to a header after it is emitted")
    return place


def assign(scope: Scope, node: Node, place: Place, operand: Operand) -> None:
    type_, code = place.type, scope.code
    if isinstance(type_, Scalar):
        code.store(place, as_value(scope, node, operand, type_))
    elif isinstance(operand, Place) and operand.type is type_:
        code.copy(place.address, operand.address, type_.size)
    elif isinstance(operand, Items):
        names = operand.names or list(type_.members)
        if len(operand.items) != len(type_.members) or set(names) != set(type_.members):
            raise node.error(f"{type_} has the fields {', '.join(type_.members)}")
        # An item may be a field of the target, so all are read before any is written.
        items = [_detach(scope, node, item) for item in operand.items]
        for name, item in zip(names, items, strict=True):
            assign(scope, node, place.member(name), item)
        if type_.is_header:
            code.store(place.validity, constant(BOOL, 1))
    else:
        raise node.error(f"expected {type_}, found {_describe(operand)}")


def bits_of(scope: Scope, node: Node) -> Value:
    """A field, a header, a struct or a list as one string of bits."""
    pieces: list[Place | Value] = []

    def gather(operand: Operand) -> None:
        if isinstance(operand, Items):
            for item in operand.items:
                gather(item)
        elif not isinstance(operand, Place):
            pieces.append(as_value(scope, node, operand))
        elif isinstance(operand.type, Record):
            for name in operand.type.members:
                gather(operand.member(name))
        elif isinstance(last := pieces[-1] if pieces else None, Place) and (
            (last.base, last.end) == (operand.base, operand.bit)
        ):
            pieces[-1] = replace(last, type=Scalar(operand.end - last.bit))
        else:
            pieces.append(operand)

    gather(evaluate(scope, node))
    values = [as_value(scope, node, piece) for piece in pieces]
    if not values or any(value.type == INTEGER for value in values):
        raise node.error("expected one or more fields, each with a width")
    return scope.code.concatenate(values)


def matches(scope: Scope, keyset: Node, keys: list[Value]) -> str:
    """C for whether the keys are in a keyset of a select or of a table's entries."""
    patterns = keyset.parts
    if len(patterns) == 1 and patterns[0].kind == "anything":
        return "1"
    if len(patterns) != len(keys):
        raise keyset.error(f"expected {len(keys)} values, found {len(patterns)}")
    tests = []
    for pattern, key in zip(patterns, map(operators.plain, keys), strict=True):
        if pattern.kind == "anything":
            continue
        operands = pattern.parts if pattern.kind in ("masked", "range") else [pattern]
        first, *rest = (constant(key.type, known(scope, part, key.type)) for part in operands)
        if pattern.kind == "range":
            tests.append(operators.binary(scope.code, pattern, ">=", key, first).c)
            tests.append(operators.binary(scope.code, pattern, "<=", key, rest[0]).c)
        else:
            mask = rest[0] if rest else constant(key.type, -1)
            limbs = zip(key.limbs, first.limbs, mask.limbs, strict=True)
            tests += [f"({k} & {m}) == ({v} & {m})" for k, v, m in limbs]
    return " && ".join(tests) or "1"


def call(scope: Scope, node: Node) -> Operand | None:
    callee, type_arguments, arguments = node.parts
    types = [resolve_type(scope, part) for part in type_arguments.parts] if type_arguments else []
    target: Operand | Type
    if callee.kind == "member":
        target, method = evaluate(scope, callee.parts[0]), callee.parts[1]
    elif callee.kind == "type_member":
        target, method = scope.find(callee, callee.parts[0]), callee.parts[1]
    else:
        target, method = evaluate(scope, callee), ""
    details = Call(node, scope, method, types, arguments.parts)
    if isinstance(target, Entity):
        return target.call(details)
    if isinstance(target, Place) and isinstance(target.type, Record) and target.type.is_header:
        details.expect(0)
        if method == "isValid":
            return scope.code.value(BOOL, [f"get8({target.validity.address}) != 0"])
        if method in ("setValid", "setInvalid"):
            validity = writable_place(scope, callee.parts[0]).validity
            scope.code.store(validity, constant(BOOL, method == "setValid"))
            return None
    raise node.error(f"there is no method {method}() here" if method else "this cannot be called")


def _describe(operand: Operand) -> str:
    if isinstance(operand, Value | Place):
        return str(operand.type)
    if isinstance(operand, Entity):
        return operand.description
    return "a list" if isinstance(operand, Items) else "a table's result"


def _detach(scope: Scope, node: Node, operand: Operand) -> Operand:
    if isinstance(operand, Items):
        return replace(operand, items=[_detach(scope, node, item) for item in operand.items])
    if isinstance(operand, Place) and isinstance(operand.type, Record):
        copy = scope.unit.gress.allocate(node, operand.type)
        assign(scope, node, copy, operand)
        return copy
    return as_value(scope, node, operand)


def _number(node: Node) -> Value:
    if match := _NUMBER.fullmatch(node.parts[0]):
        width, sign, base, digits = match.groups()
        type_ = operators.sized(node, int(width), sign == "s") if width else INTEGER
        try:
            return constant(type_, int(digits.replace("_", ""), _BASES[(base or "d").lower()]))
        except ValueError:
            pass
    raise node.error(f"'{node.parts[0]}' is not a number")


def _enumerator(scope: Scope, node: Node) -> Value:
    type_name, name = node.parts
    type_ = scope.find(node, type_name)
    if not isinstance(type_, Enum) or name not in dict(type_.members):
        raise node.error(f"{type_name} has no member {name} that the software switch supports")
    return constant(type_, dict(type_.members)[name])


def _member(scope: Scope, node: Node) -> Operand:
    owner, name = evaluate(scope, node.parts[0]), node.parts[1]
    if isinstance(owner, TableResult) and name in ("hit", "miss"):
        return owner.hit if name == "hit" else operators.unary(scope.code, node, "!", owner.hit)
    if not isinstance(owner, Place) or not isinstance(owner.type, Record):
        raise node.error(f"{_describe(owner)} has no field {name}")
    intrinsic = "_intrinsic_metadata_" in owner.type.name
    if intrinsic and (name not in owner.type.members or name.startswith("_")):
        raise node.unsupported(f"the field {name} of {owner.type}")
    if name not in owner.type.members:
        raise node.error(f"{owner.type} has no field {name}")
    if intrinsic and name == "parser_err":
        scope.unit.gress.reads_parser_error = True
    if intrinsic and name == "ucast_egress_port" and "_port_assigned" in owner.type.members:
        return replace(owner.member(name), written=owner.member("_port_assigned"))
    return owner.member(name)


def _slice(scope: Scope, node: Node) -> Operand:
    whole = evaluate(scope, node.parts[0])
    high, low = known(scope, node.parts[1]), known(scope, node.parts[2])
    if not (isinstance(whole, Place) and isinstance(whole.type, Scalar) and whole.type.is_bits):
        whole = operators.plain(as_value(scope, node, whole))
    type_ = whole.type
    if not isinstance(type_, Scalar) or not type_.is_bits or not 0 <= low <= high < type_.width:
        raise node.error(f"{type_} has no bits [{high}:{low}]")
    if isinstance(whole, Place):
        return whole.slice(low, high - low + 1)
    return operators.extract(scope.code, whole, low, Scalar(high - low + 1))


def _logical(scope: Scope, node: Node) -> Value:
    code, op = scope.code, node.parts[1]
    left = value_of(scope, node.parts[0], BOOL)
    result = code.temporary(left.c)
    with code.block(f"if ({'' if op == '&&' else '!'}{result})"):
        right = value_of(scope, node.parts[2], BOOL)
        code.line(f"{result} = {right.c};")
    if left.constant is not None and right.constant is not None:
        return right if left.constant == (op == "&&") else left
    return Value(BOOL, (result,))


def _conditional(scope: Scope, node: Node) -> Value:
    code = scope.code
    condition = value_of(scope, node.parts[0], BOOL)
    # Only the chosen arm may run, and the result's type is known only after both are translated.
    outer, arms, values = code.lines, [], []
    for part in node.parts[1:]:
        code.lines = []
        values.append(value_of(scope, part))
        arms.append(code.lines)
    code.lines = outer
    then, otherwise = operators.unify(node, *values)
    if condition.constant is not None:
        code.lines += arms[not condition.constant]
        return then if condition.constant else otherwise
    if then.type == INTEGER:
        raise node.error("give one arm of ?: a width, as in 8w1")
    result = code.value(then.type, ["0"] * len(then.limbs))
    heads = (f"if ({condition.c})", "else")
    for head, lines, value in zip(heads, arms, (then, otherwise), strict=True):
        with code.block(head):
            code.lines += lines
            for target, limb in zip(result.limbs, value.limbs, strict=True):
                code.line(f"{target} = {limb};")
    return result
