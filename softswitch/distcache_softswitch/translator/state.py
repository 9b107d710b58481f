"""The externs that keep state in a pipe: registers and counters."""

import re
from typing import Any, ClassVar

from distcache_softswitch import abi
from distcache_softswitch.translator.context import Call, Entity, Items, Operand, Scope
from distcache_softswitch.translator.expressions import (
    assign,
    evaluate,
    known,
    resolve_type,
    scalar_type,
    value_of,
)
from distcache_softswitch.translator.operators import coerce
from distcache_softswitch.translator.statements import execute, expansion
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import (
    INTEGER,
    Enum,
    Record,
    Scalar,
    Type,
    ones,
    power_of_two,
)
from distcache_softswitch.translator.values import Place, Value

MAX_CELL_BYTES = 16


def public_annotations(node: Node) -> list[str]:
    """The annotations that the schema shows."""
    return [
        f"@{name}({_folded(body) if name == 'stage' else body})" if body else f"@{name}"
        for name, uses in node.annotations.items()
        if name not in ("name", "id", "brief", "description")
        for body in uses.split("\n")
    ]


def _folded(arguments: str) -> str:
    """The compiler shows a stage's arguments worked out. This knows sums of products."""

    def product(term: str) -> int:
        first, *rest = re.split(r"([*/])", term)
        number = int(first)
        for operator, operand in zip(rest[::2], rest[1::2], strict=True):
            number = number * int(operand) if operator == "*" else number // int(operand)
        return number

    try:
        return ", ".join(str(sum(map(product, a.split("+")))) for a in arguments.split(", "))
    except (ValueError, ZeroDivisionError):
        return arguments


class Extern(Entity):
    """An instance of one of TNA's externs."""

    type_count: ClassVar[int] = 0
    argument_counts: ClassVar[tuple[int, ...]] = (0,)
    has_body: ClassVar[bool] = False

    def __init__(self, scope: Scope, node: Node) -> None:
        self.description, type_arguments, arguments, name, body = node.parts
        self.scope = scope.snapshot()
        self.node = node
        self.name = scope.qualify(node, name)
        self.arguments: list[Node] = arguments.parts
        self.types = [resolve_type(scope, part) for part in (type_arguments or _NONE).parts]
        if len(self.types) != self.type_count:
            raise node.error(f"{self.description} takes {self.type_count} type arguments")
        if len(self.arguments) not in self.argument_counts:
            counts = " or ".join(map(str, self.argument_counts))
            raise node.error(f"{self.description} takes {counts} arguments")
        if bool(body) != self.has_body:
            raise node.error(f"{self.description} {'takes no' if body else 'needs an'} apply()")

    def enumerator(self, index: int, enum_name: str) -> str:
        """The name of the enum member that an argument is."""
        value = value_of(self.scope, self.arguments[index])
        if isinstance(value.type, Enum) and value.type.name == enum_name:
            for name, number in value.type.members:
                if number == value.constant:
                    return name
        raise self.arguments[index].error(f"expected a member of {enum_name}")


_NONE = Node("type_arguments", [], "", 0)


def _index(call: Call, type_: Type) -> Value:
    """A call's first argument. An index type that was given as `_` admits any width."""
    node = call.arguments[0]
    if type_ != INTEGER:
        return value_of(call.scope, node, scalar_type(node, type_))
    index = value_of(call.scope, node)
    return coerce(node, index, Scalar(32)) if index.type == INTEGER else index


class _Array(Extern):
    """An index beyond the size wraps at the next power of two, and disturbs nothing else."""

    type_count = 2

    def __init__(self, scope: Scope, node: Node) -> None:
        super().__init__(scope, node)
        self.size = known(scope, self.arguments[0])
        if self.size < 1:
            raise node.error("the size is 1 or more")

    def cell(self, kind: str, index: Value, cell_bytes: int, details: dict[str, Any]) -> str:
        unit, cells = self.scope.unit, power_of_two(self.size)

        def describe() -> dict[str, Any]:
            offset = unit.reserve(self.node, cells * cell_bytes)
            return details | {"size": self.size, "cell_bytes": cell_bytes, "offset": offset}

        offset = unit.describe(kind, self.name, self.node, describe)["offset"]
        return unit.code.pointer(
            f"pipe + {offset} + confine({index.c}, {cells - 1}) * {cell_bytes}"
        )


class Register(_Array):
    argument_counts = (1, 2)

    def __init__(self, scope: Scope, node: Node) -> None:
        super().__init__(scope, node)
        self.stored = self.types[0]
        self.record = Record("")
        if isinstance(self.stored, Record) and not self.stored.is_header:
            self.record = self.stored
        else:
            self.record.add("f1", self.stored)
        fields = [scalar_type(node, member.type) for member in self.record.members.values()]
        if not 0 < self.record.size <= MAX_CELL_BYTES:
            raise node.unsupported(f"register cells outside 1 to {MAX_CELL_BYTES} bytes")
        self.initial = [0] * len(fields)
        if len(self.arguments) == 2:
            given = evaluate(scope, self.arguments[1])
            items: list[Operand] = [given]
            if isinstance(given, Items) and not given.names:
                items = given.items
            values = [i for i in items if isinstance(i, Value) and i.constant is not None]
            if not len(values) == len(items) == len(fields):
                raise node.error(f"the initial value must be a constant {self.stored}")
            self.initial = [
                (coerce(node, value, field).constant or 0) & ones(field.width)
                for value, field in zip(values, fields, strict=True)
            ]

    def place(self, call: Call, index_type: Type) -> Place:
        index = _index(call, index_type)
        fields = {f"{self.name}.{name}": span for name, span in self.record.describe().items()}
        details = {"fields": fields, "initial": dict(zip(fields, self.initial, strict=True))}
        cell = self.cell("registers", index, power_of_two(self.record.size), details)
        whole = Place(self.record, cell, 0)
        return whole if self.record is self.stored else whole.member("f1")

    def call(self, call: Call) -> Operand | None:
        if call.method not in ("read", "write"):
            return super().call(call)
        call.expect(1 if call.method == "read" else 2, block="control")
        cell = self.place(call, self.types[1])
        if call.method == "write":
            assign(call.scope, call.node, cell, evaluate(call.scope, call.arguments[1]))
            return None
        copy = call.scope.unit.gress.allocate(call.node, self.stored)
        assign(call.scope, call.node, copy, cell)
        return Place(copy.type, copy.base, copy.bit, writable=False)


class RegisterAction(Extern):
    type_count = 3
    argument_counts = (1,)
    has_body = True

    def __init__(self, scope: Scope, node: Node) -> None:
        super().__init__(scope, node)
        register = evaluate(scope, self.arguments[0])
        if not isinstance(register, Register) or register.stored != self.types[0]:
            raise node.error(f"expected a Register of {self.types[0]}")
        self.register = register
        self.method: Node = node.parts[4]
        self.parameters: list[Node] = self.method.parts[1].parts
        found = [(p.parts[0], resolve_type(scope, p.parts[1])) for p in self.parameters]
        wanted = [("inout", self.types[0]), ("out", self.types[2])]
        if self.method.parts[0] != "apply" or found not in (wanted, wanted[:1]):
            raise self.method.error(
                f"expected apply(inout {self.types[0]} value) "
                f"or apply(inout {self.types[0]} value, out {self.types[2]} result)"
            )

    def call(self, call: Call) -> Operand | None:
        if call.method != "execute":
            return super().call(call)
        call.expect(1, block="control")
        unit, inner = call.scope.unit, self.scope.child()
        cell = self.register.place(call, self.types[1])
        result = unit.gress.allocate(call.node, self.types[2]) if self.parameters[1:] else None
        for parameter, place in zip(self.parameters, filter(None, (cell, result)), strict=True):
            inner.declare(parameter, parameter.parts[2], place)
        with expansion(inner, self.method):
            execute(inner, self.method.parts[2])
        return unit.code.load(result) if result and isinstance(result.type, Scalar) else None


def _count(call: Call, cell: str, unit_name: str) -> None:
    if unit_name != "BYTES":
        call.scope.code.line(f"AT(64, {cell}) += 1;")
    if unit_name != "PACKETS":
        call.scope.code.line(f"AT(64, {cell} + 8) += packet->length;")


class Counter(_Array):
    argument_counts = (2,)

    def __init__(self, scope: Scope, node: Node) -> None:
        super().__init__(scope, node)
        self.unit_name = self.enumerator(1, "CounterType_t")

    def call(self, call: Call) -> Operand | None:
        if call.method != "count":
            return super().call(call)
        call.expect(1, block="control")
        index = _index(call, self.types[1])
        details = {"counter": self.unit_name, "annotations": public_annotations(self.node)}
        _count(call, self.cell("counters", index, abi.COUNTER.size, details), self.unit_name)
        return None


class DirectCounter(Extern):
    type_count = 1
    argument_counts = (1,)

    def __init__(self, scope: Scope, node: Node) -> None:
        super().__init__(scope, node)
        self.unit_name = self.enumerator(0, "CounterType_t")

    def call(self, call: Call) -> Operand | None:
        if call.method != "count":
            return super().call(call)
        call.expect(0, block="control")
        owner, cell = call.scope.unit.direct_counter or (None, "")
        if owner is not self:
            raise call.node.error("count() belongs in an action of the counter's own table")
        _count(call, cell, self.unit_name)
        return None
