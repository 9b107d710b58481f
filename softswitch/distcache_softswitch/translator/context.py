"""What the translator carries along: names in scope, and the program's state so far.

Translation is one pass that checks types and writes C together. Every control, action and register
action is expanded where it is called.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from distcache_softswitch import abi
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import Record, Scalar, Type, padding_of
from distcache_softswitch.translator.values import Code, Place, Value

MAX_PHV_BYTES = 8192
MAX_PIPE_BYTES = 1 << 28
MAX_LINES = 200_000

Block = Literal["parser", "control", "deparser"]


class Entity:
    """Something with methods: an extern, a table, an action, a control."""

    description = "this"

    def call(self, call: "Call") -> "Operand | None":
        raise call.node.unsupported(f"the method {call.method}() of {self.description}")


@dataclass(frozen=True)
class Items:
    """A list expression."""

    items: list["Operand"]
    names: list[str] | None = None


@dataclass(frozen=True)
class TableResult:
    hit: Value
    action: str
    """C for the number of the action that ran."""
    numbers: dict[str, int]


Operand = Value | Place | Items | TableResult | Entity


@dataclass
class Gress:
    """The state of the gress that is being translated."""

    name: str
    index: int
    phv_bytes: int = 0
    reads_parser_error: bool = False
    parser_error: Place | None = None
    intrinsic_for_deparser: Place | None = None
    emitted: list[Place] = field(default_factory=list)

    def allocate(self, node: Node, type_: Type) -> Place:
        """Storage that is zero when a packet enters the gress."""
        if type_.size == 0 and isinstance(type_, Scalar):
            raise node.error("only a constant can have the type int")
        start, padding = self.phv_bytes, padding_of(type_)
        self.phv_bytes += type_.size
        if self.phv_bytes > MAX_PHV_BYTES:
            raise node.unsupported(f"more than {MAX_PHV_BYTES} bytes of headers and variables")
        return Place(type_, "phv", start * 8 + padding, padding)


@dataclass
class Unit:
    """One program's translation."""

    code: Code = field(default_factory=Code)
    gress: Gress = field(default_factory=lambda: Gress("", 0))
    block: Block | None = None
    pipe_name: str = ""
    pipe_bytes: int = 0
    layout: dict[str, dict[str, Any]] = field(
        default_factory=lambda: {"tables": {}, "registers": {}, "counters": {}, "digests": {}}
    )
    crc_tables: dict[tuple[int, ...], str] = field(default_factory=dict)
    expanding: list[Node] = field(default_factory=list)
    """The declarations whose bodies are being expanded, outermost first."""
    return_label: str = ""
    exit_allowed: bool = True
    direct_counter: tuple[Entity, str] | None = None
    """The counter of the table whose action is being expanded, and C for its cell."""

    def reserve(self, node: Node, size: int) -> int:
        """Bytes of each pipe's state, in whole chunks. Returns their offset."""
        offset = self.pipe_bytes
        # The extra line keeps like cells of equal arrays out of one set of the CPU's cache.
        self.pipe_bytes += -(-size // abi.CHUNK_BYTES) * abi.CHUNK_BYTES + 64
        if self.pipe_bytes > MAX_PIPE_BYTES:
            raise node.unsupported(f"more than {MAX_PIPE_BYTES >> 20} MiB of state in a pipe")
        return offset

    def describe(
        self, kind: str, name: str, node: Node, make: Callable[[], dict[str, Any]]
    ) -> dict[str, Any]:
        """An object's entry in the layout, which is made when the object is first used."""
        objects, name = self.layout[kind], f"{self.pipe_name}.{name}"
        origin = [self.gress.index, node.parts[0 if node.kind == "table" else 3]]
        if name not in objects:
            objects[name] = make() | {"gress": self.gress.index, "origin": origin}
        described: dict[str, Any] = objects[name]
        if described["origin"] != origin:
            raise node.error(f"two objects are both named {name}")
        return described


class Scope:
    def __init__(self, unit: Unit, parent: "Scope | None" = None, path: str = "") -> None:
        self.unit = unit
        self.parent = parent
        self.path = path
        self.names: dict[str, Operand | Type] = {}

    @property
    def code(self) -> Code:
        return self.unit.code

    def child(self, path: str | None = None) -> "Scope":
        return Scope(self.unit, self, self.path if path is None else path)

    def snapshot(self) -> "Scope":
        """The names declared so far, which are all that a declaration's body may see."""
        copy = Scope(self.unit, self.parent, self.path)
        copy.names = dict(self.names)
        return copy

    def declare(self, node: Node, name: str, meaning: Operand | Type) -> None:
        if name in self.names:
            raise node.error(f"'{name}' is declared twice")
        self.names[name] = meaning

    def find(self, node: Node, name: str) -> Operand | Type:
        scope: Scope | None = self
        while scope:
            if name in scope.names:
                return scope.names[name]
            scope = scope.parent
        raise node.error(f"'{name}' is not declared, or the software switch does not support it")

    def record(self, node: Node, name: str) -> Record:
        found = self.find(node, name)
        if not isinstance(found, Record):
            raise node.error(f"'{name}' is not a header or struct")
        return found

    def qualify(self, node: Node, name: str) -> str:
        """A declaration's name for the control plane."""
        name = node.annotations.get("name", name).strip('"')
        return name.lstrip(".") if name.startswith(".") or not self.path else f"{self.path}.{name}"


@dataclass(frozen=True)
class Call:
    node: Node
    scope: Scope
    method: str
    """Empty where the entity itself is called."""
    types: list[Type]
    arguments: list[Node]

    def expect(self, *counts: int, block: Block | None = None) -> None:
        if len(self.arguments) not in counts:
            wanted = " or ".join(map(str, counts))
            raise self.node.error(f"expected {wanted} arguments, found {len(self.arguments)}")
        if self.scope.unit.block is None or block not in (None, self.scope.unit.block):
            raise self.node.error(f"this call belongs in a {block or 'parser or control'}")
