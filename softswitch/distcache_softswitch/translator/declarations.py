"""Declarations, and the controls and parsers that hold them."""

from dataclasses import dataclass

from distcache_softswitch.translator import hashes, operators, packets, state
from distcache_softswitch.translator.context import Call, Entity, Operand, Scope
from distcache_softswitch.translator.expressions import known, resolve_type, scalar_type, value_of
from distcache_softswitch.translator.statements import Action, arguments_bound, execute, expansion
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.tables import Table
from distcache_softswitch.translator.types import INTEGER, Enum, Record

MAX_RECORD_BYTES = 4096

_EXTERNS: dict[str, type[state.Extern]] = {
    extern.__name__: extern
    for extern in (
        hashes.Checksum, hashes.CRCPolynomial, hashes.Hash, packets.Digest, packets.Mirror,
        state.Counter, state.DirectCounter, state.Register, state.RegisterAction,
    )
}  # fmt: skip


@dataclass
class Block(Entity):
    """A control or parser. With a path it is an instance; without, the type itself."""

    scope: Scope
    node: Node
    path: str = ""
    description = "a control or parser"

    @property
    def parameters(self) -> list[Node]:
        return list(self.node.parts[1].parts)

    def call(self, call: Call) -> None:
        if call.method != "apply":
            raise call.node.error(f"a {self.node.kind} has only the method apply()")
        expanding = call.scope.unit.expanding
        if not expanding or expanding[-1].kind != self.node.kind:
            raise call.node.error(f"a {self.node.kind} can be applied only from another")
        inner = self.scope.child(self.path or f"{call.scope.path}.{self.node.parts[0]}")
        with arguments_bound(call, inner, self.parameters, isolated=True):
            self.expand(inner)
        inner.code.line("FORGET();")

    def expand(self, inner: Scope) -> None:
        """Translates the body, in a scope that holds the parameters."""
        _, _, declarations, body = self.node.parts
        with expansion(inner, self.node):
            for declaration in declarations.parts:
                declare(inner, declaration)
            (packets.run_states if self.node.kind == "parser" else execute)(inner, body)


@dataclass
class Package(Entity):
    """A Pipeline or a Switch."""

    node: Node
    description = "a package"


class Extreme(Entity):
    """The functions min and max."""

    description = "a function"

    def __init__(self, comparison: str) -> None:
        self.comparison = comparison

    def call(self, call: Call) -> Operand | None:
        if call.method:
            return super().call(call)
        call.expect(2)
        values = [value_of(call.scope, argument) for argument in call.arguments]
        if call.types:
            type_ = scalar_type(call.node, call.types[0])
            values = [operators.coerce(call.node, value, type_) for value in values]
        left, right = operators.unify(call.node, *values)
        scalar_type(call.node, left.type)
        first = operators.binary(call.scope.code, call.node, self.comparison, left, right)
        return operators.choose(call.scope.code, first.c, left, right)


def declare(scope: Scope, node: Node) -> None:
    parts = node.parts
    match node.kind:
        case "typedef":
            scope.declare(node, parts[1], resolve_type(scope, parts[0]))
        case "header" | "struct":
            scope.declare(node, parts[0], _record(scope, node))
        case "enum":
            scope.declare(node, parts[1], _enum(scope, node))
        case "control" | "parser":
            scope.declare(node, parts[0], Block(scope.snapshot(), node))
        case "action":
            scope.declare(node, parts[0], Action(scope, node))
        case "table":
            scope.declare(node, parts[0], Table(scope, node))
        case "instance":
            scope.declare(node, parts[3], _instance(scope, node))
        case _:
            execute(scope, node)


def _record(scope: Scope, node: Node) -> Record:
    record = Record(node.parts[0], node.kind == "header")
    for field in node.parts[1:]:
        type_, name = resolve_type(scope, field.parts[0]), field.parts[1]
        if record.is_header or type_ == INTEGER:
            scalar_type(field, type_)
        if name in record.members:
            raise field.error(f"'{name}' is declared twice")
        record.add(name, type_)
        if record.size > MAX_RECORD_BYTES:
            raise field.unsupported(f"types of more than {MAX_RECORD_BYTES} bytes")
    return record


def _enum(scope: Scope, node: Node) -> Enum:
    type_node, name, *enumerators = node.parts
    underlying = scalar_type(node, resolve_type(scope, type_node)) if type_node else None
    members: dict[str, int] = {}
    for enumerator in enumerators:
        member, value = enumerator.parts
        if member in members:
            raise enumerator.error(f"'{member}' is declared twice")
        if bool(value) != bool(underlying):
            raise enumerator.error("members have values exactly when the enum has a type")
        members[member] = known(scope, value, underlying) if value else len(members)
    width, signed = (underlying.width, underlying.signed) if underlying else (32, False)
    return Enum(width, signed, name, tuple(members.items()), underlying)


def _instance(scope: Scope, node: Node) -> Entity:
    type_name, type_arguments, arguments, name, body = node.parts
    if type_name in ("Pipeline", "Switch"):
        return Package(node)
    if type_name in _EXTERNS:
        if type_name == "Checksum" and scope.unit.block is None:
            raise node.error("a Checksum belongs in a parser or deparser")
        return _EXTERNS[type_name](scope, node)
    block = scope.find(node, type_name)
    if not isinstance(block, Block):
        raise node.error(f"{type_name} cannot be instantiated")
    if type_arguments or arguments.parts or body:
        raise node.error(f"{type_name} takes no arguments")
    return Block(block.scope, block.node, scope.qualify(node, name))
