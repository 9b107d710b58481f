"""A whole program: TNA's six blocks become the six functions that runtime/pipeline.h calls."""

from dataclasses import dataclass, replace
from typing import Any

from distcache_softswitch import abi
from distcache_softswitch.errors import P4Error
from distcache_softswitch.translator import context, schema, syntax
from distcache_softswitch.translator.context import Gress, Scope, Unit
from distcache_softswitch.translator.declarations import Block, Extreme, Package, declare
from distcache_softswitch.translator.expressions import resolve_type
from distcache_softswitch.translator.packets import PacketIn, PacketOut
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import Record, Scalar
from distcache_softswitch.translator.values import Code, Place, Value, constant

PORT_METADATA_BITS = 64

# The parameters of each block after the packet. Those after `md` are optional.
_SIGNATURES = {
    ("ingress", "parser"): "out hdr, out md, out t, out for_tm_t, out from_parser_t",
    ("ingress", "control"): (
        "inout hdr, inout md, in t, in from_parser_t, inout for_deparser_t, inout for_tm_t"
    ),
    ("ingress", "deparser"): "inout hdr, in md, in for_deparser_t, in t",
    ("egress", "parser"): "out hdr, out md, out t, out from_parser_t, out for_deparser_t",
    ("egress", "control"): (
        "inout hdr, inout md, in t, in from_parser_t, inout for_deparser_t, inout for_output_port_t"
    ),
    ("egress", "deparser"): "inout hdr, in md, in for_deparser_t, in t, in from_parser_t",
}


@dataclass(frozen=True)
class Translation:
    c: str
    schema: dict[str, Any]
    layout: dict[str, Any]


def translate(text: str, file: str) -> Translation:
    """Translates preprocessed P4. Whatever the text, the only exception is `P4Error`."""
    try:
        return _translate(syntax.parse(text, file))
    except RecursionError:
        raise P4Error(file, 1, "the program is nested too deeply") from None


def _translate(root: Node) -> Translation:
    unit = Unit()
    built_in = Scope(unit)
    built_in.names.update(min=Extreme("<"), max=Extreme(">"))
    scope = built_in.child()
    for declaration in root.parts:
        declare(scope, declaration)
    unit.pipe_name, blocks = _find_pipeline(scope, root.parts[-1] if root.parts else root)
    functions, phv_bytes = [], 0
    for index, name in enumerate(("ingress", "egress")):
        unit.gress = Gress(name, index)
        functions += _GressWriter(scope, blocks[index * 3 : index * 3 + 3]).functions()
        phv_bytes = max(phv_bytes, unit.gress.phv_bytes)
    # A load may reach seven bytes beyond its field.
    pipe_bytes = unit.pipe_bytes + 2 * abi.CHUNK_BYTES
    lines = [f"#define PIPE_BYTES {pipe_bytes}", f"#define PHV_BYTES {phv_bytes // 8 * 8 + 16}"]
    lines.append('#include "packet.h"')
    for table, name in unit.crc_tables.items():
        lines.append(f"static const u32 {name}[256] = {{{', '.join(map(hex, table))}}};")
    layout = {**unit.layout, "pipe_bytes": pipe_bytes}
    return Translation("\n".join([*lines, *functions, ""]), schema.from_layout(layout), layout)


def _find_pipeline(scope: Scope, last: Node) -> tuple[str, list[Block]]:
    main = scope.names.get("main")
    if not isinstance(main, Package) or main.node.parts[0] != "Switch":
        raise last.error("the program needs a Switch named main")
    pipes = main.node.parts[2].parts
    if len(pipes) != 1 or pipes[0].kind != "name":
        raise main.node.unsupported("a Switch of other than one named Pipeline")
    pipeline = scope.find(main.node, pipes[0].parts[0])
    if not isinstance(pipeline, Package) or pipeline.node.parts[0] != "Pipeline":
        raise main.node.error("expected a Pipeline")
    arguments = pipeline.node.parts[2].parts
    if len(arguments) != 6:
        raise pipeline.node.error("a Pipeline takes a parser, a control and a deparser, twice")
    blocks = []
    for argument, kind in zip(arguments, ("parser", "control", "control") * 2, strict=True):
        block = scope.find(argument, argument.parts[0]) if argument.kind == "construct" else None
        if not isinstance(block, Block) or block.node.kind != kind:
            raise argument.error(f"expected a {kind}, as in Name()")
        blocks.append(block)
    return pipes[0].parts[0], blocks


class _GressWriter:
    def __init__(self, scope: Scope, blocks: list[Block]) -> None:
        self.scope = scope
        self.unit = scope.unit
        self.gress = scope.unit.gress
        self.parser, self.control, self.deparser = blocks
        self.places: dict[str, Place] = {}
        node = self.parser.node
        if len(self.parser.parameters) < 3:
            raise node.error("a parser takes the packet, the headers and the metadata")
        for role, parameter in zip(("hdr", "md"), self.parser.parameters[1:], strict=False):
            self.places[role] = self.gress.allocate(node, resolve_type(scope, parameter.parts[1]))
        for item in _SIGNATURES[self.gress.name, "control"].split(", ")[2:]:
            role = item.split()[1]
            type_ = scope.record(node, f"{self.gress.name}_intrinsic_metadata_{role}")
            self.places[role] = self.gress.allocate(node, type_)
        self.gress.parser_error = self._field("from_parser_t", "parser_err")
        self.gress.intrinsic_for_deparser = self.places["for_deparser_t"]

    def functions(self) -> list[str]:
        parser, control, deparser = self._parser(), Code(), Code()
        self._expand(control, self.control, "control")
        self._expand(deparser, self.deparser, "deparser")
        self._finish(deparser)
        # The chip's ingress drops what it cannot parse, unless the program asks about it.
        goes_on = "1"
        if self.gress.name == "ingress" and not self.gress.reads_parser_error:
            goes_on = f"!{parser.load(self._field('from_parser_t', 'parser_err')).c}"
        parser.line(f"return {goes_on};")
        parser.lines[:0] = [
            f"    AT(64, phv + {at}) = 0;" for at in range(0, self.gress.phv_bytes, 8)
        ]
        signatures = (
            "int {}_parser(struct packet *packet)",
            "void {}_control(struct packet *packet, u8 *pipe)",
            "void {}_deparser(struct packet *packet)",
        )
        return [
            "\n".join([
                f"\nINLINE {signature.format(self.gress.name)} {{",
                "    u8 *phv = packet->phv;", *code.lines, "}",
            ])
            for signature, code in zip(signatures, (parser, control, deparser), strict=True)
        ]  # fmt: skip

    def _field(self, role: str, name: str) -> Place:
        type_ = self.places[role].type
        member = type_.members.get(name) if isinstance(type_, Record) else None
        if member is None or not isinstance(member.type, Scalar):
            raise self.parser.node.error(f"{type_} must be the one from <tna.p4>")
        return self.places[role].member(name)

    def _parser(self) -> Code:
        """Puts the intrinsic metadata before the frame, as the chip does, and parses both."""
        code = Code()
        now = code.value(Scalar(48), ["packet->now"])
        code.store(self._field("from_parser_t", "global_tstamp"), now)
        sources = {
            "ingress_port": "(u64)packet->port",
            "egress_port": "(u64)packet->port",
            "ingress_mac_tstamp": now.c,
            "pkt_length": "(u64)packet->length",
        }
        type_ = self.places["t"].type
        assert isinstance(type_, Record)
        parts = []
        for name, member in type_.members.items():
            field = Scalar(member.type.width)
            parts.append(Value(field, (sources[name],)) if name in sources else constant(field, 0))
        if self.gress.name == "ingress":
            parts.append(constant(Scalar(PORT_METADATA_BITS), 0))
        prefix = code.concatenate(parts)
        code.line(f"u64 cursor = packet->start - {prefix.type.width // 8}, end = packet->end;")
        code.store(Place(prefix.type, code.pointer("frame_at(packet, cursor)"), 0), prefix)
        self._expand(code, self.parser, "parser")
        code.line("parsed: packet->start = cursor;")
        return code

    def _expand(self, code: Code, block: Block, kind: context.Block) -> None:
        self.unit.code, self.unit.block = code, kind
        inner, parameters = block.scope.child(block.node.parts[0]), block.parameters
        if kind != "control":
            packet = PacketIn() if kind == "parser" else PacketOut()
            if not parameters or parameters[0].parts[1].parts != [packet.description]:
                raise block.node.error(f"the first parameter must be a {packet.description}")
            inner.declare(block.node, parameters.pop(0).parts[2], packet)
        expected = [item.split() for item in _SIGNATURES[self.gress.name, kind].split(", ")]
        if not 2 <= len(parameters) <= len(expected):
            raise block.node.error(
                f"these are not the parameters of TNA's {self.gress.name} {kind}"
            )
        remaining = iter(expected)
        for index, parameter in enumerate(parameters):
            direction, type_ = parameter.parts[0], resolve_type(inner, parameter.parts[1])
            candidates = [next(remaining)] if index < 2 else remaining
            place = next(
                (
                    self.places[r]
                    for d, r in candidates
                    if (d, self.places[r].type) == (direction, type_)
                ),
                None,
            )
            if place is None:
                raise parameter.error(
                    f"TNA's {self.gress.name} {kind} has no parameter {direction} {type_} here"
                )
            inner.declare(parameter, parameter.parts[2], replace(place, writable=direction != "in"))
        block.expand(inner)

    def _finish(self, code: Code) -> None:
        """Emits the headers, and tells the runtime what to do with the packet."""
        sizes = [header.type.width // 8 for header in self.gress.emitted]
        if sum(sizes) > abi.MAX_EMITTED_BYTES:
            raise self.deparser.node.unsupported(
                f"more than {abi.MAX_EMITTED_BYTES} bytes of emitted headers"
            )
        for header, size in zip(reversed(self.gress.emitted), reversed(sizes), strict=True):
            with code.block(f"if (get8({header.validity.address}))"):
                code.copy(code.pointer(f"prepend(packet, {size})"), header.address, size)
        drop = code.load(self._field("for_deparser_t", "drop_ctl")).c
        if self.gress.name == "ingress":
            port, assigned, bypass = (
                code.load(self._field("for_tm_t", name)).c
                for name in ("ucast_egress_port", "_port_assigned", "bypass_egress")
            )
            code.line(f"packet->dropped = ({drop} & 1) | ({assigned} ^ 1);")
            code.line(f"packet->port = {port};")
            code.line(f"packet->bypass = {bypass};")
        else:
            code.line(f"packet->dropped = {drop} & 1;")
            code.line(f"if ({drop} & 4) packet->mirror_session = 0;")
