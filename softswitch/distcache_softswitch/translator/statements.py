"""Statements, and the calling convention of actions, controls and parsers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from distcache_softswitch.translator import expressions
from distcache_softswitch.translator.context import Call, Entity, Operand, Scope, TableResult
from distcache_softswitch.translator.expressions import (
    assign,
    evaluate,
    matches,
    resolve_type,
    value_of,
    writable_place,
)
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import BOOL, Record, Scalar
from distcache_softswitch.translator.values import Place, Value, constant

PACKET_TYPES = ("packet_in", "packet_out")


def execute(scope: Scope, node: Node) -> None:
    code, parts, unit = scope.code, node.parts, scope.unit
    match node.kind:
        case "block":
            execute(scope.child(), parts[0])
        case "statements":
            for statement in parts:
                execute(scope, statement)
        case "constant":
            type_ = resolve_type(scope, parts[0])
            if not isinstance(type_, Scalar):
                raise node.unsupported(f"constants of the type {type_}")
            number = expressions.known(scope, parts[2], type_)
            scope.declare(node, parts[1], constant(type_, number))
        case "variable":
            place = unit.gress.allocate(node, resolve_type(scope, parts[0]))
            if parts[2]:
                assign(scope, node, place, evaluate(scope, parts[2]))
            scope.declare(node, parts[1], place)
        case "assign":
            assign(scope, node, writable_place(scope, parts[0]), evaluate(scope, parts[1]))
        case "evaluate":
            if parts[0].kind != "call":
                raise node.error("expected an assignment or a call")
            expressions.call(scope, parts[0])
        case "if":
            with code.block(f"if ({value_of(scope, parts[0], BOOL).c})"):
                execute(scope.child(), parts[1])
            if parts[2]:
                with code.block("else"):
                    execute(scope.child(), parts[2])
        case "switch":
            _switch(scope, node)
        case "return" | "exit" if unit.block != "control":
            raise node.unsupported(f"{node.kind} in a {unit.block}")
        case "return":
            code.line(f"goto {unit.return_label};")
        case "exit":
            if not unit.exit_allowed:
                raise node.unsupported("exit while an argument waits to be copied out")
            code.line("return;")


def _switch(scope: Scope, node: Node) -> None:
    subject, *cases = node.parts
    result: TableResult | Value
    if subject.kind == "member" and subject.parts[1] == "action_run":
        applied = evaluate(scope, subject.parts[0])
        if not isinstance(applied, TableResult):
            raise subject.error("action_run belongs after a table's apply()")
        result = applied
    else:
        result = value_of(scope, subject)
    seen: set[str] = set()
    tests: list[str] = []
    keyword = "if"
    for case in cases:
        label, body = case.parts
        if "1" in seen:
            raise case.error("default must be the last case")
        if label.kind == "default":
            test = "1"
        elif isinstance(result, Value):
            test = matches(scope, replace(label, kind="keyset", parts=[label]), [result])
        elif label.kind == "name" and label.parts[0] in result.numbers:
            test = f"{result.action} == {result.numbers[label.parts[0]]}"
        else:
            raise case.error("this is not one of the table's actions")
        if test in seen:
            raise case.error("this case appears twice")
        seen.add(test)
        tests.append(f"({test})")
        if body:
            with scope.code.block(f"{keyword} ({' || '.join(tests)})"):
                execute(scope, body)
            tests, keyword = [], "else if"


@contextmanager
def expansion(scope: Scope, declaration: Node) -> Iterator[None]:
    """Surrounds the body of an action, control or parser, which `return` leaves."""
    unit = scope.unit
    if any(declaration is other for other in unit.expanding):
        raise declaration.error("this calls itself")
    outer, unit.return_label = unit.return_label, scope.code.name("done")
    unit.expanding.append(declaration)
    yield
    scope.code.line(f"{unit.return_label}:;")
    unit.expanding.pop()
    unit.return_label = outer


@contextmanager
def arguments_bound(
    call: Call, inner: Scope, parameters: Sequence[Node], *, isolated: bool
) -> Iterator[None]:
    """Declares the parameters in `inner`, with P4's copy-in and copy-out.

    An `isolated` callee sees none of the caller's variables. It can work on the arguments
    themselves, unless one that it may write overlaps another.
    """
    scope, unit = call.scope, call.scope.unit
    call.expect(len(parameters))
    pairs = list(zip(parameters, call.arguments, strict=True))
    operands: list[Operand] = []
    copies: dict[int, Place] = {}

    def copy_in(index: int) -> None:
        (parameter, argument), operand = pairs[index], operands[index]
        copies[index] = unit.gress.allocate(argument, resolve_type(inner, parameter.parts[1]))
        if parameter.parts[0] != "out":
            assign(scope, argument, copies[index], operand)

    for index, (parameter, argument) in enumerate(pairs):
        direction, type_node, _ = parameter.parts
        operand = (writable_place if direction in ("out", "inout") else evaluate)(scope, argument)
        operands.append(operand)
        if type_node.kind == "named_type" and type_node.parts[0] in PACKET_TYPES:
            if not isinstance(operand, Entity) or operand.description != type_node.parts[0]:
                raise argument.error(f"expected {type_node.parts[0]}")
            continue
        type_ = resolve_type(inner, type_node)
        same = isinstance(operand, Place) and operand.type == type_
        if direction in ("out", "inout") and not same:
            raise argument.error(f"expected {type_}")
        if isinstance(operand, Value) and operand.constant is not None:
            operands[index] = expressions.as_value(
                scope, argument, operand, expressions.scalar_type(argument, type_)
            )
        elif not (same and isolated) or any(map(_has_effects, call.arguments[index + 1 :])):
            copy_in(index)

    written = [i for i, (p, _) in enumerate(pairs) if p.parts[0] in ("out", "inout")]
    places = {i: place for i, place in enumerate(operands) if isinstance(place, Place)}
    for index, place in places.items():
        if index not in copies and any(i != index and place.overlaps(places[i]) for i in written):
            copy_in(index)
    for index, (parameter, _) in enumerate(pairs):
        bound = copies.get(index, operands[index])
        if isinstance(bound, Place):
            bound = replace(bound, writable=index in written)
            for leaf in bound.leaves() if parameter.parts[0] == "out" else ():
                if isinstance(leaf.type, Record):
                    scope.code.store(leaf.validity, constant(BOOL, 0))
        inner.declare(parameter, parameter.parts[2], bound)

    pending = [index for index in written if index in copies]
    outer, unit.exit_allowed = unit.exit_allowed, unit.exit_allowed and not pending
    yield
    unit.exit_allowed = outer
    for index in pending:
        assign(scope, call.arguments[index], places[index], copies[index])


def _has_effects(node: object) -> bool:
    if not isinstance(node, Node):
        return False
    if node.kind == "call" and node.parts[0].parts[-1:] != ["isValid"]:
        return True
    return any(map(_has_effects, node.parts))


class Action(Entity):
    description = "an action"

    def __init__(self, scope: Scope, node: Node) -> None:
        self.scope = scope.snapshot()
        self.node = node
        self.name = scope.qualify(node, node.parts[0])
        self.parameters: list[Node] = node.parts[1].parts

    def call(self, call: Call) -> None:
        if call.method:
            raise call.node.error(f"an action has no method {call.method}()")
        call.expect(len(self.parameters), block="control")
        inner = self.scope.child()
        with arguments_bound(call, inner, self.parameters, isolated=False):
            self.expand(inner)

    def expand(self, inner: Scope) -> None:
        with expansion(inner, self.node):
            execute(inner, self.node.parts[2])
